"""What is noted of each table as it is read, for a run to say where it came from."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass
class Input:
    """One table that was read. Its reader fills in what it learns of the rows."""

    source: Any = field(repr=False)  # as it was passed, which tells what it was passed as
    title: str  # of its layout, such as "Ratings"
    name: str | None  # None for a table in memory
    sha256: str = ""
    rows: int = 0
    owners: int = 0  # how many different ids its first column of ids has, at most
    span: tuple[float, float] | None = None  # its first and last time, in Unix seconds

    def note_times(self, seconds: np.ndarray) -> None:
        """Note the span of these times, of which unknown ones are NaN."""
        if not np.isnan(seconds).all():
            self.span = float(np.nanmin(seconds)), float(np.nanmax(seconds))


def checksum(table: pd.DataFrame) -> str:
    """Return a SHA-256 of a table's column names and cells, for a table that is no file."""
    digest = hashlib.sha256(ascii(list(table.columns)).encode())
    if any(name is not None for name in table.index.names):  # it may hold the ids
        digest.update(_hashes(table.index.to_flat_index().to_series()))
    for _, column in table.items():
        digest.update(_hashes(column))
    return digest.hexdigest()


def _hashes(column: pd.Series) -> bytes:
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy("<u8").tobytes()
    except (TypeError, ValueError, NotImplementedError):  # it holds lists, vectors or broken text
        return b"".join(hashlib.sha256(_as_bytes(cell)).digest() for cell in column)


def _as_bytes(cell: Any) -> bytes:
    """Return a cell's content. Writing out each number of each vector would take far longer."""
    if isinstance(cell, list) and set(map(type, cell)) == {float}:
        cell = np.array(cell)
    if isinstance(cell, np.ndarray):
        return ascii(cell.tolist()).encode() if cell.dtype == object else cell.tobytes()
    return ascii(sorted(map(ascii, cell)) if isinstance(cell, set | frozenset) else cell).encode()
