"""Fusing the four interactions: the policy, and the plain ways it is compared with."""

from typing import Any

import tensorflow as tf

from danser_tf.layers.attention import project, softmax
from danser_tf.layers.embedding import Layer, register
from danser_tf.layers.towers import ARMS, stacked_kernel


@register
class PolicyHeads(Layer):
    """`heads` independent networks `softmax(W2 tanh(W1 [p_u, q_i] + b1) + b2)` over four arms.

    Call with `user` and `item`, [..., size] each and able to broadcast against each other; the
    result is the probabilities, [heads, 4, pairs].
    """

    def __init__(self, heads: int, hidden: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.heads, self.hidden = heads, hidden

    def build(self, user_shape: tuple, item_shape: tuple) -> None:
        size = user_shape[-1] + item_shape[-1]
        self.kernel_1 = stacked_kernel(self, (self.heads, size, self.hidden), "kernel_1")
        self.bias_1 = self.add_weight((self.heads * self.hidden,), "zeros", name="bias_1")
        shape = (self.heads, self.hidden, ARMS)
        self.kernel_2 = self.add_weight(shape, "random_normal", name="kernel_2")
        self.bias_2 = self.add_weight((self.heads, ARMS, 1), "zeros", name="bias_2")

    def call(self, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        units, split = self.heads * self.hidden, user.shape[-1]
        first = tf.reshape(tf.transpose(self.kernel_1.value, (1, 0, 2)), (-1, units))
        hidden = tf.tanh(project(user, first[:split]) + self.bias_1 + project(item, first[split:]))
        # One block-diagonal product serves all heads and leaves the pairs on the last axis.
        second = tf.einsum("lha,lk->lakh", self.kernel_2.value, tf.eye(self.heads))
        flat = tf.reshape(second, (-1, units)), tf.reshape(hidden, (-1, units))
        logits = tf.reshape(tf.matmul(*flat, transpose_b=True), (self.heads, ARMS, -1))
        return softmax(logits + self.bias_2, axis=1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"heads": self.heads, "hidden": self.hidden}


@register
class AverageFusion(Layer):
    """DANSER-a, and the base of every fusion.

    Call with `features` [4, pairs, width] and the contexts `user` and `item`; the result is the
    fused vectors [pairs, width] and each interaction's share of them, [4, pairs].
    """

    def build(self, features_shape: tuple, user_shape: tuple, item_shape: tuple) -> None:
        pass

    def call(
        self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        shares = self._shares(features, user, item)
        return self._fuse(features, shares), shares

    def _shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        return tf.ones_like(features[..., 0]) / ARMS

    def _fuse(self, features: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
        return tf.add_n(tf.unstack(features * shares[..., None], ARMS))


@register
class PolicyFusion(AverageFusion):
    """`s = sum_a p(a | p_u, q_i) s_a`, with the mean probabilities of `heads` policy heads.

    No gradient reaches the heads through the result: they learn by policy gradient alone.
    """

    def __init__(self, heads: int, hidden: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.policy = PolicyHeads(heads, hidden, name="policy")

    def build(self, features_shape: tuple, user_shape: tuple, item_shape: tuple) -> None:
        self.policy.build(user_shape, item_shape)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"heads": self.policy.heads, "hidden": self.policy.hidden}

    def _shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        return tf.stop_gradient(tf.add_n(tf.unstack(self.policy(user, item))) / self.policy.heads)


@register
class WeightedFusion(AverageFusion):
    """DANSER-w: four weights shared by all pairs, learned with the feedforward network."""

    def build(self, features_shape: tuple, user_shape: tuple, item_shape: tuple) -> None:
        self.logits = self.add_weight((ARMS, 1), "zeros", name="logits")

    def _shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        return tf.ones_like(features[..., 0]) * softmax(self.logits.value, axis=0)


@register
class MaxFusion(AverageFusion):
    """DANSER-m: the element-wise maximum. A share is the part of the elements that an arm won."""

    def _shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(tf.one_hot(tf.argmax(features, axis=0), ARMS, axis=0), axis=-1)

    def _fuse(self, features: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
        return tf.reduce_max(features, axis=0)


@register
class ConcatFusion(AverageFusion):
    """DANSER-c: the four vectors side by side, [pairs, 4 width]. The shares are equal."""

    def _fuse(self, features: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
        return tf.concat(tf.unstack(features, ARMS), axis=-1)


PLAIN_FUSIONS = {
    "average": AverageFusion,
    "weights": WeightedFusion,
    "max": MaxFusion,
    "concat": ConcatFusion,
}
