"""Id embeddings that leave padding, rare and new nodes at zero."""

from typing import Any

import keras
import tensorflow as tf

register = keras.saving.register_keras_serializable("danser_tf")


class Layer(keras.layers.Layer):
    """A layer that computes in float32 under any global policy: half precision is too coarse."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32"} | kwargs)


@register
class NodeEmbedding(Layer):
    """A vector for the nodes 1 to `nodes`; any other index gets zeros and no gradient."""

    def __init__(self, nodes: int, dim: int, stddev: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nodes, self.dim, self.stddev = nodes, dim, stddev

    def build(self, _: Any = None) -> None:
        self.table = self._add_table((self.nodes + 1, self.dim))

    def call(self, nodes: tf.Tensor) -> tf.Tensor:
        if not self.nodes:
            return tf.zeros_like(nodes, tf.float32)[..., None] + tf.zeros([self.dim])
        rows = self._rows(nodes)
        return tf.gather(self.table.value, rows) * tf.cast(rows > 0, tf.float32)[..., None]

    def compute_output_shape(self, nodes_shape: tuple) -> tuple:
        return (*nodes_shape, self.dim)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"nodes": self.nodes, "dim": self.dim, "stddev": self.stddev}

    def _add_table(self, shape: tuple[int, ...]) -> keras.Variable:
        start = keras.initializers.RandomNormal(stddev=self.stddev)
        return self.add_weight(shape=shape, initializer=start, name="table")

    def _rows(self, nodes: tf.Tensor) -> tf.Tensor:
        return tf.where(nodes <= self.nodes, nodes, 0)
