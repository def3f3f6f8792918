"""Training embedding tables at a cost that follows the batch, not the tables."""

from collections.abc import Callable, Sequence

import keras
import tensorflow as tf

from danser_tf.layers.embedding import NodeEmbedding

BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-7
SWEEP = 16  # nodes that a plain pass updates in the time that picking out one takes


class RowOptimizer:
    """SGD or Adam, with decoupled weight decay, for the tables of `NodeEmbedding` layers.

    Replicas exchange only the rows that their batches touch. A table that a step can sweep in
    about the time of its look-ups is then updated whole. In a larger one only those rows and their
    moments change, and the decay goes round it in stretches, one a step, each for a whole round.

    Args:
        rate: the learning rate of each step.
    """

    def __init__(
        self, layers: Sequence[NodeEmbedding], adam: bool, rate: Callable, weight_decay: float
    ) -> None:
        def zeros(shape: tuple, dtype: str = "float32") -> keras.Variable:
            return keras.Variable("zeros", shape, dtype, trainable=False)

        self._layers, self._rate, self._weight_decay = layers, rate, weight_decay
        self._moments = [[zeros(layer.table.shape) for _ in range(2 * adam)] for layer in layers]
        self._marks = [zeros(layer.table.shape[:1], "int64") for layer in layers]
        self.variables = [moment for pair in self._moments for moment in pair]

    def apply(self, gradients: Sequence, step: tf.Tensor, lookups: int | None) -> None:
        """Take the step of that number, from 0, in which this replica read so many nodes."""
        context, rate = tf.distribute.get_replica_context(), self._rate(step)
        reach = SWEEP * context.num_replicas_in_sync * (lookups or 2**31)
        for layer, moments, marks, gradient in zip(
            self._layers, self._moments, self._marks, gradients, strict=True
        ):
            if gradient is None:
                continue
            values, rows = gradient.values, tf.cast(gradient.indices, tf.int64)
            if context.num_replicas_in_sync > 1:
                values, rows = context.all_gather([values, rows], axis=0)
            table, stretches = layer.table.value, -(-(layer.nodes + 1) // reach)
            if self._weight_decay:
                _decay(table, rate * self._weight_decay, step, stretches)
            if stretches == 1:
                values, rows = tf.math.unsorted_segment_sum(values, rows, table.shape[0]), None
            else:
                values = _totals(values, rows, marks.value)
            if moments:
                values = _adam([moment.value for moment in moments], rows, values, step)
            _write(table, rows, _read(table, rows) - rate * values)


def _read(table: tf.Variable, rows: tf.Tensor | None) -> tf.Tensor:
    return tf.convert_to_tensor(table) if rows is None else tf.gather(table, rows)


def _write(table: tf.Variable, rows: tf.Tensor | None, values: tf.Tensor) -> None:
    if rows is None:
        table.assign(values)
    else:
        table.scatter_update(tf.IndexedSlices(values, rows))


def _totals(values: tf.Tensor, rows: tf.Tensor, marks: tf.Variable) -> tf.Tensor:
    """For each value, the sum of those of its row, so that repeats of a row all write the same.

    Whichever repeat is last to mark its row collects the sum. Unlike `tf.unique`, this keeps the
    shapes fixed for XLA.
    """
    _write(marks, rows, tf.range(tf.size(rows, tf.int64)))
    places = _read(marks, rows)
    return tf.gather(tf.math.unsorted_segment_sum(values, places, tf.size(rows)), places)


def _adam(moments: list, rows: tf.Tensor | None, gradient: tf.Tensor, step: tf.Tensor) -> tf.Tensor:
    """Update the two moments, and return the direction."""
    first = BETA_1 * _read(moments[0], rows) + (1 - BETA_1) * gradient
    second = BETA_2 * _read(moments[1], rows) + (1 - BETA_2) * tf.square(gradient)
    _write(moments[0], rows, first)
    _write(moments[1], rows, second)
    steps = tf.cast(step + 1, tf.float32)
    correction = tf.sqrt(1 - BETA_2**steps) / (1 - BETA_1**steps)
    return correction * first / (tf.sqrt(second) + EPSILON)


def _decay(table: tf.Variable, share: tf.Tensor, step: tf.Tensor, stretches: int) -> None:
    size, rows = table.shape[0], None
    if stretches > 1:
        length = -(-size // stretches)
        start = tf.cast(step, tf.int64) % stretches * length
        rows = tf.minimum(start + tf.range(length, dtype=tf.int64), size - 1)
    _write(table, rows, (1 - share) ** stretches * _read(table, rows))
