"""The k highest scores in each of many lists, for sparse lists and for the rows of a matrix."""

import numpy as np
import scipy.sparse as sp


def mask(starts: np.ndarray, scores: np.ndarray, k: int, split_ties: bool = True) -> np.ndarray:
    """Return which scores are among the `k` highest of their list.

    Each list that is too long is partitioned by itself. With one sort of all entries instead,
    Yelp's item links take about four times as long.

    Args:
        starts: [lists + 1] where each list starts in `scores`, as in a CSR matrix.
        scores: [entries].
        k: the most entries that a list keeps.
        split_ties: if equal scores compete for the last places, whether the first of them are
            kept. Otherwise none of them is.
    """
    kept = np.ones(len(scores), bool)
    too_long = np.flatnonzero(np.diff(starts) > k)
    for start, stop in zip(starts[too_long].tolist(), starts[too_long + 1].tolist(), strict=True):
        own, chosen = scores[start:stop], kept[start:stop]
        best_dropped = np.partition(own, -k - 1)[-k - 1]
        np.greater(own, best_dropped, out=chosen)
        free_places = k - np.count_nonzero(chosen)
        if free_places and split_ties:
            chosen[np.flatnonzero(own == best_dropped)[:free_places]] = True
    return kept


def of_sparse_rows(matrix: sp.csr_array, k: int, split_ties: bool = True) -> sp.csr_array:
    """Return a copy of the matrix with the `k` largest entries of each row.

    Of equal entries, those in the first columns are kept, or none without `split_ties`.
    """
    matrix = matrix.sorted_indices()
    matrix.data *= mask(matrix.indptr, matrix.data, k, split_ties)
    matrix.eliminate_zeros()
    return matrix


def of_dense_rows(scores: np.ndarray, k: int) -> np.ndarray:
    """Return the columns of the `k` highest scores of each row, as [rows, k] in no order.

    It is no faster than `mask`, but numpy chooses among equal scores. Models with attributes are
    trained on the similar items that win such ties, so `mask` cannot take its place.
    """
    return np.argpartition(scores, -k, axis=1)[:, -k:]
