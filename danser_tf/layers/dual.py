"""One domain of the model: its embeddings and its two GATs."""

from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.errors import DanserError
from danser_tf.graph.batch import Attended, Factors, Neighborhood, Static, real
from danser_tf.layers.base import Layer
from danser_tf.layers.embedding import NodeEmbedding
from danser_tf.layers.gats import GraphAttention
from danser_tf.layers.history import HistoryPooling


class Tables(NamedTuple):
    """A domain's weights that have a row for each node."""

    embedding: NodeEmbedding  # P or Q
    pooling: HistoryPooling  # Y or X: the factors of the other side's nodes
    offset: NodeEmbedding | None  # a number for each node, which is added to the output


class DualGAT(Layer):
    """The user domain (P, Y, GATs I and II) or the item domain (Q, X, GATs III and IV).

    Call it with one side's `Neighborhood`, and with the other side's node of each pair.
    """

    def __init__(
        self, tables: Tables, homophily: GraphAttention, influence: GraphAttention, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.embedding, self.pooling, self.offset = tables
        self.homophily, self.influence = homophily, influence
        self.built = True

    def call(self, around: Neighborhood, candidates: tf.Tensor) -> Factors:
        static = self.static(around) if around.static is None else around.static
        dynamic = self.dynamic(around, candidates, static.inherent)
        attention = Attended.of(static.factor, static.weights), dynamic
        return Factors(static.inherent, static.factor, dynamic.factor, static.offset, attention)

    def static(self, around: Neighborhood) -> Static:
        """Run the homophily GAT over the embeddings. Nothing here depends on the candidate."""
        nodes = self.embedding(around.nodes)  # [pairs, slots, dim]
        pooled = attended(self.homophily, nodes, real(around.nodes), around.edges)
        return Static(nodes[:, 0], pooled.factor, pooled.weights, self.offsets(around))

    def dynamic(self, around: Neighborhood, candidates: tf.Tensor, inherent: tf.Tensor) -> Attended:
        """Run the influence GAT over the histories, each of which is pooled for the candidate."""
        pooled = self.histories(around, candidates)
        return attended(self.influence, pooled, real(around.nodes), around.edges)

    def histories(self, around: Neighborhood, candidates: tf.Tensor) -> tf.Tensor:
        """Return m or n for each slot, [pairs, slots, dim]."""
        if around.envelopes is None:
            return self.pooling(around.histories, candidates)
        return self.pooling.from_envelopes(around.envelopes, candidates)

    def offsets(self, around: Neighborhood) -> tf.Tensor:
        """Return the offset of each pair's own node, [pairs]."""
        own = around.nodes[:, 0]
        given = tf.zeros_like(own, tf.float32) if around.shift is None else around.shift
        return given if self.offset is None else given + self.offset(own)[:, 0]

    def tables(self) -> list[NodeEmbedding]:
        """Return the layers whose weights have a row for each node."""
        return [t for t in (self.embedding, self.pooling, self.offset) if t is not None]


def attended(gat: GraphAttention, *inputs: Any) -> Attended:
    """Call a GAT, which may be a user's, and return its answer."""
    answer = gat(*inputs)
    if not isinstance(answer, Attended):
        raise DanserError(
            f"{type(gat).__name__}.call must return an `Attended`, such as "
            f"`Attended.of(factor, weights)`; got {type(answer).__name__}."
        )
    return answer
