"""Output layers. Each turns fused vectors into logits, and logits into losses or predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.layers.attention import project
from danser_tf.layers.embedding import Layer, register


def spread(ratings: tf.Tensor, knots: Sequence[float] | np.ndarray) -> tf.Tensor:
    """[..., knots]: each rating shared between the knots on either side, so its mean is kept."""
    knots = np.asarray(knots, np.float32)
    passed = tf.clip_by_value((ratings[..., None] - knots[:-1]) / np.diff(knots), 0.0, 1.0)
    one = tf.ones_like(ratings)[..., None]
    return tf.concat([one, passed], axis=-1) - tf.concat([passed, 0 * one], axis=-1)


@register
class RatingOutput(Layer):
    """A linear layer, trained with the squared error.

    Call with `features` [..., width] and `offsets` [...]; the result is logits, [..., 1].
    """

    units = 1

    def build(self, features_shape: tuple) -> None:
        self.kernel = self.add_weight((features_shape[-1], self.units), name="kernel")
        self.bias = self.add_weight((self.units,), "zeros", name="bias")

    def call(self, features: tf.Tensor, offsets: tf.Tensor | None = None) -> tf.Tensor:
        logits = project(features, self.kernel.value) + self.bias
        return logits if offsets is None else logits + self._tilt(offsets[..., None])

    def loss(self, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        """The loss of each pair."""
        return tf.square(self.mean(logits) - targets)

    def mean(self, logits: tf.Tensor) -> tf.Tensor:
        """The expected target."""
        return logits[..., 0]

    def _tilt(self, offsets: tf.Tensor) -> tf.Tensor:
        return offsets


@register
class ClickOutput(RatingOutput):
    """A linear layer with a sigmoid, trained with the cross-entropy."""

    def loss(self, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        return tf.nn.softplus(logits[..., 0]) - targets * logits[..., 0]

    def mean(self, logits: tf.Tensor) -> tf.Tensor:
        return tf.sigmoid(logits[..., 0])


@register
class DistributionOutput(RatingOutput):
    """A softmax over the rating `levels`, trained with the cross-entropy plus the squared error.

    Unless `discrete`, ratings also fall between the levels and the median is interpolated.
    """

    def __init__(
        self, levels: Sequence[float] | np.ndarray, discrete: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.levels, self.discrete = np.asarray(levels, np.float32), discrete
        self.units = len(self.levels)

    def loss(self, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        surprise = -tf.reduce_sum(spread(targets, self.levels) * tf.nn.log_softmax(logits), -1)
        return surprise + super().loss(logits, targets)

    def mean(self, logits: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.nn.softmax(logits) * self.levels, axis=-1)

    def std(self, logits: tf.Tensor) -> tf.Tensor:
        squares = tf.square(self.levels - self.mean(logits)[..., None])
        return tf.sqrt(tf.reduce_sum(tf.nn.softmax(logits) * squares, axis=-1))

    def median(self, logits: tf.Tensor) -> tf.Tensor:
        chances = tf.nn.softmax(logits)
        below = tf.cumsum(chances, axis=-1)
        if self.discrete:
            passed = tf.cast(below[..., :-1] < 0.5, tf.float32)
        else:
            middle = below - chances / 2
            step = middle[..., 1:] - middle[..., :-1] + 1e-12
            passed = tf.clip_by_value((0.5 - middle[..., :-1]) / step, 0.0, 1.0)
        return self.levels[0] + tf.reduce_sum(passed * np.diff(self.levels), axis=-1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"levels": self.levels.tolist(), "discrete": self.discrete}

    def _tilt(self, offsets: tf.Tensor) -> tf.Tensor:
        return offsets * self.levels
