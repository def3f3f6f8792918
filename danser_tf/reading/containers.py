"""Unwrap compressed files and archives. They are told by their first bytes, not by name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from danser_tf.errors import DanserError

MAX_BYTES = 4 << 30
MAX_LINE_BYTES = 1 << 20
MAX_NESTING = 4
TRUSTED_BYTES = 128 << 20  # more than this is measured before it is kept
CLUTTER = re.compile(r"(^|/)(\.[^./]|__MACOSX|readme|licen[sc]e)", re.IGNORECASE)
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_LINELESS = re.compile(b"|".join([*_COMPRESSED, rb"PK\x03\x04|PAR1|MATLAB|\s*\[|(?s:.{257})ustar"]))


def load(file: Path, stream: BinaryIO | None = None) -> bytes:
    """Return the bytes of a file, or of an open `stream` that `file` only names in errors."""
    if stream is not None:
        return _read(file, stream)
    with file.open("rb") as raw:
        check_size(file, file.stat().st_size)
        return raw.read() if file.is_file() else _read(file, raw)


def unpack(file: Path, data: bytes, part: str) -> tuple[bytes, str]:
    """Return the innermost content of a file's `data`, and `part` unless that named a member."""
    for _ in range(MAX_NESTING + 1):
        stream = io.BytesIO(data)
        if opener := next((f for magic, f in _COMPRESSED.items() if re.match(magic, data)), None):
            data = _read(file, opener(stream))
        elif data[257:263] in (b"ustar\0", b"ustar "):
            with tarfile.open(fileobj=stream) as tar:
                members = {m.name.removeprefix("./"): m for m in tar if m.isfile()}
                data, part = _read(file, tar.extractfile(choose(file, members, part))), ""
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            entries = {e.filename: e for e in archive.infolist() if not e.is_dir()}
            if entries.keys() & {"xl/workbook.xml", "format.npy"}:  # one table, not an archive
                check_size(file, sum(entry.file_size for entry in entries.values()))
                return data, part
            entry = choose(file, entries, part)
            check_size(file, entry.file_size)
            data, part = _read(file, archive.open(entry)), ""
        else:
            return data, part
    raise DanserError(f"{file} is packed more than {MAX_NESTING} times over.")


def _read(file: Path, stream: Any) -> bytes:
    data, size, total = io.BytesIO(), 8 * MAX_LINE_BYTES, 0
    while block := stream.read(size):
        unbroken = len(block) == size and b"\n" not in block and b"\r" not in block
        if unbroken and not total and not _LINELESS.match(block):
            raise DanserError(f"{file} has a line over the limit of {MAX_LINE_BYTES:,} bytes.")
        check_size(file, total := total + len(block))
        if total <= TRUSTED_BYTES or not stream.seekable():
            data.write(block)
    if data.tell() < total:
        stream.seek(data.tell())
        while block := stream.read(size):
            data.write(block)
    return data.getvalue()


def check_size(file: Path | str, size: float) -> None:
    if size > MAX_BYTES:
        raise DanserError(f"{file} is over the limit of {MAX_BYTES:,} bytes, unpacked.")


def choose(file: Path, parts: dict[str, Any], wanted: str) -> Any:
    names = [name for name in parts if not CLUTTER.search(name)]
    if not names:
        raise DanserError(f"{file} holds no table.")
    found = [name for name in names if not wanted or wanted in (name, name.split("/")[-1])]
    if len(found) != 1:
        raise DanserError(
            f"{file} holds {', '.join(names[:20])}. Name one in the path, as in {file}/{names[0]}"
        )
    return parts[found[0]]
