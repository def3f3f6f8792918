"""Users' rows and links as flat lists, and how old a row is.

A row is one user's rating or click of one item.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.graph.adjacency import Array

HALF_LIVES = (0.01, 0.04, 0.16)  # in units of age
MOST_WEIGHT = 100.0  # times the usual one, and the least is one over this


class Details(NamedTuple):
    """What is known of each row besides its user and its item. Fields are [rows], or None."""

    ratings: Array  # in standard form (`Scale.standard`)
    ages: Array = None  # if the model reads times: see `ages`
    ago: Array = None  # with `order`: how many of its user's rows came later
    lag: Array = None  # and its age when that user's latest row came: 0 within the latest basket
    habit: Array = None  # with `repeats`: [rows, 4] how often the pair occurred; see `with_habit`
    span: Array = None  # and the age between the pair's first time and its last
    weights: Array = None  # if rows have weights: see `relative_weights`


class Rows(NamedTuple):
    """The rows of some users, as one flat list."""

    owners: tf.Tensor  # each row's user, by place among them; ascending
    items: tf.Tensor
    details: Details


class Links(NamedTuple):
    """All links of some users, not only the sampled ones."""

    owners: tf.Tensor  # [links] each link's user, by place among them; ascending
    friends: tf.Tensor  # [links]
    edges: tf.Tensor  # [links, edge features]
    overlap: tf.Tensor | None  # [links, columns] as in `Side.overlap`


def relative_weights(weights: Array, usual: float) -> tf.Tensor:
    """Return weights as multiples of the `usual` one, which is also that of a row with NaN."""
    relative = tf.cast(weights, tf.float32) / usual
    return tf.where(relative > 0, tf.clip_by_value(relative, 1 / MOST_WEIGHT, MOST_WEIGHT), 1.0)


def ages(clock: Array, times: Array, unit: int) -> tf.Tensor:
    """Return each time's age: the number of later rows divided by `unit`. Tied rows count half.

    `clock` is the sorted times of all rows. Counting rows, not seconds, makes the latest row "now"
    and leaves nothing for a shift of all times, a quiet month or an absurd date to upset.
    """
    before, through = (tf.searchsorted(clock, times, side) for side in ("left", "right"))
    return tf.cast(2 * tf.size(clock) - before - through, tf.float32) / (2 * unit)


def own_ages(clock: np.ndarray, unit: int) -> np.ndarray:
    """Return `ages(clock, clock, unit)` without a search, in about a tenth of the time."""
    bounds = np.flatnonzero(np.diff(clock, prepend=-np.inf, append=np.inf))
    twice_later = (2 * len(clock) - bounds[:-1] - bounds[1:]).astype(np.float32)
    return np.repeat(twice_later / np.float32(2 * unit), np.diff(bounds))


def times(clock: tf.Tensor, ages: tf.Tensor, unit: int) -> tf.Tensor:
    """Return the times of the rows on the clock that have these `ages`."""
    later = tf.cast(tf.cast(ages, tf.float64) * unit, tf.int32)
    return tf.gather(tf.pad(clock, [[1, 0]]), tf.maximum(tf.size(clock) - later, 0))


def decays(ages: tf.Tensor) -> list[tf.Tensor]:
    """Return the weights of rows of these ages, as one tensor for each of the HALF_LIVES."""
    return [tf.exp(ages * float(-np.log(2) / half_life)) for half_life in HALF_LIVES]


def grouped(owners: np.ndarray, nodes: int) -> sp.csr_array:
    """Return a matrix whose `indices` list each owner's rows, in their order.

    scipy's counting sort takes about a tenth of the time of a stable `argsort`.
    """
    places = np.arange(len(owners), dtype=np.int32)
    return sp.csr_array((np.ones(len(owners), bool), (owners, places)), (nodes, len(owners) + 1))


def later_rows(owners: np.ndarray) -> np.ndarray:
    """Return for each row how many later rows have the same owner."""
    lists, later = grouped(owners, owners.max(initial=0) + 1), np.empty(len(owners), np.int32)
    lasts = np.repeat(lists.indptr[1:] - 1, np.diff(lists.indptr))
    later[lists.indices] = lasts - np.arange(len(owners), dtype=np.int32)
    return later
