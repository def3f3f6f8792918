"""Other people's implementations, as checks on ours: `pip install -e '.[peers]'`."""

import importlib
from types import ModuleType
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.errors import DanserError
from experiments.competitors.base import Competitor, scale_rows


class SurpriseSvdPlusPlus(Competitor):
    tasks = ("rating",)
    seeded = True
    ladders: ClassVar = {"item_rate": (0.018, 0.007), "spread": (0.01, 0.1), "rate": (0.02, 0.007)}

    def fit(self) -> None:
        surprise, data = library("surprise", "scikit-surprise"), self.data
        rows = pd.DataFrame({"user": data.users, "item": data.items, "rating": data.ratings})
        reader = surprise.Reader(rating_scale=(data.ratings.min(), data.ratings.max()))
        self.model = surprise.SVDpp(
            n_factors=10,
            reg_all=0.05,
            init_std_dev=self.settings["spread"],
            lr_all=self.settings["rate"],
            lr_bu=0.007,
            lr_bi=self.settings["item_rate"],
            cache_ratings=True,
            random_state=self.seed,
        )
        self.model.fit(surprise.Dataset.load_from_df(rows, reader).build_full_trainset())

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return np.vectorize(lambda u, i: self.model.predict(u, i).est, [float])(users, items)


class Als(Competitor):
    """implicit's alternating least squares (Hu, Koren and Volinsky, ICDM 2008), untuned."""

    tasks = ("click",)
    seeded = True

    def fit(self) -> None:
        als = library("implicit.cpu.als", "implicit")
        with library("threadpoolctl", "implicit").threadpool_limits(1, "blas"):  # it has its own
            self.model = als.AlternatingLeastSquares(64, 50.0, 10.0, random_state=self.seed)
            seen = self.data.seen
            rows = seen.data, seen.indices.astype(np.int32), seen.indptr.astype(np.int32)
            self.model.fit(sp.csr_matrix(rows, seen.shape), show_progress=False)

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        return self.model.user_factors[users] @ self.model.item_factors[:-1].T

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return (self.model.user_factors[users] * self.model.item_factors[items]).sum(axis=-1)


class MyFm(Competitor):
    """A Bayesian factorisation machine on the user, their friends and the item."""

    tasks = ("rating",)
    seeded = True

    def fit(self) -> None:
        self.myfm, data = library("myfm", "myfm"), self.data
        self.model = self.myfm.MyFMRegressor(rank=10, random_seed=self.seed)
        blocks = self._blocks(data.users, data.items)
        groups = [data.n_users, data.n_users, data.n_items]
        self.model.fit(None, data.ratings, blocks, n_iter=100, group_shapes=groups)

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return self.model.predict(None, self._blocks(users, items))

    def _blocks(self, users: np.ndarray, items: np.ndarray) -> list:
        user_features = sp.hstack([sp.eye(self.data.n_users), scale_rows(self.data.trust, -0.5)])
        return [
            self.myfm.RelationBlock(rows, sp.csr_matrix(features, dtype=float))
            for rows, features in ((users, user_features), (items, sp.eye(self.data.n_items)))
        ]


def library(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DanserError(f"This outside check needs `pip install {package}`.") from error
