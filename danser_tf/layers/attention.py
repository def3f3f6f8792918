"""The attention core that the four GATs share."""

from typing import Any

import keras
import tensorflow as tf

from danser_tf.graph.batch import Attended
from danser_tf.layers.embedding import Layer, register

LEAKY_SLOPE = 0.2


@register
class AttentionScore(Layer):
    """The weights of `attn(x, y, e) = LeakyReLU(w . (W_E e * [x, y]))`, or of `w . [x, y]`."""

    def create(self, width: int, edge_features: int | None) -> None:
        self.vector = self.add_weight(shape=(1, 2 * width), name="vector")
        self.edge_kernel = None
        if edge_features:
            self.edge_kernel = self.add_weight(shape=(edge_features, 2 * width), name="edge_kernel")
        self.built = True

    def by_feature(self) -> tf.Tensor:
        """[edge features, 2 width]: the score is linear in e, so each feature has its own w."""
        vector = tf.convert_to_tensor(self.vector)
        return vector if self.edge_kernel is None else vector * self.edge_kernel


class GraphAttention(Layer):
    """`ELU(sum_v a_v W h_v + b)`, where a is the softmax of `attn(W h_0, W h_v, e_v)` over slots.

    `W` is folded into the attention vector and applied once, after pooling, not to every slot.

    Args:
        width: size of the output.
        attend: if false, every real slot weighs the same, as in a GCN.
        bias: the value that b starts at. Factors are multiplied with each other, so a bias near
            zero leaves almost no gradient.

    Call arguments:
        nodes: [batch, slots, dim]; slot 0 is the node itself.
        mask: [batch, slots], true for real slots. Padding gets exactly no weight.
        edges: [batch, slots, features], for the social GATs.
        own: [batch, size], optional; added through a kernel of its own before the activation.
    """

    has_edges = False

    def __init__(self, width: int, attend: bool = True, bias: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.width, self.attend, self.bias_start = width, attend, bias
        self.score = AttentionScore(name="score") if attend else None

    def build(
        self, nodes_shape: tuple, edges_shape: tuple | None = None, own_shape: tuple | None = None
    ) -> None:
        if self.has_edges != (edges_shape is not None):
            rule = "needs" if self.has_edges else "takes no"
            raise ValueError(f"{type(self).__name__} {rule} `edges`; got shape {edges_shape}.")
        self.kernel = self.add_weight(shape=(nodes_shape[-1], self.width), name="kernel")
        start = keras.initializers.Constant(self.bias_start)
        self.bias = self.add_weight(shape=(self.width,), initializer=start, name="bias")
        if own_shape is not None:
            self.own_kernel = self.add_weight(shape=(own_shape[-1], self.width), name="own_kernel")
        if self.score is not None and not self.score.built:
            self.score.create(self.width, edges_shape[-1] if edges_shape else None)

    def call(
        self,
        nodes: tf.Tensor,
        mask: tf.Tensor,
        edges: tf.Tensor | None = None,
        own: tf.Tensor | None = None,
    ) -> Attended:
        message, weights = self.pool(nodes, mask, edges)
        return Attended(tf.nn.elu(message + self._base(own)), weights, tf.zeros([0]))

    def compute_mask(self, *_: Any) -> None:
        return None

    def get_config(self) -> dict[str, Any]:
        mine = {"width": self.width, "attend": self.attend, "bias": self.bias_start}
        return super().get_config() | mine

    def pool(
        self, nodes: tf.Tensor, mask: tf.Tensor, edges: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The slots' message `sum_v a_v W h_v`, and their weights a."""
        scores = tf.zeros_like(mask, tf.float32)
        if self.attend:
            on_self, on_neighbor = self._probes()
            by_feature = project(nodes[:, :1], on_self) + project(nodes, on_neighbor)
            scores = tf.reduce_sum(by_feature if edges is None else by_feature * edges, axis=-1)
        weights = normalize(scores, mask, axis=1)
        return tf.reduce_sum(weights[..., None] * nodes, axis=1) @ self.kernel.value, weights

    def _probes(self) -> list[tf.Tensor]:
        """Two of [dim, edge features]: what the centre and a neighbour add to a score."""
        assert self.score is not None
        halves = tf.split(self.score.by_feature(), 2, axis=1)
        return [tf.matmul(self.kernel.value, half, transpose_b=True) for half in halves]

    def _base(self, own: tf.Tensor | None) -> tf.Tensor:
        return (
            self.bias.value
            if own is None
            else project(own, self.own_kernel.value) + self.bias.value
        )


def normalize(scores: tf.Tensor, mask: tf.Tensor, axis: int) -> tf.Tensor:
    """Softmax of LeakyReLU scores over the real slots."""
    scores = tf.where(mask, tf.nn.leaky_relu(scores, LEAKY_SLOPE), -1e30)
    return softmax(scores, axis)


def softmax(scores: tf.Tensor, axis: int) -> tf.Tensor:
    """Softmax over any axis without the transposes of `tf.nn.softmax`."""
    powers = tf.exp(scores - tf.stop_gradient(tf.reduce_max(scores, axis, keepdims=True)))
    return powers / tf.reduce_sum(powers, axis, keepdims=True)


def project(values: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """`values @ kernel` on the last axis as one flat product, which beats a batch of tiny ones."""
    if len(values.shape) == 2:
        return values @ kernel
    flat = tf.reshape(values, (-1, values.shape[-1])) @ kernel
    if values.shape.is_fully_defined() and kernel.shape.is_fully_defined():  # far less to trace
        return tf.reshape(flat, (*values.shape[:-1], kernel.shape[-1]))
    shaped = tf.reshape(flat, tf.concat([tf.shape(values)[:-1], tf.shape(kernel)[1:]], axis=0))
    return tf.ensure_shape(shaped, (*values.shape[:-1], kernel.shape[-1]))
