"""The order of a user's own rows: how long ago each was, what follows what, and what recurs."""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.graph.rows import Details

NEAR_ROWS = 10
FADING = (1.0, 4.0)  # half-lives, in a user's own rows
HABIT_HALF_LIVES = (0.04, 0.16, 0.64)  # in units of age


def with_order(details: Details, owners: tf.Tensor, ago: tf.Tensor, users: int) -> Details:
    """The details of some users' rows, each of which `ago` of its user's rows have followed."""
    latest = tf.gather(tf.math.unsorted_segment_min(details.ages, owners, users), owners)
    return details._replace(ago=tf.cast(ago, tf.float32), lag=details.ages - latest)


def with_habit(details: Details, ages: tf.Tensor, rows: tf.Tensor) -> Details:
    """From the ages of all clicks on these `rows`.

    A habit is how often a pair was taken, and what is left of that at each half-life. Its span
    tells a regular from someone who came five times in one afternoon.
    """
    count, half_lives = tf.size(details.ratings), np.array([np.inf, *HABIT_HALF_LIVES], np.float32)
    habit = tf.math.unsorted_segment_sum(0.5 ** (ages[:, None] / half_lives), rows, count)
    span = tf.math.unsorted_segment_max(ages, rows, count) - details.ages
    return details._replace(habit=habit, span=tf.maximum(span, 0.0))


def fading(ago: tf.Tensor, half_life: float) -> tf.Tensor:
    return tf.exp(ago * float(-np.log(2) / half_life))


def columns(row: Details) -> list[tf.Tensor]:
    """What an opinion says of its row's place among its user's, and of its repeats."""
    found = []
    if row.ago is not None:
        found += [1.5 - tf.math.log1p(row.ago) / 2, *(fading(row.ago, n) for n in FADING)]
        found.append(tf.math.log(row.lag + 1e-4) / 4 + 1)
    if row.habit is not None:
        found += tf.unstack(tf.math.log(row.habit + 0.1) / 2, axis=1)
        found += [tf.math.log(row.span + 0.003) / 2 + 2, 4 * row.span]
    return found


def successions(users: np.ndarray, items: np.ndarray, nodes: int) -> sp.csr_array:
    """[later item, earlier item]: the sum of 1 / root(gap) over users who took them close together.

    Rows come oldest first.
    """
    by_user = np.argsort(users, kind="stable")
    users, items = users[by_user], items[by_user]
    total = sp.csr_array((nodes, nodes), dtype=np.float32)
    for gap in range(1, NEAR_ROWS + 1):
        same = users[gap:] == users[:-gap]
        weights = np.full(same.sum(), gap**-0.5, np.float32)
        total += sp.csr_array((weights, (items[gap:][same], items[:-gap][same])), total.shape)
    return total
