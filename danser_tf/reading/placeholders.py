"""Cells that stand in an id column and name nobody, such as `(not set)` and `NULL`."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from danser_tf.reading.activity import is_order_export
from danser_tf.reading.errors import NoRows
from danser_tf.reading.table import Table

_NOTHING = (
    "not (set|provided|available)|n/a|none|null|unknown|other|empty|blank|missing|(data )?deleted"
)
_ERROR = r"#(VALUE!|REF!|NAME\?|NULL!)"  # of a spreadsheet's formula
_NIL_UUID = "00000000-0000-0000-0000-000000000000"
_PLACEHOLDER = re.compile(
    rf"(?i:[(<\[]({_NOTHING})[)>\]])|undefined|\[object Object\]|{_NIL_UUID}|{_ERROR}"
)
# Any of these could be someone's name or a title.
_NULL_WORD = re.compile(
    r"(?i)null|nil|none|nan|#?n/?a|<na>|\\N|not[ _]?(set|provided|available)|undefined|unknown"
    r"|anonymous|guest|[-?]+"
)
_CODE = re.compile(r"[\d@]")
MOSTLY_CODES = 0.9  # if more of the ids have a digit or are addresses, a null word is no id
CROWD = 5  # a user 0 with so many times the rows of any other is probably all the guests
FEW_ROWS = 20  # so few prove nothing about a column


class Missing(NamedTuple):
    """The rows that lack an id."""

    empty: np.ndarray
    placeholder: np.ndarray
    words: list[str]  # the placeholders that were found


def find(table: Table, role: str, null_words: bool = True) -> Missing:
    """Return which cells of an id column are empty, and which hold a placeholder.

    With `null_words`, `NULL`, `guest` and the like are placeholders in a column of codes. Among
    names they are names. Training settles which of the two a column holds.
    """
    column, decided = table.column(table.place(role)), table.decided_of(table.place(role))
    nowhere = np.zeros(len(column), bool)
    if is_numeric_dtype(column) or is_datetime64_any_dtype(column):
        decided.setdefault("codes", True)
        return Missing(column.isna().to_numpy(), nowhere, [])
    if column.dtype == "category":
        codes, distinct = column.array.codes, column.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # it holds lists, which reading it will refuse
            return Missing(nowhere, nowhere, [])
    words = {
        code: cell.replace("\xa0", " ").strip(" \t\r\n\ufeff")
        for code, cell in enumerate(distinct.tolist())
        if isinstance(cell, str) and (not _CODE.search(cell) or cell == _NIL_UUID)
    }
    empty = [code for code, word in words.items() if not word]
    found = {code for code, word in words.items() if _PLACEHOLDER.fullmatch(word)}
    nulls = {code for code, word in words.items() if _NULL_WORD.fullmatch(word)}
    names, coded = len(words.keys() - {*empty, *found, *nulls}), len(distinct) - len(words)
    if decided.setdefault("codes", coded >= MOSTLY_CODES * (coded + names)) and null_words:
        found |= nulls
    return Missing(
        np.isin(codes, empty) | (codes < 0) if empty else codes < 0,
        np.isin(codes, list(found)) if found else nowhere,
        sorted({words[code] for code in found}),
    )


def find_items(table: Table) -> tuple[np.ndarray, list[str]]:
    """Return which rows of a log are about no item, and the placeholders among them.

    A page view or an order's tip may leave its item empty. In other logs that is left for the
    reader to refuse, and an item that someone has rated is one even if it is called `NA`.
    """
    missing = find(table, "item", null_words=not table.has("rating"))
    may_be_empty = table.has("event") or is_order_export(table)
    return missing.placeholder | (missing.empty & may_be_empty), missing.words


def doubt_guest_number(table: Table, users: pd.Series) -> None:
    """Warn if `0` or `-1` has far more rows than any other user, as where it stands for guests."""
    names = users.cat.categories
    for name in ("0", "-1"):
        if name in names and len(names) > FEW_ROWS:
            counts, place = np.bincount(users.array.codes), names.get_loc(name)
            if counts[place] > max(FEW_ROWS, CROWD * np.delete(counts, place).max()):
                table.doubt(
                    f"the user {name!r} has {counts[place]:,} rows, far more than any other. If "
                    "that id stands for all guests, empty those cells, and the rows are skipped"
                )


def skip(table: Table, role: str, rows: np.ndarray, words: list[str]) -> None:
    """Leave out these rows, which lack this id, and count them in a note."""
    if not rows.any():
        return
    if rows.all():
        label = table.labels[table.place(role)]
        raise NoRows(f"{table.name} has only rows without {role} ids in {label!r}.")
    held = f" (placeholders: {', '.join(words[:5])})" if words else ""
    table.notes.append(
        f"skipped {rows.sum():,} of the {len(rows):,} rows, which have no {role}{held}"
    )
    table.keep(~rows)
