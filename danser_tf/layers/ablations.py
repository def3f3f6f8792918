"""The plain fusions that the paper compares its policy with (section 4.3)."""

import tensorflow as tf

from danser_tf.layers.base import register, softmax
from danser_tf.layers.fusion import Fusion
from danser_tf.layers.towers import ARMS


@register
class AverageFusion(Fusion):
    """DANSER-a: the mean of the four vectors."""


@register
class WeightedFusion(Fusion):
    """DANSER-w: four weights shared by all pairs, learned with the feedforward network."""

    def build(self, features_shape: tuple, user_shape: tuple, item_shape: tuple) -> None:
        self.logits = self.add_weight((ARMS, 1), "zeros", name="logits")

    def shares(self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor) -> tf.Tensor:
        return tf.ones_like(features[..., 0]) * softmax(self.logits.value, axis=0)


@register
class MaxFusion(Fusion):
    """DANSER-m: the element-wise maximum. A share is the part of the elements that an arm won."""

    def call(
        self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        winners = tf.one_hot(tf.argmax(features, axis=0), ARMS, axis=0)
        return tf.reduce_max(features, axis=0), tf.reduce_mean(winners, axis=-1)


@register
class ConcatFusion(Fusion):
    """DANSER-c: the four vectors side by side, [pairs, 4 width]. The shares are equal."""

    def call(
        self, features: tf.Tensor, user: tf.Tensor, item: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.concat(tf.unstack(features, ARMS), axis=-1), self.shares(features, user, item)
