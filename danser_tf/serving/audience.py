"""The users who are most likely to take an item. It costs one pair for each user."""

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.data.corpus import Corpus
from danser_tf.serving.scorer import Scorer

COMING = 0.1  # the period that a chance is for, as a share of the rows so far
HALF_LIFE = 0.16  # of a row as a sign that its user is active, in the same unit


def activity(corpus: Corpus, timed: bool) -> np.ndarray:
    """Return how many rows each user is expected to add in the coming period."""
    rows = corpus.rows if corpus.clicks is None else corpus.clicks
    weights = 0.5 ** (np.linspace(1, 0, len(rows)) / HALF_LIFE) if timed else np.ones(len(rows))
    sums = np.bincount(rows["user"], weights, len(corpus.user_ids) + 1) + weights.mean()
    return sums * COMING * len(rows) / sums.sum()


def of_item(
    scorer: Scorer, corpus: Corpus, item: int, expected: np.ndarray, k: int, include_seen: bool
) -> pd.DataFrame:
    """Return the `k` users most likely to click the item, with a rank, score and prediction.

    A prediction is the chance that the item is a user's next. The score is the chance that it is
    among their `expected` rows. On ratings and impressions it is the prediction itself.
    """
    settings, rows = scorer.model.settings, corpus.rows[corpus.rows["item"] == item]
    reachable = np.arange(len(corpus.user_ids) + 1) > 0
    if settings.repeats or settings.impressions:
        rows = rows[(rows["rating"] > 0) != settings.repeats]
    if not include_seen:
        reachable[rows["user"]] = False
    if corpus.hidden is not None:
        reachable[corpus.hidden["user"][corpus.hidden["item"] == item]] = False
    users = np.flatnonzero(reachable).astype(np.int32)
    scores = predictions = scorer.predict(users, np.full_like(users, item))["prediction"]
    if tasks.of(settings).draws_negatives:
        scores = -np.expm1(-expected[users] * predictions).astype(np.float32)
    best = np.argsort(-scores, kind="stable")[:k]
    columns = {
        "rank": np.arange(len(best)) + 1,
        "score": scores[best],
        "prediction": predictions[best],
    }
    return pd.DataFrame({"user": corpus.user_ids[users[best] - 1], **columns})
