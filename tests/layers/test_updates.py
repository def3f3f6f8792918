"""The embedding optimiser against Keras's, and what it leaves alone in a large table."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from danser_tf.layers.embedding import NodeEmbedding
from danser_tf.layers.row_optimizer import SWEEP, RowOptimizer

NODES, RATE = 4 * SWEEP - 1, 0.1
ROWS = tf.constant([3, 9, 3, 40])


def trained(steps, adam, decay, lookups):
    """A table before and after these steps, and the same under Keras's optimiser."""
    layer, rng = NodeEmbedding(NODES, 2), np.random.default_rng(0)
    layer.build()
    start, twin = layer.table.numpy().copy(), keras.Variable(layer.table.numpy().copy())
    ours = RowOptimizer([layer], adam, lambda _: RATE, decay, lookups)
    theirs = (keras.optimizers.Adam if adam else keras.optimizers.SGD)(RATE, weight_decay=decay)
    for step in range(steps):
        values = tf.constant(rng.normal(size=(len(ROWS), 2)), tf.float32)
        gradient = tf.IndexedSlices(values, ROWS, tf.constant(start.shape))
        ours.apply([gradient], tf.constant(step, tf.int64))
        theirs.apply([tf.convert_to_tensor(gradient)], [twin])
    return start, layer.table.numpy(), twin.numpy()


@pytest.mark.parametrize("adam", [False, True])
@pytest.mark.parametrize(("decay", "lookups"), [(0.3, 4), (0.0, 1)])
def test_a_whole_update_and_one_by_rows_equal_keras(adam, decay, lookups):
    _, ours, theirs = trained(5, adam, decay, lookups)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_step_in_a_large_table_writes_its_rows_and_one_stretch_of_decay():
    start, ours, _ = trained(1, True, 0.3, 1)
    assert set(np.flatnonzero((start != ours).any(axis=1))) == {*range(SWEEP), *ROWS.numpy()}
    _, ours, theirs = trained(4, True, 0.3, 1)  # a whole round
    np.testing.assert_allclose(np.delete(ours, ROWS, 0), np.delete(theirs, ROWS, 0), rtol=1e-5)
