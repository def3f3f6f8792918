"""From a request on raw ids, through the scorer, to the table that answers it."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.data import requests
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.errors import DanserError
from danser_tf.graph.sides import as_tensors
from danser_tf.reading.tables import as_ids
from danser_tf.serving import attention, queries
from danser_tf.serving.profiles import Visitor
from danser_tf.serving.returning import UserLogs
from danser_tf.serving.rules import ListRequest
from danser_tf.serving.scorer import Scorer

LIST_USERS = 1024  # users in one frame of lists
REASON_PAIRS = 512  # explained in one call
SLOW_PAIRS = 50_000_000  # half a minute on two cores


class Answers:
    def __init__(self, scorer: Scorer, corpus: Corpus) -> None:
        self.scorer, self.corpus = scorer, corpus

    def request(
        self,
        k: int,
        shortlist: int | None = None,
        candidates: Any = None,
        exclude: Any = (),
        include_seen: bool = False,
        only: str | None = None,
    ) -> ListRequest:
        for name, value in {"k": k, "shortlist": 1 if shortlist is None else shortlist}.items():
            if not isinstance(value, int | np.integer) or value < 1:
                raise DanserError(f"--{name} must be a whole number, at least 1; got {value!r}.")
        if only not in (None, "new", "again") or (only and include_seen):
            raise DanserError(f"--only must be new or again, without --include_seen; got {only!r}.")
        allowed = requests.allowed_items(self.corpus, candidates, exclude)
        return self.scorer.request(k, shortlist, allowed, bool(include_seen), only or "")

    @functools.cached_property
    def logs(self) -> UserLogs:
        return UserLogs.of(self.corpus, self.scorer.model.scale)

    def visitor(self, ratings: Any, friends: Any, times: Any, user: Any) -> Visitor:
        corpus, model = self.corpus, self.scorer.model
        items, values, moments = requests.visit(ratings, times, model.settings)
        users = corpus.users(requests.ids(friends, "friends", corpus.user_ids))
        if len(users):
            requests.check_social(model.settings)
        visitor = Visitor(corpus.items(items), values, moments, users, users[:0])
        for value in visitor.off_scale(model.scale).numpy():
            low, *_, high = model.scale.levels
            raise DanserError(
                f"The rating {value:g} is off the model's scale, {low:g} to {high:g}."
            )
        if user is None:
            return visitor
        return self.logs.followed_by(*as_tensors((corpus.users(as_ids([user])), visitor)))

    def predictions(self, pairs: pd.DataFrame) -> pd.DataFrame:
        users, items = self.corpus.users(pairs["user"]), self.corpus.items(pairs["item"])
        fallback = (users == UNKNOWN) | (items == UNKNOWN)
        return _with(pairs, self.scorer.predict(users, items), fallback)

    def visitor_predictions(self, visitor: Visitor, items: Any) -> pd.DataFrame:
        ids = requests.ids(items, "items", self.corpus.item_ids)
        indices = self.corpus.items(ids)
        columns = self.scorer.call(queries.predict_visitor, visitor, indices)
        fallback = bool(visitor.is_stranger()) | (indices == UNKNOWN)
        return _with(pd.DataFrame({"item": ids}, dtype=object), columns, fallback)

    def lists(self, users: Any, request: ListRequest, reasons: bool) -> Iterator[pd.DataFrame]:
        known = self.corpus.user_ids
        everyone = known.to_numpy() if users is None else requests.ids(users, "users", known)
        pairs = len(everyone) * len(request.allowed)
        if not request.shortlist and pairs > SLOW_PAIRS:
            warnings.warn(
                f"Exact lists score {pairs:,} pairs, which takes a while. --shortlist=500 "
                "(shortlist=500) gives nearly the same lists many times as fast.",
                stacklevel=3,
            )
        step = max(1, min(LIST_USERS, queries.GRID_PAIRS // max(request.k, 1)))

        def frame(ids: np.ndarray) -> pd.DataFrame:
            indices = self.corpus.users(ids)
            items, scores = self.scorer.lists(indices, request, len(everyone))
            owner, listed = self._listed(items, scores, indices == UNKNOWN)
            listed.insert(0, "user", ids[owner])
            listed = self._marked(listed, indices, items)
            if reasons:
                return listed.assign(**self._reasons(indices[owner], items[items > 0]))
            return listed

        return (frame(everyone[at : at + step]) for at in range(0, max(len(everyone), 1), step))

    def visitor_list(self, visitor: Visitor, request: ListRequest) -> pd.DataFrame:
        items, scores = self.scorer.lists(visitor, request)
        _, listed = self._listed(items, scores, np.array([visitor.is_stranger()]))
        return self._marked(listed, visitor, items)

    def similar(self, items: Any, k: int) -> pd.DataFrame:
        ids, k = requests.ids(items, "items", self.corpus.item_ids), self.request(k).k
        indices = self.corpus.items(ids)
        if unknown := int((indices == UNKNOWN).sum()):
            warnings.warn(f"{unknown:,} unknown item(s) were left out.", stacklevel=3)
        others, scores = self.scorer.call(queries.similar, indices, k, calls=len(ids))
        owner, listed = self._listed(others, scores, indices == UNKNOWN)
        listed = listed.rename(columns={"item": "similar"}).drop(columns="fallback")
        listed.insert(0, "item", ids[owner])
        return listed

    def _listed(
        self, items: np.ndarray, scores: np.ndarray, fallback: np.ndarray
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """The list that each row belongs to, and the lists as rows."""
        owner, place = np.nonzero(items)
        columns = {
            "item": self.corpus.item_ids[items[owner, place] - 1],
            "rank": place + 1,
            "score": scores[owner, place],
            "fallback": fallback[owner],
        }
        return owner, pd.DataFrame(columns)

    def _marked(self, listed: pd.DataFrame, whom: Any, items: np.ndarray) -> pd.DataFrame:
        """With a column `taken`, if the model lists repeats."""
        if not self.scorer.model.settings.repeats:
            return listed
        return listed.assign(taken=self.scorer.call(queries.taken, whom, items, calls=0)[items > 0])

    def _reasons(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        friends, related = [], []
        for at in range(0, max(len(users), 1), REASON_PAIRS):
            pairs = users[at : at + REASON_PAIRS], items[at : at + REASON_PAIRS]
            columns = self.scorer.call(attention.explain, *pairs, whole=False)
            friends.append(_strongest(columns, "friend", self.corpus.user_ids))
            related.append(_strongest(columns, "related", self.corpus.item_ids))
        return {"friend": np.concatenate(friends), "related_item": np.concatenate(related)}


def _strongest(columns: dict[str, np.ndarray], side: str, ids: pd.Index) -> np.ndarray:
    """For each pair, the id of the neighbour that raises its prediction most, or None."""
    effects, nodes = columns[f"{side}_effect"], columns[f"{side}_id"]
    if not effects.size:
        return np.zeros(len(effects), object)
    best = nodes[np.arange(len(nodes)), effects.argmax(axis=1)]
    names = ids.to_numpy(object)[best - 1]
    names[effects.max(axis=1) <= 0] = None
    return names


def _with(rows: pd.DataFrame, columns: dict[str, np.ndarray], fallback: np.ndarray) -> pd.DataFrame:
    ordered = {name: columns[name] for name in ("prediction", "median", "std") if name in columns}
    return rows.assign(**ordered, fallback=fallback)
