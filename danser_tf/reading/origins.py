"""Where a table comes from if it is not in memory: a path, a database or standard input."""

import hashlib
import io
import os
import sys
import weakref
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import containers, inputs, paths, urls
from danser_tf.reading.columns import Layout
from danser_tf.reading.databases import read_database
from danser_tf.reading.formats import read_file

STANDARD_INPUT = "-"
_DRAINED: weakref.WeakSet[Any] = weakref.WeakSet()  # the standard inputs that have been read


class Origin:
    """A path, a database URL, or `-` for standard input. It can stand wherever those can.

    `name` is what to call it in messages and in a run, and holds no password. `path` is None
    unless it is a file or a folder. Once it is read, `sha256` is that of its bytes as they came, or
    of a database's rows.
    """

    def __init__(self, source: str | os.PathLike[str], keep: bool = False) -> None:
        """With `keep`, the content is read once and held, so that all readers get the same rows."""
        text = os.fspath(source)
        self._keep = keep
        self._content: bytes | pd.DataFrame | None = None
        self._url = urls.Url.parse(text) if urls.is_url(text) else None
        self.path: Path | None = None
        self.sha256 = ""
        if self._url:
            self.name = self._url.name
        elif text == STANDARD_INPUT:
            self.name = "standard input"
        else:
            self.name = text if os.path.exists(text) else urls.masked(text)
            self.path = Path(text).expanduser()
            if self.name != text and not os.path.exists(self.path):
                raise DanserError(f"{self.name} is no file, and no URL like {urls.EXAMPLE}")

    def __repr__(self) -> str:
        return f"Origin({self.name!r})"

    @classmethod
    def of(cls, source: Any, keep: bool = False) -> "Origin | None":
        """Return the origin that a source names, or None for a table in memory."""
        if isinstance(source, str | os.PathLike):
            return cls(source, keep)
        return source if isinstance(source, Origin) else None

    @property
    def file(self) -> Path | None:
        """The path that is read on this machine, which may be that of a SQLite database."""
        return Path(self._url.file) if self._url and self._url.file else self.path

    @property
    def is_stream(self) -> bool:
        """Whether it can be read only once, as a pipe can."""
        if self.path is None:
            return self._url is None
        return os.path.exists(self.path) and not (self.path.is_file() or self.path.is_dir())

    def read(self, layout: Layout) -> bytes | pd.DataFrame:
        """Return the content, as text or as a typed table."""
        if self._content is not None:
            return self._content
        digest = hashlib.sha256()

        def load(file: Path, stream: BinaryIO | None = None) -> bytes:
            digest.update(data := containers.load(file, stream))
            return data

        content: bytes | pd.DataFrame
        if self._url:
            content = read_database(self._url)
        elif self.path:
            content = paths.read_path(self.path, layout, load)
        else:
            with paths.explained(name := Path(self.name)):
                content = read_file(
                    name, load(name, _standard_input()), "", paths.most_keys(layout)
                )
        self.sha256 = inputs.checksum(content) if self._url else digest.hexdigest()
        self._content = content if self._keep else None
        return content


def _standard_input() -> BinaryIO:
    """Return standard input as bytes. A second reader would mistake it for an empty table."""
    stream = sys.stdin
    if stream is None or stream.closed:
        raise DanserError("- stands for standard input, which is closed.")
    if stream in _DRAINED:
        raise DanserError(
            "Standard input has been read already, so - can stand for one table only."
        )
    _DRAINED.add(stream)
    return stream.buffer if hasattr(stream, "buffer") else io.BytesIO(stream.read().encode())
