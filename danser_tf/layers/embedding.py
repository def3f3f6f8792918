"""The embeddings P and Q (section 3.1, "Embedding Layer")."""

from typing import Any

import keras
import tensorflow as tf

from danser_tf.layers.base import Layer, register


@register
class NodeEmbedding(Layer):
    """A vector for each of the nodes 1 to `nodes`. Padding, rare and new nodes get zeros."""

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
