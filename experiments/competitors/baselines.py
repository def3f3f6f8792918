"""Models that know nothing of taste: the floor that every other one has to clear."""

from typing import ClassVar

import numpy as np

from experiments.competitors.base import Competitor


class GlobalMean(Competitor):
    tasks = ("rating",)

    def fit(self) -> None:
        self.mean = self.data.ratings.mean()

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return np.full(np.broadcast(users, items).shape, self.mean)


class Offsets(Competitor):
    """The mean, a user's offset and an item's, by alternating ridge regression."""

    tasks = ("rating",)
    ladders: ClassVar = dict.fromkeys(
        ("user_penalty", "item_penalty"), (1, 1.5, 2, 3, 4, 6, 8, 12, 16)
    )

    def fit(self) -> None:
        data = self.data
        self.mean = data.ratings.mean()
        centred = data.ratings - self.mean
        user_weight = data.seen.sum(axis=1) + self.settings["user_penalty"]
        item_weight = data.seen.sum(axis=0) + self.settings["item_penalty"]
        self.user = np.zeros(data.n_users)
        for _ in range(15):
            left = centred - self.user[data.users]
            self.item = np.bincount(data.items, left, data.n_items) / item_weight
            left = centred - self.item[data.items]
            self.user = np.bincount(data.users, left, data.n_users) / user_weight

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return self.mean + self.user[users] + self.item[items]


class Popularity(Competitor):
    """The share of users who clicked the item."""

    tasks = ("click",)

    def fit(self) -> None:
        self.share = self.data.seen.sum(axis=0) / self.data.n_users

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return self.share[items] + np.zeros(users.shape, np.float32)


class RecentPopularity(Popularity):
    """Popularity in which a click's weight halves as a further share of the rows follows it."""

    timed = True
    ladders: ClassVar = {"half_life": (0.0025, 0.01, 0.04, 0.16, 0.64)}

    def fit(self) -> None:
        ages = 1 - self.data.times.rank(pct=True).to_numpy()
        weights = 0.5 ** (ages / self.settings["half_life"])
        self.share = np.bincount(self.data.items, weights, self.data.n_items) / self.data.n_users


def fitted_offsets(model: Competitor) -> Offsets:
    """The offsets that another model builds on, with the penalties in its settings."""
    offsets = Offsets(model.data, model.seed, **model.settings)
    offsets.fit()
    return offsets
