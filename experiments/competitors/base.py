"""The interface of every competitor, and the numbered rows that it learns from."""

from typing import ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

LIST_USERS = 512  # whose scores are held at once


class Interactions:
    """Training rows and links by number. The last user and item stand for all unknown ones.

    The items of `attributes` are in the catalogue too. Lists may be of those alone, `only_new`.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        links: pd.DataFrame,
        task: str,
        attributes: pd.DataFrame | None = None,
        only_new: bool = False,
    ) -> None:
        self.task, self.attributes, self.only_new = task, attributes, only_new
        self.user_ids = pd.Index(pd.concat([rows["user"], links["user"], links["friend"]]).unique())
        self.item_ids = pd.Index(pd.concat([rows, attributes])["item"].unique())
        self.n_users, self.n_items = len(self.user_ids) + 1, len(self.item_ids) + 1
        self.users, self.items = self.number(rows)
        self.ratings = rows["rating"].to_numpy(np.float32)
        self.times = rows.get("timestamp")
        self.seen = self.matrix(np.ones_like(self.ratings))
        ends = tuple(self.user_ids.get_indexer(links[end]) for end in ("user", "friend"))
        self.trust = sp.csr_array((np.ones(len(links), np.float32), ends), (self.n_users,) * 2)

    def number(self, pairs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        users = self.user_ids.get_indexer(pairs["user"]) % self.n_users
        return users, self.item_ids.get_indexer(pairs["item"]) % self.n_items

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """One value a training row, laid out as [users, items]."""
        return sp.csr_array((values, (self.users, self.items)), (self.n_users, self.n_items))


class Competitor:
    """Built from rows, a seed and settings; `fit` learns and `score` predicts."""

    tasks: ClassVar[tuple[str, ...]] = ("rating", "click")
    seeded: ClassVar[bool] = False  # whether another seed gives another model
    timed: ClassVar[bool] = False  # whether it needs rows in time order
    described: ClassVar[bool] = False  # whether it needs the items' attributes
    ladders: ClassVar[dict[str, tuple[float, ...]]] = {}  # the search starts from each middle

    def __init__(self, data: Interactions, seed: int, **settings: float) -> None:
        self.data, self.seed = data, seed
        middles = {name: ladder[len(ladder) // 2] for name, ladder in self.ladders.items()}
        self.settings = middles | settings

    def fit(self) -> None:
        raise NotImplementedError

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """A rating, or a click score, for each pair. The two arrays of numbers broadcast."""
        raise NotImplementedError

    def predict(self, pairs: pd.DataFrame) -> np.ndarray:
        """`score` for raw ids, with ratings clipped to the scale."""
        scores = self.score(*self.data.number(pairs))
        if self.data.task == "click":
            return scores
        return scores.clip(self.data.ratings.min(), self.data.ratings.max())

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        """[users, items]: the scores of all training items."""
        count = self.data.n_items - 1
        blocks = np.array_split(np.arange(count), len(users) * count // 2**17 + 1)
        return np.hstack([self.score(users[:, None], block[None]) for block in blocks])

    def recommend(self, users: np.ndarray, k: int, repeats: bool = False) -> pd.DataFrame:
        """The best `k` of all items for each user, less the seen unless `repeats`."""
        data, parts = self.data, []
        for ids in np.array_split(users, len(users) // LIST_USERS + 1):
            numbers = data.user_ids.get_indexer(ids) % data.n_users
            costs = np.ascontiguousarray(-self.catalogue(numbers))
            if not repeats:
                costs[data.seen[numbers].nonzero()] = np.inf
            if data.only_new:
                costs[:, np.unique(data.items)] = np.inf
            parts.append(self.cheapest(ids, costs, k))
        return pd.concat(parts, ignore_index=True)

    def recommend_visits(self, visits: pd.DataFrame, k: int, repeats: bool = False) -> pd.DataFrame:
        """Return the best `k` items for each visit, if the model can read a visit's own rows."""
        raise NotImplementedError(f"{type(self).__name__} cannot list for visits.")

    def cheapest(self, ids: np.ndarray, costs: np.ndarray, k: int) -> pd.DataFrame:
        """Return the list of each id from its row of `costs`. An infinite cost bars an item."""
        best = np.sort(np.argpartition(costs, min(k, costs.shape[1] - 1), axis=1)[:, :k])
        costs = np.take_along_axis(costs, best, axis=1)
        best = np.take_along_axis(best, np.argsort(costs, axis=1, kind="stable"), axis=1)
        row, rank = np.nonzero(np.sort(costs) < np.inf)
        items = self.data.item_ids[best[row, rank]]
        return pd.DataFrame({"user": ids[row], "item": items, "rank": rank + 1})


def scale_rows(matrix: sp.csr_array, power: float) -> sp.csr_array:
    """Multiply each row by its sum to the given power."""
    return sp.csr_array(sp.diags_array(np.maximum(matrix.sum(axis=1), 1) ** power) @ matrix)
