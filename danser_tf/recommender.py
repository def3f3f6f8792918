"""The Python front door: everything on raw ids and DataFrames."""

import copy
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from danser_tf import config
from danser_tf.answers import Answers
from danser_tf.data import arrivals, numbering, posted, requests
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.evaluation import breakdown, measuring, report, sample
from danser_tf.evaluation import visits as visit_figures
from danser_tf.explaining import weights as attention_weights
from danser_tf.explaining.values import Explanation, of_pair
from danser_tf.export import exports
from danser_tf.features import vectors
from danser_tf.model import Danser
from danser_tf.parts import Parts
from danser_tf.progress import Progress
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Source, read_pairs
from danser_tf.reading.visits import read_visits
from danser_tf.runs import biography, packing, provenance, store
from danser_tf.runs.weights import without_nodes
from danser_tf.serving import forks
from danser_tf.serving.scorer import Scorer
from danser_tf.training import plan, run, summary
from danser_tf.training.assembly import Design
from danser_tf.training.callbacks import checked as checked_callbacks
from danser_tf.training.data import TrainingData, finished

Path = str | PathLike[str]
Ids = Iterable[Any]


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
        item_features: Source | None = None,
        user_features: Source | None = None,
        text_encoder: str | None = None,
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
        network: type[Danser] | None = None,
        parts: Parts | None = None,
        callbacks: Sequence[Any] | None = None,
        progress: bool = False,
        read: ReadOptions = DETECT,
        **settings: Any,
    ) -> "Recommender":
        """Train on `ratings` and `social`, or on a named `dataset`.

        >>> model = Recommender.fit("ratings.csv", "friends.csv", task="like")

        Args:
            item_features, user_features: tables of an id and its attributes. An id that is in one
                is known to the model, with rows or without.
            text_encoder: a folder, or the name of an ONNX model to download from Hugging Face,
                that reads their text. By default words are counted.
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
            network: a subclass of `Danser` to train in its place.
            parts: subclasses of `danser_tf.layers` by the part that each replaces:
                "social_homophily", "social_influence", "item_homophily", "item_influence",
                "towers", "fusion", "output" or "history_encoder".
            callbacks: Keras callbacks. An epoch's logs have `val_loss`, and each validation figure
                under a name such as `val_rmse` or `val_ndcg@10`.
            progress: report to standard error.
            settings: any field of `Settings`, overriding the `preset`.
        """
        forks.check()
        design = Design.of(network, parts)
        watchers, settings = checked_callbacks(callbacks), design.implied() | settings
        source = plan.Sources(
            ratings,
            social,
            dataset,
            data_dir,
            test_ratings,
            read,
            validation_ratings,
            test_share,
            item_features,
            user_features,
            text_encoder,
        )
        how = split, task, preset, run.as_first_planned(settings, out, resume), progress
        # The run lets go of the job's rows. A name here would hold them, and so would `*arguments`.
        trained = run.train(
            plan.plan(source, *how), out, resume, overwrite, strategy, progress, design, watchers
        )
        return cls(trained)

    @classmethod
    def from_network(cls, network: Danser, data: TrainingData) -> "Recommender":
        """Serve a network that you have trained on the result of `danser_tf.prepare`.

        It is validated and tested as `fit` would, and becomes the recommender's `model`.

        >>> model = Recommender.from_network(net, data)
        """
        forks.check()
        recommender = cls(finished(network, data))
        recommender._trained.lend()
        return recommender

    @classmethod
    def load(cls, path: Path) -> "Recommender":
        """Open a run folder.

        >>> model = Recommender.load("runs/mine")
        """
        forks.check()
        return cls(store.load(path))

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Write a self-contained run folder.

        >>> model.save("runs/copy")
        """
        forks.check()
        store.save(self._trained, path, overwrite)

    def export(self, path: Path, *, versioned: bool = False, overwrite: bool = False) -> str:
        """Write a SavedModel to `path`, or to its next numbered folder; return where.

        >>> model.export("models", versioned=True)
        """
        return str(exports.export(self._scorer, self._corpus, path, versioned, overwrite))

    @property
    def model(self) -> Danser:
        """The Keras model. If you change its weights, all answers follow."""
        return self._trained.lend()

    @property
    def settings(self) -> config.Settings:
        """The model's settings, with those that followed from the data filled in."""
        return self._trained.model.settings

    @property
    def metrics(self) -> dict[str, Any]:
        """What training measured: the content of `metrics.json`."""
        return copy.deepcopy(self._trained.metrics)

    def predict(self, pairs: Source, *, read: ReadOptions = DETECT) -> pd.DataFrame:
        """Return a prediction for each pair of a user and an item, under the pairs' index.

        The columns are user, item, prediction and fallback; from a distribution, also median and
        std.

        >>> model.predict(pd.DataFrame({"user": ["u0", "u1"], "item": "i5"}))
        """
        return self._answers.predictions(read_pairs(pairs, read))

    def evaluate(
        self,
        ratings: Source | None = None,
        *,
        visits: Source | None = None,
        read: ReadOptions = DETECT,
    ) -> dict[str, float]:
        """Return the figures on these rows, as training measures them on its test rows.

        Pairs that the model knows already are left out, with a warning. If it lists repeats, only
        the rows that it holds are. Lists are scored as they are served, without retired items.

        With `visits`, as `recommend` takes them, each visit's list is to find its last row from
        those before it or, if `ratings` are given too, the rows that those have for the visit.

        >>> model.evaluate("later.csv")
        """
        if visits is not None:
            return visit_figures.evaluate(self._answers, visits, ratings, self._reading(read))
        if ratings is None:
            raise DanserError("Give --ratings or --visits to measure on.")
        rows = arrivals.held_out(self._corpus, ratings, self._reading(read), self.settings)
        known = self._corpus.as_of(rows)
        ask = self._scorer if known is self._corpus else self._trained.scorer_of(known)
        return measuring.evaluate(ask, known, rows)

    def recommend(
        self,
        users: Ids | None = None,
        k: int = 10,
        *,
        candidates: Ids | PathLike[str] | None = None,
        exclude: Ids | PathLike[str] = (),
        include_seen: bool = False,
        shortlist: int | None = None,
        reasons: bool = False,
        verb: str | None = None,
        only: str | None = None,
        where: str | Iterable[str] | None = None,
        at_most: str | None = None,
        visits: Source | None = None,
        read: ReadOptions = DETECT,
    ) -> pd.DataFrame:
        """Return the top `k` items for each user, as rows of user, item, rank, score and fallback.

        By default these are all users and the whole catalogue, less what the user has rated.
        Lists are exact, unless a cheap score is to pick a `shortlist` of so many items first.
        `reasons` adds the `friend` and the `related_item` whose rows raise each score most, and a
        `reason` for the customer. A `verb` such as "bought" makes that "Because you bought ...".

        `candidates` and `exclude` are ids, or a table or a `pathlib.Path` with a column of items.
        With a column of users too, or as a mapping from users to items, they hold user by user.
        `where` takes conditions on the item features, such as "price<20,genre=Comedy|Drama", and
        `at_most` a limit for each value of one, such as "brand:2".

        A model trained with `repeats` lists what was taken before too, and marks it `taken`.
        `only` narrows lists to "new" items, or to those to take "again".

        `visits`, in place of `users`, is a table of visit, item and perhaps user, rating and
        timestamp. Each visit gets the list of its rows so far, after those of its stored user if it
        has one. The result then has a column `visit` in place of `user`.

        >>> model.recommend(["u0", "u1"], k=5, exclude=["i2"], shortlist=500)
        """
        options: dict[str, Any] = {
            "candidates": candidates,
            "exclude": exclude,
            "include_seen": include_seen,
            "shortlist": shortlist,
            "reasons": reasons,
            "verb": verb,
            "only": only,
            "where": where,
            "at_most": at_most,
            "visits": visits,
            "read": read,
        }
        first, *rest = self.recommend_batches(users, k, **options)
        return pd.concat([first, *rest], ignore_index=True) if rest else first

    def recommend_batches(
        self,
        users: Ids | None = None,
        k: int = 10,
        *,
        candidates: Ids | PathLike[str] | None = None,
        exclude: Ids | PathLike[str] = (),
        include_seen: bool = False,
        shortlist: int | None = None,
        reasons: bool = False,
        verb: str | None = None,
        only: str | None = None,
        where: str | Iterable[str] | None = None,
        at_most: str | None = None,
        shard: tuple[int, int] | None = None,
        progress: bool = False,
        visits: Source | None = None,
        read: ReadOptions = DETECT,
    ) -> Iterator[pd.DataFrame]:
        """Yield the result of `recommend` a few users at a time, in bounded memory.

        A `shard` of (i, n) lists for the ith of n parts of the users, counted from 0 or from 1.

        >>> rows = sum(len(frame) for frame in model.recommend_batches(shortlist=500))
        """
        if visits is not None and users is not None:
            raise DanserError("Give --users or --visits, not both. A visit names its own user.")
        if visits is None and read != DETECT:
            raise DanserError("The flags for reading files are for --visits, and there are none.")
        part = (0, 1) if shard is None else requests.shard(shard)
        order = self._answers.order(
            k, shortlist, candidates, exclude, include_seen, only, where, at_most, reasons, verb
        )
        benchmark = self._trained.record.get("benchmark")  # whose lists are meant to find them
        if self._trained.lacking and not (include_seen or self.settings.repeats or benchmark):
            warnings.warn(summary.of_lacking(self._trained.lacking), stacklevel=2)
        if visits is not None:
            table = read_visits(visits, self._reading(read), self.settings.task)
            return self._answers.visit_lists(table, order, part, Progress(progress))
        return self._answers.lists(users, order, part, Progress(progress))

    def similar(
        self,
        items: Ids,
        k: int = 10,
        *,
        candidates: Ids | PathLike[str] | None = None,
        exclude: Ids | PathLike[str] = (),
        where: str | Iterable[str] | None = None,
        at_most: str | None = None,
    ) -> pd.DataFrame:
        """Return the `k` items that go best with each of `items`, as item, similar, rank, score.

        The score is how far the prediction rises for a stranger who takes the item and, on a rating
        scale, gives it the top rating. An unknown item gets a warning and no rows.

        >>> model.similar(["i0"], k=5)
        """
        order = self._answers.order(k, None, candidates, exclude, where=where, at_most=at_most)
        return self._answers.similar(items, order)

    def similar_users(
        self, users: Ids | None = None, k: int = 10, *, exclude_friends: bool = False
    ) -> pd.DataFrame:
        """Return the people nearest to each user, as rows of user, similar_user, rank and score.

        `common_friends` and `common_items` count what the two share, and `friend` and `item` name
        the most telling of each. With `exclude_friends`, the lists suggest new friends.

        >>> model.similar_users(["u0"], k=5, exclude_friends=True)
        """
        return self._answers.similar_users(users, k, exclude_friends)

    def audience(self, items: Ids, k: int = 10, *, include_seen: bool = False) -> pd.DataFrame:
        """Return the `k` likeliest users of each item, as item, user, rank, score and prediction.

        For clicks and likes, the score weighs the prediction by how active the user is.

        >>> model.audience(["i0"], k=20)
        """
        return self._answers.audience(items, k, include_seen)

    def vectors(self, side: str) -> pd.DataFrame:
        """A vector for every known "item" or "user", indexed by its id. Near means alike.

        Each has length one, so cosine and Euclidean distance agree. Compare only vectors of one
        side and one recommender: an update may turn the axes.

        >>> model.vectors("item").loc["i0"]
        """
        return vectors.table(self._scorer.graph, self._corpus, self.settings, side)

    def report(self) -> str:
        """Return a self-contained HTML page with the test's figures and some users' lists.

        >>> page = model.report()
        """
        kept = self._trained.report or breakdown.of_metrics(self._trained.metrics)
        updated = self._trained.record["state"] == "updated"
        origin = biography.lines(self._trained.record, self._corpus)
        return report.render(kept, sample.of(self._answers), updated, origin)

    def explain(self, user: Any, item: Any) -> Explanation:
        """Return the policy's and the GATs' weights for one pair, and the effect of each row.

        >>> print(model.explain("u0", "i5"))
        """
        return of_pair(self._scorer, self._corpus, user, item)

    def attention(self, pairs: Source, *, read: ReadOptions = DETECT) -> pd.DataFrame:
        """Return the attention and policy weights of many pairs: user, item, part, source, weight.

        `part` is one of the four GATs, whose `source` is a friend, a related item or the node
        itself, or it is "fusion", whose sources are the four interactions. Each pair's weights in
        one part add up to one. Rows keep the index of their pair.

        >>> model.attention(pd.DataFrame({"user": ["u0", "u1"], "item": "i5"}))
        """
        return attention_weights.of_pairs(self._scorer, self._corpus, read_pairs(pairs, read))

    def update(
        self,
        ratings: Source | None = None,
        social: Source | None = None,
        *,
        item_features: Source | None = None,
        user_features: Source | None = None,
        text_encoder: str | None = None,
        remove_ratings: Source | None = None,
        remove_social: Source | None = None,
        forget_users: Ids | None = None,
        retire_items: Ids | None = None,
        relist_items: Ids | None = None,
        rebuild: bool = False,
        read: ReadOptions = DETECT,
        progress: bool = False,
    ) -> "Recommender":
        """Return a new recommender that also knows these rows and links. No weight changes.

        >>> model.update("later.csv", retire_items=["i2"]).save("runs/tomorrow")

        Args:
            ratings: further rows. If this names the events file of `danser serve`, the update takes
                in those of its events, links and deletions that the run does not hold yet.
            text_encoder: names the run's encoder again, if it is not on this machine.
            remove_ratings, remove_social: pairs and links to take out, after all is added.
            forget_users: users whose id, rows, links, attributes and embeddings are to go.
            retire_items: items that are never listed, but still count as evidence.
            relist_items: retired items that are listed again.
            rebuild: work out the related items and the singular vectors from all rows. On a large
                log they are otherwise kept until 2% of it is new, or something is removed.
            read: overrules how the run's own files were read.
            progress: report what was read, merged and removed to standard error.
        """
        model, features = self._trained.model, {"item": item_features, "user": user_features}
        removals = remove_ratings, remove_social, forget_users
        changes = ratings, social, *features.values(), *removals, retire_items, relist_items
        if all(change is None for change in changes) and not rebuild:
            raise DanserError("An update needs ratings, links or another change.")
        read, say = self._reading(read), Progress(progress)
        ratings, social, news = posted.set_apart(ratings, social, self._trained.record)
        corpus, notes = arrivals.with_features(self._corpus, features, read, text_encoder, say)
        corpus, more = arrivals.updated(corpus, ratings, social, read, model.settings, model.scale)
        corpus = numbering.with_later_ids_sorted(corpus, self._corpus)
        forgotten: set[str] = set()
        rebuild = rebuild or any(removal is not None for removal in removals)
        if news:
            rest, told = posted.with_news(corpus, news, read, model.settings, model.scale)
            corpus, model = rest.corpus, without_nodes(model, rest.users, rest.items)
            more, forgotten = more + told, rest.forgotten
        corpus = arrivals.retiring(corpus, retire_items, relist_items)
        for note in (*notes, *more):
            say.say(note)
        if any(removal is not None for removal in removals):
            rest = arrivals.removing(corpus, *removals, read)
            say.say(rest.note)
            forgotten |= rest.forgotten
            corpus, model = rest.corpus, without_nodes(model, rest.users, rest.items)
        record = self._trained.record
        tables = {"ratings": ratings, "social": social}
        tables |= {"remove_ratings": remove_ratings, "remove_social": remove_social}
        past = provenance.after_update(record, read.inputs, tables, self._corpus, corpus, forgotten)
        # Flags that overrule the run's hold for this update alone; new decisions are kept.
        memory = record.get("read", {}) | {"decided": read.decided}
        past |= news.record if news else {}
        if rebuild or forgotten or model is not self._trained.model:
            return Recommender(self._trained.updated(corpus, model, read=memory, **past))
        return Recommender(self._trained.extended(corpus, read=memory, **past))

    def predict_visitor(
        self,
        items: Ids,
        *,
        ratings: Mapping[Any, float] | Ids | None = None,
        friends: Ids = (),
        times: Mapping[Any, Any] | Iterable[Any] | None = None,
        user: Any = None,
        weights: Mapping[Any, float] | Iterable[Any] | None = None,
    ) -> pd.DataFrame:
        """Return a prediction for each of the `items`, for someone whom the model does not store.

        `ratings` maps items to the visitor's ratings, oldest first; a click is a 1. `times` maps
        them to dates or Unix times; a row without one happened just now. Clicks may also be a list
        of items, with a list of times. A stored `user`'s rows and friends are added to these.
        `weights`, given as the times are, are for a model that was trained on weighted rows.

        >>> model.predict_visitor(["i3", "i4"], ratings={"i1": 5}, friends=["u0"])
        """
        answers = self._answers
        visitor = answers.visitor(ratings, friends, times, user, weights)
        return answers.visitor_predictions(visitor, items)

    def recommend_visitor(
        self,
        k: int = 10,
        *,
        ratings: Mapping[Any, float] | Ids | None = None,
        friends: Ids = (),
        times: Mapping[Any, Any] | Iterable[Any] | None = None,
        candidates: Ids | PathLike[str] | None = None,
        exclude: Ids | PathLike[str] = (),
        include_seen: bool = False,
        shortlist: int | None = None,
        only: str | None = None,
        user: Any = None,
        where: str | Iterable[str] | None = None,
        at_most: str | None = None,
        reasons: bool = False,
        verb: str | None = None,
        weights: Mapping[Any, float] | Iterable[Any] | None = None,
    ) -> pd.DataFrame:
        """Return `recommend`'s list for a visitor, who is described as in `predict_visitor`.

        >>> model.recommend_visitor(k=5, ratings={"i1": 5, "i2": 2}, friends=["u0"])
        """
        answers = self._answers
        order = answers.order(
            k, shortlist, candidates, exclude, include_seen, only, where, at_most, reasons, verb
        )
        visitor = answers.visitor(ratings, friends, times, user, weights)
        return answers.visitor_list(visitor, order, user)

    def with_titles(self, result: pd.DataFrame) -> pd.DataFrame:
        """Return a result with a `title` for each item, from the item features.

        >>> model.with_titles(model.recommend(["u0"]))
        """
        return self._corpus.titled(result)

    def restore_ids(self, result: pd.DataFrame) -> pd.DataFrame:
        """Return a result with integer or float ids in place of text, where the log had such.

        >>> model.restore_ids(model.recommend(["u0"]))
        """
        return self._corpus.typed(result)

    def _reading(self, given: ReadOptions) -> Remembering:
        return Remembering.recall(self._trained.record.get("read"), given)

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
    def _scorer(self) -> Scorer:
        return self._answers.scorer

    @property
    def _answers(self) -> Answers:
        forks.check()
        with self._first_use:
            self._trained.scorer.follow_weights()
            return self._trained.answers
