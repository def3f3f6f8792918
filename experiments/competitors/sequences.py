"""Two short rules for logs in time order, which are hard to beat on a live service."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from experiments.competitors.base import Competitor, scale_rows


class Latest(Competitor):
    """What others took within ten rows of the user's latest items; after them counts double."""

    tasks, timed = ("click",), True

    def fit(self) -> None:
        data = self.data
        by_user = pd.Series(data.items).groupby(data.users)
        after = sp.csr_array((data.n_items, data.n_items))
        for gap in range(1, 11):
            earlier = by_user.shift(gap).dropna()
            pairs = earlier.to_numpy(int), data.items[earlier.index]
            after += sp.csr_array((np.full(len(earlier), gap**-0.5), pairs), after.shape)
        self.clicks = data.seen.sum(axis=0)
        damped = [sp.diags_array((self.clicks + 1) ** power) for power in (-0.5, -0.25)]
        self.neighbors = damped[0] @ (after + after.T / 2) @ damped[1]
        self.faded = data.matrix(0.5 ** (by_user.cumcount(ascending=False).to_numpy() / 3))

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        return ((self.faded[users] @ self.neighbors).toarray() + 1e-9 * self.clicks)[:, :-1]


class Habit(Competitor):
    """The user's own clicks, halving with each quarter of the log, then those of similar users."""

    tasks, timed = ("click",), True

    def fit(self) -> None:
        self.own = self.data.matrix(0.5 ** np.linspace(4, 0, len(self.data.users)))
        self.taken = self.data.seen.sign()
        self.shares = scale_rows(self.taken, -0.5)
        self.rare = scale_rows(self.taken.T.tocsr(), -1) @ sp.diags_array(
            np.maximum(self.taken.sum(axis=1), 1) ** -0.5
        )

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        alike = (self.taken[users] @ self.rare).toarray()
        alike[np.arange(len(users)), users] = 0
        alike[alike < np.sort(alike)[:, -min(100, alike.shape[1]), None]] = 0
        theirs = (sp.csr_array(alike) @ self.shares).toarray()
        theirs /= theirs.max(axis=1, keepdims=True) + 1e-12
        return (self.own[users].toarray() + theirs / 10)[:, :-1]
