"""Training embedding tables at a cost that follows the batch, not the tables."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import keras
import tensorflow as tf

from danser_tf.layers.embedding import NodeEmbedding

BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-7
SWEEP = 16  # nodes that a plain pass updates in the time that picking out one takes


class _Table(NamedTuple):
    weight: keras.Variable
    moments: list[keras.Variable]
    stretches: int
    marks: keras.Variable | None  # scratch space, if it is updated by rows


class RowOptimizer:
    """SGD or Adam, with decoupled weight decay, for the tables of `NodeEmbedding` layers.

    Replicas exchange only the rows that their batches touch. A table that a step can sweep in
    about the time of its look-ups is then updated whole. In a larger one only those rows and their
    moments change, and the decay goes round it in stretches, one a step, each for a whole round.
    Keras's Adam, which trains the rest, passes over a whole table in every step: with a million
    nodes that takes sixteen times as long.

    Args:
        rate: the learning rate of each step.
        lookups: how many nodes a step reads, over all replicas, if that is known.
    """

    def __init__(
        self,
        layers: Sequence[NodeEmbedding],
        adam: bool,
        rate: Callable,
        weight_decay: float,
        lookups: int | None,
    ) -> None:
        def zeros(shape: tuple, dtype: str = "float32") -> keras.Variable:
            return keras.Variable("zeros", shape, dtype, trainable=False)

        def state(layer: NodeEmbedding) -> _Table:
            shape, stretches = layer.table.shape, -(-(layer.nodes + 1) // reach)
            moments = [zeros(shape) for _ in range(2 * adam)]
            marks = zeros(shape[:1], "int64") if stretches > 1 else None
            return _Table(layer.table, moments, stretches, marks)

        reach, self._rate, self._weight_decay = SWEEP * (lookups or 2**31), rate, weight_decay
        self._tables = [state(layer) for layer in layers]
        self.variables = [moment for table in self._tables for moment in table.moments]

    def apply(self, gradients: Sequence, step: tf.Tensor) -> None:
        """Take the step of that number, from 0."""
        context, rate = tf.distribute.get_replica_context(), self._rate(step)
        kept = 1 - rate * self._weight_decay
        for (weight, moments, stretches, marks), gradient in zip(
            self._tables, gradients, strict=True
        ):
            if gradient is None:
                continue
            if not isinstance(gradient, tf.IndexedSlices):  # from a loss on the whole table
                gradient = tf.IndexedSlices(gradient, tf.range(weight.shape[0], dtype=tf.int64))
            table, values, rows = weight.value, gradient.values, tf.cast(gradient.indices, tf.int64)
            if context.num_replicas_in_sync > 1:
                values, rows = context.all_gather([values, rows], axis=0)
            if marks is None:
                values, rows = tf.math.unsorted_segment_sum(values, rows, table.shape[0]), None
                before = kept * _read(table, rows)
            else:
                if self._weight_decay:
                    _decay(table, kept, step, stretches)
                values, before = _totals(values, rows, marks.value), _read(table, rows)
            if moments:
                values = _adam([moment.value for moment in moments], rows, values, step)
            _write(table, rows, before - rate * values)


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


def _decay(table: tf.Variable, kept: tf.Tensor, step: tf.Tensor, stretches: int) -> None:
    length = -(-table.shape[0] // stretches)
    start = tf.cast(step, tf.int64) % stretches * length
    rows = tf.minimum(start + tf.range(length, dtype=tf.int64), table.shape[0] - 1)
    _write(table, rows, kept**stretches * _read(table, rows))
