"""The factors X and Y, and max pooling over a history (section 3.1, GATs II and IV)."""

from typing import Any

import tensorflow as tf

from danser_tf.layers.base import project, register
from danser_tf.layers.embedding import NodeEmbedding


@register
class HistoryPooling(NodeEmbedding):
    """The latent factors Y or X, and the pooling of a history of them for one candidate.

        m_ud = max over the items j of user u of (y_jd * y_id)    for the candidate item i
        n_id = max over the users v of item i of (x_vd * x_ud)    for the candidate user u

    Only one element of a history wins each dimension, so the winners are found without a gradient
    and then read again with one. The table is stored flat to keep that gradient sparse. That
    trains three times as fast as a gradient through `envelopes`, which in turn spare inference from
    reading a history again for each candidate.

    Call with `histories` [pairs, slots, length], padded at the end with 0, and `candidates`
    [pairs]; the result is [pairs, slots, dim]. An empty history pools to zero.

    Args:
        start: the value that all factors start near, and that those of a new node keep. The table
            holds the differences from it.
    """

    def __init__(
        self, nodes: int, dim: int, stddev: float = 0.1, start: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(nodes, dim, stddev, **kwargs)
        self.start = start

    def build(self, histories_shape: Any = None, candidates_shape: Any = None) -> None:
        self.table = self._add_table(((self.nodes + 1) * self.dim,))

    def call(self, histories: tf.Tensor, candidates: tf.Tensor) -> tf.Tensor:  # type: ignore[override]
        candidate = self.embed(candidates)[:, None]  # [pairs, 1, dim]
        rows, values = self._read(histories)
        best = tf.argmax(
            values * tf.stop_gradient(candidate)[:, None], axis=2, output_type=tf.int32
        )
        first = tf.reshape(tf.range(0, tf.size(rows), rows.shape[2]), tf.shape(rows[..., :1]))
        winners = self._elements(tf.gather(tf.reshape(rows, [-1]), first + best))
        return self._started(winners, histories[..., :1]) * candidate

    def embed(self, nodes: tf.Tensor) -> tf.Tensor:
        """Return the nodes' own latent factors, [..., dim]."""
        return self._elements(self._rows(nodes)[..., None]) + self.start

    def envelopes(self, histories: tf.Tensor) -> tf.Tensor:
        """Return each dimension's largest and smallest value over a history, [..., 2 dim].

        They stand for the history whatever the candidate c, because the maximum of `y_j * c` is
        `c * max y_j` where c is positive and `c * min y_j` elsewhere.
        """
        if histories.shape[-1] == 0:
            return tf.zeros(tf.concat([tf.shape(histories)[:-1], [2 * self.dim]], 0))
        _, values = self._read(histories)
        ends = tf.concat([tf.reduce_max(values, -2), tf.reduce_min(values, -2)], axis=-1)
        return self._started(ends, histories[..., :1])

    def signed(self, candidates: tf.Tensor) -> tf.Tensor:
        """Return the positive and the negative part of the candidates' factors, [..., 2 dim]."""
        candidate = self.embed(candidates)
        return tf.concat([tf.maximum(candidate, 0), tf.minimum(candidate, 0)], axis=-1)

    def from_envelopes(self, envelopes: tf.Tensor, candidates: tf.Tensor) -> tf.Tensor:
        """Return what `call` would, from the histories' `envelopes`."""
        halves = envelopes * self.signed(candidates)[:, None]
        return project(halves, tf.tile(tf.eye(self.dim), (2, 1)))  # their sum; slices are slow

    def compute_output_shape(self, histories_shape: tuple, candidates_shape: Any = None) -> tuple:
        return (*histories_shape[:-1], self.dim)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"start": self.start}

    def _started(self, differences: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
        """Factors from the table's values, unless a history has no `first` entry."""
        return differences + tf.where(first > 0, self.start, 0.0) if self.start else differences

    def _read(self, histories: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # Padding is read as the first entry, which cannot change a maximum.
        rows = self._rows(tf.where(histories > 0, histories, histories[..., :1]))
        if self.dim * (rows.shape.num_elements() or self.nodes) < self.nodes:
            values = tf.stop_gradient(self._elements(rows[..., None]))
        else:  # quicker, but outside XLA it copies the table
            values = tf.gather(tf.reshape(tf.stop_gradient(self.table.value), (-1, self.dim)), rows)
        return rows, tf.where(rows[..., None] > 0, values, 0.0)

    def _elements(self, rows: tf.Tensor) -> tf.Tensor:
        """Element d of row `rows[..., d]`."""
        values = tf.gather(self.table.value, rows * self.dim + tf.range(self.dim))
        return values * tf.cast(rows > 0, tf.float32)
