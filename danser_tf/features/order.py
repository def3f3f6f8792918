"""The order of a user's own rows: how long ago each was, what follows what, and what recurs."""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from danser_tf.graph.rows import Details, grouped

NEAR_ROWS = 10
FADING = (1.0, 4.0)  # half-lives, in a user's own rows
HABIT_HALF_LIVES = (0.04, 0.16, 0.64)  # in units of age
BASKET_HALF_LIFE = 3.0  # the one at which a basket's rows weigh together what they would in order


def with_order(details: Details, owners: tf.Tensor, ago: tf.Tensor, users: int) -> Details:
    """The details of some users' rows, each of which `ago` of its user's rows have followed."""
    latest = tf.gather(tf.math.unsorted_segment_min(details.ages, owners, users), owners)
    return details._replace(ago=tf.cast(ago, tf.float32), lag=details.ages - latest)


def shared_in_baskets(ago: tf.Tensor, baskets: tf.Tensor) -> tf.Tensor:
    """Return `ago` with one value for all the rows of a basket, which has no order inside it.

    Rows fade as later ones follow. The shared value is the one at which each row has the mean of
    the weights that the basket's rows would have in any order. A lone row keeps its own.

    Args:
        ago: [rows] how many of its user's rows came after each, in some order of the baskets' rows.
        baskets: [rows] a number below the number of rows for each row's basket.
    """
    ago, count = tf.cast(ago, tf.float32), tf.size(baskets)
    after_basket = tf.gather(tf.math.unsorted_segment_min(ago, baskets, count), baskets)
    weights = fading(ago - after_basket, BASKET_HALF_LIFE)
    mean = tf.gather(tf.math.unsorted_segment_mean(weights, baskets, count), baskets)
    return after_basket - BASKET_HALF_LIFE * tf.math.log(mean) / float(np.log(2))


def basket_numbers(users: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the number of each row's basket, from 0. Rows come oldest first."""
    by_user = grouped(users, users.max(initial=0) + 1).indices
    starts = np.ones(len(users), bool)
    starts[1:] = (np.diff(users[by_user]) != 0) | (np.diff(times[by_user]) != 0)
    numbers = np.empty(len(users), np.int32)
    numbers[by_user] = np.cumsum(starts) - 1
    return numbers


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


class Successions:
    """Which items a user took within a few rows of each other. Rows come oldest first."""

    def __init__(self, users: np.ndarray, items: np.ndarray, nodes: int) -> None:
        by_user = grouped(users, users.max(initial=0) + 1).indices
        users, items = users[by_user], items[by_user]
        # Each row with the rows around it. The further padding lets a log be empty.
        window = 2 * NEAR_ROWS + 1
        padded = np.pad(users, (NEAR_ROWS, window), constant_values=-1)
        self._users = sliding_window_view(padded, window)
        self._items = sliding_window_view(np.pad(items, (NEAR_ROWS, window)), window)
        self._rows = grouped(items, nodes)
        self.work = window * np.diff(self._rows.indptr).astype(np.int64)  # for each item

    def of(self, start: int, stop: int) -> sp.csc_array:
        """[these items, all items]: the sum of 1 / root(gap) over users who took both.

        The real part is of the items that came before, and the imaginary of those that came after.
        """
        lists = self._rows[start:stop]
        users, closeness = self._users[lists.indices], np.arange(1, NEAR_ROWS + 1) ** -0.5
        by_gap = np.concatenate([closeness[::-1], [0], 1j * closeness]).astype(np.complex64)
        weights = (users == users[:, NEAR_ROWS, None]) * by_gap
        entries = weights.ravel(), self._items[lists.indices].ravel(), len(by_gap) * lists.indptr
        total = sp.csr_array(entries, (stop - start, len(self.work))).tocsc()  # which sorts it
        total.sum_duplicates()
        total.eliminate_zeros()
        return total
