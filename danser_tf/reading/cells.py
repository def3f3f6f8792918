"""Turn a column into ids, numbers or seconds. Each distinct cell is looked at once."""

import re
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_datetime64_any_dtype, is_numeric_dtype

from danser_tf.reading import dates, zones
from danser_tf.reading.errors import BadCell
from danser_tf.reading.options import PER_SECOND, ReadOptions
from danser_tf.reading.writing import ROUNDED, unguard

MAX_IDS = 50_000_000
_WORDS = {"true": 1, "yes": 1, "trust": 1, "false": 0, "no": 0, "distrust": -1}
_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e\uff0c", "--+.,")  # the minus, and full-width marks
ACCOUNTING_MINUS = re.compile(r"\s*(?:\((\d[\d.,]*)\)|(\d[\d.,]*)-)\s*")  # (2) and 2- are -2
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9](\d{0,2}([,'\s]\d{3})+|\d?(,\d\d)+,\d{3})(\.\d*)?"),  # or lakhs
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}([.'\s]\d{3})+(,\d*)?"),
}
# `plain_id` and the SavedModel share these, so they keep to what Python and RE2 read alike.
SAVETXT_ID = r"[0-9]\.[0-9]{18}e\+(0[0-9]|1[0-4])"
DRESSED_ID = r"(?:(-?[1-9][0-9]*|0)\.0+|'(.+)')"
_SPOILED = (
    (r"\A(?!').*[\r\n]", "which runs over a line end. Look for a stray quote"),
    (rf"\A{ROUNDED.pattern}", "a long id that a spreadsheet has rounded. Export the ids as text"),
)
_TEXT_FORMULA = re.compile(r'="([\w.-]+)"')  # keeps a spreadsheet from dropping leading zeros
_NULLS = ("NULL", "null", "\\N", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "None", "<NA>")
_CALENDAR = re.compile(f"{zones.CALENDAR}|utc|gmt")


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any], Callable[..., None]]:
    """Return codes, distinct cells, and a check that refuses the first cell marked as bad."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise BadCell("holds lists, not single values", column.index[0]) from None
    if (codes < 0).any():
        raise BadCell("is missing", column.index[codes.argmin()])

    def refuse(bad: Any, cause: str, **flags: str) -> None:
        if np.any(bad):
            code = np.argmax(bad)
            cell = str(cells[code])[:60]
            cause = f"holds {cell!r}, {cause}" if cell.strip() else "is empty"
            raise BadCell(cause, column.index[np.argmax(codes == code)], flags)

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
        if garbled:
            cause = "which is not UTF-8. Name the code page, as in --encoding=cp1252"
            refuse(["\ufffd" in cell for cell in cells], cause, encoding="cp1252")
        for bad, cause in _SPOILED:
            refuse([bool(match) for match in map(re.compile(bad).search, cells)], cause)
        cells = [_unwrapped(cell) if cell[0] in "'=" else cell for cell in cells]
        twins = set(cells)  # 12.0 beside 12, as in two files joined
        cells = [plain_id(c) if "." in c and plain_id(c) in twins else c for c in cells]
    merged, names = pd.factorize(np.array(cells, dtype=object))
    return categorical(merged[codes], names)


def _unwrapped(cell: str) -> str:
    formula = _TEXT_FORMULA.fullmatch(cell)
    return formula[1] if formula else unguard(cell)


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
    if re.fullmatch(SAVETXT_ID, name):
        name = f"{float(name):f}"
    dressed = re.fullmatch(DRESSED_ID, name)
    return (dressed[1] or dressed[2]) if dressed else name


def undressed_number(name: str) -> str:
    """Return the digits of `12.0`, `'012` or `="012"`, and any other id as `plain_id` does."""
    if name.isalnum():
        return name
    name = plain_id(_unwrapped(name) if name.startswith("=") else name)
    return name[1:] if name.startswith("'") and name[1:].isdecimal() else name


def shape(cell: str) -> str:
    """u17 and u3 have one shape, and so have all long codes of letters and digits."""
    return "0" if re.fullmatch(r"(?=.*\d.*\d)[\w-]{10,}", cell) else re.sub(r"\d+", "0", cell)


def spell(cell: Any) -> str:
    """Return a cell as text. A whole number has no decimals, whatever its type."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, Decimal) and cell.is_finite():
        digits = f"{cell:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return _spell_bytes(cell) if isinstance(cell, bytes) else str(cell)


def _spell_bytes(cell: bytes) -> str:
    """Sixteen bytes that are no text are a UUID, as databases store one."""
    text = cell.decode(errors="replace")
    if len(cell) == 16 and ("\ufffd" in text or not text.isprintable()):
        return str(uuid.UUID(bytes=cell))
    return cell.decode(errors="backslashreplace")


def number(cell: Any, decimal: str = "point") -> float:
    """The cell's value, or NaN."""
    text = str(cell).strip()
    text = text if text.isascii() else text.translate(_SIGNS)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[,'\s]" if decimal == "point" else r"[.'\s]", "", text)
    try:
        return float((text.replace(",", ".") if decimal == "comma" else text).replace("_", "?"))
    except ValueError:
        return _WORDS.get(text.lower(), np.nan)


def is_number(cell: Any) -> bool:
    values = number(cell), number(cell, "comma")
    return not str(cell).strip().isalpha() and bool(np.isfinite(values).any())


def numbers(
    column: pd.Series,
    decimal: str | None,
    semicolons: bool = False,
    decided: dict[str, Any] | None = None,
) -> np.ndarray:
    """Return finite float64 values, read with the decimal mark under which all cells are numbers.

    `decided` is what a run remembers of this column. The mark that it holds is used if it fits,
    and a mark that these cells show is added to it.
    """
    if is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        if column.dtype == np.int64 or np.isfinite(values).all():
            return values
    decided = {} if decided is None else decided
    codes, cells, refuse = _distinct(column)
    cells = [_signed(cell) for cell in cells]
    text = " ".join(map(str, cells))
    in_doubt = "," in text or (semicolons and "." in text)
    marks = [decimal] if decimal else ["point", "comma"] if in_doubt else ["point"]
    if not decimal and "decimal" in decided:
        usual = np.array([number(cell, decided["decimal"]) for cell in cells])
        if np.isfinite(usual).all():
            return usual[codes]
    readings = {mark: np.array([number(cell, mark) for cell in cells]) for mark in marks}
    best, *others = sorted(marks, key=lambda mark: np.isnan(readings[mark]).sum())
    refuse(~np.isfinite(readings[best]), "which is not a finite number")
    # 3.5 beside 3.125 shows that the point is a decimal mark.
    shows_point = "," not in text and re.search(r"\.(?!\d{3}\b)|\b0\.", text)
    if others and np.isfinite(readings[others[0]]).all() and not shows_point:
        refuse(
            readings["point"] != readings["comma"],
            "which has two readings. Pass --decimal=point or --decimal=comma",
            decimal="comma" if semicolons else "point",
        )
    if in_doubt and not decimal:
        decided.setdefault("decimal", best)
    return readings[best][codes]


def _signed(cell: Any) -> Any:
    negative = ACCOUNTING_MINUS.fullmatch(cell) if isinstance(cell, str) else None
    return f"-{negative[1] or negative[2]}" if negative else cell


def is_time(column: pd.Series) -> bool:
    """Whether most of the first cells are dates, or Unix times after March 1973."""
    cells = [str(cell).strip() for cell in column.head(200)]
    times = (
        number(cell) >= 1e8 or dates.DAY.match(cell) or dates.DATE.match(cell) for cell in cells
    )
    return 2 * sum(map(bool, times)) > len(cells)


def is_date(cell: str) -> bool:
    """Whether the text looks like a date and nothing else."""
    words = re.findall(r"[^\W\d]{3,}", cell.lower())
    named = all(_CALENDAR.match(word) or word.upper() in zones.HOURS for word in words)
    return named and bool(dates.DAY.match(cell) or dates.DATE.match(cell))


def are_dates(ids: list[str]) -> bool:
    """Whether these ids are all written as dates, or are all Unix times within a few years."""
    if all(re.fullmatch(r"1\d{9}(\d{3})?", name) for name in ids):
        return len(ids) >= 3 and 100 < np.ptp([int(name[:10]) for name in ids]) < 3e8
    written = rf"{dates.ISO.pattern}|(\d\d?[/.]){{2}}\d{{4}}( .*)?"
    return all(re.fullmatch(written, name) for name in ids)


def seconds(
    column: pd.Series, options: ReadOptions, decided: dict[str, Any] | None = None
) -> tuple[np.ndarray, bool]:
    """Return Unix seconds (UTC unless stated), and whether numbers were guessed to be day numbers.

    `decided` is what a run remembers of this column. It settles the order of day and month and
    what a number counts, and what these cells show of those is added to it.
    """
    decided = {} if decided is None else decided
    if is_datetime64_any_dtype(column) and column.notna().all():
        return dates.since_1970(column), False
    if not (is_numeric_dtype(column) or is_number(column.iloc[0])):
        return _written(column, options.date_order, decided), False
    values, unit = numbers(column, options.decimal, decided=decided), options.time_unit
    if unit == "spreadsheet":
        return dates.from_numbers(values, unit), False
    if unit:
        return values / PER_SECOND[unit], False
    usual = (decided["notation"], decided["digits"]) if "notation" in decided else None
    notation, digits = dates.notation_of(values, usual)
    if usual is None:
        decided.update(notation=notation, digits=digits)
    guessed_days = notation == "spreadsheet" and (notation, digits) != usual
    return dates.from_numbers(values, notation, digits), guessed_days


def _written(column: pd.Series, stated_order: str | None, decided: dict[str, Any]) -> np.ndarray:
    iso = infer_dtype(column) == "string" and dates.ISO.fullmatch(str(column.iloc[0]))
    if iso and column.str.len().min() >= 10:  # the usual case, quickly
        values = dates.from_iso(column)
        if not np.isnan(values).any():
            return values
    codes, cells, refuse = _distinct(column)
    cells = [" ".join(str(cell).split()) for cell in cells]
    days = [day for cell in cells if (day := dates.DAY.match(cell))]
    in_doubt = any(day[2] != "." for day in days)  # 01.02.2024 has the day first
    fault = f"which is not a date{' in one --date_order' if days else ''}"
    if stated_order or not in_doubt:
        orders = [stated_order or "dmy"]
    elif "date_order" in decided:
        orders = [decided["date_order"]]
        fault = f"which is not a date in the order of training, {orders[0]}. See --date_order"
    else:
        orders = dates.possible_orders(days) or ["dmy"]
    readings = {order: dates.from_text(cells, order) for order in orders}
    best, *others = sorted(orders, key=lambda order: np.isnan(readings[order]).sum())
    if np.isnan(readings[best]).any():
        refuse(
            [zones.split(cell)[1] is None for cell in cells],
            "whose time zone is unknown or ambiguous. Write it as an offset, such as +05:30",
        )
        refuse(np.isnan(readings[best]), fault)
    rivals = [order for order in others if not np.isnan(readings[order]).any()]
    for rival in rivals:
        cause = f"which has two readings. Pass --date_order={' or '.join(orders)}"
        refuse(readings[best] != readings[rival], cause, date_order=best)
    if in_doubt and not rivals and not stated_order:
        decided.setdefault("date_order", best)
    return readings[best][codes]
