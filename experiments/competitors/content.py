"""Peers that read the items' attributes. They need scikit-learn, and LightFM its own package."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from experiments.competitors.base import Competitor, Interactions
from experiments.competitors.outside import library

CELL_DEGREES = 0.002 * 4.0 ** np.arange(6)
HALF_LIFE = 100  # of a row's weight, in later rows of its user


class Cosine(Competitor):
    """The cosine of an item's TF-IDF with those of the user's rows."""

    tasks, described = ("click",), True

    def fit(self) -> None:
        data, self.terms = self.data, terms(self.data)
        later = pd.Series(data.items).groupby(data.users).cumcount(ascending=False).to_numpy()
        self.rows = data.seen if data.times is None else data.matrix(0.5 ** (later / HALF_LIFE))

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        return (self.rows[users] @ self.terms @ self.terms.T).toarray()[:, :-1]


class LightFm(Competitor):
    """LightFM (Kula 2015) with WARP and 64 factors. Ids count unless only new items compete."""

    tasks, described, seeded = ("click",), True, True

    def fit(self) -> None:
        lightfm, data = library("lightfm", "lightfm-next"), self.data
        features, old = terms(data), data.seen.sum(axis=0) > 0
        if not data.only_new:
            features = sp.hstack([features, sp.diags_array(old.astype(float))])
        features = sp.csr_matrix(features, dtype=np.float32)
        features.indices, features.indptr = np.int32(features.indices), np.int32(features.indptr)
        self.model = lightfm.LightFM(
            64, loss="warp", item_alpha=1e-6, user_alpha=1e-6, random_state=self.seed
        )
        ends = data.users.astype(np.int32), (old.cumsum()[data.items] - 1).astype(np.int32)
        clicks = sp.coo_matrix((data.ratings, ends), (data.n_users, old.sum()))
        self.model.fit(clicks, item_features=features[old], epochs=20)
        self.biases, self.vectors = self.model.get_item_representations(features)

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        return (self.model.user_embeddings[users] @ self.vectors.T + self.biases)[:, :-1]


def terms(data: Interactions) -> sp.csr_array:
    """[items, terms]: the TF-IDF of the words in an item's cells, or of its squares on the map."""
    assert data.attributes is not None
    vectorizer = library("sklearn.feature_extraction.text", "scikit-learn").TfidfVectorizer
    table = data.attributes.set_index("item").reindex([*data.item_ids, ""])
    if "latitude" not in table:
        texts = table.fillna("").astype(str).agg(" ".join, axis=1)
        return sp.csr_array(
            vectorizer(stop_words="english", sublinear_tf=True).fit_transform(texts)
        )

    def squares(place: np.ndarray) -> list[str]:
        sizes = CELL_DEGREES if np.isfinite(place).all() else ()
        return [f"{size} {place[0] // size} {place[1] // size}" for size in sizes]

    places = table[["latitude", "longitude"]].to_numpy()
    return sp.csr_array(vectorizer(analyzer=squares).fit_transform(places))
