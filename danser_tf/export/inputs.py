"""The SavedModel's reading of ids and times, in plain TensorFlow ops.

Each part mirrors what Python does with a request, so that both give the same answer.
"""

import pandas as pd
import tensorflow as tf

from danser_tf.data.corpus import UNKNOWN
from danser_tf.data.spelling import all_aliases
from danser_tf.reading import dates
from danser_tf.reading.cells import DRESSED_ID, SAVETXT_ID
from danser_tf.serving import tracing

_DAYS_TO_1970 = 719_468  # from 1 March of the year 0


class Ids(tf.Module):
    """Raw ids to indices and back. An id is found in every spelling that `respelled` knows."""

    def __init__(self, ids: pd.Index) -> None:
        others = {alias: name for alias, name in all_aliases(ids).items() if alias not in ids}
        names = tf.constant(ids.tolist(), tf.string)
        aliases = tf.constant(list(others), tf.string)
        meant = tf.constant(ids.get_indexer(pd.Index(others.values(), object)) + 1, tf.int32)
        start = tf.lookup.KeyValueTensorInitializer(
            tf.concat([names, aliases], 0), tf.concat([tf.range(1, len(ids) + 1), meant], 0)
        )
        self.table = tf.lookup.StaticHashTable(start, default_value=UNKNOWN)
        self.ids = tf.Variable(tf.concat([[""], names], 0), trainable=False)

    @tracing.once
    def index(self, ids: tf.Tensor) -> tf.Tensor:
        """Return the node index of each raw id, or 0 for an unknown one."""
        indices = self.table.lookup(ids)
        unknown = tf.where(indices == UNKNOWN)
        plain = _plain_ids(tf.gather_nd(ids, unknown))
        return tf.tensor_scatter_nd_update(indices, unknown, self.table.lookup(plain))

    def id(self, indices: tf.Tensor) -> tf.Tensor:
        """Return the raw id of each node index, or an empty string for index 0."""
        return tf.gather(self.ids, indices)

    def spelled(self, ids: tf.Tensor) -> tf.Tensor:
        """Return the known ids in the model's own spelling, and the others as they are."""
        indices = self.index(ids)
        return tf.where(indices == UNKNOWN, ids, self.id(indices))


def _plain_ids(ids: tf.Tensor) -> tf.Tensor:
    """Return `cells.plain_id` of each: 12 for 12.0, for 1.200000000000000000e+01 and for '12'."""
    scientific = tf.strings.regex_full_match(ids, SAVETXT_ID)
    numbers = tf.strings.to_number(tf.where(scientific, ids, "0"), tf.float64)
    ids = tf.where(scientific, tf.strings.as_string(numbers, precision=6), ids)
    return tf.strings.regex_replace(ids, f"^{DRESSED_ID}$", r"\1\2")


def seconds(times: tf.Tensor) -> tf.Tensor:
    """Return Unix seconds for float64 times, read as `dates.notation_of` reads a column.

    They may count seconds or a finer unit, or be a spreadsheet's day numbers, or dates such as
    20240115. An infinite time, which stands for none, stays as it is.
    """
    finite = tf.math.is_finite(times)
    numbers = tf.where(finite, times, tf.zeros_like(times))
    count = tf.math.count_nonzero(finite, dtype=tf.float64)

    def mostly(fits: tf.Tensor) -> tf.Tensor:
        return tf.math.count_nonzero(fits, dtype=tf.float64) / count > dates.MOST

    found = numbers
    for steps, limit in enumerate(dates.UNIT_LIMITS, 1):
        found = tf.where(tf.abs(numbers) > limit, numbers / 1000.0**steps, found)
    # A row for each length that a compact date can have.
    compact, valid = _compact(numbers)
    best = tf.argmax(tf.math.count_nonzero(valid, 1))
    found = tf.where(mostly(tf.gather(valid, best)), tf.gather(compact, best), found)
    first, last = dates.DAY_NUMBERS
    days = tf.round((numbers - dates.DAY_NUMBER_OF_1970) * 86_400 * 1000) / 1000
    found = tf.where(mostly((numbers > first) & (numbers < last)), days, found)
    return tf.where(finite, found, times)


def _compact(numbers: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the seconds of numbers like 202401151000, or 0, and which of them are such dates."""
    # Filled up to YYYYMMDDhhmmss, on the first day of the month where there is no day.
    fill = tf.constant([[10.0 ** (14 - digits)] for digits in dates.COMPACT], tf.float64)
    first_day = tf.constant([[1e6 * (digits < 8)] for digits in dates.COMPACT], tf.float64)
    full = tf.round(numbers) * fill + first_day  # [lengths, times]
    year = full // 1e10
    month, day, hour, minute, second = (full // 10.0**place % 100 for place in (8, 6, 4, 2, 0))
    days = _days_before(year, month) + day - 1
    valid = (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1)
    valid &= (days < _days_before(year, month + 1)) & (hour < 24) & (minute < 60) & (second < 62)
    moments = days * 86_400 + hour * 3600 + minute * 60 + second
    return tf.where(valid, moments, tf.zeros_like(moments)), valid


def _days_before(year: tf.Tensor, month: tf.Tensor) -> tf.Tensor:
    """Return the days from 1970 to the first of a month. Month 13 is the next January."""
    year, since_march = year + (month - 3) // 12, (month - 3) % 12  # a leap day then ends its year
    leap_days = year // 4 - year // 100 + year // 400
    return 365 * year + leap_days + (153 * since_march + 2) // 5 - _DAYS_TO_1970
