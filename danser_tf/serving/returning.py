"""A stored user who comes back with fresh rows, as a visitor who has the old ones too."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.graph.sequences import Log
from danser_tf.graph.sides import as_tensors
from danser_tf.serving.visits import Visitor, Visits


class _ByUser(NamedTuple):
    starts: tf.Tensor  # [users + 1]
    columns: list[tf.Tensor]


class UserLogs(NamedTuple):
    """What each stored user would say as a visitor."""

    rows: _ByUser  # items, ratings, times and any weights, oldest first
    links: _ByUser  # friends
    hidden: _ByUser | None  # items that are never listed to them

    @classmethod
    def of(cls, corpus: Corpus, scale: Scale) -> "UserLogs":
        """Return the corpus's rows, links and hidden pairs, grouped by user."""

        def by_user(table: pd.DataFrame, **types: type) -> _ByUser:
            table = table.sort_values("user", kind="stable")
            starts = np.searchsorted(table["user"], np.arange(len(corpus.user_ids) + 2))
            columns = [table[name].to_numpy(kind) for name, kind in types.items()]
            return _ByUser(starts.astype(np.int32), columns)

        rows = corpus.rows.assign(
            rating=corpus.rows["rating"].clip(scale.levels[0], scale.levels[-1])
        )
        weighed = {"weight": np.float32} if "weight" in rows else {}
        if corpus.clicks is not None:
            clicks = corpus.clicks.assign(rating=1.0)
            if weighed:
                clicks = clicks.merge(rows[["user", "item", "weight"]], how="left")
            rows = pd.concat([rows[rows["rating"] == 0], clicks])
        taken = by_user(rows, item=np.int32, rating=np.float32, timestamp=np.float64, **weighed)
        hidden = None if corpus.hidden is None else by_user(corpus.hidden, item=np.int32)
        return as_tensors(cls(taken, by_user(corpus.links, friend=np.int32), hidden))

    def followed_by(self, users: tf.Tensor, fresh: Visitor) -> Visitor:
        """Return a visitor with the stored rows of `users`, one or none, and the fresh ones."""
        (items, ratings, times, *weights), (friends,) = (
            take(part.columns, adjacency.entries(part, users)[1])
            for part in (self.rows, self.links)
        )
        stored = Visitor(items, ratings, times, friends, users, *weights)
        usual = tf.fill(tf.shape(fresh.ratings), np.float32("nan"))
        own = usual if fresh.weights is None else fresh.weights
        fresh = fresh._replace(times=fresh.all_times(), weights=own if weights else None)
        return adjacency.each(lambda *parts: tf.concat(parts, 0), stored, fresh)

    def before_visits(self, users: np.ndarray, fresh: pd.DataFrame) -> Visits:
        """Return visits that have the stored rows and friends of their `users`, and fresh rows.

        Args:
            users: [visits] with 0 for a visit by nobody whom the model knows.
            fresh: the owner, item, rating, timestamp and weight of each of the visits' own rows.
        """

        def stored(part: _ByUser) -> list[np.ndarray]:
            owners, places = adjacency.entries(part, tf.constant(users))
            return [column.numpy() for column in (owners, *take(part.columns, places))]

        names = "owner", "item", "rating", "timestamp", "weight"
        rows = {
            name: np.concatenate([column, fresh[name].to_numpy(column.dtype)])
            for name, column in zip(names, stored(self.rows), strict=False)
        }
        order = np.lexsort([rows["timestamp"], rows["owner"]])
        order = order[~_are_sent_again(rows, len(fresh))[order]]
        rows = {name: column[order] for name, column in rows.items()}
        log = Log(rows["owner"], rows["item"], rows["timestamp"])
        friend_owners, friends = stored(self.links)
        links = adjacency.split_keys(np.unique(adjacency.pair_keys(friend_owners, friends)))
        return Visits(users, log, rows["rating"], *links, rows.get("weight"))


def _are_sent_again(rows: dict[str, np.ndarray], fresh: int) -> np.ndarray:
    """Return which of the stored rows are among the `fresh` ones that follow them, time and all."""
    times = rows["timestamp"]
    stored, found = len(times) - fresh, np.zeros(len(times), bool)
    near = np.flatnonzero(times >= times[stored:].min(initial=np.inf))
    keys = pd.DataFrame({name: rows[name][near] for name in ("owner", "item", "timestamp")})
    found[near] = keys.duplicated(keep="last").to_numpy() & (near < stored)
    return found
