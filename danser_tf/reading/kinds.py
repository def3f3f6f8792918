"""What kind of attribute a column holds, and its cells as values of that kind."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import (
    is_bool_dtype,
    is_datetime64_any_dtype,
    is_float_dtype,
    is_numeric_dtype,
)

from danser_tf.reading import amounts, cells, dates, tags
from danser_tf.reading.columns import TIMES, plain
from danser_tf.reading.errors import BadCell
from danser_tf.reading.literals import parsed
from danser_tf.reading.markup import plain_text
from danser_tf.reading.options import ReadOptions

KINDS = ("category", "tags", "number", "text", "latitude", "longitude", "date", "vector")
WORDY = ("category", "tags", "text")
TAG_MARK = "\x1f"  # between the tags of a cell
MOST_CHARACTERS = 100_000  # of a cell
MOST_WIDTH = 4096  # of a vector
DEGREES = {"latitude": 90, "longitude": 360}
MOSTLY = 0.75  # of the cells, which decide their column's kind
MOSTLY_PRICES = 0.5  # the same for a column that is named like a price
PHRASE_WORDS = 5  # a category or a tag seldom has more

_NOTHING = re.compile(
    r"|null|NULL|Null|\\N|NaN|nan|NaT|NA|#?N/A|n/a|None|<NA>|undefined|\[\]|\{\}|\[\[\]\]|-+|\u2014|\?"
    r"|#(VALUE!|REF!|DIV/0!|NAME\?|NUM!|NULL!)"
)
_PLACEHOLDER = re.compile(
    r"(?i)[(<\[]"
    r"(not (set|provided|available)|none|null|empty|blank|unknown|no .{1,20} listed)"
    r"[)>\]]"
)
# These are proper values of a category, and stand for nothing in a column of numbers or dates.
_NO_VALUE = re.compile(r"(?i)none|unknown|tb[acd]|n\.a\.?|not (set|available)|missing")
_NAMES = {
    "latitude": "(.*)latitude|(geo|location|position)?lat",
    "longitude": "(.*)longitude|(geo|location|position)?(lon|lng|long)",
    "text": ".*(title|description|abstract|summary|text|overview|plot|bio)|(item|product)?name",
    "tags": ".*(tags|genres|categories|keywords|labels|topics|authors|interests)",
    "category": ".*(code|zip|category|class|type|genre|cluster|group|brand|occupation)"
    r"|(isbn|gtin|ean|upc)\d*|sku|mpn",
}
_ID = re.compile(r"(.*[ _.])?id|.*(Id|ID)")
_DATED = re.compile(rf"{'|'.join(TIMES.split())}|.*(date|time|added|created|published|released).*")
_SURELY_DATED = re.compile(r".*(date|added|created|published|released)(at|on)?|date.*")
_NO_TAG = re.compile(r"NULL|null|#?N/A|n/a|nan|undefined")


class Column(NamedTuple):
    """Text kinds have "" for a missing cell, and the others NaN."""

    kind: str
    values: np.ndarray  # [rows], or [rows, width] for a vector

    def missing(self) -> np.ndarray:
        if self.kind in WORDY:
            return self.values == ""
        return np.isnan(self.values if self.values.ndim == 1 else self.values[:, 0])


class Reading(NamedTuple):
    """What the cells of one column are read with."""

    options: ReadOptions
    decided: dict[str, Any]  # what a run remembers of the column; new decisions are added
    marks: amounts.Marks
    tokens: bool  # whether its heading says that spaces separate its tags
    doubt: Callable[[str], None]  # warns with a sentence that follows the column's name


def present(column: pd.Series) -> pd.Series:
    """Return the cells that hold something, which an empty list or `(not set)` does not."""
    column = column.dropna()
    if column.dtype == "category" and is_float_dtype(column.cat.categories):
        column = column.astype(column.cat.categories.dtype)
    if is_float_dtype(column) and column.dtype.itemsize < 8:
        # The float32 nearest to 19.99 is 19.9899997..., but its shortest spelling is "19.99".
        narrow = column.to_numpy(f"f{column.dtype.itemsize}")
        return pd.Series(narrow.astype(str).astype(float), column.index)
    if is_numeric_dtype(column) or is_datetime64_any_dtype(column):
        return column
    column = column.astype(object)
    return column[np.array([_holds_something(cell) for cell in column.tolist()], bool)]


def by_name(name: str) -> str:
    """Return the kind that a column's name suggests, or an empty text."""
    return next((kind for kind, usual in _NAMES.items() if re.fullmatch(usual, plain(name))), "")


def detect(name: str, filled: pd.Series, declared: str = "") -> str | None:
    """Return the kind of a column with these `present` cells, or None if it has none that is read.

    `declared` is the type in a RecBole heading, such as "token_seq".
    """
    named = by_name(name)
    if declared == "float_seq":
        return "vector"
    if declared == "token_seq":
        return "text" if named == "text" or plain(name).endswith("name") else "tags"
    if is_datetime64_any_dtype(filled):
        return "date"
    if is_bool_dtype(filled):
        return "category"
    if filled.empty:
        return named or "category"
    if not is_numeric_dtype(filled):
        if _share(filled, lambda cell: isinstance(cell, bytes) or tags.holds_records(cell)) > 0.5:
            return None
        if _share(filled, lambda cell: amounts.of_object(cell) is not cell) > 0.5:
            return "number"
        if _share(filled, _is_list) > 0.5:
            return _listed_kind(_sample(filled), named)
    if named == "text":
        return named
    valued, money = _valued(filled), bool(amounts.MONEY_NAME.fullmatch(plain(name)))
    enough = MOSTLY_PRICES if amounts.PRICE_NAME.fullmatch(plain(name)) else MOSTLY
    if _share(valued, lambda cell: amounts.is_amount(cell, money)) >= enough:
        if declared == "float" and named not in DEGREES:
            named = ""
        elif named or declared == "token" or _ID.fullmatch(name):
            return named or "category"
        return "date" if _are_dates(plain(name), valued) else "number"
    if _share(valued, lambda cell: cells.is_date(str(cell).strip())) >= MOSTLY:
        return "date"
    return "category" if declared == "token" else _wordy_kind(filled.astype(str), named)


def read(kind: str, column: pd.Series, reading: Reading) -> tuple[Column, int]:
    """Return the column's values, and how many cells were not of the kind and count as missing."""
    filled = present(column) if kind in WORDY else _valued(present(column))
    places = column.index.get_indexer(filled.index)
    if kind in WORDY:
        values = np.full(len(column), "", object)
        values[places] = _words(kind, filled, reading)
        return Column(kind, values), 0
    if kind == "vector":
        found = _vectors(filled)
    elif kind == "date":
        found = _dates(filled, reading)
    else:
        found = amounts.read(filled, reading.marks, reading.decided, reading.doubt)
        found[~(np.abs(found) <= DEGREES.get(kind, 1e300))] = np.nan
    values = np.full((len(column), *found.shape[1:]), np.nan, found.dtype)
    values[places] = found
    result = Column(kind, values)
    return result, int(result.missing()[places].sum())


def joined_tags(*listed: str) -> str:
    """Return one cell with all the tags of these cells."""
    return TAG_MARK.join(sorted(set(TAG_MARK.join(listed).split(TAG_MARK)) - {""}))


def _are_dates(name: str, numbers: pd.Series) -> bool:
    """Whether numbers are Unix times, or under a date's name are day numbers or like 20240115."""
    if _DATED.fullmatch(name) and cells.is_time(numbers):
        return True
    if not _SURELY_DATED.fullmatch(name):
        return False
    values = np.array([cells.number(cell) for cell in _sample(numbers)])
    return bool(np.isfinite(values).all()) and dates.notation_of(values)[0] != "unix"


def _holds_something(cell: Any) -> bool:
    if isinstance(cell, str):
        return not (_NOTHING.fullmatch(cell.strip()) or _PLACEHOLDER.fullmatch(cell.strip()))
    return len(cell) > 0 if pd.api.types.is_list_like(cell) else True


def _valued(filled: pd.Series) -> pd.Series:
    """Return the cells less those such as "unknown", which say that a number or date is missing."""
    if filled.dtype != object:
        return filled
    lacking = [isinstance(c, str) and bool(_NO_VALUE.fullmatch(c.strip())) for c in filled.tolist()]
    return filled[~np.array(lacking, bool)]


def _sample(filled: pd.Series) -> list:
    return filled.iloc[:: len(filled) // 500 + 1].tolist()


def _share(filled: pd.Series, holds: Any) -> float:
    return float(np.mean([bool(holds(cell)) for cell in _sample(filled)] or [False]))


def _is_list(cell: Any) -> bool:
    numbers = r"\s*([-+]?\d*\.\d+(e[-+]?\d+)?[\s,;|]+){2,}[-+\d]"
    return tags.is_list(cell) or (isinstance(cell, str) and bool(re.match(numbers, cell)))


def _listed_kind(sample: list, named: str) -> str:
    """Lists hold a vector's numbers, a text's sentences, or tags."""
    if _are_vectors(sample):
        return "vector"
    words = [len(str(tag).split()) for cell in sample for tag in tags.of_cell(cell, None)]
    objects = any(map(tags.lists_objects, sample))  # whose names are tags, however long
    wordy = named != "tags" and not objects and np.mean(words or [0]) > PHRASE_WORDS
    return "text" if named == "text" or wordy else "tags"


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
    sample = pd.Series([plain_text(cell) for cell in _sample(text)])
    pieces = sample.str.split(r"\s*[|;,]\s*", regex=True).explode()
    short = pieces.str.split().str.len().mean() <= 3
    marked = sample.str.contains("[|;]").mean() > 0.05
    listed = sample.str.contains(",").mean() > 0.2 and pieces.nunique() < 0.7 * sample.nunique()
    if named == "tags" or (short and (marked or listed)):
        return "tags"
    words = sample.str.split().str.len().mean()
    unspaced = sample.str.contains("[\u2e80-\u9fff\u0e00-\u0e7f]{4}").mean() > 0.5
    repeated = text.nunique() <= len(text) / 2
    if (
        named == "category"
        or (repeated and words <= PHRASE_WORDS)
        or (words < 1.5 and not unspaced)
    ):
        return "category"
    return "text"


def _words(kind: str, filled: pd.Series, reading: Reading) -> list[str]:
    # A run that kept the markup in its categories must find them again in a later file.
    raw = kind != "text" and reading.decided.get("markup")
    shown: Callable[[str], str] = str if raw else plain_text
    # An entity such as &amp; ends in a separator, so markup goes before a text is split.
    column = [shown(c) if isinstance(c, str) and not tags.is_list(c) else c for c in filled]
    if kind == "tags" and "separator" not in reading.decided:
        found = tags.separator(column, reading.tokens)
        if found:
            reading.decided["separator"] = found
    texts = []
    for place, cell in zip(filled.index, column, strict=True):
        if kind == "tags":
            parts = tags.of_cell(cell, reading.decided.get("separator"))
        else:
            parts = _parts(cell)
        parts = [cells.spell(part) for part in parts]
        parts = [" ".join((shown(part) if tags.is_list(cell) else part).split()) for part in parts]
        if kind == "tags":
            parts = [part for part in parts if not _PLACEHOLDER.fullmatch(part)]
            text = joined_tags(*(part for part in parts if not _NO_TAG.fullmatch(part)))
        else:
            text = " ".join(filter(None, parts))
        if len(text) > MOST_CHARACTERS:
            raise BadCell(f"is over the limit of {MOST_CHARACTERS:,} characters", place)
        texts.append(text if text.isascii() else text.encode(errors="replace").decode())
    return texts


def _parts(cell: Any) -> list:
    """Return the pieces of a category or a text. A title such as "[REC]" is not a list."""
    quoted = isinstance(cell, str) and re.fullmatch(r"""(?s)\s*\[\s*['"].*['"]\s*\]\s*""", cell)
    return tags.of_cell(cell, None) if quoted or not isinstance(parsed(cell), str) else [cell]


def _dates(filled: pd.Series, reading: Reading) -> np.ndarray:
    """Unix seconds. A few cells that are no date are passed over."""
    seconds, left = np.full(len(filled), np.nan), filled.reset_index(drop=True)
    if not (is_numeric_dtype(left) or is_datetime64_any_dtype(left)):
        left = left.astype(str).str.strip()
        numeric = _share(left, cells.is_number) > 0.5 if len(left) else False
        left = left[left.map(cells.is_number if numeric else cells.is_date).to_numpy(bool)]
    for _ in range(20):
        try:
            if len(left):
                seconds[left.index] = cells.seconds(left, reading.options, reading.decided)[0]
            return seconds
        except BadCell as bad:
            error = BadCell(str(bad), filled.index[bad.row], bad.flags)
            if "two readings" in str(bad):
                break
            left = left[left != left[bad.row]]
    raise error
