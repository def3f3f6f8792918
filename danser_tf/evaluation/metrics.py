"""Error and ranking figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

ACTIVE_ROWS = 10
TOP = 10


def rating_errors(rows: pd.DataFrame, predictions: np.ndarray) -> dict[str, float]:
    """Return MAE and RMSE on all rows and, as the authors score, on users with ten or more."""
    error = np.asarray(predictions, dtype=float) - rows["rating"].to_numpy()
    users = pd.factorize(rows["user"])[0]
    active = np.bincount(users)[users] >= ACTIVE_ROWS
    figures = {}
    for suffix, part in (("", error), ("_active", error[active])):
        if len(part):
            figures[f"mae{suffix}"] = float(np.abs(part).mean())
            figures[f"rmse{suffix}"] = float(np.sqrt(np.square(part).mean()))
    return figures


def auc(labels: np.ndarray, scores: np.ndarray) -> float:
    """Return the chance that a click outscores a non-click. A tie counts half."""
    clicked = np.asarray(labels) > 0
    clicks, others = int(clicked.sum()), int((~clicked).sum())
    ranks = pd.Series(scores).rank().to_numpy()
    return float((ranks[clicked].sum() - clicks * (clicks + 1) / 2) / (clicks * others))


def auc_by_user(
    owners: np.ndarray, clicked: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the AUC of each user who has both clicks and non-clicks, and those users."""
    ranks = pd.Series(scores).groupby(owners).rank().to_numpy()
    clicks, others = np.bincount(owners, clicked), np.bincount(owners, ~clicked)
    wins = np.bincount(owners, ranks * clicked) - clicks * (clicks + 1) / 2
    users = np.flatnonzero(clicks * others)
    return wins[users] / (clicks * others)[users], users


def hits(owners: np.ndarray, wanted: np.ndarray, lists: np.ndarray) -> np.ndarray:
    """Return 1 for each `wanted` item that is in its owner's list, and 0 for any other."""
    return ((lists[owners] == wanted[:, None]).any(axis=1) & (wanted > 0)).astype(float)


def ranking_scores(
    owners: np.ndarray, wanted: np.ndarray, lists: np.ndarray, cutoffs: Sequence[int]
) -> dict[str, float]:
    """Return the mean over users of each figure of `ranking_by_user`."""
    by_user = ranking_by_user(owners, wanted, lists, cutoffs)
    return {name: float(values.mean()) for name, values in by_user.items()}


def ranking_by_user(
    owners: np.ndarray, wanted: np.ndarray, lists: np.ndarray, cutoffs: Sequence[int]
) -> dict[str, np.ndarray]:
    """Return precision, recall and NDCG at each cutoff, for each row of `lists`.

    The user of row `owners[n]` took item `wanted[n]`. Item 0 is no item, and never a hit.
    """
    width = max(lists.max(initial=0), wanted.max()) + np.int64(1)
    listed = np.arange(len(lists))[:, None] * width + lists
    # On a million pairs, pandas looks them up ten times as fast as numpy.
    taken = pd.Index(listed.ravel()).isin(owners * width + wanted).reshape(lists.shape)
    taken, counts = taken & (lists > 0), np.bincount(owners)
    figures: dict[str, np.ndarray] = {}
    for k in cutoffs:
        gains, found = 1 / np.log2(np.arange(2, k + 2)), taken[:, :k]
        best = np.cumsum(gains)[np.minimum(counts, k) - 1]
        figures |= {
            f"precision@{k}": found.sum(axis=1) / k,
            f"recall@{k}": found.sum(axis=1) / counts,
            f"ndcg@{k}": found @ gains[: found.shape[1]] / best,
        }
    return figures
