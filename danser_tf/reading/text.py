"""Delimited text: find its encoding, delimiter, title and header, then parse it in bulk."""

import codecs
import contextlib
import csv
import io
import re
import warnings
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.machine import in_parallel
from danser_tf.reading.cells import categorical, is_number, shape
from danser_tf.reading.columns import LINKS, RATINGS, Layout, known_roles, plain
from danser_tf.reading.containers import MAX_LINE_BYTES
from danser_tf.reading.errors import NeedsFlags, NoRows
from danser_tf.reading.formats import MAX_COLUMNS, SHEET
from danser_tf.reading.options import ReadOptions

SAMPLE_ROWS = 300
_DELIMITERS = ("\t", "::", ";", "|", ",", " ")  # a space stands for any run of spaces and tabs
_COMMENT = re.compile(r"(#+|%+|//)(\s|\Z)")
_MARKS = {"\ufeff".encode(f"utf-{n}-{end}"): f"utf-{n}" for n in (32, 16) for end in ("le", "be")}
_SINGLE = re.compile(rb"(^|[,;|\t])'[^'\s]([^']*[^'\s])?'([,;|\t]|$)")
_ATTRIBUTES = re.compile(rb"(?m)[ ,\t]\{('.*)?\}$")  # of an edge, as networkx writes them
_WEIGHT = re.compile(rb"'weight': (?:np\.\w+\()?([^,)}]+)")
_BLANK = " \t\r\n\xa0\ufeff"
_MIX = 0x9E3779B97F4A7C15  # text hashes badly unless it is multiplied; odd, so it can be undone
Row = list[str]


class Form(NamedTuple):
    """How a text file is laid out. A run keeps that of its training file."""

    delimiter: str
    width: int
    header: Row | None
    ragged: bool  # whether each line is a user and then any number of ids
    single_quotes: bool


class Text:
    """A text file whose shape is known from its first rows, and whose body is not yet parsed."""

    def __init__(
        self,
        name: str,
        data: bytes,
        layout: Layout,
        options: ReadOptions,
        usual: Form | None = None,
    ) -> None:
        """The `usual` form, of earlier files, settles what a few rows would leave in doubt."""
        self.name, self.layout, self.notes, self.usual = name, layout, list[str](), usual
        self.sheet = sheet = data.startswith(SHEET)
        self.data, self.garbled = decoded(name, data.removeprefix(SHEET), options.encoding)
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
        self.first_line, self.start = 1, 0  # of the rows, once the header is found
        head, self.quoted = self.data[:9999].split(b"\n"), b'"' in self.data
        spaced = self.quoted or b" " in self.data[: 1 << 20]  # else cells are trimmed soon enough
        self.dialect: dict[str, Any] = {"skipinitialspace": spaced}
        rows = head[1:-1] or (
            self.data.strip().split(b"\n")[-1:] if usual and usual.single_quotes else []
        )
        if rows and all(_SINGLE.search(line) and b'"' not in line for line in rows):
            self.dialect["quotechar"] = "'"
        if _ATTRIBUTES.search(head[0]) and len(re.split(rb"[ ,\t]", head[0].split(b"{")[0])) == 3:
            self.data = _ATTRIBUTES.sub(_weight, self.data)
            self.notes.append("of the edges' attributes, only the weight is read")
        stated = {"tab": "\t", r"\t": "\t", "space": " "}.get(options.delimiter or "")
        self.delimiter = "," if sheet else stated or options.delimiter or self._find_delimiter()
        delimiter = self.delimiter
        if usual and usual.delimiter != delimiter:
            self.usual = None
        if len(self.delimiter.encode()) > 1:  # the fast parser splits on one byte
            self.data, self.delimiter = self.data.replace(self.delimiter.encode(), b"\x1f"), "\x1f"
        headed, listing, named = (
            getattr(options, layout.prefix + name, None) for name in ("header", "lists", "columns")
        )
        may_list = layout in (RATINGS, LINKS) and not (headed or named)
        self.ragged = may_list and self._is_ragged(listing)
        self.width = 2
        self.header = None if self.ragged else self._find_header(headed)
        if self.header is None and self.usual and self.usual.header and not self.ragged:
            self._borrow_header(self.usual.header)
        single_quotes = "quotechar" in self.dialect
        self.form = Form(delimiter, self.width, self.header, self.ragged, single_quotes)

    def _borrow_header(self, names: Row) -> None:
        """Read rows without a header under the `names` of training, if they have as many cells."""
        widest = max(len(row) for _, row in islice(self._rows(self.delimiter), SAMPLE_ROWS))
        if len(names) in (self.width, widest):
            self.header, self.width = names, len(names)
            self.notes.append("there is no header, so the columns are taken to be as in training")

    def _is_ragged(self, stated: bool | None) -> bool:
        """Whether each line is a user and then any number of ids, with no header."""
        rows = [row for _, row in self._sample(self.delimiter) if row[0][:1] != "#"]
        widths = Counter(map(len, rows))
        if stated is False or not rows or any(map(self._names_ids, rows[:10])):
            return False
        if self.usual and (self.usual.ragged or (not stated and self.usual.width == max(widths))):
            return self.usual.ragged
        if max(widths) < 3:
            return False
        varied = len(widths) > 2 and max(widths.values()) <= 0.8 * len(rows)
        alike = all(len(set(map(is_number, row[1:]))) < 2 for row in rows)
        return bool(stated) or (varied and alike and len({row[0] for row in rows}) == len(rows))

    def error(self, line: int, cause: str) -> DanserError:
        return _error(self.name, line, cause)

    def starts_with_names(self) -> bool:
        """Whether the first row that is read as data has the ids' usual names."""
        return any(self._names_ids(row) for _, row in islice(self._rows(self.delimiter), 1))

    def _lines(self) -> Iterator[str]:
        (stream := io.BytesIO(self.data)).seek(self.start)
        return io.TextIOWrapper(stream, "utf-8", newline="")

    def _reader(self, delimiter: str, strict: bool) -> Any:
        lines = self._lines()
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
        elif delimiter == "::":
            lines, delimiter = (line.replace("::", "\x1f") for line in lines), "\x1f"
        return csv.reader(lines, delimiter=delimiter, strict=strict, **self.dialect)

    def _rows(self, delimiter: str, strict: bool = False) -> Iterator[tuple[int, Row]]:
        """Each row that the fast parser sees, with its first line: for samples and errors."""
        reader, line = self._reader(delimiter, strict), self.first_line
        try:
            for row in reader:
                if len(row) > 1 or "".join(row).strip(" \t"):
                    yield line, row
                line = self.first_line + reader.line_num
        except csv.Error:
            if strict:
                raise self.error(line, "a quote is not closed at the end of its cell") from None

    def _sample(self, delimiter: str) -> list[tuple[int, Row]]:
        rows = ((line, _trimmed(row)) for line, row in self._rows(delimiter))
        return list(islice(((line, row) for line, row in rows if row), SAMPLE_ROWS))

    def _find_delimiter(self) -> str:
        samples = {mark: _body(self._sample(mark)) for mark in _DELIMITERS}
        marks = [m for m, rows in samples.items() if _mostly([len(row) > 1 for row in rows])]

        def merit(mark: str) -> tuple[bool, bool, bool]:
            rows, rivals = samples[mark], set(marks) - {mark, " "}
            return (
                any(map(self._names_ids, rows[:10])),
                _mostly([len(row) > 2 and is_number(row[2]) for row in rows]),
                _mostly([not any(r in cell for r in rivals for cell in row[:2]) for row in rows]),
            )

        merits = {mark: merit(mark) for mark in marks}
        if self.usual and self.usual.delimiter in samples:
            mark = self.usual.delimiter
            rivalled = any(merits[other][0] for other in marks if other != mark)
            if self.usual.ragged:
                fits = mark in marks or not marks
            else:
                fits = _mostly([len(row) == self.usual.width for row in samples[mark]])
            if fits and not rivalled and (mark != " " or merit(mark)[2]):
                return mark
        if " " in marks and len(marks) > 1:  # spaces are common inside cells, so they seldom win
            others = [merits[mark] for mark in marks[:-1]]
            if not merits[" "][2] or merits[" "][:2] <= max(others)[:2]:
                del merits[" "]
            elif marks[0] != "," and not merits[" "][0]:
                merits[marks[0]] = merits[" "]
        best = [mark for mark in merits if merits[mark] == max(merits.values())] or [","]
        if best[0] in ("|", "::") and not merits[best[0]][0] and not merits[best[0]][2]:
            best += [mark for mark in marks if mark not in best]  # as in auth0|1,auth0|2
        if len(best) > 1 and (best[0] != "\t" or " " in best):
            cause = f"{best[0]!r} and {best[1]!r} could both separate the cells. Pass --delimiter"
            message = str(self.error(self._sample(best[0])[0][0], cause))
            raise NeedsFlags(message, {"delimiter": "MARK"}, {"delimiter": best[0]})
        return best[0]

    def _find_header(self, stated: bool | None) -> Row | None:
        """Set the width and where the data starts, and return the column names."""
        sample = self._sample(self.delimiter)
        if not (body := _body(sample)):
            raise NoRows(f"{self.name} is empty{', but for comments' if sample else ''}.")
        widths = Counter(len(row) for row in reversed(body) if len(row) > 1)
        if not widths:
            raise self.error(sample[0][0], "only one column was found. Check --delimiter")
        self.width = widths.most_common(1)[0][0]
        rows, spaced = [row for _, row in sample], self.delimiter == " "
        at, header = self._usual_header(rows) if stated is not False else (0, None)
        if header is None:
            for at, (line, row) in enumerate(sample):
                below = _body(sample[at + 1 :])
                title = len(row) != self.width if spaced else len(row) == 1
                if _COMMENT.match(row[0]) or (title and not all(_like_data(row, below))):
                    continue
                if stated or (stated is None and self._is_header(line, row, below)):
                    header = row
                break
        if at:
            self.notes.append(f"skipped {at} line(s) above the table, from {rows[0][0][:40]!r}")
        if header:
            at, self.width = at + 1, len(header)
        if at == len(rows):
            raise NoRows(f"{self.name} has a header and no rows.")
        self.first_line = sample[at][0]
        self.start = len("".join(islice(self._lines(), self.first_line - 1)).encode())
        return header

    def _usual_header(self, rows: list[Row]) -> tuple[int, Row | None]:
        """Find a row above the data that names both id columns, even in a comment."""
        found: tuple[int, Row | None] = 0, None
        for at, row in enumerate(rows[:100]):
            names = [row[0].lstrip("#%/ "), *row[1:]]
            names = names[1:] if self.delimiter == " " and not names[0] else names
            if self._names_ids(names):
                if len(names) == self.width:
                    return at, names
                if found[1] is None and not _COMMENT.match(row[0]):
                    found = at, names
            elif (
                not _COMMENT.match(row[0]) and len(row) > 1 and all(_like_data(row, rows[at + 1 :]))
            ):
                break
        return found

    def _names_ids(self, row: Row) -> bool:
        return known_roles(row, self.layout) >= set(self.layout.ids)

    def _is_header(self, line: int, row: Row, below: list[Row]) -> bool:
        """Judge a first row that does not name both id columns."""
        if self.usual and row == self.usual.header:
            return True
        if self.usual and self.usual.header:
            shared = set(map(plain, filter(None, row))) & set(map(plain, self.usual.header))
            if shared and not any(map(is_number, row)):
                return True
            if self.layout.describes and len(row) <= self.usual.width:
                return False  # it names no column that the run could read
        as_usual = self.usual and not self.usual.header and len(row) == self.usual.width
        if as_usual and self.layout.describes:  # whose row of words would pass for names
            return False
        numbered = len(row) > 2 and row == [str(n) for n in range(len(row))]  # as pandas writes
        if not numbered or self.delimiter == " ":
            if any(map(is_number, row[:2])) or any(_like_data(row, below)):
                return False
            numeric = [_mostly([is_number(r[n]) for r in below if r[n:]]) for n in range(len(row))]
            if any(map(is_number, row)):
                if not all(numeric[:2]):  # else it may be a title, such as "Film ratings 2006"
                    return False
            elif known_roles(row, self.layout) or any(numeric) or self.layout.describes:
                return True
            elif not below:
                return False
        if as_usual:
            return False
        flag = f"{self.layout.prefix}header"
        cause = f"{row} could be names or data. Pass --{flag}=true or --{flag}=false"
        raise NeedsFlags(str(self.error(line, cause)), {flag: True})

    def parse(self, text_columns: list[int], file: Path | None) -> pd.DataFrame:
        """All rows, indexed by row number. Columns of plain numbers come back as numbers."""
        if self.ragged:
            rows = enumerate(_trimmed(row) for _, row in self._rows(self.delimiter))
            found = {n: (row[0], row[1:]) for n, row in rows if row and row[0][:1] != "#"}
            return pd.DataFrame(found.values(), list(found), dtype=object)
        if "quotechar" in self.dialect or (self.quoted and self.data.find(b'"', self.start) >= 0):
            self._check_quotes()
        # A spare column catches rows that are too long, which the parser can cut in silence.
        sample = [row for _, row in islice(self._rows(self.delimiter), 50)]
        spare = dict.fromkeys(range(self.width, 1 + max(self.width, *map(len, sample))), "S1")
        if max(spare) > MAX_COLUMNS:
            raise self.error(self.first_line, f"over the limit of {MAX_COLUMNS:,} columns")
        # Ids are parsed as raw bytes and numbered, which spares a Python string a cell.
        longest = max(len("".join(row[n : n + 1])) for row in sample for n in text_columns)
        # pandas parses a file with several threads, and bytes with one.
        simple = self.first_line < 3 and b'"' not in self.data[: self.start]
        file = file if file and simple and _holds(file, self.data) else None
        for size in [*(f"S{size}" for size in (8, 24, 48) if size > longest), "O"]:
            frame = self._bulk(dict.fromkeys(text_columns, size) | spare, file)
            raw = {n: np.ascontiguousarray(frame[n], size) for n in text_columns if size != "O"}
            ids = dict(zip(raw, in_parallel(_numbered, raw.values()), strict=True))
            if all(column is not None for column in ids.values()):
                break
        long = any(np.ascontiguousarray(frame[n], "S1").view(np.uint8).any() for n in spare)
        frame = pd.DataFrame({n: ids.get(n, frame[n]) for n in range(self.width)}, copy=False)
        frame = self._without_filler(frame)
        if long or (self.delimiter == " " and (frame[self.width - 1] == "").any()):
            self._check_widths()
        if frame.empty:
            raise NoRows(f"{self.name} has a header and no rows.")
        return frame

    def _check_quotes(self) -> None:
        """The fast parser would let a stray quote swallow rows. Spark and MySQL escape theirs."""
        for escape in (None, "\\")[: 1 + (b'\\"' in self.data)]:
            self.dialect["escapechar"] = escape
            with contextlib.suppress(csv.Error):
                deque(self._reader(self.delimiter, strict=True), maxlen=0)
                return
        if self.delimiter in ",; ":
            deque(self._rows(self.delimiter, strict=True), maxlen=0)
        self.dialect |= {"quoting": csv.QUOTE_NONE, "escapechar": None}

    def _bulk(self, types: dict[int, Any], file: Path | None) -> pd.DataFrame:
        (stream := io.BytesIO(self.data)).seek(self.start)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    file or stream,
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    skiprows=self.first_line - 1 if file else 0,
                    names=range(max(types) + 1),
                    dtype=types,
                    na_filter=False,
                    compression=None,
                    **self.dialect,
                )
        except pd.errors.ParserError as error:
            self._check_widths()
            raise DanserError(f"Cannot read {self.name}: {error}") from None

    def _is_filler(self, row: Row) -> bool:
        """A row of empty cells, a comment, or the header again where files were joined."""
        remark = len(row) == 1 or any(map(_COMMENT.match, row[:1]))
        return not row or row == self.header or (row[0][:1] == "#" and remark)

    def _without_filler(self, frame: pd.DataFrame) -> pd.DataFrame:
        if any(dtype.kind in "iuf" for dtype in frame.dtypes):  # filler would have made it text
            return frame
        starts = ("", "#", (self.header or [""])[0])
        cells = ((cell, str(cell).strip(_BLANK)) for cell in frame[0].unique().tolist())
        odd = frame[frame[0].isin([c for c, text in cells if text in starts or text[0] == "#"])]
        filler = [n for n, *row in odd.itertuples() if self._is_filler(_trimmed(map(str, row)))]
        if filler:
            self.notes.append(f"skipped {len(filler):,} empty, comment or repeated header row(s)")
        return frame.drop(filler) if filler else frame

    def _check_widths(self) -> None:
        for line, cells in self._rows(self.delimiter):
            row = _trimmed(cells)
            wrong = len(row) != self.width if self.delimiter == " " else len(row) > self.width
            if wrong and not self._is_filler(row):
                lists = "" if self.layout.describes else f" or --{self.layout.prefix}lists"
                raise self.error(
                    line,
                    f"{len(row)} cells where {self.width} are expected. Quote any cell that "
                    f"contains the delimiter, or pass --delimiter{lists}",
                )

    def line_of(self, row: int) -> int:
        return next(islice(self._rows(self.delimiter), row, None), (self.first_line + row,))[0]


def decoded(name: str, data: bytes, code_page: str | None) -> tuple[bytes, bool]:
    """Return UTF-8, and whether any byte had to be replaced. That matters only in an id."""
    encoding = next((kind for mark, kind in _MARKS.items() if data.startswith(mark)), None)
    if not encoding and 4 * data[:400].count(0) > len(data[:400]):
        encoding = f"utf-16-{'le' if data[1:400:2].count(0) > data[:400:2].count(0) else 'be'}"
    garbled = False
    if not encoding and not data.isascii():
        try:
            data.decode()
        except UnicodeError:
            encoding, garbled = code_page, not code_page
    if encoding or garbled:
        try:
            data = data.decode(encoding or "utf-8", "replace" if garbled else "strict").encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(str(encoding), "replace").count("\n") + 1
            raise _error(name, line, f"this is not {encoding}. See --encoding") from None
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    # A line end in quotes is part of its cell.
    if b"\r" in data and (b'"' not in data or b"\n" not in data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := data.find(0)) >= 0:
        raise _error(name, data.count(b"\n", 0, at) + 1, "a NUL byte, so this is not a text file")
    at = 0
    while len(data) - at > MAX_LINE_BYTES:
        if (end := data.rfind(b"\n", at, at + MAX_LINE_BYTES + 1)) < 0:
            line = data.count(b"\n", 0, at) + 1
            raise _error(name, line, f"longer than the limit of {MAX_LINE_BYTES:,} bytes")
        at = end + 1
    return data, garbled


def _error(name: str, line: int, cause: str) -> DanserError:
    return DanserError(f"{name}, line {line}: {cause}.")


def _holds(file: Path, data: bytes) -> bool:
    whole = file.is_file() and file.stat().st_size == len(data)
    return whole and np.fromfile(file, np.uint8, 1 << 20).tobytes() == data[: 1 << 20]


def _numbered(cells: np.ndarray) -> pd.Categorical | None:
    """Number fixed-width cells, eight bytes at a time. None if a cell may have been cut short.

    The cells are overwritten.
    """
    first, *rest = cells.view(np.uint64).reshape(-1, cells.itemsize // 8).T
    first.flags.writeable = True  # pandas hands its arrays out read-only
    codes, distinct = pd.factorize(np.multiply(first, _MIX, out=None if rest else first))
    for word in filter(np.any, rest):
        more, distinct = pd.factorize(word * _MIX)
        codes, distinct = pd.factorize(codes * len(distinct) + more)
    if rest:
        (names := np.empty(len(distinct), cells.dtype))[codes] = cells
    else:
        names = (distinct * pow(_MIX, -1, 1 << 64)).view("S8")
    if names.view(np.uint8)[names.itemsize - 1 :: names.itemsize].any():
        return None
    return categorical(codes, b"\0".join(names.tolist()).decode().split("\0"))


def _weight(attributes: re.Match[bytes]) -> bytes:
    return attributes[0][:1] + [*_WEIGHT.findall(attributes[0]), b"1"][0]


def _trimmed(cells: Iterable[str]) -> Row:
    row = [cell.strip(_BLANK) for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= max(1, len(flags))


def _body(sample: list[tuple[int, Row]]) -> list[Row]:
    return [row for _, row in sample if not _COMMENT.match(row[0])]


def _like_data(row: Row, below: list[Row]) -> list[bool]:
    """Whether each of the first two cells comes again below, or is numbered like those below."""
    cells = {cell for other in below for cell in other[:2]}
    shapes = {shape(cell) for cell in cells}
    return [cell in cells or ("0" in shape(cell) and shape(cell) in shapes) for cell in row[:2]]
