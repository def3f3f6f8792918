"""Turn a column into ids, numbers or seconds. Each distinct cell is looked at once."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_datetime64_any_dtype, is_numeric_dtype

from danser_tf.reading.errors import BadCell
from danser_tf.reading.options import PER_SECOND, ReadOptions
from danser_tf.reading.writing import ROUNDED, unguard

MAX_IDS = 50_000_000
_WORDS = {"true": 1, "yes": 1, "trust": 1, "false": 0, "no": 0, "distrust": -1}
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}([,'\s]\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}([.'\s]\d{3})+(,\d*)?"),
}
_DAY = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b,?(.*)")
_DATE = re.compile(r"\d{4}\D+\d+\D+\d|\d{8}T|(?=.*[A-Za-z]{3})(?=.*\d[^\d:]+\d\d(\d\d)?(?![\d:]))")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")
# dateutil would read UTC+1 as POSIX does, as an hour behind.
_ZONE = re.compile(r"(?i)(:[\d.]+(?: ?[AP]M)?) ?(?:UTC?|GMT) ?([+-])(\d\d?):?(\d\d)?( \(.*\))?\Z")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SPOILED = (
    ("\ufffd", "which is not UTF-8. Name the code page, as in --encoding=cp1252"),
    (r"\A(?!').*[\r\n]", "which runs over a line end. Look for a stray quote"),
    (rf"\A{ROUNDED.pattern}", "a long id that a spreadsheet has rounded. Export the ids as text"),
)
_NULLS = ("NULL", "null", "\\N", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "None", "<NA>")
_CALENDAR = re.compile(
    "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|utc|gmt"
)
_NO_MONTH = re.compile(r"\d{4}\D(1[3-9]|[2-9]\d)")


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any], Callable[[Any, str], None]]:
    """Return codes, distinct cells, and a check that refuses the first cell marked as bad."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise BadCell("holds lists, not single values", column.index[0]) from None
    if (codes < 0).any():
        raise BadCell("is missing", column.index[codes.argmin()])

    def refuse(bad: Any, cause: str) -> None:
        if np.any(bad):
            code = np.argmax(bad)
            cell = str(cells[code])[:60]
            cause = f"holds {cell!r}, {cause}" if cell.strip() else "is empty"
            raise BadCell(cause, column.index[np.argmax(codes == code)])

    return codes, list(cells.to_numpy()), refuse


def categorical(codes: np.ndarray, names: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object), validate=False)


def ids(column: pd.Series, written: bool = False, garbled: bool = False) -> pd.Categorical:
    """The ids as text. Those `written` as text are trimmed and unguarded."""
    if written and column.dtype == "category":  # the usual case: there is nothing to clean
        names = column.cat.categories.tolist()
        if len(names) <= MAX_IDS and all(names) and not re.search(r"[^\w/:@|-]", "".join(names)):
            return column.array
    codes, cells, refuse = _distinct(column)
    if len(cells) > MAX_IDS:
        raise BadCell(f"has more distinct ids than the limit of {MAX_IDS:,}", column.index[-1])
    if not written:
        floats, one = (float, np.floating), np.int8(1)  # adding it widens no float
        inexact = [isinstance(c, floats) and not c - one < c < c + one for c in cells]
        refuse(inexact, "a float too large to be an exact id. Store ids as text or integers")
        cells = [cell if type(cell) is str else spell(cell) for cell in cells]
        refuse([not cell.strip() or "\0" in cell for cell in cells], "which has a NUL character")
        broken = [not cell.isascii() and re.search(r"[\ud800-\udfff]", cell) for cell in cells]
        refuse(list(map(bool, broken)), "which has half of a surrogate pair, and so is no text")
    else:
        cells = [cell.strip().strip("\ufeff") for cell in cells]
        refuse([not cell for cell in cells], "which is no id")
        for bad, cause in _SPOILED[not garbled :]:
            refuse([bool(match) for match in map(re.compile(bad).search, cells)], cause)
        cells = [unguard(cell) if cell[0] == "'" else cell for cell in cells]
        twins = set(cells)  # 12.0 beside 12, as in two files joined
        cells = [plain_id(c) if "." in c and plain_id(c) in twins else c for c in cells]
    merged, names = pd.factorize(np.array(cells, dtype=object))
    return categorical(merged[codes], names)


def blank(column: pd.Series) -> np.ndarray:
    """Which cells are empty. So is NULL or the like, where all other cells have a digit."""
    if column.dtype == "category":
        codes, distinct = column.array.codes, column.cat.categories
    elif is_numeric_dtype(column) or is_datetime64_any_dtype(column):
        return column.isna().to_numpy()
    else:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # it holds lists, which reading it will refuse
            return np.zeros(len(column), bool)
    words = [str(cell).strip(" \t\r\n\xa0\ufeff") for cell in distinct.tolist()]
    nothing = {"", *_NULLS}
    if nothing.isdisjoint(words):
        return codes < 0
    if not all(word in nothing or re.search(r"\d", word) for word in words):
        nothing = {""}
    return np.array([word in nothing for word in words] + [True])[codes]


def id_type(column: pd.Series) -> str:
    """Gives "int" or "float" where the ids came as such numbers, else "str"."""
    distinct = column.cat.categories if column.dtype == "category" else column
    return {"integer": "int", "floating": "float"}.get(infer_dtype(distinct), "str")


def plain_id(name: str) -> str:
    """12 for 12.0, for the 1.200000000000000000e+01 of `numpy.savetxt`, and for '12'."""
    if re.fullmatch(r"\d\.\d{18}e\+(0\d|1[0-4])", name):
        name = f"{float(name):f}"
    return re.sub(r"\A(?:(-?[1-9]\d*|0)\.0+|'(.+)')\Z", r"\1\2", name)


def shape(cell: str) -> str:
    """u17 and u3 have one shape, and so have all long codes of letters and digits."""
    return "0" if re.fullmatch(r"(?=.*\d.*\d)[\w-]{10,}", cell) else re.sub(r"\d+", "0", cell)


def spell(cell: Any) -> str:
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def number(cell: Any, decimal: str = "point") -> float:
    """The cell's value, or NaN."""
    text = str(cell).strip().replace("\N{MINUS SIGN}", "-")
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[,'\s]" if decimal == "point" else r"[.'\s]", "", text)
    try:
        return float((text.replace(",", ".") if decimal == "comma" else text).replace("_", "?"))
    except ValueError:
        return _WORDS.get(text.lower(), np.nan)


def is_number(cell: Any) -> bool:
    values = number(cell), number(cell, "comma")
    return not str(cell).strip().isalpha() and bool(np.isfinite(values).any())


def numbers(column: pd.Series, decimal: str | None, semicolons: bool = False) -> np.ndarray:
    """Finite float64 values. The decimal mark is the one under which all cells are numbers."""
    if is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        if column.dtype == np.int64 or np.isfinite(values).all():
            return values
    codes, cells, refuse = _distinct(column)
    text = " ".join(map(str, cells))
    marks = ["point", "comma"] if "," in text or (semicolons and "." in text) else ["point"]
    readings = [np.array([number(c, m) for c in cells]) for m in ([decimal] if decimal else marks)]
    best, *others = sorted(readings, key=lambda values: np.isnan(values).sum())
    refuse(~np.isfinite(best), "which is not a finite number")
    if others and np.isfinite(others[0]).all():
        ambiguous = best != others[0]
        # 3.5 beside 3.125 shows that the point is a decimal mark.
        if "," in text or not re.search(r"\.(?!\d{3}\b)|\b0\.", text):
            refuse(ambiguous, "which has two readings. Pass --decimal=point or --decimal=comma")
    return best[codes]


def is_time(column: pd.Series) -> bool:
    """Whether most of the first cells are dates, or Unix times after March 1973."""
    cells = [str(cell).strip() for cell in column.head(200)]
    times = (number(cell) >= 1e8 or _DAY.match(cell) or _DATE.match(cell) for cell in cells)
    return 2 * sum(map(bool, times)) > len(cells)


def is_date(cell: str) -> bool:
    """Whether the text looks like a date and nothing else."""
    words = re.findall(r"[^\W\d]{3,}", cell.lower())
    return bool(_DAY.match(cell) or _DATE.match(cell)) and all(map(_CALENDAR.match, words))


def are_dates(ids: list[str]) -> bool:
    """Whether these ids are all written as dates, or are all Unix times within a few years."""
    if all(re.fullmatch(r"1\d{9}(\d{3})?", name) for name in ids):
        return len(ids) >= 3 and 100 < np.ptp([int(name[:10]) for name in ids]) < 3e8
    return all(re.fullmatch(rf"{_ISO.pattern}|(\d\d?[/.]){{2}}\d{{4}}( .*)?", name) for name in ids)


def seconds(column: pd.Series, options: ReadOptions) -> tuple[np.ndarray, bool]:
    """Unix seconds (UTC unless stated), and whether numbers were guessed to be day numbers."""
    if is_datetime64_any_dtype(column) and column.notna().all():
        return _since_1970(column), False
    if not (is_numeric_dtype(column) or is_number(column.iloc[0])):
        return _written(column, options.date_order), False
    values, unit = numbers(column, options.decimal), options.time_unit
    sample = values[:: len(values) // 1000 + 1]  # judged by most of these, as a few may be absurd
    if unit == "spreadsheet" or (not unit and np.mean((sample > 2e4) & (sample < 7e4)) > 0.95):
        return ((values - 25_569) * 86_400).round(3), not unit
    if unit:
        return values / PER_SECOND[unit], False
    digits = len(f"{np.median(sample):.0f}")
    if digits in _COMPACT and np.mean(np.isin(sample // 10 ** (digits - 2), (19, 20))) > 0.95:
        codes, distinct = pd.factorize(values)
        dates = _since_1970(pd.Series([f"{n:.0f}" for n in distinct]), _COMPACT[digits])[codes]
        if np.isnan(dates).mean() < 0.05:
            return np.nan_to_num(dates), False
    if values.min() > -1e11 and values.max() <= 1e11:
        return values, False
    return values / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], np.abs(values)), False


def _written(column: pd.Series, date_order: str | None) -> np.ndarray:
    if infer_dtype(column) == "string" and column.str.len().min() >= 10:  # the usual case, quickly
        values = _since_1970(column, "ISO8601") if _ISO.fullmatch(str(column.iloc[0])) else np.nan
        if not np.isnan(values).any():
            return np.asarray(values)
    codes, cells, refuse = _distinct(column)
    cells = [" ".join(str(cell).split()) for cell in cells]
    days = [day for cell in cells if (day := _DAY.match(cell))]
    if date_order or not days:
        orders = [date_order or "ymd"]
    elif all(day[2] == "." for day in days):
        orders = ["dmy"]
    else:  # only an order that needs no month 13 is worth parsing
        short = all(len(day[1]) == len(day[4]) for day in days)  # 24/01/15
        fits = {"dmy": 3, "mdy": 1} | ({"ymd": 3} if short else {})
        orders = [o for o, month in fits.items() if all(int(day[month]) < 13 for day in days)]
    readings = [_dates(cells, order) for order in orders or ["dmy"]]
    best, *others = sorted(readings, key=lambda values: np.isnan(values).sum())
    refuse(np.isnan(best), f"which is not a date{' in one --date_order' if days else ''}")
    for other in others:
        if not np.isnan(other).any():
            refuse(
                best != other, f"which has two readings. Pass --date_order={' or '.join(orders)}"
            )
    return best[codes]


def _dates(cells: list[str], order: str) -> np.ndarray:
    def year_first(cell: str) -> str | None:
        cell = _ZONE.sub(lambda z: f"{z[1]} {z[2]}{z[3]:0>2}:{z[4] or '00'}", cell)
        if day := _DAY.match(cell):
            y, m, d = (day[(1, 3, 4)[order.index(part)]] for part in "ymd")
            century = "" if len(y) == 4 else "19" if int(y) > 68 else "20"
            cell = f"{century}{y:0>2}-{m:0>2}-{d:0>2}{day[5]}"
        # pandas would complete "10:30" or "May", and swap a month of 13 with the day.
        return cell if _DATE.match(cell) and not _NO_MONTH.match(cell) else None

    text = pd.Series([year_first(cell) for cell in cells], dtype=object)
    values = np.full(len(text), np.nan)
    for form in ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "mixed"):  # last is slow
        left = np.isnan(values)
        values[left] = _since_1970(text[left], form)
    return values


def _since_1970(dates: pd.Series, form: str | None = None) -> np.ndarray:
    dates = pd.to_datetime(dates, format=form, errors="coerce", utc=True)
    moments = dates.dt.tz_localize(None).to_numpy()
    return (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s")
