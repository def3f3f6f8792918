"""A model's figures on held-out rows."""

import numpy as np
import pandas as pd

from danser_tf import metrics
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.graph.adjacency import KEY_BASE
from danser_tf.serving.scorer import Scorer

TEST_PAIRS = 200_000_000
VALIDATION_PAIRS = 5_000_000
NEGATIVE_DRAWS = 8


def evaluate(
    scorer: Scorer, corpus: Corpus, rows: pd.DataFrame, ranking_pairs: int = TEST_PAIRS
) -> dict[str, float]:
    """The errors of ratings, or the AUC and the full-catalogue ranking figures of clicks.

    Where ranking for every user would score more than `ranking_pairs` pairs, a fixed sample of
    them stands in; `ranked_users` says how many there were. With 0, nothing is ranked.
    """
    users, items = corpus.users(rows["user"]), corpus.items(rows["item"])
    if scorer.model.settings.task == "rating":
        columns = scorer.predict(users, items)
        figures = metrics.rating_errors(rows, columns["prediction"])
        if "median" in columns:
            figures["mae_of_median"] = metrics.rating_errors(rows, columns["median"])["mae"]
        return figures
    labels = rows["rating"].to_numpy()
    figures = _auc(scorer, users, items, labels)
    if ranking_pairs and labels.any():
        figures |= _ranking(scorer, corpus, rows[labels > 0], ranking_pairs)
    return figures


def criterion(task: str, figures: dict[str, float]) -> float:
    """The figure that chooses the epoch; lower is better."""
    return figures["rmse"] if task == "rating" else -figures.get("auc", 0.5)


def _auc(scorer: Scorer, users: np.ndarray, items: np.ndarray, labels: np.ndarray) -> dict:
    """With no 0 labels, each click on a known item is set against one item its user never clicked.

    Clicks on unknown items are left out then: no drawn item is unknown, which would give them away.
    """
    if labels.all():
        users, items = users[items != UNKNOWN], items[items != UNKNOWN]
        rng, owners = np.random.default_rng(0), users.astype(np.int64) * KEY_BASE
        draws = rng.integers(1, len(scorer.graph.item.recent), (len(users), NEGATIVE_DRAWS))
        clicked = np.concatenate([scorer.graph.user.rated.keys, owners + items])
        free = ~np.isin(owners[:, None] + draws, clicked)
        drawn = draws[np.arange(len(users)), free.argmax(axis=1)][free.any(axis=1)]
        labels = np.repeat([1, 0], [len(users), len(drawn)])
        users = np.concatenate([users, users[free.any(axis=1)]])
        items = np.concatenate([items, drawn.astype(np.int32)])
    if labels.all() or not labels.any():
        return {}
    return {"auc": metrics.auc(labels, scorer.predict(users, items)["prediction"])}


def _ranking(scorer: Scorer, corpus: Corpus, clicks: pd.DataFrame, pairs: int) -> dict:
    ids = clicks["user"].unique()
    if len(ids) > (most := max(pairs // len(corpus.item_ids), 1)):
        ids = np.random.default_rng(0).choice(ids, most, replace=False)
    best, _ = scorer.top(corpus.users(ids), metrics.TOP)
    user, place = np.nonzero(best)
    ranked = {"user": ids[user], "item": corpus.item_ids[best[user, place] - 1], "rank": place + 1}
    figures = metrics.ranking_scores(clicks[clicks["user"].isin(ids)], pd.DataFrame(ranked))
    return figures | {"ranked_users": len(ids)}
