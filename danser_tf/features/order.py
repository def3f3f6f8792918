"""The order of a user's own rows: how long ago each was, and which pairs are repeated."""

import numpy as np
import tensorflow as tf

from danser_tf.features.scaling import TYPICAL_LOG_COUNT, Columns, log_count, log_scale
from danser_tf.graph.rows import Details, grouped

FADING = (1.0, 4.0)  # half-lives, in a user's own rows
BASKET_HALF_LIFE = 3.0  # the one at which a basket's rows weigh together what they would in order
# The columns of `Details.habit`, each with its half-life in units of age.
HABIT_COLUMNS = {"clicks": np.inf} | {f"recent_clicks_{life}": life for life in (0.04, 0.16, 0.64)}
SPAN_GAIN = 4


def with_order(details: Details, owners: tf.Tensor, ago: tf.Tensor, users: int) -> Details:
    """Return the details of some users' rows with `ago` and `lag` filled in.

    Args:
        owners: [rows] each row's user, as a number below `users`.
        ago: [rows] how many of its user's rows came after each.
    """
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
    """Return the details with `habit` and `span` filled in.

    A habit is how often a pair was clicked, in all and at each half-life. Its span tells a regular
    from someone who came five times in one afternoon.

    Args:
        ages: [clicks] the age of every click, repeats included.
        rows: [clicks] the row that each click belongs to.
    """
    count, half_lives = tf.size(details.ratings), np.array([*HABIT_COLUMNS.values()], np.float32)
    habit = tf.math.unsorted_segment_sum(0.5 ** (ages[:, None] / half_lives), rows, count)
    span = tf.math.unsorted_segment_max(ages, rows, count) - details.ages
    return details._replace(habit=habit, span=tf.maximum(span, 0.0))


def fading(ago: tf.Tensor, half_life: float) -> tf.Tensor:
    """Return the weight of a row that `ago` rows have followed: it halves every `half_life`."""
    return tf.exp(ago * float(-np.log(2) / half_life))


def opinion_features(row: Details) -> Columns:
    """Return the features of opinions that say where their rows stand in order, and how often."""
    columns = {}
    if row.ago is not None:
        columns["recent_in_order"] = TYPICAL_LOG_COUNT - log_count(row.ago)
        columns |= {f"fading_{life:g}": fading(row.ago, life) for life in FADING}
        columns["log_lag"] = log_scale(row.lag, floor=1e-4, shift=1, per=4)
    if row.habit is not None:
        habits = tf.unstack(log_scale(row.habit, floor=0.1), axis=1)
        columns |= dict(zip(HABIT_COLUMNS, habits, strict=True))
        columns["log_span"] = log_scale(row.span, floor=0.003, shift=2)
        columns["span"] = SPAN_GAIN * row.span
    return columns
