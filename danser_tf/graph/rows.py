"""Users' rows and links as flat lists, and how old a row is."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.graph.adjacency import Array

HALF_LIVES = (0.01, 0.04, 0.16)  # in units of age


class Details(NamedTuple):
    """A value for each row."""

    ratings: Array  # standard
    ages: Array = None  # if the model reads times
    ago: Array = None  # with `order`: how many of its user's rows came later
    lag: Array = None  # and its age when that user's latest row came: 0 within the latest basket
    habit: Array = None  # with `repeats`: [rows, 4] from `order.with_habit`
    span: Array = None  # and the age between the pair's first time and its last


class Rows(NamedTuple):
    """The rows of some users."""

    owners: tf.Tensor  # each row's user, by place among them; ascending
    items: tf.Tensor
    details: Details


class Links(NamedTuple):
    """All links of some users, not only the sampled ones."""

    owners: tf.Tensor
    friends: tf.Tensor
    edges: tf.Tensor
    overlap: tf.Tensor | None


def ages(clock: Array, times: Array, unit: int) -> tf.Tensor:
    """The rows that came after each of `times`, in `unit`s of rows; tied rows count half.

    `clock` is the sorted times of all rows. Counting rows, not seconds, makes the latest row "now"
    and leaves nothing for a shift of all times, a quiet month or an absurd date to upset.
    """
    before, through = (tf.searchsorted(clock, times, side) for side in ("left", "right"))
    return tf.cast(2 * tf.size(clock) - before - through, tf.float32) / (2 * unit)


def own_ages(clock: np.ndarray, unit: int) -> np.ndarray:
    """`ages` of the rows on the clock, without a search."""
    bounds = np.flatnonzero(np.diff(clock, prepend=-np.inf, append=np.inf))
    twice_later = (2 * len(clock) - bounds[:-1] - bounds[1:]).astype(np.float32)
    return np.repeat(twice_later / np.float32(2 * unit), np.diff(bounds))


def grouped(owners: np.ndarray, nodes: int) -> sp.csr_array:
    """Each owner's rows in their order, as `indices`. Counting is quicker than sorting."""
    places = np.arange(len(owners), dtype=np.int32)
    return sp.csr_array((np.ones(len(owners), bool), (owners, places)), (nodes, len(owners) + 1))


def times(clock: tf.Tensor, ages: tf.Tensor, unit: int) -> tf.Tensor:
    """The inverse of `ages`, for the rows on the clock."""
    later = tf.cast(tf.cast(ages, tf.float64) * unit, tf.int32)
    return tf.gather(tf.pad(clock, [[1, 0]]), tf.maximum(tf.size(clock) - later, 0))


def decays(ages: tf.Tensor) -> list[tf.Tensor]:
    """What is left of a row of this age at each half-life."""
    return [tf.exp(ages * float(-np.log(2) / half_life)) for half_life in HALF_LIVES]


def log_age(ages: tf.Tensor) -> tf.Tensor:
    """An age on a scale near one."""
    return tf.math.log(ages + HALF_LIVES[0] / 4) / 2 + 1
