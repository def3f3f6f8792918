"""The four towers (section 3.1, "Pairwise Neural Interaction Layer")."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from danser_tf.graph import noise
from danser_tf.layers.base import Layer, register

INTERACTIONS = (
    "social homophily x item homophily",
    "social homophily x item influence",
    "social influence x item homophily",
    "social influence x item influence",
)
ARMS = len(INTERACTIONS)


def stacked_kernel(layer: keras.layers.Layer, shape: tuple[int, ...], name: str) -> keras.Variable:
    """Add independent Glorot-uniform kernels to the layer, stacked along the first axis."""
    limit = math.sqrt(6 / (shape[-2] + shape[-1]))
    return layer.add_weight(shape, keras.initializers.RandomUniform(-limit, limit), name=name)


@register
class InteractionTowers(Layer):
    """Four independent networks, one for each pairing of a preference with an attribute.

        z_0 = [p* q*, p* n*, m* q*, m* n*]    element-wise products
        z_k = tanh(W_k z_k-1 + b_k)           for each of the four, up to the last layer's s_a

    Call it with the `preferences` (p*, m*) and the `attributes` (q*, n*), each [pairs, width] or
    able to broadcast. It returns the four s_a, [4, pairs, widths[-1]]. Dropout acts on each
    layer's input while `training`, and takes its randomness from `seed` if there is one.
    """

    def __init__(self, widths: Sequence[int], dropout: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.widths, self.dropout = tuple(widths), dropout

    def build(self, preferences_shape: Any) -> None:
        sizes = (preferences_shape[0][-1], *self.widths)
        self.kernels, self.biases = [], []
        for n, width in enumerate(self.widths):
            self.kernels.append(stacked_kernel(self, (ARMS, sizes[n], width), f"kernel_{n}"))
            self.biases.append(self.add_weight((ARMS, 1, width), "zeros", name=f"bias_{n}"))

    def call(
        self,
        preferences: Sequence[tf.Tensor],
        attributes: Sequence[tf.Tensor],
        training: bool | None = None,
        seed: tf.Tensor | None = None,
    ) -> tf.Tensor:
        if training is None:  # Keras does not pass it through a subclass's `**kwargs`
            training = seed is not None
        products = [user * item for user in preferences for item in attributes]
        towers = [tf.reshape(z, (-1, z.shape[-1])) for z in products]
        for n, (kernels, biases) in enumerate(zip(self.kernels, self.biases, strict=True)):
            if training and self.dropout:
                towers = tf.unstack(self._dropped(tf.stack(towers), seed, n))
            # Four plain products take half as long as one batched product.
            layers = zip(towers, tf.unstack(kernels.value), tf.unstack(biases.value), strict=True)
            towers = [tf.tanh(z @ kernel + bias) for z, kernel, bias in layers]
        return tf.stack(towers)

    def _dropped(self, values: tf.Tensor, seed: tf.Tensor | None, layer: int) -> tf.Tensor:
        shape = tf.shape(values)
        draws = tf.random.uniform(shape) if seed is None else noise.uniform(shape, seed + layer)
        return tf.where(draws < self.dropout, 0.0, values / (1 - self.dropout))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"widths": self.widths, "dropout": self.dropout}
