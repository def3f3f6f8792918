"""Rows that repeat a pair, and the one row that stands for them."""

import numpy as np
import pandas as pd
import scipy.sparse

from danser_tf.machine import in_parallel


def _codes(rows: pd.DataFrame) -> list[np.ndarray]:
    ends = rows["user"], rows["item"]
    return [ids.array.codes if ids.dtype == "category" else pd.factorize(ids)[0] for ids in ends]


def pair_keys(rows: pd.DataFrame) -> np.ndarray:
    """One integer a row, equal where user and item are. Ids may be text, integers or categories."""
    users, items = _codes(rows)  # those of categories may have only 8 bits
    return users.astype(np.int64) * (int(items.max(initial=0)) + 1) + items


def has_repeats(rows: pd.DataFrame) -> bool:
    """By two sparse matrices at once. Hashing is slower, and on some processors sorting is too."""
    ends = _codes(rows)
    shape = tuple(int(codes.max(initial=0)) + 1 for codes in ends)

    def matrix(*part: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.ones(len(part[0]), bool), part), shape)

    first, second = in_parallel(matrix, *(np.array_split(codes, 2) for codes in ends))
    return (first + second).nnz < len(rows)


def oldest_first(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows by time, and else in their order. Most logs come so, and are not copied."""
    if rows["timestamp"].is_monotonic_increasing:
        return rows.reset_index(drop=True)
    return rows.sort_values("timestamp", kind="stable", ignore_index=True)


def greatest(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the greatest value in its group. Groups are numbered from 0."""
    most = np.full(groups.max(initial=0) + 1, values.min(initial=0))
    np.maximum.at(most, groups, values)
    return most[groups]


def heaviest(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the greatest weight in its group, or NaN if none of those is given."""
    most = greatest(groups, np.nan_to_num(weights))
    return np.where(most > 0, most, np.nan)


def merged(rows: pd.DataFrame, clicks: bool) -> pd.DataFrame:
    """One row a pair, with a `count`, at the place of the pair's last row.

    The latest row stands: by `timestamp` if there is one, then by order. Among `clicks`, a pair
    that was clicked keeps its latest click, and the counts of its clicks add up. It
    weighs as much as the heaviest of them.
    """
    rows = (rows if "count" in rows else rows.assign(count=1.0)).reset_index(drop=True)
    if not has_repeats(rows):
        return rows
    pair, place = pd.factorize(pair_keys(rows))[0], np.arange(len(rows))
    standing = np.ones(len(rows), bool)
    if clicks:
        standing = rows["rating"].to_numpy() == greatest(pair, rows["rating"].to_numpy())
        rows = rows.assign(count=np.bincount(pair, rows["count"] * standing)[pair])
        if "weight" in rows:
            rows = rows.assign(weight=heaviest(pair, rows["weight"].where(standing).to_numpy()))
    if "timestamp" in rows:
        times = np.where(standing, rows["timestamp"], -np.inf)
        standing = times == greatest(pair, times)
    chosen = greatest(pair, place * standing)[place == greatest(pair, place)]
    return rows.take(chosen).reset_index(drop=True)
