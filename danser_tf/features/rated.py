"""The rows that enter a graph, with what the model reads of each, and their lists by node."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import baskets
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features import order
from danser_tf.graph import rows
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.rows import Details
from danser_tf.graph.sides import PerSide, as_tensors


class Interactions(NamedTuple):
    """The rows that enter the graph, oldest first."""

    ends: PerSide[np.ndarray]  # [rows] each row's user and item
    nodes: PerSide[int]  # how many users and items there are, with node 0
    details: Details
    clock: np.ndarray | None  # the rows' times, if the model reads them

    @classmethod
    def of(cls, corpus: Corpus, settings: Settings, scale: Scale) -> "Interactions":
        """Return those of the corpus's rows that are ratings or clicks."""
        kept = tasks.of(settings).is_interaction(corpus.rows["rating"].to_numpy())
        table = corpus.rows if kept.all() else corpus.rows[kept]
        ends = PerSide(table["user"].to_numpy(), table["item"].to_numpy())
        nodes = PerSide(len(corpus.user_ids) + 1, len(corpus.item_ids) + 1)
        # A rating that came after training may lie off the scale.
        ratings = table["rating"].to_numpy().clip(scale.levels[0], scale.levels[-1])
        details = Details(scale.standard(ratings).astype(np.float32))
        if settings.usual_weight:
            weights = rows.relative_weights(table["weight"].to_numpy(), settings.usual_weight)
            details = details._replace(weights=weights.numpy())
        log = cls(ends, nodes, details, clock=None)
        return log._with_times(table, corpus, settings) if settings.recency else log

    def item_counts(self) -> np.ndarray:
        """Return each item's number of rows."""
        return np.bincount(self.ends.item, minlength=self.nodes.item)

    def lists(self) -> PerSide[Adjacency]:
        """Return each user's items and each item's users, with the rows' details as values."""

        def of_side(owners: np.ndarray, members: np.ndarray, nodes: int) -> Adjacency:
            return as_tensors(Adjacency.of(owners, members, self.details, nodes))

        partners = PerSide(user=self.ends.item, item=self.ends.user)
        return PerSide(*in_parallel(of_side, self.ends, partners, self.nodes))

    def _with_times(
        self, table: pd.DataFrame, corpus: Corpus, settings: Settings
    ) -> "Interactions":
        """Add the age of each row of `table`, its place among its user's rows, and its repeats."""
        assert settings.recency
        clock, users = table["timestamp"].to_numpy(float), self.ends.user
        details = self.details._replace(ages=rows.own_ages(clock, settings.recency))
        if settings.order:
            ago = rows.later_rows(users).astype(np.float32)
            if not settings.ordered_baskets:
                tied = np.flatnonzero(baskets.equals_a_neighbour(clock))
                numbers = order.basket_numbers(users[tied], clock[tied])
                ago[tied] = order.shared_in_baskets(ago[tied], numbers)
            details, users, ago = as_tensors((details, users, ago))
            details = order.with_order(details, users, ago, self.nodes.user)
        if settings.repeats:
            assert corpus.clicks is not None
            clicks = corpus.clicks.merge(table[["user", "item"]].assign(row=np.arange(len(table))))
            times = clicks["timestamp"].to_numpy(float)
            ages = rows.ages(tf.constant(clock), times, settings.recency)
            details = order.with_habit(details, ages, clicks["row"].to_numpy())
        return self._replace(details=each(np.asarray, details), clock=clock)
