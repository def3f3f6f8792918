"""The Python front door: everything on raw ids and DataFrames."""

import copy
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from danser_tf import config
from danser_tf.data import arrivals, requests
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.errors import DanserError
from danser_tf.explaining.values import Explanation, neighbors, strongest
from danser_tf.layers.towers import INTERACTIONS
from danser_tf.model import Danser
from danser_tf.reading import tables
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Source, as_ids, as_times
from danser_tf.runs import exports, packing, store
from danser_tf.serving import attention, evaluation, forks, queries, scorer
from danser_tf.serving.profiles import Visitor
from danser_tf.training import plan, run, summary

Path = str | PathLike[str]
Ids = Iterable[Any]
LIST_USERS = 1024  # users in one of `recommend_batches`' frames
REASON_PAIRS = 512  # explained in one call
SLOW_PAIRS = 50_000_000  # half a minute on two cores


class Recommender:
    """A trained DANSER with the ratings and links it knows. Get one from `fit` or `load`.

    Tables may be paths, pandas, polars or Arrow tables, or sparse matrices, and links a networkx
    graph too. Ids are compared as text, so 7 is "7". Results have a `fallback` column that is true
    where the user or the item was unknown.
    """

    def __init__(self, trained: store.Trained) -> None:
        self._held: store.Trained | dict[str, bytes] = trained
        self._first_use = threading.RLock()  # requests that arrive together prepare the model once

    def __repr__(self) -> str:
        corpus, preset = self._corpus, self._trained.record["preset"]
        return (
            f"<Recommender task={self.settings.task} preset={preset}: {len(corpus.user_ids):,} "
            f"users, {len(corpus.item_ids):,} items, {len(corpus.rows):,} rows, "
            f"{len(corpus.links):,} links>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """The run's files, opened at first use: an error while unpickling would hang a pool."""
        forks.check()
        return vars(self) | {"_held": packing.pack(self._trained), "_first_use": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _first_use=threading.RLock())

    @classmethod
    def fit(
        cls,
        ratings: Source | None = None,
        social: Source | None = None,
        *,
        dataset: str | None = None,
        data_dir: Path | None = None,
        test_ratings: Source | None = None,
        validation_ratings: Source | None = None,
        split: str | None = None,
        test_share: float | None = None,
        task: str | None = None,
        preset: str = config.DEFAULT_PRESET,
        out: Path | None = None,
        resume: bool = False,
        overwrite: bool = False,
        strategy: str = "default",
        progress: bool = False,
        read: ReadOptions = DETECT,
        **settings: Any,
    ) -> "Recommender":
        """Train on `ratings` and `social`, or on a named `dataset`.

        Args:
            test_ratings: rows to test on, in place of a split.
            validation_ratings: rows that choose the epoch, in place of a share of the ratings.
            split: "random", "time", "user" (a share of each user's rows), "last" (each user's
                latest row), or "none" to hold out validation rows only. The test rows stay out of
                the model. If no test is asked for, a random fifth is scored and then joins it.
            test_share: the share to test on; by default 0.2, and 0.1 by time.
            task: "rating", "click" or "like"; by default, whichever the data looks like.
            out: a run folder for checkpoints, TensorBoard logs, figures and the model.
            resume, overwrite: what to do with a run that is already in `out`.
            strategy: "default", "mirrored" or "multi_worker".
            progress: report to standard error.
            settings: any field of `Settings`, overriding the `preset`.
        """
        forks.check()
        source = plan.Sources(
            ratings, social, dataset, data_dir, test_ratings, read, validation_ratings, test_share
        )
        job = plan.plan(source, split, task, preset, settings, progress)
        return cls(run.train(job, out, resume, overwrite, strategy, progress))

    @classmethod
    def load(cls, path: Path) -> "Recommender":
        """Open a run folder."""
        forks.check()
        return cls(store.load(path))

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write a self-contained run folder."""
        forks.check()
        store.save(self._trained, path, overwrite)

    def export(self, path: Path, *, versioned: bool = False, overwrite: bool = False) -> str:
        """Write a SavedModel to `path`, or to its next numbered folder; return where."""
        return str(exports.export(self._scorer, self._corpus, path, versioned, overwrite))

    @property
    def model(self) -> Danser:
        """The Keras model. If you change its weights, all answers follow."""
        self._trained.model._lent = True
        return self._trained.model

    @property
    def settings(self) -> config.Settings:
        return self._trained.model.settings

    @property
    def metrics(self) -> dict[str, Any]:
        """What training measured: the content of `metrics.json`."""
        return copy.deepcopy(self._trained.metrics)

    def predict(self, pairs: Source, *, read: ReadOptions = DETECT) -> pd.DataFrame:
        """user, item, prediction, [median, std,] fallback for each pair, under the pairs' index."""
        rows = tables.read_pairs(pairs, read)
        users, items = self._corpus.users(rows["user"]), self._corpus.items(rows["item"])
        columns = self._scorer.predict(users, items)
        return _with(rows, columns, (users == UNKNOWN) | (items == UNKNOWN))

    def evaluate(self, ratings: Source, *, read: ReadOptions = DETECT) -> dict[str, float]:
        """The figures on these rows, as training takes them on its test rows.

        Pairs that the model knows already are left out, with a warning.
        """
        rows = arrivals.held_out(self._corpus, ratings, read, self.settings.task)
        known = self._corpus.as_of(rows)
        ask = self._scorer if known is self._corpus else self._trained.scorer_of(known)
        return evaluation.evaluate(ask, known, rows)

    def recommend(
        self,
        users: Ids | None = None,
        k: int = 10,
        *,
        candidates: Ids | None = None,
        exclude: Ids = (),
        include_seen: bool = False,
        shortlist: int | None = None,
        reasons: bool = False,
    ) -> pd.DataFrame:
        """user, item, rank, score, fallback: the top `k` of the candidates for each user.

        By default these are all users and the whole catalogue, less what the user has rated.
        Lists are exact, unless a cheap score is to pick a `shortlist` of so many items first.
        `reasons` adds the `friend` and the `related_item` that raise each score most.
        """
        options: dict[str, Any] = {
            "candidates": candidates,
            "exclude": exclude,
            "include_seen": include_seen,
            "shortlist": shortlist,
            "reasons": reasons,
        }
        return pd.concat(self.recommend_batches(users, k, **options), ignore_index=True)

    def recommend_batches(
        self,
        users: Ids | None = None,
        k: int = 10,
        *,
        candidates: Ids | None = None,
        exclude: Ids = (),
        include_seen: bool = False,
        shortlist: int | None = None,
        reasons: bool = False,
    ) -> Iterator[pd.DataFrame]:
        """`recommend`, a few users at a time, in bounded memory."""
        known = self._corpus.user_ids
        everyone = known.to_numpy() if users is None else requests.ids(users, "users", known)
        if self._trained.lacking and not include_seen:
            warnings.warn(summary.of_lacking(self._trained.lacking), stacklevel=2)
        wish = self._wish(k, shortlist, candidates, exclude, include_seen)
        if shortlist is None and (pairs := len(everyone) * len(wish.allowed)) > SLOW_PAIRS:
            warnings.warn(
                f"Exact lists score {pairs:,} pairs, which takes a while. --shortlist=500 "
                "(shortlist=500) gives nearly the same lists many times as fast.",
                stacklevel=2,
            )
        step = max(1, min(LIST_USERS, queries.GRID_PAIRS // k))

        def batch(ids: np.ndarray) -> pd.DataFrame:
            indices = self._corpus.users(ids)
            best = self._scorer.lists(indices, wish, len(everyone))
            owner, listed = self._listed(*best, indices == UNKNOWN)
            listed.insert(0, "user", ids[owner])
            return (
                listed.assign(**self._reasons(indices[owner], best[0][best[0] > 0]))
                if reasons
                else listed
            )

        return (batch(everyone[at : at + step]) for at in range(0, max(len(everyone), 1), step))

    def similar(self, items: Ids, k: int = 10) -> pd.DataFrame:
        """item, similar, rank, score: the `k` items that each of `items` speaks for most.

        The score is how far the prediction rises for a stranger who takes the item and, on a rating
        scale, gives it the top rating. An unknown item gets a warning and no rows.
        """
        ids = requests.ids(items, "items", self._corpus.item_ids)
        wish = self._wish(k, None, None, (), False)
        indices = self._corpus.items(ids)
        if unknown := int((indices == UNKNOWN).sum()):
            warnings.warn(f"{unknown:,} unknown item(s) were left out.", stacklevel=2)
        others, scores = self._scorer.call(queries.similar, indices, wish.k, calls=len(ids))
        owner, listed = self._listed(others, scores, indices == UNKNOWN)
        listed = listed.rename(columns={"item": "similar"}).drop(columns="fallback")
        listed.insert(0, "item", ids[owner])
        return listed

    def explain(self, user: Any, item: Any) -> Explanation:
        """The policy's and the four GATs' weights for one pair."""
        (user,), (item,) = as_ids([user]), as_ids([item])
        users, items = self._corpus.users(np.array([user])), self._corpus.items(np.array([item]))
        columns = self._scorer.call(attention.explain, users, items, whole=False)
        timed = bool(self.settings.recency)
        return Explanation(
            user,
            item,
            self.settings.task,
            float(columns["prediction"][0]),
            bool(UNKNOWN in (users[0], items[0])),
            dict(zip(INTERACTIONS, columns["policy"][0].tolist(), strict=True)),
            neighbors(columns, "friend", user, self._corpus.user_ids, timed),
            neighbors(columns, "related", item, self._corpus.item_ids, timed),
        )

    def update(
        self,
        ratings: Source | None = None,
        social: Source | None = None,
        *,
        read: ReadOptions = DETECT,
        progress: bool = False,
    ) -> "Recommender":
        """A new recommender that knows these rows and links too. No weight changes.

        With `progress`, what was read and merged is reported to standard error.
        """
        model = self._trained.model
        corpus, notes = arrivals.updated(
            self._corpus, ratings, social, read, model.settings, model.scale
        )
        if progress:
            print(*notes, sep="\n", file=sys.stderr)
        return Recommender(self._trained.updated(corpus))

    def predict_visitor(
        self,
        items: Ids,
        *,
        ratings: Mapping[Any, float] | None = None,
        friends: Ids = (),
        times: Mapping[Any, Any] | None = None,
    ) -> pd.DataFrame:
        """item, prediction, [median, std,] fallback for someone the model has not been given.

        `ratings` maps items to the visitor's ratings, oldest first; a click is a 1. `times` maps
        them to dates or Unix times; a row without one happened just now.
        """
        visitor, stranger = self._visitor(ratings, friends, times)
        rows = pd.DataFrame(
            {"item": requests.ids(items, "items", self._corpus.item_ids)}, dtype=object
        )
        indices = self._corpus.items(rows["item"])
        columns = self._scorer.call(queries.predict_visitor, visitor, indices)
        return _with(rows, columns, stranger | (indices == UNKNOWN))

    def recommend_visitor(
        self,
        k: int = 10,
        *,
        ratings: Mapping[Any, float] | None = None,
        friends: Ids = (),
        times: Mapping[Any, Any] | None = None,
        candidates: Ids | None = None,
        exclude: Ids = (),
        include_seen: bool = False,
        shortlist: int | None = None,
    ) -> pd.DataFrame:
        """item, rank, score, fallback: `recommend` for a visitor, as in `predict_visitor`."""
        visitor, stranger = self._visitor(ratings, friends, times)
        best = self._scorer.lists(
            visitor, self._wish(k, shortlist, candidates, exclude, include_seen)
        )
        return self._listed(best[0], best[1], np.array([stranger]))[1]

    def restore_ids(self, result: pd.DataFrame) -> pd.DataFrame:
        """A result with integer or float ids in place of text, where the ratings had such ids."""
        return self._corpus.typed(result)

    @property
    def _trained(self) -> store.Trained:
        if isinstance(self._held, dict):
            forks.check()
            with self._first_use:
                if isinstance(self._held, dict):
                    self._held = packing.unpack(self._held)
        return self._held

    @property
    def _corpus(self) -> Corpus:
        return self._trained.corpus

    @property
    def _scorer(self) -> scorer.Scorer:
        forks.check()
        with self._first_use:
            self._trained.scorer.follow_weights()
            return self._trained.scorer

    def _wish(
        self,
        k: int,
        shortlist: int | None,
        candidates: Ids | None,
        exclude: Ids,
        include_seen: bool,
    ) -> queries.Wish:
        for name, value in {"k": k, "shortlist": 1 if shortlist is None else shortlist}.items():
            if not isinstance(value, int | np.integer) or value < 1:
                raise DanserError(f"--{name} must be a whole number, at least 1; got {value!r}.")
        items = requests.allowed_items(self._corpus, candidates, exclude)
        return self._scorer.wish(k, shortlist, items, bool(include_seen))

    def _reasons(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        friends, related = [], []
        for at in range(0, max(len(users), 1), REASON_PAIRS):
            pairs = users[at : at + REASON_PAIRS], items[at : at + REASON_PAIRS]
            columns = self._scorer.call(attention.explain, *pairs, whole=False)
            friends.append(strongest(columns, "friend", self._corpus.user_ids))
            related.append(strongest(columns, "related", self._corpus.item_ids))
        return {"friend": np.concatenate(friends), "related_item": np.concatenate(related)}

    def _listed(
        self, items: np.ndarray, scores: np.ndarray, fallback: np.ndarray
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """Lists as rows, and the list that each row belongs to."""
        owner, place = np.nonzero(items)
        return owner, pd.DataFrame(
            {
                "item": self._corpus.item_ids[items[owner, place] - 1],
                "rank": place + 1,
                "score": scores[owner, place],
                "fallback": fallback[owner],
            }
        )

    def _visitor(
        self, ratings: Mapping[Any, float] | None, friends: Ids, times: Mapping[Any, Any] | None
    ) -> tuple[Visitor, bool]:
        """The visitor in indices, and whether nothing of it is known."""
        try:
            ratings = {} if ratings is None else dict(ratings.items())  # a Series has items too
            values = np.array(list(ratings.values()), float)
        except (AttributeError, TypeError, ValueError):
            raise DanserError("A visitor's ratings must map each item to a number.") from None
        self._check_scale(values)
        items, users = (
            self._corpus.items(as_ids(list(ratings))),
            self._corpus.users(requests.ids(friends, "friends", self._corpus.user_ids)),
        )
        if len(users):
            self._check_social()
        times = {} if times is None else dict(times.items())
        when = dict(zip(as_ids(list(times)), as_times(list(times.values())), strict=True))
        moments = np.array([when.get(item, np.inf) for item in as_ids(list(ratings))], float)
        return Visitor(items, values.astype(np.float32), moments, users), not (
            items.any() or users.any()
        )

    def _check_scale(self, ratings: np.ndarray) -> None:
        low, *_, high = self._trained.model.scale.levels
        for value in ratings[~((ratings >= low) & (ratings <= high))]:
            raise DanserError(
                f"The rating {value:g} is off the model's scale, {low:g} to {high:g}."
            )

    def _check_social(self) -> None:
        if self.settings.user_graph == "none":
            raise DanserError("This model was trained without links; train again to use friends.")


def _with(rows: pd.DataFrame, columns: dict[str, np.ndarray], fallback: np.ndarray) -> pd.DataFrame:
    ordered = {name: columns[name] for name in ("prediction", "median", "std") if name in columns}
    return rows.assign(**ordered, fallback=fallback)
