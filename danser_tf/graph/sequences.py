"""Each user's rows in the order in which they came, as the history encoder reads them."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import KEY_BASE, Array, take
from danser_tf.graph.rows import grouped

FIRST_GAP = 1e9  # seconds before a user's first row
TIED_GAP = 0.5  # between rows that share a time, if their order is read
LEAST_GAP = 1e-4  # `update` keeps the order of rows without times by steps far below this


class Log(NamedTuple):
    """The rows of some users as one flat list, each user's oldest first. Repeats may be in it."""

    owners: tf.Tensor  # each row's user, by place among them; ascending
    items: tf.Tensor
    times: tf.Tensor  # Unix seconds; infinity for a row that happened just now


class Windows(NamedTuple):
    """The latest rows of some users, oldest first and followed by padding."""

    items: tf.Tensor  # [users, length]
    gaps: tf.Tensor  # [users, length] seconds since the row before; 0 within a basket
    sizes: tf.Tensor  # [users] how many of them are rows


class Sequences(NamedTuple):
    """Every stored user's log, end to end."""

    starts: Array  # [users + 1]
    items: Array
    times: Array
    now: Array  # the time of the latest row
    usual_gap: Array  # the median time between two rows of a user

    @classmethod
    def of(cls, users: np.ndarray, items: np.ndarray, times: np.ndarray, nodes: int) -> "Sequences":
        """Return the sequences of these rows, which come oldest first, for so many user nodes."""
        by_user = grouped(users, nodes)
        users, items, times = (column[by_user.indices] for column in (users, items, times))
        gaps = np.diff(times)[np.diff(users) == 0]
        gaps = gaps[gaps > LEAST_GAP]
        usual = np.median(gaps) if len(gaps) else np.float64(1)
        starts = by_user.indptr.astype(np.int32)
        return cls(starts, items.astype(np.int32), times, times.max(initial=0), usual)

    def log(self, users: tf.Tensor) -> Log:
        """Return the logs of these stored users."""
        owners, places = adjacency.entries(self, users)
        return Log(owners, *take([self.items, self.times], places))

    def gaps(self, log: Log, ordered_baskets: bool) -> tf.Tensor:
        """Return the seconds before each row of a log, which are 0 only within a basket.

        Rows without a time follow each other at the usual pace, and none is earlier than `now`.
        """
        before = tf.pad(log.times, [[1, 0]])[:-1]
        gaps = log.times - before
        just_now = tf.where(tf.math.is_inf(before), self.usual_gap, self.now - before)
        gaps = tf.where(tf.math.is_inf(log.times), tf.maximum(just_now, self.usual_gap), gaps)
        gaps = tf.cast(tf.where((gaps > 0) & (gaps < LEAST_GAP), self.usual_gap, gaps), tf.float32)
        if ordered_baskets:
            gaps = tf.where(gaps == 0, TIED_GAP, gaps)
        first = log.owners != tf.pad(log.owners, [[1, 0]], constant_values=-1)[:-1]
        return tf.where(first, FIRST_GAP, gaps)


def latest(log: Log, gaps: tf.Tensor, users: tf.Tensor | int, most: int) -> Windows:
    """Return at most so many of the latest rows of each of the log's `users`.

    A basket's rows go by their items' indices, so that the same ones are cut off in any order.
    """
    ends = tf.searchsorted(log.owners, tf.range(users), "right")
    baskets = tf.cumsum(tf.cast(gaps > 0, tf.int32))
    sizes = tf.minimum(ends - tf.pad(ends, [[1, 0]])[:-1], most)
    oldest_basket = tf.gather(tf.pad(baskets, [[0, 1]]), ends - sizes)
    reach = tf.where(sizes > 0, ends - tf.searchsorted(baskets, oldest_basket), 0)
    near = adjacency.positions(ends - reach, reach)
    keys = tf.cast(tf.gather(baskets, near), tf.int64) * KEY_BASE
    by_item = tf.gather(near, tf.argsort(keys + tf.cast(tf.gather(log.items, near), tf.int64)))

    columns = tf.range(tf.reduce_max(tf.concat([sizes, [1]], 0)))
    real = columns < sizes[:, None]
    places = tf.where(real, (tf.cumsum(reach) - sizes)[:, None] + columns + 1, 0)
    items = tf.gather(tf.pad(tf.gather(log.items, by_item), [[1, 0]]), places)
    gaps = tf.gather(tf.pad(tf.gather(gaps, near), [[1, 0]], constant_values=FIRST_GAP), places)
    return Windows(items, gaps, sizes)
