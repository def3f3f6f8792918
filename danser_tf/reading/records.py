"""Join a database's rows, which arrive in chunks, into a compact table with exact integers."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from danser_tf.reading.containers import check_size


def as_table(
    name: str, labels: list[str], chunks: Iterable[Sequence[Sequence[Any]]]
) -> pd.DataFrame:
    """Return the rows of all chunks under these column labels. `name` is the source's, for errors.

    Each chunk is made compact before the next is fetched, so Python never holds all rows as tuples.
    """
    parts: list[list[pd.Series]] = [[] for _ in labels]
    size = 0
    for chunk in chunks:
        for column, cells in zip(parts, zip(*chunk, strict=True), strict=True):
            column.append(_compact(np.fromiter(cells, object, len(cells))))
            size += column[-1].nbytes
        check_size(name, size)
    columns = {place: _joined(column) for place, column in enumerate(parts)}
    return pd.DataFrame(columns, copy=False).set_axis(labels, axis=1)


def _compact(cells: np.ndarray) -> pd.Series:
    """Return the cells in the smallest form that loses nothing. A NULL makes no integer a float."""
    kind = infer_dtype(cells, skipna=True)
    if kind == "string":  # equal texts come to share one object
        codes, distinct = pd.factorize(cells)
        return pd.Series(np.append(distinct, np.array([None]))[codes], dtype=object)
    if kind == "floating":
        return pd.Series(cells.astype(float))
    with contextlib.suppress(OverflowError, ValueError):  # values beyond 64 bits stay objects
        if kind == "integer":
            missing = pd.isna(cells)
            values = np.where(missing, 0, cells).astype(np.int64)
            return pd.Series(pd.arrays.IntegerArray(values, missing))
        if kind == "datetime":
            return pd.Series(pd.to_datetime(cells, utc=True))
    if isinstance(next((cell for cell in cells if cell is not None), None), memoryview):
        return pd.Series([None if cell is None else bytes(cell) for cell in cells], dtype=object)
    return pd.Series(cells, dtype=object)


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Return one column from its chunks. Where their types differ, each cell keeps its own."""
    if not parts:
        return pd.Series([], dtype=object)
    filled = {part.dtype for part in parts if part.notna().any()}
    dtype = filled.pop() if len(filled) == 1 else object
    column = pd.concat([part.astype(dtype) for part in parts], ignore_index=True)
    return column.astype(np.int64) if dtype == "Int64" and not column.hasnans else column
