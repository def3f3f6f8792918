"""Hashes of a job's tables, by which a run that is resumed knows its data."""

import hashlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

FINGERPRINT_ROWS, LONGEST_PADDED_ID = 1_000_000, 64
NO_UTF8 = b"\xff"  # which no text holds, so it can pad ids


def fingerprint(table: pd.DataFrame) -> str:
    """Return a SHA-256 of the table's values but for counts and weights, whatever their source."""
    digest = hashlib.sha256()
    for name in (
        table.columns.drop(["count", "weight"], errors="ignore") if "item" in table else table
    ):
        column = table[name]
        if name in ("user", "item", "friend") and not pd.api.types.is_numeric_dtype(column):
            for part in _joined_ids(column):
                digest.update(part)
        else:
            digest.update(np.ascontiguousarray(column.to_numpy("<f8")).data)
    return digest.hexdigest()


def _joined_ids(ids: pd.Series) -> Iterator[bytes]:
    """Yield the ids in UTF-8 with a NUL between them, in pieces. Categories are encoded once."""
    if ids.dtype != "category":
        yield "\0".join(ids.tolist()).encode()
        return
    names = [b"\0" + name.encode() for name in ids.cat.categories.tolist()]
    width = max(map(len, names), default=1)
    if width > LONGEST_PADDED_ID:
        yield from _joined_ids(ids.astype(object))
        return
    padded = np.array([name.ljust(width, NO_UTF8) for name in names], f"V{width}")
    for start in range(0, len(ids), FINGERPRINT_ROWS):
        piece = padded.take(ids.array.codes[start : start + FINGERPRINT_ROWS]).tobytes()
        yield piece.translate(None, NO_UTF8)[0 if start else 1 :]
