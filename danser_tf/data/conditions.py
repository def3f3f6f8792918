"""Checking `where` and `at_most` against the items' columns. They are parsed, and never run."""

import csv
import difflib
import re
import warnings
from typing import Any

import numpy as np

from danser_tf.errors import DanserError
from danser_tf.features.attributes.table import Attributes
from danser_tf.reading import cells, headings
from danser_tf.reading.kinds import TAG_MARK, Column
from danser_tf.reading.tables import as_times

CONDITION = r"^\s*([^<>=!]*[^<>=!\s])\s*(<=|>=|!=|=|<|>)\s*([^<>=\s](?:.*\S)?)\s*$"
CAP = r"^\s*(.*\S)\s*:\s*([1-9]\d{0,8})\s*$"
NUMERIC, TERMS = ("number", "date", "latitude", "longitude"), ("category", "tags")
# A condition's number stays below these. A larger date is in milliseconds, not in seconds.
LIMITS = dict.fromkeys(NUMERIC, np.inf) | {"date": 1e11}


def where(given: Any, table: Attributes | None) -> list[str]:
    """The conditions in a list or in a row of CSV, with each number and date in a plain form."""
    if isinstance(given, str):
        given = next(csv.reader([given.replace("\n", " ")], skipinitialspace=True), [])
    return [_condition(str(text), table) for text in given or ()]


def at_most(given: str | None, table: Attributes | None) -> str:
    if given is None:
        return ""
    match = re.fullmatch(CAP, given, re.ASCII) if isinstance(given, str) else None
    if not match or re.search(r":\s*\d+\s*,", given):
        raise DanserError(f"--at_most takes one column and a count, as in brand:2; got {given!r}.")
    name, _ = _column(match[1], table, "at_most", "category")
    return f"{name}:{match[2]}"


def _condition(text: str, table: Attributes | None) -> str:
    if not (match := re.fullmatch(CONDITION, text, re.ASCII)):
        raise DanserError(
            "--where takes conditions like price<20 or genre=Comedy|Drama, with commas between "
            f"them and one of = != < <= > >= in each; got {text!r}."
        )
    name, sign, values = match[1], match[2], [value.strip() for value in match[3].split("|")]
    name, column = _column(name, table, "where", "category" if sign in ("=", "!=") else "number")
    if column.kind in NUMERIC:
        values = [repr(_number(value, name, column.kind)) for value in values]
    elif sign not in ("=", "!="):
        raise DanserError(
            f"--where: {name!r} was read as {column.kind}, so it takes only = and !=. If it holds "
            f"numbers, train with --item_columns={name}=number."
        )
    else:
        known = {term.lower() for cell in set(column.values) for term in cell.split(TAG_MARK)}
        for value in values:
            if value.lower() not in known:
                warnings.warn(
                    f"No item has {name}={value}.{_hint(value.lower(), known)}", stacklevel=5
                )
    return f"{name}{sign}{'|'.join(values)}"


def _column(name: str, table: Attributes | None, flag: str, needed: str) -> tuple[str, Column]:
    """Return a column with its own name. A rule may also name it by its RecBole heading."""
    if table is None:
        raise DanserError(f"--{flag} needs item features. Give them to `train` or to `update`.")
    name = name if name in table.columns else headings.typed(name)[0]
    usable = [own for own, kind in table.kinds.items() if kind in (*NUMERIC, *TERMS)]
    if name in usable:
        return name, table.columns[name]
    if name in table.columns:
        raise DanserError(
            f"--{flag} cannot name {name!r}, which was read as {table.kinds[name]}. To change "
            f"that, train with --item_columns={name}={needed}."
        )
    raise DanserError(
        f"--{flag} names {name!r}, not one of the columns {usable}.{_hint(name, usable)}"
    )


def _number(value: str, name: str, kind: str) -> float:
    number = cells.number(value) if cells.is_number(value) else np.nan
    if kind == "date" and cells.is_date(value):
        number = as_times([value])[0]
    elif kind == "date" and abs(number) < 1e8:  # a year or 20240131 would pass for 1970
        number = np.nan
    if not abs(number) < LIMITS[kind]:
        example = "date like 2024-01-31" if kind == "date" else "number"
        raise DanserError(f"--where compares {name!r} with {value!r}, which is no {example}.")
    return float(number)


def _hint(word: str, known: Any) -> str:
    close = difflib.get_close_matches(word, list(known)[:10_000], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
