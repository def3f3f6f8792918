"""An output layer that predicts the chance of each rating, and not only their mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.data.scale import Scale
from danser_tf.layers.base import register
from danser_tf.layers.output import RatingOutput, on_scale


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
        surprise = -tf.reduce_sum(_spread(targets, self.levels) * tf.nn.log_softmax(logits), -1)
        return surprise + super().loss(logits, targets)

    def mean(self, logits: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.nn.softmax(logits) * self.levels, axis=-1)

    def std(self, logits: tf.Tensor) -> tf.Tensor:
        """Return the standard deviation of each pair's distribution."""
        squares = tf.square(self.levels - self.mean(logits)[..., None])
        return tf.sqrt(tf.reduce_sum(tf.nn.softmax(logits) * squares, axis=-1))

    def median(self, logits: tf.Tensor) -> tf.Tensor:
        """Return the median of each pair's distribution."""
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

    def _columns(self, logits: tf.Tensor, scale: Scale) -> dict[str, tf.Tensor]:
        return super()._columns(logits, scale) | {
            "median": on_scale(self.median(logits), scale),
            "std": self.std(logits) * scale.unit,
        }

    def _tilt(self, offsets: tf.Tensor) -> tf.Tensor:
        return offsets * self.levels


def _spread(ratings: tf.Tensor, knots: Sequence[float] | np.ndarray) -> tf.Tensor:
    """Share each rating between the knots on either side so that its mean is kept, [..., knots]."""
    knots = np.asarray(knots, np.float32)
    passed = tf.clip_by_value((ratings[..., None] - knots[:-1]) / np.diff(knots), 0.0, 1.0)
    one = tf.ones_like(ratings)[..., None]
    return tf.concat([one, passed], axis=-1) - tf.concat([passed, 0 * one], axis=-1)
