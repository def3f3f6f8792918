"""What all of DANSER's layers share."""

from typing import Any

import keras
import tensorflow as tf

register = keras.saving.register_keras_serializable("danser_tf")


class Layer(keras.layers.Layer):
    """A layer that computes in float32 under any global policy: half precision is too coarse."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32"} | kwargs)


def softmax(scores: tf.Tensor, axis: int) -> tf.Tensor:
    """Return the softmax over any axis, without the transpositions of `tf.nn.softmax`."""
    powers = tf.exp(scores - tf.stop_gradient(tf.reduce_max(scores, axis, keepdims=True)))
    return powers / tf.reduce_sum(powers, axis, keepdims=True)


def project(values: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Return `values @ kernel` as one flat product, which is faster than a batch of tiny ones."""
    if len(values.shape) == 2:
        return values @ kernel
    flat = tf.reshape(values, (-1, values.shape[-1])) @ kernel
    if values.shape.is_fully_defined() and kernel.shape.is_fully_defined():  # far less to trace
        return tf.reshape(flat, (*values.shape[:-1], kernel.shape[-1]))
    shaped = tf.reshape(flat, tf.concat([tf.shape(values)[:-1], tf.shape(kernel)[1:]], axis=0))
    return tf.ensure_shape(shaped, (*values.shape[:-1], kernel.shape[-1]))
