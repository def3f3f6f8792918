"""A corpus as the tensors that sampling and serving read."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency, buffers
from danser_tf.graph.adjacency import Adjacency, each, length
from danser_tf.graph.placement import on_host

_Value = TypeVar("_Value")


class PerSide(NamedTuple, Generic[_Value]):
    """Two things that mirror each other: one for the users and one for the items."""

    user: _Value
    item: _Value


class Side(NamedTuple):
    """All that the graph holds of the users, or of the items. One piece of code serves both.

    The first three fields are the paper's. For training, the graphs of several views are stacked:
    see `place`.
    """

    links: Adjacency  # friends with their edge features, or related items
    rated: Adjacency  # the other side's nodes that share a row, with its `Details`
    recent: tf.Tensor  # [nodes, history] the latest of those
    evidence: tf.Tensor  # [views, nodes, columns] statistics: see `features.evidence`
    means: tf.Tensor  # [nodes] shrunk mean rating
    overlap: Any = None  # [links, columns] what both ends share: see `features.overlap`
    sent: tuple = ()  # the nodes' vectors [nodes, ...] for each kind in `features.messages`
    likeness: Any = None  # [links, groups] how similar two items are in each group of attributes
    newcomers: Any = None  # `Newcomers`, if the model learns to score items without rows

    def place(self, views: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
        """Return the index that these nodes of these views have in the stacked tables."""
        return views * length(self.evidence, 1) + nodes

    def evidence_of(self, views: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
        """Return the statistics of these nodes in these views, as [..., columns]."""
        count, columns = length(self.evidence) * length(self.evidence, 1), self.evidence.shape[2]
        return tf.gather(tf.reshape(self.evidence, (count, columns)), self.place(views, nodes))


class Drift(NamedTuple):
    """What has come since a graph was last built in full. See `features.carrying`."""

    changes: Any  # how many rows and links
    users: Any  # [users] the links that each one's singular vector has not seen
    items: Any  # [items] the rows that each one's vector and related items have not seen


class Graph(NamedTuple):
    """A corpus as tensors. `features.building.build_graph` makes one."""

    user: Side
    item: Side
    received: tuple = ()  # the users' summaries [users, ...] for each kind in `features.messages`
    strengths: Any = None  # [item links] the sum over their common users of 1 / their rows
    clock: Any = None  # the rows' times, sorted, if the model reads them
    refused: Any = None  # `Adjacency` of the items that each user returned or disliked, if any
    overflow: Any = None  # [users] the latest item that a history has no room for, if it is read
    sequences: Any = None  # every user's `Sequences`, if there is a history encoder
    encoded: Any = None  # what the encoder makes of those: see `features.expectations.Encoded`
    originals: Any = None  # [users] in a view with prefixes, the stored user whom each node is
    drift: Any = None  # a `Drift`, if an update carried parts of an earlier graph over


def stacked(graphs: list[Graph]) -> Graph:
    """Return one graph whose view n is the nth of these graphs, which have the same nodes.

    The list is emptied, so that each table's parts can be freed as soon as they are joined.
    """

    def concatenated(*parts: tf.Tensor) -> tf.Tensor:
        return tf.concat(parts, axis=0)

    def vectors(by_view: list[tuple]) -> tuple:
        outline, tables = (
            each(lambda _: True, by_view[0]),
            [tf.nest.flatten(own) for own in by_view],
        )
        by_view.clear()
        whole = [_end_to_end([own.pop(0) for own in tables]) for _ in range(len(tables[0]))]
        return tf.nest.pack_sequence_as(outline, whole)

    def side(parts: dict[str, list]) -> Side:
        return Side(
            overlap=each(adjacency.joined, *parts.pop("overlap")),
            likeness=each(adjacency.joined, *parts.pop("likeness")),
            sent=vectors(parts.pop("sent")),
            recent=concatenated(*parts.pop("recent")),
            evidence=concatenated(*parts.pop("evidence")),
            means=concatenated(*parts.pop("means")),
            newcomers=each(concatenated, *parts.pop("newcomers")),
            rated=Adjacency.stacked(parts.pop("rated")),
            links=Adjacency.stacked(parts.pop("links")),
        )

    if len(graphs) == 1:
        return graphs.pop()
    by_user = each(concatenated, *((graph.received, graph.originals) for graph in graphs))
    encoded = graphs[0].encoded
    if encoded is not None:  # all views share the encoder's items
        users = each(concatenated, *(graph.encoded.users for graph in graphs))
        encoded = encoded._replace(users=users)
    sides = [
        {name: [getattr(graph[number], name) for graph in graphs] for name in Side._fields}
        for number in range(2)
    ]
    graphs.clear()
    user, item = map(side, sides)
    return as_tensors(Graph(user, item, by_user[0], encoded=encoded, originals=by_user[1]))


def _end_to_end(tables: list[tf.Tensor]) -> Any:
    """Return the views' tables as one, unless they share one. Each is freed once it is copied."""
    if tables[0] is tables[1]:
        return tables[0]
    rows, *rest = tables[0].shape
    whole = buffers.empty((len(tables) * rows, *rest), tables[0].dtype.as_numpy_dtype)
    for place in np.split(whole, len(tables)):
        place[...] = np.asarray(tables.pop(0))
    return whole


def without_search(graph: Graph) -> Graph:
    """Return the graph without what serves only to look rows and links up. `stacked` remakes it."""

    def side(whole: Side) -> Side:
        links, rated = (part._replace(keys=None, sieve=None) for part in whole[:2])
        return whole._replace(links=links, rated=rated)

    return graph._replace(user=side(graph.user), item=side(graph.item), strengths=None)


@on_host
def as_tensors(structure: Any) -> Any:
    """Return nested tuples of arrays as the same tuples of tensors in host memory."""

    def tensor(part: Any) -> tf.Tensor:
        is_array = isinstance(part, np.ndarray)
        return buffers.as_tensor(part) if is_array else tf.convert_to_tensor(part)

    return each(tensor, structure)
