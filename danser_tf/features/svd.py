"""The leading right singular vectors of a sparse matrix, exactly or roughly."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

DENSE_SIDE = 400  # a matrix with no more rows or columns than this is solved as a dense one
SKETCH_SWEEPS = 3
SKETCH_SPARE = 8  # directions that a sketch follows besides those that it returns


def exact(matrix: sp.csr_matrix, dim: int) -> np.ndarray:
    """Return the leading right singular vectors as [columns, dim], and zeros if there are fewer."""
    rows, columns = (np.flatnonzero(matrix.getnnz(axis)) for axis in (1, 0))
    used = _without_empty(matrix, rows, columns)
    wide = len(rows) < len(columns)
    short, long = (used, used.T) if wide else (used.T, used)
    size = short.shape[0]
    if size <= max(DENSE_SIDE, 2 * dim):
        values, axes = np.linalg.eigh((short @ long).toarray().astype(float))
    else:
        gram = LinearOperator((size, size), lambda x: short @ (long @ x), dtype=np.float32)
        start = np.random.default_rng(0).random(size, np.float32)
        values, axes = eigsh(gram, dim, v0=start, tol=0.01)
    strongest = np.argsort(-values)[:dim]
    strongest = strongest[values[strongest] > 1e-5 * values.max(initial=0)]
    values, axes = values[strongest], axes[:, strongest].astype(np.float32)
    basis = np.zeros((matrix.shape[1], dim), np.float32)
    basis[columns, : len(values)] = long @ axes / np.sqrt(values) if wide else axes
    return basis


def sketched(matrix: sp.csr_matrix, dim: int) -> np.ndarray:
    """Return roughly what `exact` does, by a few sweeps of subspace iteration, the weakest first.

    Its random start follows the numbering of the rows, and so do its errors.
    """
    shape = matrix.shape[0], dim + SKETCH_SPARE
    turned, basis = matrix.T.tocsr(), np.random.default_rng(0).random(shape, np.float32) - 0.5
    for sweep in range(SKETCH_SWEEPS):
        basis = turned @ (matrix @ basis if sweep else basis)
        values, axes = np.linalg.eigh((basis.T @ basis).astype(float))
        usable = values > 1e-6 * values[-1]  # a small log has fewer directions than `dim`
        basis = basis @ (axes * usable / np.sqrt(np.where(usable, values, 1))).astype(np.float32)
    image = matrix @ basis
    return basis @ np.linalg.eigh((image.T @ image).astype(float))[1][:, -dim:].astype(np.float32)


def _without_empty(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    """Return `matrix[rows][:, columns]` for all that have entries, with no copy of the values."""
    places = np.zeros(matrix.shape[1], matrix.indices.dtype)
    places[columns] = np.arange(len(columns))
    starts = np.append(matrix.indptr[rows], matrix.indptr[-1])
    return sp.csr_matrix((matrix.data, places[matrix.indices], starts), (len(rows), len(columns)))
