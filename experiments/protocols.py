"""The data sets, how each is split, and what a model is asked on its test rows."""

import functools
import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf.data.public import load_dataset
from danser_tf.data.splits import split_test
from danser_tf.data.synthetic import planted

# name: (data set, kind). A `rating` protocol predicts a random fifth of the ratings, `candidates`
# tells the latest tenth of the clicks from as many non-clicks, `ranking` ranks the catalogue.
PROTOCOLS = {
    "epinions": ("epinions", "rating"),
    "ciao": ("ciao", "rating"),
    "filmtrust": ("filmtrust", "rating"),
    "ciao_clicks": ("ciao", "candidates"),
    "lastfm": ("lastfm", "ranking"),
    "yelp": ("yelp", "ranking"),
    "synthetic": (None, "rating"),
    "synthetic_clicks": (None, "candidates"),
    "synthetic_ranking": (None, "ranking"),
}
RANKED_USERS = 2000  # a sample, where there are more: every item is scored for each


class Problem(NamedTuple):
    name: str
    kind: str
    task: str
    train: pd.DataFrame
    test: pd.DataFrame
    links: pd.DataFrame
    fingerprint: str


def task_of(name: str) -> str:
    return "rating" if PROTOCOLS[name][1] == "rating" else "click"


@functools.lru_cache(maxsize=1)
def load(name: str, data_dir: str | None) -> Problem:
    (source, kind), task = PROTOCOLS[name], task_of(name)
    if source is None:
        (rows, links, _), given = planted(users=200, items=100, task=task), None
    else:
        dataset = load_dataset(source, data_dir, task=task)
        rows, links, given = dataset.ratings, dataset.links, dataset.test
    if task == "click":
        rows = rows.assign(rating=1.0)
    split = "time" if kind == "candidates" else "random"
    train, test = split_test(rows, split) if given is None else (rows, given)
    if kind == "ranking" and len(users := test["user"].drop_duplicates()) > RANKED_USERS:
        test = test[test["user"].isin(users.sample(RANKED_USERS, random_state=0))]
    if kind == "candidates":
        test = with_negatives(test, train, each=1)
    digest = hashlib.sha256()
    for table in (train, test, links):
        for column in table.columns.intersection(
            ["user", "item", "rating", "friend"]
        ).sort_values():
            digest.update("\0".join(map(str, table[column].tolist())).encode())
    return Problem(name, kind, task, train, test, links, digest.hexdigest()[:16])


def with_negatives(clicks: pd.DataFrame, train: pd.DataFrame, each: int) -> pd.DataFrame:
    """Each click, then `each` training items that its user never clicked, with a rating of 0.

    Clicks on items absent from `train` are dropped. Otherwise every unknown item would be a
    click, and a model could earn AUC by its fallback score alone.
    """
    items = pd.Index(train["item"].unique())
    known = pd.concat([train, clicks[clicks["item"].isin(items)]])
    user, users = pd.factorize(known["user"])
    taken = user * len(items) + items.get_indexer(known["item"])
    room = len(items) - np.bincount(user)[user] > 0
    wanted = taken[len(train) :][room[len(train) :]]
    keys = np.repeat(wanted[:, None], 1 + each, axis=1)
    negative = np.broadcast_to(np.arange(1 + each) > 0, keys.shape)
    redraw, random = negative.copy(), np.random.default_rng(0)
    while redraw.any():
        drawn = keys[redraw] // len(items) * len(items) + random.integers(
            len(items), size=redraw.sum()
        )
        keys[redraw] = drawn
        redraw[redraw.copy()] = np.isin(drawn, taken)
    user, item = np.divmod(keys.ravel(), len(items))
    return pd.DataFrame(
        {"user": users[user], "item": items[item], "rating": 1.0 - negative.ravel()}
    )


def smoke_size(name: str) -> str:
    """The synthetic protocol of the same kind."""
    return next(key for key, value in PROTOCOLS.items() if value == (None, PROTOCOLS[name][1]))
