"""Dates that are written as text or as numbers, turned into Unix seconds."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from danser_tf.reading import zones

DAY = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b,?(.*)")  # its order is in doubt
DATE = re.compile(r"\d{4}\D+\d+\D+\d|\d{8}T|(?=.*[A-Za-z]{3})(?=.*\d[^\d:]+\d\d(\d\d)?(?![\d:]))")
ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")
_NO_MONTH = re.compile(r"\d{4}\D(1[3-9]|[2-9]\d)")
_COMMA_FRACTION = re.compile(r"(:\d\d:\d\d),(?=\d)")
_WITH_OFFSET = r"[T ]\d[\d:.,]* ?[Zz+-]"
_EPOCH = datetime(1970, 1, 1)

# How a number can state a time. The SavedModel reads a visitor's times by the same values.
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
DAY_NUMBERS = (20_000, 70_000)  # a spreadsheet's, from 1954 to 2091
DAY_NUMBER_OF_1970 = 25_569
UNIT_LIMITS = (1e11, 1e14, 1e17)  # above each, a Unix time counts a unit 1,000 times as fine
MOST = 0.95  # so many of the numbers must fit a notation; a few may be absurd
_UNIX_DIGITS = 9  # a Unix time after March 1973 has at least so many


def notation_of(numbers: np.ndarray, usual: tuple[str, int] | None = None) -> tuple[str, int]:
    """Return how these numbers state times, and how many digits they typically have.

    The notation is "unix", "spreadsheet" (day numbers) or "compact" (20240115). The `usual` answer,
    from earlier files, stands unless none of these numbers fits it.
    """
    sample = numbers[:: len(numbers) // 1000 + 1]
    if usual and _fits(sample, *usual):
        return usual
    digits = len(f"{np.median(sample):.0f}")
    if np.mean((sample > DAY_NUMBERS[0]) & (sample < DAY_NUMBERS[1])) > MOST:
        return "spreadsheet", digits
    if digits in COMPACT and np.mean(~np.isnan(_compact(sample, digits))) > MOST:
        return "compact", digits
    return "unix", digits


def _fits(numbers: np.ndarray, notation: str, digits: int) -> bool:
    if notation == "compact":
        return not np.isnan(_compact(numbers, digits)).all()
    if notation == "spreadsheet":
        return bool(np.median(numbers) < 10**digits)
    counts_steps = digits < _UNIX_DIGITS  # such a clock may grow to any size
    return counts_steps or len(f"{np.median(numbers):.0f}") == digits


def from_numbers(numbers: np.ndarray, notation: str, digits: int = 0) -> np.ndarray:
    """Return the seconds that these numbers state in a notation of `notation_of`."""
    if notation == "spreadsheet":
        return ((numbers - DAY_NUMBER_OF_1970) * 86_400).round(3)
    if notation == "compact":
        return np.nan_to_num(_compact(numbers, digits))
    if numbers.min() > -UNIT_LIMITS[0] and numbers.max() <= UNIT_LIMITS[0]:
        return numbers
    return numbers / 1000.0 ** np.searchsorted(UNIT_LIMITS, np.abs(numbers))


def _compact(numbers: np.ndarray, digits: int) -> np.ndarray:
    """Return the seconds of numbers like 20240115, or NaN where one is no date of 1900 to 2099."""
    seconds, dated = np.full(len(numbers), np.nan), np.isin(numbers // 10 ** (digits - 2), (19, 20))
    if dated.any():
        codes, distinct = pd.factorize(numbers[dated])
        seconds[dated] = since_1970(pd.Series([f"{n:.0f}" for n in distinct]), COMPACT[digits])[
            codes
        ]
    return seconds


def possible_orders(days: list[re.Match[str]]) -> list[str]:
    """Return the orders of day, month and year in which no match of `DAY` has a month above 12."""
    short = all(len(day[1]) == len(day[4]) for day in days)  # 24/01/15
    month_group = {"dmy": 3, "mdy": 1} | ({"ymd": 3} if short else {})
    return [order for order, n in month_group.items() if all(int(day[n]) < 13 for day in days)]


def from_iso(text: pd.Series) -> np.ndarray:
    """Return the seconds of dates like 2024-01-15T10:00:00Z, quickly. Any other cell gives NaN."""
    first = text.iloc[0]  # pandas 2 would take a zone's name for a fixed part of the format
    form = None if re.search("[A-SU-Ya-z]", first) else guess_datetime_format(first)
    if form and form.startswith("%Y-%m-%d"):
        seconds = since_1970(text, form)
        if not np.isnan(seconds).any():
            return seconds
    return _any_iso(text)


def _any_iso(text: pd.Series) -> np.ndarray:
    """Dates with an offset are read apart, as pandas 2 lends it to the next date that has none."""
    seconds = np.full(len(text), np.nan)
    with_offset = text.str.contains(_WITH_OFFSET, na=False).to_numpy(bool)
    for part in (with_offset, ~with_offset):
        seconds[part] = since_1970(text[part], "ISO8601")
    return seconds


def from_text(dates: list[str], order: str) -> np.ndarray:
    """Return the seconds of dates in any usual form, or NaN. `order` is for those like 01/02/03."""
    dates = [_COMMA_FRACTION.sub(r"\1.", date) for date in dates]
    local, stated_zones = zip(*map(zones.split, dates), strict=True)
    text = pd.Series([_year_first(date, order) for date in local], dtype=object)
    seconds = _any_iso(text.fillna(""))
    for form in ("%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "mixed"):  # the last is slow
        left = np.isnan(seconds)
        seconds[left] = since_1970(text[left], form)
    left = np.isnan(seconds) & text.notna().to_numpy()
    seconds[left] = [_distant(date) for date in text[left]]
    return seconds - [_ahead(zone, at) for zone, at in zip(stated_zones, seconds, strict=True)]


def _year_first(date: str, order: str) -> str | None:
    if day := DAY.match(date):
        y, m, d = (day[(1, 3, 4)[order.index(part)]] for part in "ymd")
        century = "" if len(y) == 4 else "19" if int(y) > 68 else "20"
        date = f"{century}{y:0>2}-{m:0>2}-{d:0>2}{day[5]}"
    # pandas would complete "10:30" or "May", and swap a month of 13 with the day.
    return date if DATE.match(date) and not _NO_MONTH.match(date) else None


def _distant(date: str) -> float:
    """Read a date like 9999-12-31, which pandas 2 cannot hold and pandas 3 can."""
    if not ISO.fullmatch(date):
        return np.nan
    try:
        return (datetime.fromisoformat(date) - _EPOCH).total_seconds()
    except (ValueError, TypeError):
        return np.nan


def _ahead(zone: tzinfo | None, local_seconds: float) -> float:
    """Return how many seconds the zone is ahead of UTC when its clocks show this time."""
    if zone is UTC:
        return 0.0
    if zone is None or np.isnan(local_seconds):
        return np.nan
    offset = zone.utcoffset(_EPOCH + timedelta(seconds=local_seconds))
    return np.nan if offset is None else offset.total_seconds()


def since_1970(dates: pd.Series, form: str | None = None) -> np.ndarray:
    """Return seconds, to the microsecond, so that the unit in which pandas counts has no say."""
    dates = pd.to_datetime(dates, format=form, errors="coerce", utc=True)
    moments = dates.dt.tz_localize(None).to_numpy().astype("M8[us]", copy=False)
    return (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s")
