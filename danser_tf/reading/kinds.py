"""What kind of attribute a column holds, and its cells as values of that kind."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from danser_tf.reading import cells, lists
from danser_tf.reading.columns import TIMES, plain
from danser_tf.reading.errors import BadCell
from danser_tf.reading.options import ReadOptions

KINDS = ("category", "tags", "number", "text", "latitude", "longitude", "date", "vector")
WORDY = ("category", "tags", "text")
TAG_MARK = "\x1f"  # between the tags of a cell
MOST_CHARACTERS = 100_000  # of a cell
MOST_WIDTH = 4096  # of a vector
DEGREES = {"latitude": 90, "longitude": 360}
MOSTLY = 0.75  # of the cells, which decide their column's kind

_NOTHING = ("", "null", "NULL", "\\N", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "None", "<NA>")
_NAMES = {
    "latitude": "(.*)latitude|(geo|location|position)?lat",
    "longitude": "(.*)longitude|(geo|location|position)?(lon|lng|long)",
    "text": ".*(title|description|abstract|summary|text|overview|plot|bio)|(item|product)?name",
    "tags": ".*(tags|genres|categories|keywords|labels|topics|authors|interests)",
    "category": ".*(code|zip|category|class|type|genre|cluster|group|brand|occupation)",
}
_ID = re.compile(r"(.*[ _.])?id|.*(Id|ID)|.*:token")
_DATED = re.compile(rf"{'|'.join(TIMES.split())}|.*(date|time|added|created|published|released).*")
_MONEY = re.compile(r"\A[$€£¥₹]\s*|\s*[$€£¥₹%]\Z")


class Column(NamedTuple):
    """Text kinds have "" for a missing cell, and the others NaN."""

    kind: str
    values: np.ndarray  # [rows], or [rows, width] for a vector

    def missing(self) -> np.ndarray:
        if self.kind in WORDY:
            return self.values == ""
        return np.isnan(self.values if self.values.ndim == 1 else self.values[:, 0])


def present(column: pd.Series) -> pd.Series:
    """The cells that hold something."""
    column = column.dropna()
    if is_numeric_dtype(column) or is_datetime64_any_dtype(column):
        return column
    column = column.astype(object)
    return column[np.array([_holds_something(cell) for cell in column.tolist()], bool)]


def detect(name: str, filled: pd.Series) -> str | None:
    """The kind of a column with these `present` cells, or None if it has none that is read."""
    named = next((kind for kind, usual in _NAMES.items() if re.fullmatch(usual, plain(name))), "")
    if is_datetime64_any_dtype(filled):
        return "date"
    if is_bool_dtype(filled):
        return "category"
    if filled.empty:
        return named or "category"
    if not is_numeric_dtype(filled):
        if _share(filled, lambda cell: isinstance(cell, bytes | dict)) > 0.5:
            return None
        if _share(filled, _is_list) > 0.5:
            return "vector" if _are_vectors(_sample(filled)) else "tags"
    if named == "text":
        return named
    if _share(filled, lambda cell: cells.is_number(_MONEY.sub("", str(cell)))) >= MOSTLY:
        if named or _ID.fullmatch(name):
            return named or "category"
        dated = _DATED.fullmatch(plain(name)) and cells.is_time(filled)
        return "date" if dated else "number"
    if _share(filled, lambda cell: cells.is_date(str(cell).strip())) >= MOSTLY:
        return "date"
    return _wordy_kind(filled.astype(str), named)


def read(
    kind: str, column: pd.Series, options: ReadOptions, semicolons: bool
) -> tuple[Column, int]:
    """The column's values, and how many cells were not of the kind and so count as missing."""
    filled = present(column)
    places = column.index.get_indexer(filled.index)
    if kind in WORDY:
        values = np.full(len(column), "", object)
        values[places] = _words(kind, filled)
        return Column(kind, values), 0
    if kind == "vector":
        found = _vectors(filled)
    elif kind == "date":
        found = _dates(filled, options)
    else:
        found = _numbers(filled, options.decimal, semicolons)
        found[~(np.abs(found) <= DEGREES.get(kind, 1e300))] = np.nan
    values = np.full((len(column), *found.shape[1:]), np.nan, found.dtype)
    values[places] = found
    result = Column(kind, values)
    return result, int(result.missing()[places].sum())


def _holds_something(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip() not in (*_NOTHING, "[]")
    return len(cell) > 0 if pd.api.types.is_list_like(cell) else True


def _sample(filled: pd.Series) -> list:
    return filled.iloc[:: len(filled) // 500 + 1].tolist()


def _share(filled: pd.Series, holds: Any) -> float:
    return float(np.mean([bool(holds(cell)) for cell in _sample(filled)]))


def _is_list(cell: Any) -> bool:
    if not isinstance(cell, str):
        return pd.api.types.is_list_like(cell)
    numbers = r"\s*([-+]?\d*\.\d+(e[-+]?\d+)?[\s,;|]+){2,}[-+\d]"
    return bool(re.fullmatch(r"(?s)\s*(\[.*\]|\{.*\})\s*", cell) or re.match(numbers, cell))


def _are_vectors(sample: list) -> bool:
    """Lists of one length are tags if they hold distinct whole numbers."""
    rows = [_floats(cell) for cell in sample]
    usual = np.bincount([len(row) for row in rows]).argmax()
    rows = [row for row in rows if len(row) == usual and np.isfinite(row).all()]
    if usual < 2 or len(rows) < MOSTLY * len(sample):
        return False
    return any((row % 1).any() or len(np.unique(row)) < len(row) for row in rows)


def _floats(cell: Any) -> np.ndarray:
    if isinstance(cell, str):
        cell = re.sub(r"[\[\]{}(),;|]", " ", cell).split()
    try:
        with np.errstate(over="ignore"):
            return np.asarray(cell, np.float32).ravel()
    except (TypeError, ValueError):
        return np.zeros(0, np.float32)


def _vectors(filled: pd.Series) -> np.ndarray:
    rows = []
    for place, cell in filled.items():
        rows.append(_floats(cell))
        if len(rows[-1]) > MOST_WIDTH:
            raise BadCell(f"is a vector over the limit of {MOST_WIDTH:,} numbers", place)
    width = np.bincount([len(row) for row in rows if len(row)] or [1]).argmax()
    unfit = np.full(width, np.nan, np.float32)
    fitting = [row if len(row) == width and np.isfinite(row).all() else unfit for row in rows]
    return np.array(fitting, np.float32).reshape(-1, width)


def _wordy_kind(text: pd.Series, named: str) -> str:
    sample = pd.Series(_sample(text))
    pieces = sample.str.split(r"\s*[|;,]\s*", regex=True).explode()
    short = pieces.str.split().str.len().mean() <= 3
    marked = sample.str.contains("[|;]").mean() > 0.05
    listed = sample.str.contains(",").mean() > 0.2 and pieces.nunique() < 0.7 * sample.nunique()
    if named == "tags" or (short and (marked or listed)):
        return "tags"
    words = sample.str.split().str.len().mean()
    unspaced = sample.str.contains("[\u2e80-\u9fff\u0e00-\u0e7f]{4}").mean() > 0.5
    repeated = text.nunique() <= len(text) / 2
    if named == "category" or (repeated and words <= 5) or (words < 1.5 and not unspaced):
        return "category"
    return "text"


def _words(kind: str, filled: pd.Series) -> list[str]:
    texts = []
    for place, cell in filled.items():
        if kind == "tags":
            tags = {" ".join(cells.spell(tag).split()) for tag in _tags(cell)}
            text = TAG_MARK.join(sorted(tags - {""}))
        else:
            parts = cell if pd.api.types.is_list_like(cell) else [cell]
            text = " ".join(" ".join(map(cells.spell, parts)).split())
        if len(text) > MOST_CHARACTERS:
            raise BadCell(f"is over the limit of {MOST_CHARACTERS:,} characters", place)
        texts.append(text if text.isascii() else text.encode(errors="replace").decode())
    return texts


def _tags(cell: Any) -> list:
    """A space is part of a tag, as in "Science Fiction", unless the tags are numbers."""
    if not isinstance(cell, str) or _is_list(cell) or re.fullmatch(r"[\d ]+", cell):
        return lists.split(cell)
    return re.split("[|;]" if re.search("[|;]", cell) else ",", cell)


def _numbers(filled: pd.Series, decimal: str | None, semicolons: bool) -> np.ndarray:
    if is_numeric_dtype(filled):
        return filled.to_numpy(float).copy()
    codes, distinct = pd.factorize(filled.astype(str))
    bare = [_MONEY.sub("", cell.strip()) for cell in distinct]
    marks = [decimal] if decimal else ["comma", "point"] if semicolons else ["point", "comma"]
    if not decimal and not any("," in cell for cell in bare):
        marks = ["point"]
    readings = [np.array([cells.number(cell, mark) for cell in bare]) for mark in marks]
    return min(readings, key=lambda values: np.isnan(values).sum())[codes]


def _dates(filled: pd.Series, options: ReadOptions) -> np.ndarray:
    """Unix seconds. A few cells that are no date are passed over."""
    seconds, left = np.full(len(filled), np.nan), filled.reset_index(drop=True)
    if not (is_numeric_dtype(left) or is_datetime64_any_dtype(left)):
        left = left.astype(str).str.strip()
        numeric = _share(left, cells.is_number) > 0.5 if len(left) else False
        left = left[left.map(cells.is_number if numeric else cells.is_date).to_numpy(bool)]
    for _ in range(20):
        try:
            if len(left):
                seconds[left.index] = cells.seconds(left, options)[0]
            return seconds
        except BadCell as bad:
            error = BadCell(str(bad), filled.index[bad.row])
            if "two readings" in str(bad):
                break
            left = left[left != left[bad.row]]
    raise error
