"""What anyone would try first. A model's figures mean little without these beside them."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.evaluation.neighbors import NeighborLists, NeighborRatings
from danser_tf.features import evidence
from danser_tf.features.attributes import alike
from danser_tf.features.costly import describe
from danser_tf.graph import chunking
from danser_tf.graph.adjacency import KEY_BASE

HALF_LIFE = 0.04  # of recent popularity, as a share of the rows
PERSONALISED = "item kNN"
Among = np.ndarray | None  # for each item, whether lists may hold it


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
        """Return the predicted rating of each pair of indices, in the form that a model does."""
        return {
            "prediction": np.clip(
                self._mean + self._users[users] + self._items[items], *self._range
            )
        }


class Popularity:
    """An item's clicks or likes. If `recent`, each counts for less as later rows follow it."""

    def __init__(self, corpus: Corpus, settings: Settings, recent: bool) -> None:
        rows = corpus.rows
        weights = (tasks.of(settings).is_positive(rows["rating"])).to_numpy(float)
        if recent:
            times = rows["timestamp"].to_numpy()  # which ascend
            ranks = (times.searchsorted(times) + times.searchsorted(times, "right") + 1) / 2
            weights = weights * 0.5 ** ((1 - ranks / len(times)) / HALF_LIFE)
        self._scores = np.bincount(rows["item"], weights, len(corpus.item_ids) + 1)
        self._seen_by = functools.partial(seen_keys, corpus, settings)

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        """Return each pair's item's popularity, in the form of a model's predictions."""
        return {"prediction": self._scores[items]}

    def top(self, users: np.ndarray, k: int, only: str = "", among: Among = None) -> np.ndarray:
        """Return the `k` most popular items that each user has not seen, [users, k]."""
        order = 1 + np.argsort(-self._scores[1:], kind="stable")
        order = np.append(order if among is None else order[among[order]], 0)
        owners, seen = users.astype(np.int64) * KEY_BASE, self._seen_by(users)
        sizes = k + np.searchsorted(seen, owners + KEY_BASE) - np.searchsorted(seen, owners)
        ranks = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        items = order[np.minimum(ranks, len(order) - 1)]
        keys = np.repeat(owners, sizes) + items
        fresh = ~among_sorted(keys, seen)
        firsts = (fresh.cumsum() - fresh)[sizes.cumsum() - sizes]
        return items[fresh][firsts[:, None] + np.arange(k)]


class WithRepeats(Popularity):
    """Popularity that lists taken items too. If `by_habit`, the user's most frequent come first."""

    def __init__(self, corpus: Corpus, settings: Settings, recent: bool, by_habit: bool) -> None:
        super().__init__(corpus, settings, recent)
        assert corpus.clicks is not None
        own = corpus.clicks.value_counts(["user", "item"]).reset_index(name="score")
        lead = own["score"] * (self._scores.max() + 1) if by_habit else 0
        self._own = own.assign(score=lead + self._scores[own["item"]])

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        own = pd.DataFrame({"user": users, "item": items}).merge(self._own, how="left")["score"]
        return {"prediction": np.where(own.isna(), self._scores[items], own)}

    def top(self, users: np.ndarray, k: int, only: str = "", among: Among = None) -> np.ndarray:
        owners, items = np.arange(len(users)), super().top(users, k, among=among).ravel()
        kinds = {
            "new": pd.DataFrame(
                {"owner": owners.repeat(k), "item": items, "score": self._scores[items]}
            ),
            "again": pd.DataFrame({"owner": owners, "user": users}).merge(self._own),
        }
        rows = kinds[only] if only else pd.concat(kinds.values())
        rows = rows if among is None else rows[among[rows["item"]]]
        rows = rows.sort_values("score", ascending=False, kind="stable").groupby("owner").head(k)
        lists = np.zeros((len(users), k), int)
        lists[rows["owner"], rows.groupby("owner").cumcount()] = rows["item"]
        return lists


class Content:
    """The user's rows on the items that are most like the candidate, each by its likeness.

    For ratings that is a shrunk mean of what offsets leave unexplained. Popularity settles ties.
    """

    def __init__(self, corpus: Corpus, settings: Settings) -> None:
        rows, size = corpus.rows, len(corpus.item_ids) + 1
        ends, shape = (rows["user"], rows["item"]), (len(corpus.user_ids) + 1, size)
        self._repeats = settings.repeats
        likeness = alike.of(
            corpus.described or describe(corpus), corpus.has_rows, np.arange(size) > 0
        )
        self._speaks_for = sum(likeness.links[1:], likeness.links[0]).T.tocsr()
        self._taken = sp.csr_array((np.ones(len(rows), np.float32), ends), shape)
        self._offsets = Offsets(corpus) if tasks.of(settings).predicts_ratings else None
        values = tasks.of(settings).is_positive(rows["rating"].to_numpy())
        if self._offsets:
            values = rows["rating"].to_numpy() - self._offsets.predict(*ends)["prediction"]
        self._values = sp.csr_array((values.astype(np.float32), ends), shape)
        self._popularity = Popularity(corpus, settings, corpus.timed)

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        hears = self._speaks_for.T.tocsr()

        def sums(rows: sp.csr_array) -> np.ndarray:
            blocks = chunking.blocks(np.diff(rows.indptr)[users] + alike.LINKS, chunking.BLOCK_WORK)
            return np.concatenate(
                [(rows[users[a:b]] * hears[items[a:b]]).sum(1) for a, b in blocks]
            )

        if self._offsets:
            usual = self._offsets.predict(users, items)["prediction"]
            return {"prediction": usual + sums(self._values) / (sums(self._taken) + 2)}
        ties = self._popularity.predict(users, items)["prediction"]
        return {"prediction": sums(self._values) + 1e-9 * ties}

    def top(self, users: np.ndarray, k: int, only: str = "", among: Among = None) -> np.ndarray:
        lists = self._popularity.top(users, k, among=among)
        for line, user in enumerate(users):
            found, own = self._values[[user]] @ self._speaks_for, self._taken[[user]].indices
            items = found.indices[np.argsort(-found.data, kind="stable")]
            if only or not self._repeats:
                items = items[np.isin(items, own) == (only == "again")]
            items = items if among is None else items[among[items]]
            lists[line] = np.pad(pd.unique(np.append(items[:k], lists[line])), (0, k))[:k]
        return lists


def of(corpus: Corpus, settings: Settings) -> dict[str, Any]:
    """Return the baselines that suit this task and this corpus, by the names that users see."""
    content = {"content": Content(corpus, settings)} if settings.item_groups else {}
    simple = _without_attributes(corpus, settings)
    return {**simple, PERSONALISED: _personalised(corpus, settings, simple), **content}


def _personalised(
    corpus: Corpus, settings: Settings, simple: dict[str, Any]
) -> NeighborRatings | NeighborLists:
    """Return the baseline of similar items, which builds on one of the `simple` ones."""
    task = tasks.of(settings)
    if task.predicts_ratings:
        return NeighborRatings(corpus, simple["offsets"])
    pairs, values = corpus.rows[["user", "item"]], corpus.rows["rating"].to_numpy()
    liked = pairs[task.is_positive(values)]
    popularity = simple["recent popularity" if corpus.timed else "popularity"]
    seen = liked if settings.impressions else pairs
    return NeighborLists(corpus, liked, seen, settings.repeats, popularity)


def _without_attributes(corpus: Corpus, settings: Settings) -> dict[str, Offsets | Popularity]:
    if tasks.of(settings).predicts_ratings:
        return {"offsets": Offsets(corpus)}
    kinds = {"popularity": False} | ({"recent popularity": True} if corpus.timed else {})
    if settings.repeats:
        popular = {
            name: WithRepeats(corpus, settings, recent, False) for name, recent in kinds.items()
        }
        return {**popular, "own most frequent": WithRepeats(corpus, settings, False, True)}
    return {name: Popularity(corpus, settings, recent) for name, recent in kinds.items()}


def seen_keys(corpus: Corpus, settings: Settings, users: np.ndarray) -> np.ndarray:
    """Return the pairs that these users' lists leave out, as sorted `user * KEY_BASE + item`."""
    asked = np.bincount(users, minlength=len(corpus.user_ids) + 1) > 0
    rows = corpus.rows[asked[corpus.rows["user"].to_numpy()]]
    rows = rows[rows["rating"] > 0] if settings.impressions else rows
    keys = rows["user"].to_numpy() * np.int64(KEY_BASE)
    keys += rows["item"].to_numpy()
    keys.sort()
    return keys


def among_sorted(keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return which `keys` are among the `known` ones, which ascend and may be very many.

    `keys` is flat, or has a row of keys for each user. They are looked up user by user, so that one
    search reads the memory that the last one did. On a large log that is several times as fast.
    """
    found = np.zeros(keys.shape, bool)
    if len(known):
        order = np.argsort(keys if keys.ndim == 1 else keys[:, 0])
        by_user = keys[order]
        found[order] = known.take(known.searchsorted(by_user), mode="clip") == by_user
    return found
