"""Figures on held-out rows, of a model or of a baseline."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import LEAST_IMPRESSIONS, SHORTLIST, Settings
from danser_tf.data import splits
from danser_tf.data.corpus import UNKNOWN, Corpus, among_pairs
from danser_tf.evaluation import baselines, metrics
from danser_tf.evaluation.baselines import Among
from danser_tf.graph.adjacency import KEY_BASE
from danser_tf.graph.rows import relative_weights
from danser_tf.serving.rules import Personal
from danser_tf.serving.scorer import Scorer

CUTOFFS = (10, 20)
DEEP = 100  # the cutoff that chooses the epoch: more hits make a steadier figure
NOISE = 0.03  # of that figure between equally good epochs, as a share
VALIDATION_USERS = 1000
NEGATIVE_DRAWS = 8
HEAVY = 0.95  # the quantile of the weights from which every validation row is scored


class Asked(NamedTuple):
    """A model behind the baselines' `predict` and `top`. With a corpus, it lists as it serves."""

    scorer: Scorer
    served: Corpus | None = None  # whose retired items and hidden pairs no list holds

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        return self.scorer.predict(users, items)

    def top(self, users: np.ndarray, k: int, only: str = "", among: Among = None) -> np.ndarray:
        if self.served:
            among = self.served.on_offer if among is None else self.served.on_offer & among
        allowed = None if among is None else np.flatnonzero(among).astype(np.int32)
        request = self.scorer.request(k, SHORTLIST, allowed, only=only)
        if self.served and self.served.hidden is not None:
            hidden = self.served.hidden.sort_values("user").astype(np.int32)
            starts, stops = (hidden["user"].searchsorted(users, side) for side in ("left", "right"))
            own = Personal(np.int32(starts), np.int32(stops - starts), hidden["item"].to_numpy())
            request = request._replace(barred=(own,))
        return self.scorer.lists(users, request)[0]


def evaluate(scorer: Scorer, corpus: Corpus, rows: pd.DataFrame) -> dict[str, float]:
    """Return the errors of ratings, or the AUC of clicks and the figures of the served lists.

    Training's own figures heed no hidden pairs, as those may have been hidden after its cut.
    """
    return measure(Asked(scorer, corpus), scorer.model.settings, corpus, rows, served=True)


def validate(scorer: Scorer, corpus: Corpus, rows: pd.DataFrame) -> dict[str, float]:
    """Return an epoch's figures. For speed, lists are judged on a fixed sample of the users."""
    settings = scorer.model.settings
    return measure(Asked(scorer), settings, corpus, validation_sample(settings, rows), deep=True)


def validation_sample(settings: Settings, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the validation rows that are scored: for lists, those of at most 1,000 users.

    If rows have weights, a light one is scored only by chance, so that figures follow the heavy.
    """
    if settings.usual_weight and "weight" in rows and len(rows):
        weights = relative_weights(rows["weight"], settings.usual_weight).numpy()
        chances = weights / np.quantile(weights, HEAVY)
        rows = rows[np.random.default_rng(0).random(len(rows)) < chances]
    ids = rows["user"].unique()
    if tasks.of(settings).ranks and len(ids) > VALIDATION_USERS:
        sample = np.random.default_rng(0).choice(ids, VALIDATION_USERS, replace=False)
        rows = rows[rows["user"].isin(sample)]
    return rows


def counts(settings: Settings, corpus: Corpus, rows: pd.DataFrame) -> dict[str, int]:
    """Count the held-out rows, those with an unknown user or item, and those to be listed."""
    found = {
        "all": len(rows),
        "unknown_user": int((corpus.users(rows["user"]) == UNKNOWN).sum()),
        "unknown_item": int((corpus.items(rows["item"]) == UNKNOWN).sum()),
    }
    if tasks.of(settings).ranks:
        found["to_find"] = int((tasks.of(settings).is_positive(rows["rating"])).sum())
    return found


def deciding(figures: dict[str, float]) -> str | None:
    """Return the name of the validation figure that chooses the epoch, if the rows give one."""
    return next((name for name in ("rmse", f"ndcg@{DEEP}", "auc") if name in figures), None)


def criterion(figures: dict[str, float]) -> float:
    """Return the figure that chooses the epoch, with its sign such that lower is better."""
    name = deciding(figures)
    return -0.5 if name is None else figures[name] * (1 if name == "rmse" else -1)


def improves(figures: dict[str, float], now: float, best: float) -> bool:
    """Whether a later epoch replaces the best. A few users' lists must be clearly worse not to."""
    return now < best + NOISE * abs(best) * (f"ndcg@{DEEP}" in figures)


def measure(
    model: Any,
    settings: Settings,
    corpus: Corpus,
    rows: pd.DataFrame,
    deep: bool = False,
    served: bool = False,
) -> dict[str, float]:
    """Return the figures of a baseline or an `Asked` model on these held-out rows.

    Args:
        deep: add the figure that chooses the epoch.
        served: rank last the pairs that the corpus keeps out of lists, and draw none of them.
    """
    users, items = corpus.users(rows["user"]), corpus.items(rows["item"])
    if tasks.of(settings).predicts_ratings:
        columns = model.predict(users, items)
        figures = metrics.rating_errors(rows, columns["prediction"])
        if "median" in columns:
            figures["mae_of_median"] = metrics.rating_errors(rows, columns["median"])["mae"]
        for name, among in _ages(corpus, items).items():
            errors = metrics.rating_errors(rows[among[items]], columns["prediction"][among[items]])
            figures[f"rmse_{name}"] = errors["rmse"]
        return figures
    positive = tasks.of(settings).is_positive(rows["rating"].to_numpy())
    if not positive.any():
        return {}
    labelled = _has_impressions(settings, corpus, positive)
    owners, ids = pd.factorize(rows["user"][positive])
    if labelled:
        pairs, labels = (users, items), positive
    else:
        clicks = _Clicks(owners, users[positive], items[positive])
        pairs, labels = _with_negatives(settings, corpus, clicks, served)
    figures = {}
    if labels.any() and not labels.all():
        scores = model.predict(*pairs)["prediction"]
        if served and not labelled:
            scores = np.where(_never_listed(corpus, *pairs), -np.inf, scores)
        figures["auc"] = metrics.auc(labels, scores)
    deep = deep and not labelled  # with non-clicks of their own, the AUC is the rows' figure
    lists = model.top(corpus.users(ids), DEEP if deep else max(CUTOFFS))
    figures |= metrics.ranking_scores(owners, items[positive], lists, CUTOFFS)
    if deep:
        name = f"ndcg@{DEEP}"
        figures[name] = metrics.ranking_scores(owners, items[positive], lists, [DEEP])[name]
    if settings.repeats and not deep:
        figures |= _by_kind(model, corpus, rows[positive])
    for name, among in {} if deep else _ages(corpus, items[positive]).items():
        of_age = rows[positive & among[items]]
        figures[f"ndcg@{metrics.TOP}_{name}"] = _ndcg(model, corpus, of_age, among=among)
    return figures | {"ranked_users": len(ids)}


def _ages(corpus: Corpus, items: np.ndarray) -> dict[str, np.ndarray]:
    """Return masks of the new and the old items, if any of these `items` has no rows."""
    new = ~corpus.has_rows & (np.arange(len(corpus.has_rows)) != UNKNOWN)
    kinds = {"new_items": new, "old_items": corpus.has_rows} if new[items].any() else {}
    return {name: among for name, among in kinds.items() if among[items].any()}


def _ndcg(model: Any, corpus: Corpus, clicks: pd.DataFrame, **narrowing: Any) -> float:
    owners, ids = pd.factorize(clicks["user"])
    lists = model.top(corpus.users(ids), metrics.TOP, **narrowing)
    scores = metrics.ranking_scores(owners, corpus.items(clicks["item"]), lists, [metrics.TOP])
    return scores[f"ndcg@{metrics.TOP}"]


def _by_kind(model: Any, corpus: Corpus, clicks: pd.DataFrame) -> dict[str, float]:
    """Return the NDCG of new items' lists on first clicks, and of "again" lists on repeats."""
    pairs = clicks.assign(user=corpus.users(clicks["user"]), item=corpus.items(clicks["item"]))
    again, figures = splits.are_known(pairs, corpus.rows, clicks=True), {}
    for kind, chosen in (("new", ~again), ("again", again)):
        if chosen.any():
            figures[f"ndcg@{metrics.TOP}_{kind}"] = _ndcg(model, corpus, clicks[chosen], only=kind)
    return figures


def _has_impressions(settings: Settings, corpus: Corpus, clicked: np.ndarray) -> bool:
    """Whether held-out rows bring the non-clicks to set their clicks against.

    A model that drew its negatives may still be tested on a file of impressions.
    """
    if tasks.of(settings).has_ratings or clicked.all():
        return False
    few_in_training = np.mean(corpus.rows["rating"].to_numpy() == 0) < LEAST_IMPRESSIONS / 2
    return bool(settings.impressions or (few_in_training and np.mean(~clicked) > LEAST_IMPRESSIONS))


class _Clicks(NamedTuple):
    owners: np.ndarray  # a number for each user, which tells the unknown ones apart too
    users: np.ndarray
    items: np.ndarray


def _with_negatives(
    settings: Settings, corpus: Corpus, clicks: _Clicks, served: bool
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return each click on a known item, one item that its user never clicked, and labels.

    Clicks on unknown items are left out: no drawn item is unknown, which would give them away.
    """
    owners, users, items = (column[clicks.items != UNKNOWN] for column in clicks)
    pool = np.flatnonzero(corpus.on_offer) if served else 1 + np.arange(len(corpus.item_ids))
    if not len(pool):
        return (users, items), np.ones(len(users), bool)
    places = np.random.default_rng(0).integers(len(pool), size=(len(users), NEGATIVE_DRAWS))
    draws = pool[places].astype(np.int32)
    by_user, by_owner = (ids.astype(np.int64)[:, None] * KEY_BASE for ids in (users, owners))
    free = ~baselines.among_sorted(by_user + draws, baselines.seen_keys(corpus, settings, users))
    free &= ~baselines.among_sorted(by_owner + draws, np.sort(by_owner[:, 0] + items))
    if served:
        free &= ~_never_listed(corpus, users.repeat(NEGATIVE_DRAWS), draws.ravel()).reshape(
            free.shape
        )
    drawn = draws[np.arange(len(users)), free.argmax(axis=1)][free.any(axis=1)]
    pairs = np.concatenate([users, users[free.any(axis=1)]]), np.concatenate([items, drawn])
    return pairs, np.repeat([True, False], [len(users), len(drawn)])


def _never_listed(corpus: Corpus, users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Return which pairs no list holds, as the item is retired or the user has hidden it."""
    barred = ~corpus.on_offer[items]
    if corpus.hidden is not None:
        barred |= among_pairs(pd.DataFrame({"user": users, "item": items}), corpus.hidden)
    return barred
