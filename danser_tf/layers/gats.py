"""The paper's four graph attention networks (section 3.1, "Dual GCN/GAT Layer").

Each pools a node with its sampled neighbours. They differ in the graph, and in what they pool:

              user domain: friends             item domain: related items
    static    I    p*_u from embeddings P      III  q*_i from embeddings Q
    dynamic   II   m*_u from histories of Y    IV   n*_i from histories of X

The public classes in `danser_tf.layers` extend these, and take further optional inputs.
"""

from typing import Any

import keras
import tensorflow as tf

from danser_tf.graph.batch import Attended
from danser_tf.layers.base import Layer, project, register, softmax

LEAKY_SLOPE = 0.2


@register
class AttentionScore(Layer):
    """The weights w and W_E of a domain's function attn, which its two GATs share."""

    def create(self, width: int, edge_features: int | None) -> None:
        """Make w for a pair of vectors of this `width`, and W_E if links have features."""
        self.vector = self.add_weight(shape=(1, 2 * width), name="vector")
        self.edge_kernel = None
        if edge_features:
            self.edge_kernel = self.add_weight(shape=(edge_features, 2 * width), name="edge_kernel")
        self.built = True

    def by_feature(self) -> tf.Tensor:
        """Return w times W_E, [edge features, 2 width]: attn is linear in a link's features."""
        vector = tf.convert_to_tensor(self.vector)
        return vector if self.edge_kernel is None else vector * self.edge_kernel


class GraphAttention(Layer):
    """The base of the four GATs: the weights W and b, and attention over a node's slots.

    Slot 0 is the node itself. The leading axes of all inputs broadcast against each other.

    Args:
        width: the size of the output.
        attend: if false, every real slot weighs the same, as in a GCN.
        bias: the value that b starts at. Factors are multiplied with each other, so a bias near
            zero leaves almost no gradient.
    """

    has_edges = False

    def __init__(self, width: int, attend: bool = True, bias: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.width, self.attend, self.bias_start = width, attend, bias
        self.score = AttentionScore(name="score") if attend else None

    def build(self, nodes_shape: tuple, edges_shape: tuple | None = None) -> None:
        self._add_projection(nodes_shape)
        self._add_attention(edges_shape)

    def _add_projection(self, nodes_shape: tuple) -> None:
        """Add W and b."""
        self.kernel = self.add_weight(shape=(nodes_shape[-1], self.width), name="kernel")
        start = keras.initializers.Constant(self.bias_start)
        self.bias = self.add_weight(shape=(self.width,), initializer=start, name="bias")

    def _add_attention(self, edges_shape: tuple | None) -> None:
        """Add w and W_E, unless the other GAT of the domain has done so."""
        if self.has_edges != (edges_shape is not None):
            rule = "needs" if self.has_edges else "takes no"
            raise ValueError(f"{type(self).__name__} {rule} `edges`; got shape {edges_shape}.")
        if self.score is not None and not self.score.built:
            self.score.create(self.width, edges_shape[-1] if edges_shape else None)

    def attention_scores(self, nodes: tf.Tensor, edges: tf.Tensor | None) -> tf.Tensor:
        """Return each slot's score before the softmax, [..., slots].

            attn_U = LeakyReLU(w_U . (W_E e_uv * [W h_u, W h_v]))    between users
            attn_I = LeakyReLU(w_I . [W h_i, W h_j])                 between items

        Override this for another kind of attention.

        Args:
            nodes: [..., slots, dim] the vectors h.
            edges: [..., slots, features] the links' features e, between users only.
        """
        if self.score is None:
            return tf.zeros_like(nodes[..., 0])
        # w . W h = (W^T w) . h, so W need not be applied to every slot.
        on_self, on_neighbor = (
            tf.matmul(self.kernel.value, half, transpose_b=True)
            for half in tf.split(self.score.by_feature(), 2, axis=1)
        )
        by_feature = project(nodes[..., :1, :], on_self) + project(nodes, on_neighbor)
        scores = tf.reduce_sum(by_feature if edges is None else by_feature * edges, axis=-1)
        return tf.nn.leaky_relu(scores, LEAKY_SLOPE)

    def pool(
        self, nodes: tf.Tensor, mask: tf.Tensor, edges: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the sum over v of `alpha_v W h_v`, [..., width], and alpha, [..., slots].

        Alpha is the softmax of the scores. A slot whose `mask` is false gets exactly no weight.
        """
        scores = tf.where(mask, self.attention_scores(nodes, edges), -1e30)
        alpha = softmax(scores, axis=-1)
        pooled = tf.reduce_sum(alpha[..., None] * nodes, axis=-2)
        return project(pooled, self.kernel.value), alpha

    def compute_mask(self, *_: Any) -> None:
        return None

    def get_config(self) -> dict[str, Any]:
        mine = {"width": self.width, "attend": self.attend, "bias": self.bias_start}
        return super().get_config() | mine


@register
class PaperSocialHomophily(GraphAttention):
    """GAT I: a user's static preference, from their embedding and their friends' (equation 1).

        p*_u = ELU(sum_v alpha_uv W_P p_v + b_P)
        alpha_uv = softmax_v attn_U(W_P p_u, W_P p_v, W_E e_uv)

    Call arguments:
        nodes: [users, slots, dim] the embeddings p of the user and their friends.
        mask: [users, slots] true for the slots that hold someone.
        edges: [users, slots, features] e_uv.
    """

    has_edges = True

    def call(self, nodes: tf.Tensor, mask: tf.Tensor, edges: tf.Tensor) -> Attended:
        friends, alpha = self.pool(nodes, mask, edges)
        return Attended.of(tf.nn.elu(friends + self.bias), alpha)


@register
class PaperSocialInfluence(GraphAttention):
    """GAT II: a user's dynamic preference for one item i, from their history and their friends'.

        m*_u = ELU(sum_v alpha_uv,i W_M m_v + b_M)
        alpha_uv,i = softmax_v attn_U(W_M m_u, W_M m_v, W_E e_uv)

    Call arguments:
        nodes: [pairs, slots, dim] each one's history m, pooled for the item by `HistoryPooling`.
        mask: [pairs, slots] true for the slots that hold someone.
        edges: [pairs, slots, features] e_uv.
    """

    has_edges = True

    def call(self, nodes: tf.Tensor, mask: tf.Tensor, edges: tf.Tensor) -> Attended:
        histories, alpha = self.pool(nodes, mask, edges)
        return Attended.of(tf.nn.elu(histories + self.bias), alpha)


@register
class PaperItemHomophily(GraphAttention):
    """GAT III: an item's static attribute, from its embedding and those of its related items.

        q*_i = ELU(sum_j alpha_ij W_Q q_j + b_Q)
        alpha_ij = softmax_j attn_I(W_Q q_i, W_Q q_j)

    Call arguments:
        nodes: [items, slots, dim] the embeddings q of the item and its related items.
        mask: [items, slots] true for the slots that hold an item.
        edges: None, as links between items have no features.
    """

    def call(self, nodes: tf.Tensor, mask: tf.Tensor, edges: None = None) -> Attended:
        related, alpha = self.pool(nodes, mask, edges)
        return Attended.of(tf.nn.elu(related + self.bias), alpha)


@register
class PaperItemInfluence(GraphAttention):
    """GAT IV: an item's dynamic attribute for one user u, from who rated it and its related items.

        n*_i = ELU(sum_j alpha_ij,u W_N n_j + b_N)
        alpha_ij,u = softmax_j attn_I(W_N n_i, W_N n_j)

    Call arguments:
        nodes: [pairs, slots, dim] each item's raters n, pooled for the user by `HistoryPooling`.
        mask: [pairs, slots] true for the slots that hold an item.
        edges: None, as links between items have no features.
    """

    def call(self, nodes: tf.Tensor, mask: tf.Tensor, edges: None = None) -> Attended:
        raters, alpha = self.pool(nodes, mask, edges)
        return Attended.of(tf.nn.elu(raters + self.bias), alpha)
