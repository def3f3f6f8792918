"""The training pairs' opinions, found once. Searching for them is most of an epoch's work."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.features import opinions
from danser_tf.features.opinions import Pairs
from danser_tf.graph import adjacency, chunking
from danser_tf.graph.adjacency import KEY_BASE, Adjacency, Found, take
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.sides import Graph

MOST_OPINIONS = 25_000_000  # of one side, 200 MB; more are searched for again in every epoch


class _Side(NamedTuple):
    starts: tf.Tensor  # [distinct pairs + 1]
    links: tf.Tensor
    entries: tf.Tensor


class OpinionCache(NamedTuple):
    """Where the opinions of every training pair lie in the graph, for both sides."""

    places: tf.Tensor  # [pairs] among the distinct ones
    sides: list[_Side]

    @classmethod
    def of(cls, graph: Graph, pairs: Pairs) -> "OpinionCache | None":
        """Search for the opinions of all these pairs. Return None if they are too many to keep."""
        owners = graph.user.place(pairs.views, pairs.users).numpy().astype(np.int64)
        keys = owners * KEY_BASE + pairs.items.numpy()
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        sides = in_parallel(_search, opinions.searches(graph, take(pairs, first)))
        if any(side is None for side in sides):
            return None
        return cls(tf.constant(places, tf.int32), sides)

    def alone(self, graph: Graph) -> tuple["OpinionCache", Graph]:
        """This cache, and the graph with no other rows than those that its opinions are of."""
        sides, rows = [], []
        for side, rated in zip(self.sides, (graph.item.rated, graph.user.rated), strict=True):
            used = np.bincount(side.entries, minlength=len(rated.members)) > 0
            used[-1] = True  # the appended entry, so that there is always one
            places = np.cumsum(used, dtype=np.int32) - 1
            sides.append(side._replace(entries=tf.gather(places, side.entries)))
            details = take(rated.values, np.flatnonzero(used))
            rows.append(Adjacency(rated.starts, None, details, None, None))
        user, item = graph.user._replace(rated=rows[1]), graph.item._replace(rated=rows[0])
        rest = {"encoded": graph.encoded, "originals": graph.originals}
        return self._replace(sides=sides), Graph(user, item, graph.received, **rest)

    def recall(self, pairs: tf.Tensor) -> list[Found]:
        """Return for each side what `adjacency.intersect` gives for the pairs of these numbers."""
        found = []
        for side in self.sides:
            which, position = adjacency.entries(side, tf.gather(self.places, pairs))
            found.append((which, *take([side.links, side.entries], position)))
        return found


def _search(search: tuple) -> _Side | None:
    links, nodes, rated, candidates = search
    work = np.minimum(np.diff(links.starts)[nodes], np.diff(rated.starts)[candidates])
    counts, found, total = np.zeros(len(nodes) + 1, np.int64), [], 0
    for start, stop in chunking.blocks(work, chunking.BLOCK_WORK // 8):
        block = adjacency.intersect(links, nodes[start:stop], rated, candidates[start:stop])
        pair, link, entry = (part.numpy() for part in block)
        total += len(pair)
        if total > MOST_OPINIONS:
            return None
        order = np.argsort(pair, kind="stable")
        counts[start + 1 : stop + 1] = np.bincount(pair, minlength=stop - start)
        found.append((link[order], entry[order]))
    columns = (tf.concat(parts, 0) for parts in zip(*found, strict=True))
    return _Side(tf.constant(counts.cumsum(), tf.int32), *columns)
