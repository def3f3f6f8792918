"""Open a path, whatever wraps it. Formats are told by their first bytes, never by their names."""

import bz2
import csv
import gzip
import io
import lzma
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError

MAX_BYTES = 4 << 30
MAX_LINE_BYTES = 1 << 20
MAX_NESTING = 4
SHEET = b"\0sheet\0"  # starts text that was made from a spreadsheet
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file (-v7 files are read)",
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"\s*(\[\s*)?\{\s*\"": "JSON",
    rb"(?i)\s*<(\?xml|!doctype|html)": "HTML or XML",
    rb"%%MatrixMarket": "a Matrix Market file",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
}
_CLUTTER = re.compile(r"(^|/)(\.[^./]|__MACOSX|readme|licen[sc]e)", re.IGNORECASE)


def unpack(path: Path) -> bytes | pd.DataFrame:
    """Return text or a typed table. `file/name` picks a member, a sheet or a MATLAB variable."""
    try:
        file = next((parent for parent in path.parents if parent.is_file()), path)
        part = "/".join(path.parts[len(file.parts) :])
        with file.open("rb") as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            _check_size(file, file.stat().st_size)
            return _unwrap(file, _read(file, stream), part)
    except DanserError:
        raise
    except ImportError as error:
        raise DanserError(f"{path} needs {error.name}: pip install 'danser-tf[formats]'.") from None
    except Exception as error:  # each format's library has its own exceptions for a damaged file
        cause = getattr(error, "strerror", None) or f"it seems damaged ({error})"
        raise DanserError(f"Cannot read {path}: {cause}.") from error


def _unwrap(file: Path, data: bytes, part: str) -> bytes | pd.DataFrame:
    for _ in range(MAX_NESTING + 1):
        stream = io.BytesIO(data)
        opener = next((f for magic, f in _COMPRESSED.items() if re.match(magic, data)), None)
        kind = next((kind for magic, kind in _UNREAD.items() if re.match(magic, data)), None)
        if kind:
            raise DanserError(f"{file} is {kind}. Save the table as CSV.")
        if opener:
            data = _read(file, opener(stream))
        elif data[257:263] in (b"ustar\0", b"ustar "):
            with tarfile.open(fileobj=stream) as tar:
                members = {m.name.removeprefix("./"): m for m in tar if m.isfile()}
                data, part = _read(file, tar.extractfile(_choose(file, members, part))), ""
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            entries = {e.filename: e for e in archive.infolist() if not e.is_dir()}
            if "xl/workbook.xml" in entries:
                _check_size(file, sum(entry.file_size for entry in entries.values()))
                return _sheet(file, stream, part)
            entry = _choose(file, entries, part)
            _check_size(file, entry.file_size)
            data, part = _read(file, archive.open(entry)), ""
        elif data.startswith(b"MATLAB 5.0 MAT-file"):
            return _matrix(file, stream, part)
        elif part:
            raise DanserError(f"{file} is not an archive, so it holds no {part}.")
        else:
            return _parquet(file, stream) if data.startswith(b"PAR1\x15") else data
    raise DanserError(f"{file} is packed more than {MAX_NESTING} times over.")


def _read(file: Path, stream: Any) -> bytes:
    data, size = io.BytesIO(), 8 * MAX_LINE_BYTES
    while block := stream.read(size):
        if len(block) == size and b"\n" not in block and b"\r" not in block:
            raise DanserError(f"{file} has a line over the limit of {MAX_LINE_BYTES:,} bytes.")
        _check_size(file, data.tell() + data.write(block))
    return data.getvalue()


def _check_size(file: Path, size: float) -> None:
    if size > MAX_BYTES:
        raise DanserError(f"{file} is over the limit of {MAX_BYTES:,} bytes, unpacked.")


def _choose(file: Path, parts: dict[str, Any], wanted: str) -> Any:
    names = [name for name in parts if not _CLUTTER.search(name)]
    if not names:
        raise DanserError(f"{file} holds no table.")
    found = [name for name in names if not wanted or wanted in (name, name.split("/")[-1])]
    if len(found) != 1:
        raise DanserError(
            f"{file} holds {', '.join(names[:20])}. Name one in the path, as in {file}/{names[0]}"
        )
    return parts[found[0]]


def _parquet(file: Path, stream: io.BytesIO) -> pd.DataFrame:
    import pyarrow.parquet

    table = pyarrow.parquet.ParquetFile(stream)
    _check_size(file, 8 * table.metadata.num_rows * table.metadata.num_columns)
    _check_size(file, sum(g["total_byte_size"] for g in table.metadata.to_dict()["row_groups"]))
    return table.read(use_threads=False).to_pandas(integer_object_nulls=True)


def _matrix(file: Path, stream: io.BytesIO, part: str) -> pd.DataFrame:
    import scipy.io
    import scipy.sparse

    variables = {variable[0]: variable for variable in scipy.io.whosmat(stream)}
    name, shape, kind = _choose(file, variables, part)
    _check_size(file, 0 if kind == "sparse" else 8 * np.prod(shape, dtype=float))
    matrix = scipy.io.loadmat(stream, variable_names=[name])[name]
    if scipy.sparse.issparse(matrix):  # MATLAB counts rows and columns from 1
        cells = matrix.tocsr().tocoo()
        return pd.DataFrame({0: cells.row + 1, 1: cells.col + 1, 2: cells.data})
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
    csv.writer(text).writerows(map(spell, row) for row in _choose(file, filled, part).iter_rows())
    return SHEET + text.getvalue().encode()
