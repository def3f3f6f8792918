"""A corpus as the tensors that sampling and serving read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import on_host


class Side(NamedTuple):
    """The users or the items. The two mirror each other, so one piece of code serves both.

    For training, the graphs of several views are stacked: see `place`.
    """

    links: Adjacency  # friends with their edge features, or related items
    rated: Adjacency  # the other side's nodes that share a row, with its `Details`
    recent: tf.Tensor  # [nodes, history]
    evidence: tf.Tensor  # [views, nodes, columns]
    means: tf.Tensor  # [nodes] shrunk mean rating
    overlap: Any = None  # [links, terms] sums of `overlap.terms` over what both ends rated
    sent: tuple = ()  # a table [nodes, ...] for each kind in `messages`
    likeness: Any = None  # [links, groups] of items, in the attributes that the model reads
    newcomers: Any = None  # `Newcomers`, if it learns what items without rows are worth

    def place(self, views: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
        """Where the lists of these nodes of these views are."""
        return views * self.evidence.shape[1] + nodes

    def evidence_of(self, views: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
        count, size, columns = self.evidence.shape
        return tf.gather(
            tf.reshape(self.evidence, (count * size, columns)), self.place(views, nodes)
        )


class Graph(NamedTuple):
    user: Side
    item: Side
    received: tuple = ()  # a table [users, ...] for each kind in `messages`
    strengths: Any = None  # [item links] the sum over their common users of 1 / their rows
    clock: Any = None  # the rows' times, sorted, if the model reads them
    refused: Any = None  # `Adjacency` of the items that each user returned or disliked, if any
    overflow: Any = None  # [users] the latest item that a history has no room for, if it is read


def stacked(graphs: Sequence[Graph]) -> Graph:
    """One graph whose view n is the nth of these, which have the same nodes."""

    def concatenated(*parts: tf.Tensor) -> tf.Tensor:
        return tf.concat(parts, axis=0)

    def unless_shared(*tables: tf.Tensor) -> tf.Tensor:
        return tables[0] if tables[0] is tables[1] else concatenated(*tables)

    def side(*sides: Side) -> Side:
        links, rated, recent, tables, means, overlaps, sent, likeness, new = zip(
            *sides, strict=True
        )
        return Side(
            Adjacency.stacked(links),
            Adjacency.stacked(rated),
            concatenated(*recent),
            concatenated(*tables),
            concatenated(*means),
            each(adjacency.joined, *overlaps),
            each(unless_shared, *sent),
            each(adjacency.joined, *likeness),
            each(concatenated, *new),
        )

    if len(graphs) == 1:
        return graphs[0]
    users, items, received, *_ = zip(*graphs, strict=True)
    return as_tensors(Graph(side(*users), side(*items), each(concatenated, *received)))


@on_host
def as_tensors(structure: Any) -> Any:
    def tensor(part: Any) -> tf.Tensor:
        # A conversion alone holds on to a second copy of an array until some op has run.
        return tf.identity(part) if isinstance(part, np.ndarray) else tf.convert_to_tensor(part)

    return each(tensor, structure)
