"""Rows that list several items or friends."""

import re
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.reading.cells import shape

_BRACKETED = re.compile(r"\s*(\[.*\]|\{.*\})\s*", re.DOTALL)
_QUOTED = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,\s]+(?: [^,\s'"]+)*))\s*,?""")
_NOBODY = ("", "None", "null", "NULL", "nan", "\\N")


def is_list(cell: Any) -> bool:
    return isinstance(cell, list | set | frozenset | np.ndarray)


def split(cell: Any) -> list:
    """The ids in `[1, 2]`, `{a,b}`, `1;2` or `1 2`."""
    if not isinstance(cell, str):
        return list(cell) if pd.api.types.is_list_like(cell) else [] if pd.isna(cell) else [cell]
    if _BRACKETED.fullmatch(cell):
        cell = cell.strip()[1:-1]
        if "'" in cell or '"' in cell:
            return ["".join(groups) for groups in _QUOTED.findall(cell)]
    pieces = re.split("[,;|]", cell) if re.search("[,;|]", cell) else cell.split()
    return [piece for piece in map(str.strip, pieces) if piece not in _NOBODY]


def evidence(column: pd.Series, name: str) -> str | None:
    """Whether the first cells are "surely" lists, "maybe" lists, or neither."""
    sample = column.head(300).dropna().tolist()
    text = [cell for cell in sample if isinstance(cell, str)]
    if any(map(is_list, sample)) or (
        any(re.search(r"[,\s]", cell) for cell in text) and all(map(_BRACKETED.fullmatch, text))
    ):
        return "surely"
    if name.endswith(":token_seq"):  # as RecBole marks a list
        return "surely"
    several = [pieces for pieces in map(split, text) if len(pieces) > 1]
    shapes = {shape(piece) for pieces in several for piece in pieces}
    numbered = len(shapes) == 1 and "0" in min(shapes)
    plural = re.search("(?i)(friend|item|product|id)s$", name) and re.search("[,;|]", "".join(text))
    return "maybe" if several and (numbered or plural) else None


def exploded(frame: pd.DataFrame, place: int) -> pd.DataFrame:
    """A row for each id that is listed in this column, under the index of its row."""
    many = [split(cell) for cell in frame.iloc[:, place].tolist()]
    frame = frame.take(np.repeat(np.arange(len(many)), [len(ids) for ids in many]))
    frame.isetitem(place, pd.Series([one for ids in many for one in ids], frame.index, object))
    return frame
