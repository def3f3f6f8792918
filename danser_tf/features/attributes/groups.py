"""What the model is given of attributes: for each group of columns, vectors and similar items."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.features.attributes import features, nearest
from danser_tf.features.attributes.features import GROUPS, Matrix, Source
from danser_tf.features.attributes.nearest import Nearest
from danser_tf.features.attributes.table import Attributes

DIMS = {"words": 64, "facts": 128, "place": 64, "vectors": 256}
COMMON_FEATURES = 512  # of a sparse group, which its vectors sum up; rarer ones only make links
RIDGE = 1.0  # on whitening, in mean variances
SEARCHED = 80  # similar items of each, of which a graph keeps the best that have rows in it


class Described(NamedTuple):
    """The vectors and the similar items that follow from attributes, for each group of columns.

    Row 0 is the unknown node's. There may be more rows than a graph has nodes.
    """

    users: tuple[Any, ...] = ()  # for each group [users, dim + 1]: vectors, then their lengths
    items: tuple[Any, ...] = ()
    alike: tuple[Nearest, ...] = ()  # for each group of the items'


def count(table: Attributes | None) -> int:
    """Return how many groups of columns the model reads."""
    return len(_grouped(table)) if table else 0


def weights(table: Attributes) -> np.ndarray:
    """Return for each group that the model reads the sum of its columns' weights."""
    sums = [sum(table.weights[source.name] for source in group) for group in _grouped(table)]
    return np.array(sums, np.float32)


def vectors(table: Attributes | None, ids: pd.Index) -> tuple[np.ndarray, ...]:
    """Return for each group the vectors of node 0 and of these ids, as [ids + 1, dim + 1]."""
    return tuple(_vectors(matrix, group[0].group) for group, matrix in _matrices(table, ids))


def of_items(
    table: Attributes | None, ids: pd.Index, has_rows: np.ndarray
) -> tuple[tuple[np.ndarray, ...], tuple[Nearest, ...]]:
    """Return for each group the items' `vectors`, and their most similar items that have rows."""
    tables, alike = [], []
    for (first, *_), matrix in _matrices(table, ids):
        tables.append(_vectors(matrix, first.group))
        filled = ~first.column.missing() if first.group == "place" else features.is_filled(matrix)
        senders = np.flatnonzero(has_rows & filled).astype(np.int32)
        if first.group == "place":
            found = nearest.of_points(features.points(first.column), senders, SEARCHED)
        elif first.group == "vectors":
            directions = tables[-1][:, :-1] / (tables[-1][:, -1:] + 1e-12)
            found = nearest.of_vectors(directions, senders, SEARCHED)
        elif first.group == "facts" and matrix.shape[1] <= DIMS["vectors"]:
            found = nearest.of_vectors(matrix.toarray(), senders, SEARCHED)
        else:
            found = nearest.of_terms(matrix, senders, SEARCHED)
        alike.append(found)
    return tuple(tables), tuple(alike)


def _grouped(table: Attributes) -> list[list[Source]]:
    """Return the columns that the model reads, by group. Empty groups are left out."""
    read = [source for source in features.sources(table) if source.name in table.weights]
    groups = ([source for source in read if source.group == name] for name in GROUPS)
    return [group for group in groups if group]


def _matrices(table: Attributes | None, ids: pd.Index) -> list[tuple[list[Source], Matrix]]:
    """Return each group's columns with their weighted features, as [ids + 1, features]."""
    if not (table and table.weights):
        return []
    found = []
    for group in _grouped(table.of_ids(ids.insert(0, ""))):
        shares = np.array([table.weights[source.name] for source in group], np.float32)
        factors = np.sqrt(shares / shares.sum())
        parts = [
            features.matrix(s.column) * factor for s, factor in zip(group, factors, strict=True)
        ]
        found.append(
            (group, sp.hstack(parts, "csr") if sp.issparse(parts[0]) else np.hstack(parts))
        )
    return found


def _vectors(matrix: Matrix, group: str) -> np.ndarray:
    """Return the leading principal components, whitened, with a typical length of one.

    The result is [nodes, dim + 1], and its last column holds each vector's length.
    A sum of such vectors is a ridge regression of a user's rows on the features.
    """
    filled = features.is_filled(matrix)
    if sp.issparse(matrix):
        common = np.argsort(-(matrix * matrix).sum(axis=0), kind="stable")[:COMMON_FEATURES]
        matrix = matrix[:, common]
    lines = max(filled.sum(), 1)
    mean, products = matrix.sum(axis=0, dtype=float) / lines, matrix.T @ matrix
    products = products.toarray() if sp.issparse(products) else products
    variances, axes = np.linalg.eigh(products / lines - np.outer(mean, mean))
    kept = np.flatnonzero(variances > 1e-6)[-DIMS[group] :]
    table = np.zeros((len(filled), max(len(kept), 1) + 1), np.float32)
    if len(kept):
        variances = variances[kept]
        scales = (variances + RIDGE * variances.mean()) ** -0.5
        axes = (axes[:, kept] * scales / np.sqrt(variances @ scales**2)).astype(np.float32)
        table[:, :-1] = matrix @ axes
        table[:, :-1] -= (mean @ axes).astype(np.float32)
        table[~filled] = 0
        table[:, -1] = np.sqrt(np.einsum("nd,nd->n", table, table))
    return table
