"""A file's content as a typed table, or as text if it is in no other format."""

import csv
import io
import json
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.io and scipy.sparse on first use

from danser_tf.errors import DanserError
from danser_tf.reading.containers import MAX_LINE_BYTES, check_size, choose, unpack
from danser_tf.reading.literals import python_literal
from danser_tf.reading.objects import from_sparse

MAX_COLUMNS = 1000
MOST_ATTRIBUTES = 64  # columns of a catalogue that are read
JSON_BLOCK = 20_000  # records that become a table at once
SHEET = b"\0sheet\0"  # starts text that was made from a spreadsheet
BY_LINE = "by_line"  # the attribute of a table whose index holds the lines of its file
_RECORDS_KEY = re.compile(
    "(?i)products|items|data|results?|records|rows|resources|value|orders|events|users|customers"
    "|reviews|ratings|interactions|movies|books|games"
)
_PAGING_KEY = re.compile(
    "(?i).*(total|count|page|pagination|paging|cursor).*|limit|skip|offset|next|previous|kind"
    "|meta(data)?|_?links|success|status|has_?more|@.*"
)
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file (-v7 files are read)",
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"\x93NUMPY": "a NumPy array (a sparse .npz is read)",
    rb"\x28\xb5\x2f\xfd|ARROW1|Obj\x01": "in a format that is not read (Zstandard, Arrow or Avro)",
    rb"(?i)\s*<(\?xml|!doctype|html)": "HTML or XML",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
}


def read_file(file: Path, data: bytes, part: str, most_keys: int) -> bytes | pd.DataFrame:
    """Return the content of a file's `data`.

    `part` picks an archive's member, a sheet or a MATLAB variable. A JSON object with over
    `most_keys` different keys stays in one cell, and makes no columns.
    """
    data, part = unpack(file, data, part)
    if data.startswith(b"\xff\xfe{\0"):  # JSON as PowerShell writes it
        data = data.decode("utf-16").encode()
    stream = io.BytesIO(data)
    if kind := next((kind for magic, kind in _UNREAD.items() if re.match(magic, data)), None):
        raise DanserError(f"{file} is {kind}. Save the table as CSV.")
    if data.startswith(b"PK\x03\x04"):
        book = "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
        return _sheet(file, stream, part) if book else _sparse(file, io.BytesIO(data))
    if data.startswith(b"MATLAB 5.0 MAT-file"):
        return _matlab(file, stream, part)
    if part:
        raise DanserError(f"{file} is not an archive, so it holds no {part}.")
    if data.startswith(b"%%MatrixMarket"):
        return _matrix_market(file, data)
    if re.fullmatch(rb"\s*\[\s*\]\s*", data):  # a JSON array of no records
        return b""
    if start := re.match(rb'(?:\xef\xbb\xbf)?\s*(\[\s*)?\{\s*("|u?\')', data):
        wrapped = None if start[1] else _wrapped_records(data)
        if wrapped == []:
            return b""
        return _json(file, stream, not (start[1] or wrapped), start[2] != b'"', most_keys, wrapped)
    return _parquet(file, stream) if data.startswith(b"PAR1\x15") else data


def _wrapped_records(data: bytes) -> list[dict] | None:
    """Return the records of a file that is one JSON object around them, or else None.

    That is an API's answer such as `{"products": [...], "total": 2}`, or records under their ids.
    """
    if re.search(rb"\n\{", data):  # one object a line
        return None
    try:
        whole = json.loads(data)
    except (ValueError, RecursionError):
        return None
    keys = [key for key in whole if not _PAGING_KEY.fullmatch(key)]
    if len(keys) == 1 and _RECORDS_KEY.fullmatch(keys[0]) and isinstance(whole[keys[0]], list):
        return whole[keys[0]] if all(type(one) is dict for one in whole[keys[0]]) else None
    if all(type(record) is dict and re.search(r"\d", key) for key, record in whole.items()):
        return [{"id": key} | record for key, record in whole.items()]
    return None


def _json(
    file: Path,
    stream: io.BytesIO,
    lines: bool,
    literals: bool,
    most_keys: int,
    wrapped: list[dict] | None,
) -> pd.DataFrame:
    """One object a line, or one array of objects. `{"user": {"id": 7}}` has a column `user.id`.

    With `literals`, the objects are spelled as Python prints them, as in `{'user': None}`. Records
    that were `wrapped` in another object are parsed already.
    """
    form = "Python literal" if literals else "JSON record"

    def parse(line: int, text: bytes) -> Any:
        if lines and len(text) > MAX_LINE_BYTES:
            raise DanserError(f"{file}, line {line}: over the limit of {MAX_LINE_BYTES:,} bytes.")
        try:
            value = python_literal(text.decode("utf-8-sig")) if literals else json.loads(text)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply or is not UTF-8")
            cause = str(error) if literals else cause
            line += 0 if lines else getattr(error, "lineno", 1) - 1
            raise DanserError(f"{file}, line {line}: no whole {form} ({cause}).") from None
        if not all(isinstance(record, dict) for record in ([value] if lines else value)):
            raise DanserError(f"{file}, line {line}: every {form} must be an object.")
        return value

    by_line = ((n, parse(n, text)) for n, text in enumerate(stream, 1) if text.strip())
    records = by_line if lines else enumerate(wrapped or parse(1, stream.read()))
    names, frames = set[str](), []
    keys: dict[str, set[str]] = defaultdict(set)
    while block := dict(islice(records, JSON_BLOCK)):
        _flatten(block.values(), keys, most_keys)
        names.update(*block.values())
        if len(names) > MAX_COLUMNS:
            raise DanserError(f"{file} is over the limit of {MAX_COLUMNS:,} columns.")
        # Inferring the columns' types would round long integers.
        frames.append(pd.DataFrame(list(block.values()), list(block), dtype=object))
        check_size(file, 8 * len(names) * sum(map(len, frames)))
    table = pd.concat(frames)
    table.attrs[BY_LINE] = lines
    return table


def _flatten(records: Iterable[dict], keys: dict[str, set[str]], most_keys: int) -> None:
    """Replace the objects in these records by their keys, unless they have too many in all.

    `keys` gathers the keys of each object over the blocks of a file.
    """
    objects = [(one, name) for one in records for name in one if type(one[name]) is dict]
    for record, name in objects:
        if len(keys[name]) <= most_keys:
            keys[name].update(record[name])
    for record, name in objects:
        if len(keys[name]) <= most_keys:
            record |= {f"{name}.{key}": value for key, value in record.pop(name).items()}


def _parquet(file: Path, stream: io.BytesIO) -> pd.DataFrame:
    import pyarrow.parquet

    layout = pyarrow.parquet.read_metadata(stream)
    chunks = [chunk for group in layout.to_dict()["row_groups"] for chunk in group["columns"]]
    check_size(file, sum(max(8 * c["num_values"], c["total_uncompressed_size"]) for c in chunks))
    # Read as a dictionary, a long text that many rows repeat is held once.
    names = [chunk["path_in_schema"] for chunk in chunks[: layout.num_columns]]
    table = pyarrow.parquet.ParquetFile(stream, read_dictionary=[n for n in names if "." not in n])
    return table.read(use_threads=False).to_pandas(integer_object_nulls=True)


def _sparse(file: Path, stream: io.BytesIO) -> pd.DataFrame:
    matrix = scipy.sparse.load_npz(stream)
    if hasattr(matrix, "check_format"):  # converting trusts the indices
        matrix.check_format(full_check=True)
    check_size(file, 24 * matrix.data.size)
    return from_sparse(matrix, 0)


def _matrix_market(file: Path, data: bytes) -> pd.DataFrame:
    check_size(file, 24 * scipy.io.mminfo(io.BytesIO(data))[2])
    return from_sparse(scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data))), 1)


def _matlab(file: Path, stream: io.BytesIO, part: str) -> pd.DataFrame:
    variables = {variable[0]: variable for variable in scipy.io.whosmat(stream)}
    name, shape, kind = choose(file, variables, part)
    check_size(file, 0 if kind == "sparse" else 8 * np.prod(shape, dtype=float))
    matrix = scipy.io.loadmat(stream, variable_names=[name])[name]
    if hasattr(matrix, "tocoo"):
        return from_sparse(matrix, 1)
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
        raise DanserError(f"{file}: {name} is not a matrix of numbers.")
    return pd.DataFrame(matrix.astype(matrix.dtype.newbyteorder("=")))


def _sheet(file: Path, stream: io.BytesIO, part: str) -> bytes:
    """The sheet as CSV, one line a row, so that titles and headers are found as in any text."""
    import openpyxl

    def spell(cell: Any) -> Any:
        value = cell.value
        if cell.data_type == "e":  # #N/A and its kin
            return ""
        if type(value) in (int, float) and value == int(value):
            if value >= 1e15:  # Excel has kept only 15 digits
                return f"{value:.14E}"
            zeros = re.fullmatch("0+", cell.number_format)
            return str(int(value)).zfill(len(zeros[0]) if zeros else 0)
        return re.sub("[\r\n]", " ", value) if isinstance(value, str) else value

    sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state a wrong size
    filled = {sheet.title: sheet for sheet in sheets if any(map(any, sheet.values))}
    text = io.StringIO()
    csv.writer(text).writerows(map(spell, row) for row in choose(file, filled, part).iter_rows())
    return SHEET + text.getvalue().encode()
