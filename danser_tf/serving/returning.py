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

    rows: _ByUser  # items, ratings and times, oldest first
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
        if corpus.clicks is not None:
            rows = pd.concat([rows[rows["rating"] == 0], corpus.clicks.assign(rating=1.0)])
        taken = by_user(rows, item=np.int32, rating=np.float32, timestamp=np.float64)
        hidden = None if corpus.hidden is None else by_user(corpus.hidden, item=np.int32)
        return as_tensors(cls(taken, by_user(corpus.links, friend=np.int32), hidden))

    def followed_by(self, users: tf.Tensor, fresh: Visitor) -> Visitor:
        """Return a visitor with the stored rows of `users`, one or none, and the fresh ones."""
        (items, ratings, times), (friends,) = (
            take(part.columns, adjacency.entries(part, users)[1])
            for part in (self.rows, self.links)
        )
        both = (
            Visitor(items, ratings, times, friends, users),
            fresh._replace(times=fresh.all_times()),
        )
        return adjacency.each(lambda *parts: tf.concat(parts, 0), *both)

    def before_visits(self, users: np.ndarray, fresh: Log, ratings: np.ndarray) -> Visits:
        """Return visits that have the stored rows and friends of their `users`, and fresh rows.

        Args:
            users: [visits] with 0 for a visit by nobody whom the model knows.
            fresh: the visits' own rows, in any order of visits, and `ratings` their values.
        """

        def stored(part: _ByUser) -> list[np.ndarray]:
            owners, places = adjacency.entries(part, tf.constant(users))
            return [column.numpy() for column in (owners, *take(part.columns, places))]

        both = zip(stored(self.rows), (fresh.owners, fresh.items, ratings, fresh.times), strict=True)
        owners, items, ratings, times = map(np.concatenate, both)
        order = np.lexsort([times, owners])
        links = adjacency.split_keys(np.unique(adjacency.pair_keys(*stored(self.links))))
        log = Log(owners[order], items[order], times[order])
        return Visits(users, log, ratings[order], *links)
