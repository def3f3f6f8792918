"""The training pairs' opinions, found once. Searching for them is most of an epoch's work."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency, networks, opinions
from danser_tf.graph.adjacency import KEY_BASE, Found, take
from danser_tf.graph.opinions import Pairs, Search
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.sides import Graph

MOST_OPINIONS = 25_000_000  # of one side, 200 MB; more are searched for again in every epoch


class _Side(NamedTuple):
    starts: tf.Tensor  # [distinct pairs + 1]
    links: tf.Tensor
    entries: tf.Tensor


class OpinionCache(NamedTuple):
    places: tf.Tensor  # [pairs] among the distinct ones
    sides: list[_Side]

    @classmethod
    def of(cls, graph: Graph, pairs: Pairs) -> "OpinionCache | None":
        """None if there are too many to keep."""
        owners = graph.user.place(pairs.views, pairs.users).numpy().astype(np.int64)
        keys = owners * KEY_BASE + pairs.items.numpy()
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        sides = in_parallel(_search, opinions.searches(graph, take(pairs, first)))
        if any(side is None for side in sides):
            return None
        return cls(tf.constant(places, tf.int32), sides)

    def recall(self, pairs: tf.Tensor) -> list[Found]:
        """For each side, what `adjacency.intersect` gives for the pairs of these numbers."""
        found = []
        for side in self.sides:
            which, position = adjacency.entries(side, tf.gather(self.places, pairs))
            found.append((which, *take([side.links, side.entries], position)))
        return found


def _search(search: Search) -> _Side | None:
    counts, found, total = np.zeros(len(search.nodes) + 1, np.int64), [], 0
    for start, stop in networks.blocks(search.work(), networks.BLOCK_WORK // 8):
        pair, link, entry = (part.numpy() for part in search.found(slice(start, stop)))
        total += len(pair)
        if total > MOST_OPINIONS:
            return None
        order = np.argsort(pair, kind="stable")
        counts[start + 1 : stop + 1] = np.bincount(pair, minlength=stop - start)
        found.append((link[order], entry[order]))
    columns = (tf.concat(parts, 0) for parts in zip(*found, strict=True))
    return _Side(tf.constant(counts.cumsum(), tf.int32), *columns)
