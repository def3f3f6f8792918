"""Fusing the four towers' outputs into one vector (section 3.1, "Policy-Based Fusion Layer")."""

from typing import Any

import tensorflow as tf

from danser_tf.layers.base import Layer, project, register, softmax
from danser_tf.layers.towers import ARMS, stacked_kernel


@register
class PolicyHeads(Layer):
    """L independent policy networks, each of which gives a probability to each of the four arms.

        p(gamma | p_u, q_i) = softmax(W2 tanh(W1 [p_u, q_i] + b1) + b2)

    Call it with `user` and `item`, each [pairs, size] or able to broadcast. It returns the
    probabilities, [heads, 4, pairs].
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
class Fusion(Layer):
    """The base of every fusion: `s = sum_a share_a s_a`. By itself it is the average, DANSER-a.

    Override `shares` to weigh the four in another way, or `call` to do anything else.

    Call arguments:
        features: [4, pairs, width] the towers' outputs s_a.
        user, item: [pairs, size] the inherent vectors p_u and q_i.

    Returns the fused vectors, [pairs, width], and each tower's share of them, [4, pairs].
    """

    def build(self, features_shape: tuple, user_shape: tuple, item_shape: tuple) -> None:
        pass

    def call(
        self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        shares = self.shares(features, user, item)
        return tf.add_n(tf.unstack(features * shares[..., None], ARMS)), shares

    def shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        """Return the weight of each tower's output for each pair, [4, pairs]."""
        return tf.ones_like(features[..., 0]) / ARMS


@register
class PolicyFusion(Fusion):
    """`s = sum_gamma p(gamma | p_u, q_i) s_gamma`, with the mean probabilities of all heads.

    No gradient reaches the heads through the result: they learn by policy gradient alone.

    Args:
        heads: the number L of policy networks.
        hidden: the width of each one's hidden layer.
    """

    def __init__(self, heads: int, hidden: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.policy = PolicyHeads(heads, hidden, name="policy")

    def build(self, features_shape: tuple, user_shape: tuple, item_shape: tuple) -> None:
        self.policy.build(user_shape, item_shape)

    def shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        return tf.stop_gradient(tf.add_n(tf.unstack(self.policy(user, item))) / self.policy.heads)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"heads": self.policy.heads, "hidden": self.policy.hidden}
