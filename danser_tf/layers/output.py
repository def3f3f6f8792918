"""The output layer nn(s) and the loss L_1 (section 3.1, "Output Layer" and "Loss Function")."""

import tensorflow as tf

from danser_tf.data.scale import Scale
from danser_tf.layers.base import Layer, project, register


@register
class RatingOutput(Layer):
    """For explicit feedback: `r = W s + b`, with the loss `(r - rating)^2`.

    Call it with the fused `features` s, [pairs, width], and any `offsets`, [pairs], which are
    added. It returns logits, [pairs, 1]. `mean` turns those into predictions, and `loss` into L_1.
    """

    units = 1

    def build(self, features_shape: tuple) -> None:
        self.kernel = self.add_weight((features_shape[-1], self.units), name="kernel")
        self.bias = self.add_weight((self.units,), "zeros", name="bias")

    def call(self, features: tf.Tensor, offsets: tf.Tensor | None = None) -> tf.Tensor:
        logits = project(features, self.kernel.value) + self.bias
        return logits if offsets is None else logits + self._tilt(offsets[..., None])

    def loss(self, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        """Return the loss of each pair, [pairs]."""
        return tf.square(self.mean(logits) - targets)

    def mean(self, logits: tf.Tensor) -> tf.Tensor:
        """Return the expected target of each pair, [pairs]: a standard rating, or a chance."""
        return logits[..., 0]

    def _columns(self, logits: tf.Tensor, scale: Scale) -> dict[str, tf.Tensor]:
        return {"prediction": on_scale(self.mean(logits), scale)}

    def _tilt(self, offsets: tf.Tensor) -> tf.Tensor:
        """Return what these offsets add to each logit."""
        return offsets


@register
class ClickOutput(RatingOutput):
    """For implicit feedback: `r = sigmoid(W s + b)`, with the cross-entropy as its loss."""

    def loss(self, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        return tf.nn.softplus(logits[..., 0]) - targets * logits[..., 0]

    def mean(self, logits: tf.Tensor) -> tf.Tensor:
        return tf.sigmoid(logits[..., 0])

    def _columns(self, logits: tf.Tensor, scale: Scale) -> dict[str, tf.Tensor]:
        return {"prediction": self.mean(logits)}


def on_scale(standard: tf.Tensor, scale: Scale) -> tf.Tensor:
    """Return ratings in the model's standard form as the log has them, clipped to its scale."""
    return tf.clip_by_value(standard * scale.unit + scale.mean, scale.levels[0], scale.levels[-1])
