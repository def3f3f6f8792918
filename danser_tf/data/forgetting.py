"""Taking rows, links and users out of a corpus, as if it had never been given them."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf.data.corpus import UNKNOWN, Corpus, user_hashes
from danser_tf.data.numbering import renumbered
from danser_tf.errors import DanserError
from danser_tf.features.attributes.table import Attributes
from danser_tf.reading.columns import RATINGS, matches
from danser_tf.reading.links import ENDS


class Remainder(NamedTuple):
    corpus: Corpus
    users: np.ndarray  # for each former index, whether that node is still there
    items: np.ndarray
    note: str
    forgotten: set[
        str
    ]  # the ids that were to be forgotten, as given and as the corpus spelled them


def without(
    corpus: Corpus, pairs: pd.DataFrame, links: pd.DataFrame, users: np.ndarray
) -> Remainder:
    """The corpus less these pairs, these links and these users, which are all given by raw id.

    A node that was known only by what is removed goes too, and those after it move up.
    """
    indices, gone = corpus.users(users), np.zeros(len(corpus.user_ids) + 1, bool)
    gone[indices[indices != UNKNOWN]] = True
    width = np.int64(len(corpus.item_ids) + 1)
    keys = corpus.users(pairs["user"]) * width + corpus.items(pairs["item"])

    def rest(table: pd.DataFrame | None) -> pd.DataFrame | None:
        if table is None:
            return None
        own = table["user"].to_numpy() * width + table["item"].to_numpy()
        return table[~(gone[table["user"]] | np.isin(own, keys))].reset_index(drop=True)

    rows, known = rest(corpus.rows), corpus.rows["user"].to_numpy() * width + corpus.rows["item"]
    assert rows is not None
    if rows.empty or (corpus.rows["rating"].any() and not rows["rating"].any()):
        raise DanserError("That would leave the model without any row.")
    names = {*users, *corpus.user_ids[np.flatnonzero(gone) - 1]}
    struck, found = _struck(corpus, links, names)
    _warn_of_unknown(indices == UNKNOWN, "user(s) to forget")
    _warn_of_unknown(~np.isin(keys, known), "pair(s) to remove")
    _warn_of_unknown(~found, "link(s) to remove")
    features = corpus.features
    if features.user:
        kept = features.user.ids[~features.user.ids.isin(names)]
        features = features._replace(user=features.user.of_ids(kept))
    if features.item and names:
        features = features._replace(item=_without_mentions(features.item, corpus, names, gone))
    less = dataclasses.replace(
        _without_test_pairs(corpus, names, bool(gone.any())),
        rows=rows,
        clicks=rest(corpus.clicks),
        hidden=rest(corpus.hidden),
        features=features,
    ).with_links(corpus.link_log[~struck])
    (users_before, items_before), (users_now, items_now) = _used(corpus), _used(less)
    users_before |= _in_link_log(corpus) & ~_in_link_log(less)
    kept_users, kept_items = (users_now | ~users_before) & ~gone, items_now | ~items_before
    items_gone = set(corpus.item_ids[~kept_items[1:]])
    retired = tuple(item for item in corpus.retired if item not in items_gone)
    less = dataclasses.replace(less, retired=retired)
    pairs_gone, links_gone = len(corpus.rows) - len(rows), len(corpus.links) - len(less.links)
    note = (
        f"Removed {pairs_gone:,} pair(s), {links_gone:,} link(s), {(~kept_users).sum():,} user(s) "
        f"and {(~kept_items).sum():,} item(s)."
    )
    less = renumbered(less, np.flatnonzero(kept_users), np.flatnonzero(kept_items))
    return Remainder(less, kept_users, kept_items, note, names)


def _without_mentions(
    catalogue: Attributes, corpus: Corpus, names: set[str], gone: np.ndarray
) -> Attributes:
    """Return the item attributes without these users, in each column that is named like a user's.

    A log that serves as the catalogue has such a column. `gone` marks the users by index.
    """
    for name in catalogue.columns:
        if matches([name], RATINGS.roles["user"]):
            catalogue = catalogue.without_values(
                name, lambda ids: gone[corpus.users(ids)] | pd.Index(ids).isin(names)
            )
    return catalogue


def _without_test_pairs(corpus: Corpus, users: set[str], any_known: bool) -> Corpus:
    """Return the corpus without the hashes that it keeps of these users' test pairs.

    A corpus that does not know whose each hash is drops all of them, if it has any trace of these
    users.
    """
    if corpus.withheld is None:
        return corpus
    if corpus.withheld_users is None:
        involved = any_known or any(_has_test_pair(corpus, user) for user in users)
        return corpus.no_longer_lacking(np.full(len(corpus.withheld), involved))
    theirs = user_hashes(np.array(list(users), object))
    return corpus.no_longer_lacking(np.isin(corpus.withheld_users, theirs))


def _has_test_pair(corpus: Corpus, user: str) -> bool:
    """Whether the corpus keeps the hash of a pair of this user and one of its items."""
    if corpus.withheld is None or not len(corpus.withheld):
        return False
    possible = corpus.lacking(pd.DataFrame({"user": user, "item": corpus.item_ids})).withheld
    return possible is not None and bool(np.isin(possible, corpus.withheld).any())


def _in_link_log(corpus: Corpus) -> np.ndarray:
    """For each user, whether a link names them, even one that has since been ended."""
    return np.append(False, corpus.user_ids.isin(corpus.link_log.rows[ENDS].to_numpy().ravel()))


def _struck(corpus: Corpus, links: pd.DataFrame, users: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which statements of the log of links go, and which of the `links` it has."""
    log = corpus.link_log
    stated, asked = (pd.MultiIndex.from_frame(table[ENDS]) for table in (log.rows, links))
    implied = stated.swaplevel()
    struck = stated.isin(asked) | (log.both_ways & implied.isin(asked))
    found = asked.isin(stated) | asked.isin(implied[log.both_ways])
    return struck | log.rows[ENDS].isin(users).any(axis=1).to_numpy(), found


def _warn_of_unknown(unknown: np.ndarray, what: str) -> None:
    if unknown.any():
        warnings.warn(
            f"The model does not know {unknown.sum():,} of the {len(unknown):,} {what}.",
            stacklevel=4,
        )


def _used(corpus: Corpus) -> list[np.ndarray]:
    """Which users and which items a row, a link or an attribute names."""
    marks = []
    for side, ids in (("user", corpus.user_ids), ("item", corpus.item_ids)):
        used, table = np.zeros(len(ids) + 1, bool), corpus.features.given().get(side)
        for pairs in (corpus.rows, corpus.hidden):
            if pairs is not None:
                used[pairs[side]] = True
        if table:
            used[1:] |= ids.isin(table.ids)
        marks.append(used)
    marks[0][corpus.links[ENDS].to_numpy(int)] = True
    return marks
