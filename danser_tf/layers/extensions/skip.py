"""A direct path through a GAT for the node's own vector, and the public homophily GATs."""

import tensorflow as tf

from danser_tf.graph.batch import Attended
from danser_tf.layers import gats
from danser_tf.layers.base import project, register


class SkipAttention(gats.GraphAttention):
    """A GAT that adds `own @ own_kernel` before its activation, so neighbours do not dilute it."""

    def build(
        self, nodes_shape: tuple, edges_shape: tuple | None = None, own_shape: tuple | None = None
    ) -> None:
        self._add_projection(nodes_shape)
        if own_shape is not None:
            self.own_kernel = self.add_weight(shape=(own_shape[-1], self.width), name="own_kernel")
        self._add_attention(edges_shape)

    def call(
        self,
        nodes: tf.Tensor,
        mask: tf.Tensor,
        edges: tf.Tensor | None = None,
        own: tf.Tensor | None = None,
    ) -> Attended:
        message, weights = self.pool(nodes, mask, edges)
        return Attended.of(tf.nn.elu(message + self._bias_with(own)), weights)

    def _bias_with(self, own: tf.Tensor | None) -> tf.Tensor:
        if own is None:
            return self.bias.value
        return project(own, self.own_kernel.value) + self.bias.value


@register
class SocialHomophily(SkipAttention, gats.PaperSocialHomophily):
    """GAT I: a user's static preference `ELU(sum_v alpha_uv W h_v + b)`, over them and friends.

    Call arguments:
        nodes: [users, slots, dim] the vectors h. Slot 0 is the user.
        mask: [users, slots] true for the slots that hold someone.
        edges: [users, slots, features] the links' features.
        own: [users, size], optional; added through a kernel of its own before the activation.

    Returns an `Attended` with the `factor`, [users, width], and alpha as its `weights`.
    """


@register
class ItemHomophily(SkipAttention, gats.PaperItemHomophily):
    """GAT III: an item's static attribute `ELU(sum_j alpha_ij W h_j + b)`, over related items.

    Call arguments:
        nodes: [items, slots, dim] the vectors h. Slot 0 is the item.
        mask: [items, slots] true for the slots that hold an item.
        edges: None, as links between items have no features.
        own: [items, size], optional; added through a kernel of its own before the activation.

    Returns an `Attended` with the `factor`, [items, width], and alpha as its `weights`.
    """
