"""What anyone would try first. A model's figures mean little without these beside them."""

import numpy as np

from danser_tf.config import Settings, lowest_positive
from danser_tf.data.corpus import Corpus
from danser_tf.graph import evidence
from danser_tf.graph.adjacency import KEY_BASE

HALF_LIFE = 0.04  # of recent popularity, as a share of the rows


class Offsets:
    """The mean rating, plus a shrunk offset for the user and one for the item."""

    def __init__(self, corpus: Corpus) -> None:
        users, items, ratings = (
            corpus.rows[name].to_numpy() for name in ("user", "item", "rating")
        )
        self._mean, self._range = ratings.mean(), (ratings.min(), ratings.max())
        self._users, self._items = evidence.offsets(
            users,
            items,
            ratings - self._mean,
            np.bincount(users, minlength=len(corpus.user_ids) + 1),
            np.bincount(items, minlength=len(corpus.item_ids) + 1),
        )

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "prediction": np.clip(
                self._mean + self._users[users] + self._items[items], *self._range
            )
        }


class Popularity:
    """An item's clicks or likes. If `recent`, each counts for less as later rows follow it."""

    def __init__(self, corpus: Corpus, settings: Settings, recent: bool) -> None:
        rows = corpus.rows
        weights = (rows["rating"] >= lowest_positive(settings)).to_numpy(float)
        if recent:
            weights = weights * 0.5 ** (
                (1 - rows["timestamp"].rank(pct=True).to_numpy()) / HALF_LIFE
            )
        self._scores = np.bincount(rows["item"], weights, len(corpus.item_ids) + 1)
        self._seen = seen_keys(corpus, settings)

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        return {"prediction": self._scores[items]}

    def top(self, users: np.ndarray, k: int) -> np.ndarray:
        order = np.append(1 + np.argsort(-self._scores[1:], kind="stable"), 0)
        owners = users.astype(np.int64) * KEY_BASE
        sizes = (
            k + np.searchsorted(self._seen, owners + KEY_BASE) - np.searchsorted(self._seen, owners)
        )
        ranks = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        items = order[np.minimum(ranks, len(order) - 1)]
        fresh = ~np.isin(np.repeat(owners, sizes) + items, self._seen)
        firsts = (fresh.cumsum() - fresh)[sizes.cumsum() - sizes]
        return items[fresh][firsts[:, None] + np.arange(k)]


def of(corpus: Corpus, settings: Settings) -> dict[str, Offsets | Popularity]:
    if settings.task == "rating":
        return {"offsets": Offsets(corpus)}
    kinds = {"popularity": False} | ({"recent popularity": True} if corpus.timed else {})
    return {name: Popularity(corpus, settings, recent) for name, recent in kinds.items()}


def seen_keys(corpus: Corpus, settings: Settings) -> np.ndarray:
    """The pairs that lists leave out, as sorted keys."""
    rows = corpus.rows[corpus.rows["rating"] > 0] if settings.impressions else corpus.rows
    return np.sort(rows["user"].to_numpy(np.int64) * KEY_BASE + rows["item"].to_numpy())
