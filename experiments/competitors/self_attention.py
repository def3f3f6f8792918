"""SASRec's network: item embeddings, learned positions and blocks of causal self-attention."""

import keras
import tensorflow as tf

PADDING = -1  # stands before the first item of a short sequence
START_SPREAD = 0.02  # the standard deviation that the embeddings start with
EPSILON = 1e-8  # of the layer norms, well below the variance of those embeddings


class Block(keras.layers.Layer):
    """One head of self-attention and then a feed-forward network, each `x + drop(f(norm(x)))`."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.width = width
        self.attention_norm = keras.layers.LayerNormalization(epsilon=EPSILON)
        self.queries_keys_values = keras.layers.Dense(3 * width)
        self.forward_norm = keras.layers.LayerNormalization(epsilon=EPSILON)
        self.hidden = keras.layers.Dense(width, "relu")
        self.outer = keras.layers.Dense(width)
        self.dropout = keras.layers.Dropout(dropout)

    def call(self, states: tf.Tensor, visible: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Return the new `states`, [sequences, rows, width], where a row reads the `visible`."""
        projected = self.queries_keys_values(self.attention_norm(states))
        queries, keys, values = tf.split(projected, 3, axis=-1)
        scores = tf.matmul(queries, keys, transpose_b=True) / self.width**0.5
        attended = tf.matmul(tf.nn.softmax(tf.where(visible, scores, -1e9)), values)
        states += self.dropout(attended, training=training)
        changes = self.outer(self.hidden(self.forward_norm(states)))
        return states + self.dropout(changes, training=training)


class SelfAttentionNetwork(keras.layers.Layer):
    """Encodes sequences of up to `length` items, and scores items by the embeddings that it reads.

    Sequences are padded on the left, so the latest item always has the last position.
    """

    def __init__(self, items: int, width: int, length: int, blocks: int, dropout: float) -> None:
        super().__init__()
        self.embeddings, self.positions = (
            self.add_weight((rows, width), keras.initializers.RandomNormal(stddev=START_SPREAD))
            for rows in (items, length)
        )
        self.input_norm = keras.layers.LayerNormalization(epsilon=EPSILON)
        self.dropout = keras.layers.Dropout(dropout)
        self.blocks = [Block(width, dropout) for _ in range(blocks)]
        self.output_norm = keras.layers.LayerNormalization(epsilon=EPSILON)
        self(tf.zeros((1, 1), tf.int32))  # makes the weights of the inner layers

    def call(self, items: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Return the state after each row, [sequences, rows, width], from it and those before."""
        real, rows = items != PADDING, tf.shape(items)[1]
        embedded = tf.gather(self.embeddings, tf.maximum(items, 0))
        states = tf.where(real[..., None], embedded, 0.0) + self.positions[-rows:]
        states = self.dropout(self.input_norm(states), training=training)
        reader, read = tf.range(rows)[:, None], tf.range(rows)[None]
        visible = (real[:, None] & (read < reader)) | (read == reader)  # [sequences, rows, rows]
        for block in self.blocks:
            states = block(states, visible, training=training)
        return self.output_norm(states)

    def next_scores(self, items: tf.Tensor) -> tf.Tensor:
        """Return the score of every item as the next of each sequence, [sequences, items]."""
        return tf.matmul(self(items)[:, -1], self.embeddings, transpose_b=True)
