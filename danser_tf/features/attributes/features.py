"""Each column of attributes as a matrix with a vector of length one for each item or user.

The product of two vectors says how similar the two are in that column. A missing cell gets zeros.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.features.attributes.table import Attributes
from danser_tf.reading.kinds import TAG_MARK, Column

Matrix = Any  # a sparse CSR array, or for vectors a dense one
GROUPS = ("words", "facts", "place", "vectors")
STEM = 6  # letters of a word, which is a stemmer for any language
KNOTS = (3, 9)  # a number is shared between the two nearest of so many quantiles
CELL_DEGREES = 0.002 * 4.0 ** np.arange(7)  # from 200 m to 900 km
EARTH_KM = 6371
_UNSPACED = "\u0e00-\u0e7f\u2e80-\u9fff\uac00-\ud7af"  # scripts whose words are pairs of signs
_WORD = re.compile(rf"[^\W{_UNSPACED}]{{2,}}")
_SIGNS = re.compile(rf"(?=([{_UNSPACED}]{{2}}))")


class Source(NamedTuple):
    """A column, or a latitude with its longitude."""

    name: str
    group: str
    column: Column


def sources(table: Attributes) -> list[Source]:
    """Return the table's columns, each with its group.

    A text that was encoded counts by its vector. A latitude without a longitude is a number.
    """
    columns = table.columns | table.encoded
    ends = ([n for n, c in columns.items() if c.kind == kind] for kind in ("latitude", "longitude"))
    found, columns = [], dict(columns)
    for north, east in list(zip(*ends, strict=False))[:1]:
        degrees = np.column_stack([columns.pop(north).values, columns.pop(east).values])
        degrees[np.isnan(degrees).any(axis=1) | ~degrees.any(axis=1)] = np.nan  # 0, 0 is no place
        found.append(Source(f"{north} and {east}", "place", Column("place", degrees)))
    groups = {"text": "words", "vector": "vectors"}
    return found + [Source(n, groups.get(c.kind, "facts"), c) for n, c in columns.items()]


def matrix(column: Column) -> Matrix:
    """Return a vector of length one for each cell, as [cells, features]; zeros if it is empty."""
    if column.kind == "vector":
        return _centred(column)
    if column.kind == "place":
        return _weighted(_map_cells(column))
    if column.kind in ("text", "tags", "category"):
        return _weighted(_terms(column))
    return _unit(_quantiles(column))


def points(place: Column) -> np.ndarray:
    """Return places as [cells, 3], in kilometres from the centre of the earth."""
    north, east = np.radians(place.values).T
    ring = np.cos(north)
    return EARTH_KM * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def is_filled(features: Matrix) -> np.ndarray:
    """Return which rows of the matrix have any feature."""
    return np.diff(features.indptr) > 0 if sp.issparse(features) else features.any(axis=1)


def _centred(column: Column) -> np.ndarray:
    """Return a column's vectors less their median, at length one."""
    filled, vectors = ~column.missing(), np.nan_to_num(column.values)
    vectors /= max(np.abs(vectors).max(initial=0), 1e-30)
    centre = np.median(vectors[filled][:4096], axis=0) if filled.any() else 0
    vectors -= filled[:, None] * centre
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30
    return vectors


def _terms(column: Column) -> sp.csr_array:
    """Return how often each word, tag or category occurs in each cell."""
    cells, distinct = pd.factorize(column.values)
    split = _words if column.kind == "text" else lambda cell: filter(None, cell.split(TAG_MARK))
    numbers: dict[str, int] = {}
    terms, starts = [], [0]
    for cell in distinct:
        terms += [numbers.setdefault(term, len(numbers)) for term in split(cell.casefold())]
        starts.append(len(terms))
    lists = np.ones(len(terms), np.float32), np.array(terms, np.int32), np.array(starts)
    counts = sp.csr_array(lists, (len(distinct), max(len(numbers), 1)))
    counts.sum_duplicates()
    return counts[cells]


def _words(text: str) -> list[str]:
    stems = [word[:STEM] if word.isalpha() else word for word in _WORD.findall(text)]
    return stems if text.isascii() else stems + _SIGNS.findall(text)


def _map_cells(place: Column) -> sp.csr_array:
    """Return which square of the map each place lies in, at each of the CELL_DEGREES."""
    lines = np.flatnonzero(~place.missing())
    corners = (place.values[lines, None] + [90, 0]) % 360 // CELL_DEGREES[:, None]
    north, east = np.moveaxis(corners.astype(np.int64), -1, 0)
    across, sizes = int(360 / CELL_DEGREES.min()) + 1, len(CELL_DEGREES)
    keys = np.ravel_multi_index((north, east, np.arange(sizes)), (across, across, sizes))
    cells, distinct = pd.factorize(keys.ravel())
    entries = np.ones(len(cells), np.float32), (lines.repeat(len(CELL_DEGREES)), cells)
    return sp.csr_array(entries, (len(place.values), max(len(distinct), 1)))


def _quantiles(column: Column) -> sp.csr_array:
    """Return each number's nearness to a few quantiles, which no unit and no outlier changes."""
    ranks = pd.Series(column.values).rank().to_numpy(np.float32)
    shares = (ranks - 0.5) / max(np.count_nonzero(~column.missing()), 1)
    near = [1 - np.abs(shares[:, None] * (n - 1) - np.arange(n, dtype=np.float32)) for n in KNOTS]
    return sp.csr_array(np.nan_to_num(np.hstack(near)).clip(0))


def _weighted(counts: sp.csr_array) -> sp.csr_array:
    """Return TF-IDF vectors without the terms that only one cell has, as they match no other."""
    lines = np.bincount(counts.indices, minlength=counts.shape[1])
    rarity = np.log((np.count_nonzero(is_filled(counts)) + 1) / np.maximum(lines, 1))
    counts.data = ((1 + np.log(counts.data)) * rarity[counts.indices]).astype(np.float32)
    return _unit(counts)[:, np.flatnonzero(lines > 1)]


def _unit(features: sp.csr_array) -> sp.csr_array:
    lengths = np.sqrt((features * features).sum(axis=1))
    features.data /= np.repeat(lengths, np.diff(features.indptr))
    return features
