"""How counts, ages and shares are brought to a scale near one, on which the network learns best.

Features are declared as a dict from a name to a column, and stacked in that order. Trained weights
depend on that order, which tests/graph/test_named_features.py pins, and on every constant.
"""

import tensorflow as tf

from danser_tf.graph.rows import HALF_LIVES

Columns = dict[str, tf.Tensor]  # features by name, each [nodes] or [opinions]

TYPICAL_LOG_COUNT = 1.5  # the `log_count` of about 20
YOUNGEST_AGE = HALF_LIVES[0] / 4  # rows that are younger than this look alike


def log_count(counts: tf.Tensor) -> tf.Tensor:
    """Return log(1 + count) / 2, which is 0 for none and about 3.5 for a thousand."""
    return tf.math.log1p(tf.cast(counts, tf.float32)) / 2


def centred(log_counts: tf.Tensor) -> tf.Tensor:
    """Return a `log_count` less that of a typical node."""
    return log_counts - TYPICAL_LOG_COUNT


def log_scale(
    values: tf.Tensor, *, floor: float = 0, shift: float = 0, per: float = 2
) -> tf.Tensor:
    """Return log(values + floor) / per + shift. Values far below the floor look alike."""
    scaled = tf.math.log(values + floor if floor else values) / per
    return scaled + shift if shift else scaled


def log_age(ages: tf.Tensor) -> tf.Tensor:
    """Return ages on a scale from -2 for the latest row to 1 for an age of one."""
    return log_scale(ages, floor=YOUNGEST_AGE, shift=1)
