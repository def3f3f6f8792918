"""Test figures, kept as sums over buckets of users so that two runs can be compared in pairs."""

import zlib
from typing import Protocol

import numpy as np
import pandas as pd

from danser_tf.evaluation.metrics import ACTIVE_ROWS, TOP
from experiments.protocols import Problem

BUCKETS = 32
GROUP_EDGES = (0, 5, 10, 20, 50, np.inf)
GROUPS = ("0-4", "5-9", "10-19", "20-49", "50+")


class Model(Protocol):
    def predict(self, pairs: pd.DataFrame) -> pd.DataFrame: ...

    def recommend(self, users: list[str], k: int) -> pd.DataFrame: ...


def evaluate(model: Model, problem: Problem, by_group: bool) -> dict:
    """The part of a record that holds test results."""
    test, extra = problem.test, {}
    if problem.kind == "ranking":
        values = per_user(test, model.recommend(list(test["user"].unique()), k=TOP))
    elif problem.kind == "candidates":
        values = _candidates(test, model.predict(test[["user", "item"]])["prediction"].to_numpy())
    else:
        values = _ratings(test, model.predict(test[["user", "item"]]))
        if by_group:
            extra["quartiles"], more = _groups(values["mae"], problem)
            values |= more
    tallies = {name: tally(series) for name, series in values.items() if len(series)}
    figures = {name: float(figure(name, *np.sum(t, axis=1))) for name, t in tallies.items()}
    return {"test": figures, "tallies": tallies, **extra}


def tally(values: pd.Series) -> list[list[float]]:
    """[sums, counts] by bucket, of values that are indexed by user."""
    user, users = pd.factorize(values.index)
    bucket = np.array([zlib.crc32(str(name).encode()) % BUCKETS for name in users])[user]
    sums = np.bincount(bucket, values.to_numpy(float), BUCKETS).round(3)
    return [sums.tolist(), np.bincount(bucket, minlength=BUCKETS).tolist()]


def figure(name: str, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    mean = sums / counts
    return np.sqrt(mean) if name.startswith("rmse") else mean


def _ratings(test: pd.DataFrame, predicted: pd.DataFrame) -> dict[str, pd.Series]:
    truth = test.set_index("user")["rating"]
    error = (truth - predicted["prediction"].to_numpy()).abs()
    values = {"mae": error, "rmse": error**2}
    if "median" in predicted:
        values["mae_of_median"] = (truth - predicted["median"].to_numpy()).abs()
    active = truth.groupby(level=0).transform("size").to_numpy() >= ACTIVE_ROWS
    return values | {f"{name}_active": series[active] for name, series in values.items()}


def _groups(errors: pd.Series, problem: Problem) -> tuple[dict, dict[str, pd.Series]]:
    """Quartiles of users' MAE by group, and the values behind the claims on the outer groups."""
    mae = errors.groupby(level=0).mean()
    quartiles, values = {}, {"user_spread": (mae - mae.median()).abs()}
    for by, table in (("history", problem.train), ("friends", problem.links)):
        counts = table["user"].value_counts().reindex(mae.index, fill_value=0)
        group = pd.cut(counts, GROUP_EDGES, right=False, labels=GROUPS)
        quartiles[by] = {
            name: [*part.quantile([0.25, 0.5, 0.75]).round(4), len(part)]
            for name, part in mae.groupby(group, observed=True)
        }
        for end, part in (("least", mae[group == GROUPS[0]]), ("most", mae[group == GROUPS[-1]])):
            values[f"user_mae_{end}_{by}"] = part
            if by == "history":
                values[f"user_spread_{end}_{by}"] = (part - part.median()).abs()
    return quartiles, values


def _candidates(test: pd.DataFrame, scores: np.ndarray) -> dict[str, pd.Series]:
    """Each user's AUC; and P@10 for those with ten clicks or more, where it can reach 1."""
    test = test.assign(score=scores).sample(frac=1, random_state=0)  # ties favour neither label
    by_user = test.groupby("user")["score"]
    test = test.assign(
        rank=by_user.rank(), top=by_user.rank(method="first", ascending=False) <= TOP
    )
    clicked = test[test["rating"] > 0].groupby("user")
    clicks = clicked.size()
    auc = (clicked["rank"].sum() - clicks * (clicks + 1) / 2) / (clicks * (by_user.size() - clicks))
    return {"auc": auc, "precision@10": clicked["top"].sum()[clicks >= TOP] / TOP}


def per_user(test: pd.DataFrame, ranked: pd.DataFrame, k: int = TOP) -> dict[str, pd.Series]:
    """Precision, recall and NDCG of each test user's first `k` items."""
    wanted = test.groupby("user").size()
    hits = ranked[ranked["rank"] <= k].merge(test[["user", "item"]])
    gains = (1 / np.log2(hits["rank"] + 1)).groupby(hits["user"])
    found, gain = (x.reindex(wanted.index, fill_value=0) for x in (gains.size(), gains.sum()))
    best = np.cumsum(1 / np.log2(np.arange(2, k + 2)))[np.minimum(wanted, k) - 1]
    return {f"precision@{k}": found / k, f"recall@{k}": found / wanted, f"ndcg@{k}": gain / best}


def per_visit(test: pd.DataFrame, ranked: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the hit rate, reciprocal rank and NDCG of each visit's one test row, at 10 and 20.

    The column `user` of both tables names the visit. A visit without a list scores 0.
    """
    found = test[["user", "item"]].merge(ranked[["user", "item", "rank"]], how="left")
    ranks, values = found.set_index("user")["rank"].astype(float), {}
    for k in (10, 20):
        rank = ranks.where(ranks <= k, np.inf)
        values[f"hr@{k}"] = (rank <= k).astype(float)
        values[f"mrr@{k}"] = 1 / rank
        values[f"ndcg@{k}"] = 1 / np.log2(rank + 1)
    return values
