"""EASE (Steck, WWW 2019): ridge regression of each item's clicks on every other item's."""

from typing import ClassVar

import numpy as np
import scipy.linalg

from experiments.competitors.base import Competitor

BLOCK = 512


class Ease(Competitor):
    """Scores are `X - X P / diag(P)`, with `P = (X'X + penalty I)^-1`.

    With `K = X X' + penalty I`, `X P` is `K^-1 X` and `P_ii` is `(1 - x_i' K^-1 x_i) / penalty`.
    So only a users-by-users matrix is inverted, however many items there are.
    """

    tasks = ("click",)
    ladders: ClassVar = {"penalty": (1, 3, 10, 30, 100, 300, 1000, 3000, 10000)}

    def fit(self) -> None:
        kernel = (self.data.seen @ self.data.seen.T).toarray(order="F")
        kernel[np.diag_indices_from(kernel)] += self.settings["penalty"]
        factor, _ = scipy.linalg.lapack.spotrf(kernel, overwrite_a=True)
        upper, _ = scipy.linalg.lapack.spotri(factor, overwrite_c=True)
        self.inverse = np.ascontiguousarray(upper + np.triu(upper, 1).T)
        self.clickers = self.data.seen.T.tocsr()
        parts = (self.clickers[at : at + BLOCK] for at in range(0, self.data.n_items, BLOCK))
        explained = [part.multiply(part @ self.inverse).sum(axis=1) for part in parts]
        self.diagonal = (1 - np.concatenate(explained)) / self.settings["penalty"]

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        return self._rows(users)[:, :-1]

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        users, items = np.broadcast_arrays(users, items)
        scores = np.empty(users.shape, np.float32)
        for block in np.unique(users // BLOCK):
            here = users // BLOCK == block
            some, place = np.unique(users[here], return_inverse=True)
            scores[here] = self._rows(some)[place, items[here]]
        return scores

    def _rows(self, users: np.ndarray) -> np.ndarray:
        solved = (self.clickers @ np.ascontiguousarray(self.inverse[users].T)).T
        return self.data.seen[users].toarray() - solved / self.diagonal
