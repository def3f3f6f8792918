"""The training pairs' opinions, found once. Searching for them is most of an epoch's work."""

from typing import Any, NamedTuple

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
        """This cache, and a graph with only the links and rows that its opinions come from.

        That graph can describe the recalled opinions, and nothing else.
        """
        sides, links, rows = [], [], []
        for side, own, other in zip(self.sides, graph[:2], graph[1::-1], strict=True):
            by_link = own.links.members, own.links.values, own.overlap, own.likeness
            link_places, (members, edges, overlap, likeness) = _only(side.links, by_link)
            row_places, details = _only(side.entries, other.rated.values)
            sides.append(side._replace(links=link_places, entries=row_places))
            used = Adjacency(None, members, edges, None, None)
            links.append(own._replace(links=used, overlap=overlap, likeness=likeness, sent=()))
            rows.append(Adjacency(None, None, details, None, None))
        described = Graph(links[0]._replace(rated=rows[1]), links[1]._replace(rated=rows[0]))
        return self._replace(sides=sides), described

    def recall(self, pairs: tf.Tensor) -> list[Found]:
        """Return for each side what `adjacency.intersect` gives for the pairs of these numbers."""
        found = []
        for side in self.sides:
            which, position = adjacency.entries(side, tf.gather(self.places, pairs))
            found.append((which, *take([side.links, side.entries], position)))
        return found


def _only(positions: tf.Tensor, columns: tuple) -> tuple[tf.Tensor, Any]:
    """Return the columns with only the entries at these positions, after where each then lies."""
    used = np.zeros(len(columns[0]), bool)
    used[np.asarray(positions)] = True
    used[-1] = True  # the appended entry, so that there is always one
    kept = np.flatnonzero(used)
    return tf.gather(np.cumsum(used, dtype=np.int32) - 1, positions), take(columns, kept)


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
