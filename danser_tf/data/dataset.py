"""Ratings and links, read and checked together."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike

import numpy as np
import pandas as pd

from danser_tf.data import spelling
from danser_tf.errors import DanserError
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Ratings, Source, as_text, read_links, read_log


@dataclass(frozen=True, eq=False)
class Dataset:
    """What training starts from.

    `links` has user, friend (whom the user trusts) and any edge features. `test` is a published
    test set. Ids are text.
    """

    read: Ratings
    links: pd.DataFrame
    task: str
    notes: tuple[str, ...] = ()
    test: pd.DataFrame | None = None

    @cached_property
    def ratings(self) -> pd.DataFrame:
        """user, item, rating, maybe timestamp (seconds), count: one row a pair, in file order."""
        return as_text(self.read.rows)

    def describe(self) -> str:
        """Say what was read, dropped and merged."""
        ratings, links, values = self.read.rows, self.links, self.read.rows["rating"]
        users, items = _used(ratings["user"]), len(_used(ratings["item"]))
        filled = 100 * len(ratings) / (len(users) * items)
        facts = {
            "task": self.task,
            "rows": f"{len(ratings):,}, by {len(users):,} users on {items:,} items",
            "sparsity": f"{100 - filled:.4f}% of all pairs have no row",
        }
        if self.task == "click":
            facts["labels"] = f"{(values == 1).sum():,} clicks, {(values == 0).sum():,} non-clicks"
        else:
            facts["ratings"] = f"{values.min():g} to {values.max():g}, mean {values.mean():.3f}"
        facts["time"] = "no timestamps; the order of the rows only orders the histories"
        if "timestamp" in ratings:
            first, last = ratings["timestamp"].agg(["min", "max"]).to_numpy().astype("M8[s]")
            facts["time"] = f"{first} to {last} UTC"
        facts["links"] = "none"
        if len(links):
            known_user, known_friend = (links[end].isin(users) for end in ("user", "friend"))
            facts["links"] = (
                f"{len(links):,}, of which {(known_user & known_friend).sum():,} are usable (both "
                f"ends have rows) and {(~known_friend).sum():,} lead to a friend with no rows"
            )
            linked = links["user"][known_user].nunique()
            facts["friends"] = f"{linked:,} of the {len(users):,} users have at least one"
            facts["features"] = ", ".join(links.columns[2:]) or "none on the links"
        lines = [f"{name:<9} {fact}" for name, fact in facts.items()]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


def _used(ids: pd.Series) -> pd.Index:
    (used := np.zeros(len(ids.cat.categories), bool))[ids.array.codes] = True
    return ids.cat.categories[used]


def read_dataset(
    ratings: Source,
    social: Source | None = None,
    options: ReadOptions = DETECT,
    task: str | None = None,
) -> Dataset:
    """Read paths or DataFrames. With no `task`, a rating column means "rating", else "click"."""
    read = read_log(ratings, options, task)
    if read.task == "click" and not read.rows["rating"].any():
        raise DanserError("Every label is 0, so there is no click to learn from.")
    if social is None:
        links = pd.DataFrame({"user": [], "friend": []}, dtype=object)
        return Dataset(
            read, links, read.task, (*read.notes, "No social file: no user has friends.")
        )
    (links, notes), users = read_links(social, options), _used(read.rows["user"])
    links = spelling.matched_links(links, users)
    if len(links) and not any(links[end].isin(users).any() for end in ("user", "friend")):
        name = social if isinstance(social, str | PathLike) else "The social table"
        raise DanserError(
            f"{name} shares no user id with the ratings: it has ids like {links['user'][0]!r}, "
            f"they have ids like {users[0]!r}. Ids are compared as text. If the wrong "
            "columns were read, name them with --columns or --social_columns."
        )
    spelling.check_known(links, {"user": users, "friend": users}, "the links")
    constant = [name for name in links.columns[2:] if links[name].nunique() < 2]
    notes += tuple(f"Links: dropped the constant feature {name!r}." for name in constant)
    return Dataset(read, links.drop(columns=constant), read.task, (*read.notes, *notes))
