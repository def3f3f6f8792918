"""The history encoder: causal self-attention over a user's latest rows."""

from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.layers.base import Layer, project, register
from danser_tf.layers.embedding import NodeEmbedding

HEADS = 4
DISTANCES = 16  # rows that lie this many baskets back, or more, share one attention bias
TIME_SCALES = 20  # each is e times as long as the last: from a second to several years
# Adam moves every weight at about one speed, and a bias must reach several units to matter.
BIAS_GAIN = 8.0


@register
class HistoryEncoder(Layer):
    """Reads a user's rows in order, and after each returns a vector for what they will take next.

    It is one Transformer block. A row attends to itself and to earlier rows, with a learned bias
    for how many rows back each lies and how long ago it was. The product of an encoding h with an
    item's embedding e says how much likelier than usual that item is to come next:

        P(item | rows) = counts(item) exp(h . e_item) / the sum of that over all items

    Rows that share a time are a basket. They are read as their mean, so their order does not count.

    Args:
        items: the highest index of an item that has an embedding.
        width: the size of embeddings and encodings; a multiple of 4.
        dropout: the share of the values that is dropped in training.

    Call arguments:
        rows: [users, length, width] the embeddings of each user's items, oldest first. Padding
            follows them, so a causal layer needs no mask.
        gaps: [users, length] the seconds since the row before; 0 continues a basket.
        seed: [2] for dropout; None outside training.

    Returns [users, length, width]. An encoding must depend on no later row.
    """

    def __init__(self, items: int, width: int, dropout: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.items, self.width, self.dropout = items, width, dropout
        self.embedding = NodeEmbedding(items, width, name="embedding")
        self.embedding.build()
        # How many rows of each item it was trained on. It has no opinion of an item with none.
        self.counts = self.add_weight((items + 1,), "zeros", trainable=False, name="counts")

    def build(self, rows_shape: Any = None, gaps_shape: Any = None) -> None:
        width = self.width
        self.gap_vectors = self.add_weight((TIME_SCALES, width), "zeros", name="gap_vectors")
        self.query = self.add_weight((width, width), name="query")
        self.key_value = self.add_weight((width, 2 * width), name="key_value")
        self.mixer = self.add_weight((width, width), name="mixer")
        self.distance_bias = self.add_weight((DISTANCES, HEADS), "zeros", name="distance_bias")
        self.time_bias = self.add_weight((TIME_SCALES, HEADS), "zeros", name="time_bias")
        self.hidden = self.add_weight((width, width), name="hidden")
        self.hidden_bias = self.add_weight((width,), "zeros", name="hidden_bias")
        self.kernel = self.add_weight((width, width), name="kernel")
        self.gain = self.add_weight((width,), "ones", name="gain")
        self.bias = self.add_weight((width,), "zeros", name="bias")
        # The heads start with memories of different lengths.
        fading = -np.log1p(np.arange(DISTANCES))[:, None] * np.linspace(0, 1.5, HEADS)
        self.distance_bias.assign(fading / BIAS_GAIN)

    def call(self, rows: tf.Tensor, gaps: tf.Tensor, seed: tf.Tensor | None = None) -> tf.Tensor:
        places = tf.broadcast_to(tf.range(tf.shape(gaps)[1]), tf.shape(gaps))
        return self._encoded(rows, gaps, places, seed)

    def _encoded(
        self, rows: tf.Tensor, gaps: tf.Tensor, places: tf.Tensor, seed: tf.Tensor | None = None
    ) -> tf.Tensor:
        """Return the encodings after the rows at these `places`, [users, places, width].

        Serving asks for the last place alone, which takes about a fifth of the time.
        """
        baskets = tf.cumsum(tf.cast(gaps > 0, tf.int32), axis=1)
        times = tf.cumsum(tf.cast(gaps, tf.float64), axis=1)

        def back(column: tf.Tensor) -> tf.Tensor:  # [users, places, length]
            return tf.gather(column, places, batch_dims=1)[..., None] - column[:, None]

        readable = tf.range(tf.shape(gaps)[1]) <= places[..., None]
        distances, ago = back(baskets), tf.cast(back(times), tf.float32)
        in_basket = tf.cast(readable & (distances == 0), tf.float32)

        # A longer gap adds to what shorter ones mean, so a length that training lacked is no shock.
        basket_gaps = tf.gather(gaps, tf.searchsorted(baskets, baskets), batch_dims=1)
        by_gap = tf.gather(tf.cumsum(self.gap_vectors.value) / TIME_SCALES, _scale(basket_gaps))
        rows = self._dropped(_normalized(rows + by_gap), seed, 0)
        latest = (in_basket / tf.reduce_sum(in_basket, axis=2, keepdims=True)) @ rows
        context = self._attended(latest, rows, self._biases(distances, ago, readable))
        state = latest + self._dropped(context, seed, 1)
        hidden = tf.nn.relu(project(state, self.hidden.value) + self.hidden_bias.value)
        state += project(hidden, self.kernel.value)
        return _normalized(state) * self.gain.value + self.bias.value

    def _biases(self, distances: tf.Tensor, ago: tf.Tensor, readable: tf.Tensor) -> tf.Tensor:
        """Return what is added to the attention scores, [users, heads, places, length]."""
        table = BIAS_GAIN * self.distance_bias.value[:, None] + tf.cumsum(self.time_bias.value)
        table = tf.pad(tf.reshape(table, (-1, HEADS)), [[1, 0], [0, 0]], constant_values=-1e9)
        cells = 1 + tf.minimum(distances, DISTANCES - 1) * TIME_SCALES + _scale(ago)
        return tf.transpose(tf.gather(table, tf.where(readable, cells, 0)), (0, 3, 1, 2))

    def _attended(self, latest: tf.Tensor, rows: tf.Tensor, biases: tf.Tensor) -> tf.Tensor:
        """Return what each of the `latest` gathers from the `rows`, [users, places, width]."""
        size = self.width // HEADS

        def by_head(values: tf.Tensor) -> tf.Tensor:
            users, length, _ = tf.unstack(tf.shape(values), 3)
            return tf.transpose(tf.reshape(values, (users, length, HEADS, size)), (0, 2, 1, 3))

        queries = by_head(project(latest, self.query.value / size**0.5))
        keys, values = (by_head(project(rows, k)) for k in tf.split(self.key_value.value, 2, 1))
        attention = tf.nn.softmax(tf.matmul(queries, keys, transpose_b=True) + biases)
        gathered = tf.reshape(tf.transpose(attention @ values, (0, 2, 1, 3)), tf.shape(latest))
        return project(tf.ensure_shape(gathered, latest.shape), self.mixer.value)

    def _dropped(self, values: tf.Tensor, seed: tf.Tensor | None, place: int) -> tf.Tensor:
        if seed is None or not self.dropout:
            return values
        kept = tf.random.stateless_uniform(tf.shape(values), seed + [0, place]) >= self.dropout
        return values * (tf.cast(kept, tf.float32) / (1 - self.dropout))

    def get_config(self) -> dict[str, Any]:
        mine = {"items": self.items, "width": self.width, "dropout": self.dropout}
        return super().get_config() | mine


def _normalized(values: tf.Tensor) -> tf.Tensor:
    """Return each vector with a mean square of one."""
    return values * tf.math.rsqrt(tf.reduce_mean(tf.square(values), -1, keepdims=True) + 1e-6)


def _scale(seconds: tf.Tensor) -> tf.Tensor:
    """Return which of the TIME_SCALES each span of time belongs to."""
    return tf.minimum(tf.cast(tf.math.log1p(tf.maximum(seconds, 0.0)), tf.int32), TIME_SCALES - 1)
