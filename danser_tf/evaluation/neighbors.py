"""Item-to-item nearest neighbours, the personalised baseline, at a cost that stays small."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf import top_k
from danser_tf.data.corpus import Corpus
from danser_tf.graph import chunking
from danser_tf.graph.rows import later_rows

NEIGHBORS = 20  # that each item keeps
SHRINKAGE = 25.0  # is added to a cosine's divisor, so that rare items are not alike by chance
DAMPING = 0.5  # the likeness at which a rating's neighbours count as much as its offsets
# How many pairs of one user's rows are counted in all: so many, or so many for each row of the log.
PAIRS, PAIRS_A_ROW = 4_000_000, 4


class Neighbors:
    """Scores an item by its likeness to the user's items: the cosine of their columns of rows.

    Comparing all of a user's rows with each other would cost the square of their number. So on a
    large log only some rows of each heavy user count: the latest or, without times, random ones.
    """

    def __init__(self, corpus: Corpus, rows: pd.DataFrame, values: np.ndarray) -> None:
        """`rows` are those of the corpus that count, and `values` has a number for each."""
        users, items = rows["user"].to_numpy(), rows["item"].to_numpy()
        kept = _within_budget(users, corpus.timed)
        shape = len(corpus.user_ids) + 1, len(corpus.item_ids) + 1
        cells = values[kept].astype(np.float32), (users[kept], items[kept])
        self.values = sp.csr_array(cells, shape)
        self._likeness = _nearest(self.values)

    def scores(self, rows: sp.csr_array, users: np.ndarray) -> Iterator[tuple[slice, sp.csr_array]]:
        """Yield some of the `users` at a time, and their `rows` spread to similar items."""
        work = np.diff(rows.indptr)[users] * NEIGHBORS + 1
        for start, stop in chunking.blocks(work, chunking.BLOCK_WORK):
            yield slice(start, stop), rows[users[start:stop]] @ self._likeness

    def of_pairs(self, rows: sp.csr_array, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Return the `scores` of these pairs."""
        distinct, owners = np.unique(users, return_inverse=True)
        found = np.zeros(len(users))
        for block, scores in self.scores(rows, distinct):
            inside = np.flatnonzero((owners >= block.start) & (owners < block.stop))
            if len(inside):
                found[inside] = scores[owners[inside] - block.start, items[inside]]
        return found


class NeighborRatings:
    """Offsets, plus the mean of what they leave unexplained in the user's similar items."""

    def __init__(self, corpus: Corpus, offsets: Any) -> None:
        rows, self._offsets = corpus.rows, offsets
        usual = offsets.predict(rows["user"].to_numpy(), rows["item"].to_numpy())["prediction"]
        self._range = rows["rating"].min(), rows["rating"].max()
        self._neighbors = Neighbors(corpus, rows, rows["rating"].to_numpy() - usual)

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        """Return the predicted rating of each pair of indices, in the form that a model does."""
        residuals = self._neighbors.values
        sums = self._neighbors.of_pairs(residuals, users, items)
        weights = self._neighbors.of_pairs(_ones(residuals), users, items)
        usual = self._offsets.predict(users, items)["prediction"]
        return {"prediction": np.clip(usual + sums / (weights + DAMPING), *self._range)}


class NeighborLists:
    """Lists the items most like the user's clicks or likes, and then those of a `fallback`."""

    def __init__(
        self, corpus: Corpus, liked: pd.DataFrame, seen: pd.DataFrame, repeats: bool, fallback: Any
    ) -> None:
        """`liked` are the rows to learn from. Only with `repeats` are `seen` pairs listed."""
        self._neighbors = Neighbors(corpus, liked, np.ones(len(liked), np.float32))
        cells = np.ones(len(seen), bool), (seen["user"], seen["item"])
        self._seen = sp.csr_array(cells, self._neighbors.values.shape)
        self._repeats, self._fallback = repeats, fallback

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        """Return each pair's score, in the form of a model's predictions."""
        ties = self._fallback.predict(users, items)["prediction"]
        scores = self._neighbors.of_pairs(self._neighbors.values, users, items)
        return {"prediction": scores + 1e-9 * ties / (1 + ties.max(initial=0))}

    def top(
        self, users: np.ndarray, k: int, only: str = "", among: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each user's `k` best items, [users, k]. `only` is "new", "again" or empty."""
        lists = np.zeros((len(users), k), int)
        for block, scores in self._neighbors.scores(self._neighbors.values, users):
            if only or not self._repeats:
                of_seen = scores * self._seen[users[block]]
                scores = of_seen if only == "again" else scores - of_seen
            if among is not None:
                scores.data *= among[scores.indices]
            lists[block] = _best(scores, k)
        short = np.flatnonzero(lists[:, -1] == 0)
        if len(short):
            lists[short] = _filled(lists[short], self._fallback.top(users[short], k, only, among))
        return lists


def _within_budget(users: np.ndarray, timed: bool) -> np.ndarray:
    """Return the places of the rows that count, of which no user has more than the budget allows.

    `users` are those of the rows, oldest first.
    """
    sizes, counts = np.unique(np.bincount(users, minlength=1), return_counts=True)
    caps = np.unique(np.geomspace(1, max(sizes[-1], 1), 200).round())
    pairs = np.minimum(sizes, caps[:, None]) ** 2 @ counts
    cap = caps[pairs <= max(PAIRS, PAIRS_A_ROW * len(users))][-1]
    if timed:
        return np.flatnonzero(later_rows(users) < cap)
    draws = np.random.default_rng(0).random(len(users), np.float32)
    return np.flatnonzero(draws * np.bincount(users)[users] < cap)


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones_like(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def _nearest(values: sp.csr_array) -> sp.csr_array:
    """Return [items, items] with each item's likeness to the few that are most like it."""
    by_item = values.T.tocsr()
    lengths = np.sqrt((by_item**2).sum(axis=1)).astype(np.float32)
    work = _ones(by_item) @ np.diff(values.indptr).astype(float)
    parts = []
    for start, stop in chunking.blocks(work, chunking.BLOCK_WORK):
        part = by_item[start:stop] @ values
        items = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(part.indptr))
        part.data /= lengths[items] * lengths[part.indices] + SHRINKAGE
        part.data[(part.indices == items) | (part.data < 0)] = 0
        part.data *= top_k.mask(part.indptr, part.data, NEIGHBORS)
        part.eliminate_zeros()
        parts.append(part.copy())  # which lets go of the memory of the dropped entries
    return sp.vstack(parts, format="csr")


def _best(scores: sp.csr_array, k: int) -> np.ndarray:
    """Return the columns of each row's `k` highest scores, in order and padded with 0."""
    scores.data *= top_k.mask(scores.indptr, scores.data, k)
    scores.eliminate_zeros()
    filled = np.arange(k) < np.diff(scores.indptr)[:, None]
    items, values = np.zeros(filled.shape, int), np.zeros(filled.shape, np.float32)
    items[filled], values[filled] = scores.indices, scores.data
    return np.take_along_axis(items, np.argsort(-values, axis=1, kind="stable"), axis=1)


def _filled(lists: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Return the lists with their empty places taken by those `spare` items that they lack."""
    repeated = np.zeros(spare.shape, bool)
    for column in lists.T:
        repeated |= spare == column[:, None]
    both = np.hstack([lists, np.where(repeated, 0, spare)])
    gaps_last = np.argsort(both == 0, axis=1, kind="stable")
    return np.take_along_axis(both, gaps_last[:, : lists.shape[1]], axis=1)
