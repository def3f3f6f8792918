"""What a run keeps of its test for the report: figures with intervals, by kind of user and item.

It holds no id. An estimate is [value, margin]: half the width of a 95% interval, or None.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import baskets
from danser_tf.data.corpus import Corpus
from danser_tf.evaluation import baselines, measuring, metrics
from danser_tf.serving.scorer import Scorer

MODEL = "DANSER"
EDGES = (0, 1, 5, 20, 100)  # at which the groups by a count start
ERRORS = ("rmse", "mae")  # the figures of which less is better
Estimate = list[float | None]


class Examined(NamedTuple):
    """The figures of a model and its baselines on some rows, and what the report shows of them."""

    figures: dict[str, float]
    baselines: dict[str, dict[str, float]]
    report: dict[str, Any]


class Paired(NamedTuple):
    """One figure of two models on the same rows."""

    own: float
    theirs: float
    lead: float  # above zero if the first is better
    margin: float | None  # half the width of the lead's 95% interval, if the rows give one


class _Once:
    """A model or a baseline that works out each of its usual answers once."""

    def __init__(self, model: Any) -> None:
        self._model, self._known = model, dict[tuple, Any]()

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        if (key := ("predict", users.tobytes(), items.tobytes())) not in self._known:
            self._known[key] = self._model.predict(users, items)
        return self._known[key]

    def top(self, users: np.ndarray, k: int, **narrowing: Any) -> np.ndarray:
        if narrowing:
            return self._model.top(users, k, **narrowing)
        if (key := ("top", users.tobytes(), k)) not in self._known:
            self._known[key] = self._model.top(users, k)
        return self._known[key]


def examine(scorer: Scorer, corpus: Corpus, rows: pd.DataFrame, part: str) -> Examined:
    """Measure the model and its baselines on the held-out rows of the "test" or "validation"."""
    settings = scorer.model.settings
    rivals = {MODEL: measuring.Asked(scorer), **baselines.of(corpus, settings)}
    models = {name: _Once(model) for name, model in rivals.items()}
    figures = {n: measuring.measure(model, settings, corpus, rows) for n, model in models.items()}
    own, report = figures.pop(MODEL), {}
    if own:
        report = {"part": part, **_report(models, settings, corpus, rows)}
    if settings.impressions and "auc" in own:
        by_model = {MODEL: own, **figures}
        report["overall"]["auc"] = {name: [its["auc"], None] for name, its in by_model.items()}
    return Examined(own, figures, report)


def of_metrics(figures: dict[str, Any]) -> dict[str, Any]:
    """Return as much of a report as follows from a run's `metrics.json` alone."""
    part = "test" if "test" in figures else "validation"
    rivals = figures.get("baselines") or figures.get("validation_baselines", {})
    models = {MODEL: figures.get(part, {}), **rivals}
    overall = {
        name: {model: [own[name], None] for model, own in models.items()}
        for name in ("rmse", "mae", "ndcg@10", "recall@10")
        if name in models[MODEL]
    }
    return {"part": part, "overall": overall} if overall else {}


def group_of(counts: np.ndarray) -> np.ndarray:
    """Return the number of the group, from `EDGES`, that each of these counts falls in."""
    return np.searchsorted(EDGES, counts, "right") - 1


def group_label(group: int) -> str:
    """Return the range of counts in a group, in words."""
    if group + 1 == len(EDGES):
        return f"{EDGES[group]} or more"
    return f"{EDGES[group]} to {EDGES[group + 1] - 1}" if group else "none"


def user_sizes(corpus: Corpus, users: np.ndarray) -> dict[str, np.ndarray]:
    """Return how many "rows" each of these users has, and how many "friends" either way."""
    ends = corpus.links[["user", "friend"]].to_numpy(int)
    ends = np.concatenate([ends, ends[:, ::-1]])
    either_way = pd.DataFrame(ends[np.isin(ends[:, 0], users)]).drop_duplicates()[0]
    return {"rows": _count(corpus.rows["user"], users), "friends": _count(either_way, users)}


def item_sizes(corpus: Corpus, items: np.ndarray) -> np.ndarray:
    """Return how many rows each of these items has."""
    return _count(corpus.rows["item"], items)


def paired(name: str, own: np.ndarray, theirs: np.ndarray, users: np.ndarray) -> Paired:
    """Compare two models' values of a figure, with a margin from their differences.

    `users` has the user of each value. The values of "rmse" are squared errors.
    """
    first, second, margin = float(own.mean()), float(theirs.mean()), _margin(own - theirs, users)
    if name == "rmse":
        first, second = first**0.5, second**0.5
        margin = margin and margin / (first + second)
    return Paired(first, second, second - first if name in ERRORS else first - second, margin)


def _count(column: pd.Series, nodes: np.ndarray) -> np.ndarray:
    return np.bincount(column.to_numpy(int), minlength=nodes.max() + 1)[nodes]


def _report(models: dict, settings: Settings, corpus: Corpus, rows: pd.DataFrame) -> dict[str, Any]:
    task = tasks.of(settings)
    rated, rows = task.predicts_ratings, rows[task.is_positive(rows["rating"])]
    owners, ids = pd.factorize(rows["user"])
    users, items = corpus.users(ids), corpus.items(rows["item"])
    by_row, by_unit = (_errors if rated else _hits)(models, rows, users, owners, items)
    units = owners if rated else np.arange(len(ids))  # each figure's values are by row, or by user
    main, of_rows = task.main_figure, "rmse" if rated else "recall@10"
    overall = {name: _estimates(name, values, units) for name, values in by_unit.items()}

    def sliced(name: str, values: dict, clusters: np.ndarray, counts: np.ndarray) -> dict:
        groups, lines = group_of(counts), []
        for group in np.unique(groups):
            own = {model: value[groups == group] for model, value in values.items()}
            figures = _estimates(name, own, clusters[groups == group])
            lines.append(
                {"label": group_label(group), "count": len(own[MODEL]), "figures": figures}
            )
        return {"measure": name, "lines": lines}

    slices = {
        kind: sliced(main, by_unit[main], units, counts[units])
        for kind, counts in user_sizes(corpus, users).items()
    }
    slices["popularity"] = sliced(of_rows, by_row, owners, item_sizes(corpus, items))
    lead = _lead(main, overall[main], by_unit[main], units)
    cut_off = 0.0
    if corpus.timed and "timestamp" in rows:
        cut_off = baskets.share_cut_off(rows.assign(user=users[owners]), corpus.rows)
    return {
        "cut_baskets": cut_off,
        "rows": len(rows),
        "users": len(ids),
        "overall": overall,
        "lead": lead,
        "slices": slices,
    }


def _errors(
    models: dict, rows: pd.DataFrame, users: np.ndarray, owners: np.ndarray, items: np.ndarray
) -> tuple[dict, dict]:
    errors = {
        name: model.predict(users[owners], items)["prediction"] - rows["rating"].to_numpy()
        for name, model in models.items()
    }
    squares = {name: error**2 for name, error in errors.items()}
    return squares, {"rmse": squares, "mae": {name: abs(error) for name, error in errors.items()}}


def _hits(
    models: dict, rows: pd.DataFrame, users: np.ndarray, owners: np.ndarray, items: np.ndarray
) -> tuple[dict, dict]:
    """Return whether each model lists each row, and each figure of each model for each user."""
    found, figures = {}, {"ndcg@10": dict[str, np.ndarray](), "recall@10": {}}
    for name, model in models.items():
        lists = model.top(users, max(measuring.CUTOFFS))[:, : metrics.TOP]
        found[name] = metrics.hits(owners, items, lists)
        by_user = metrics.ranking_by_user(owners, items, lists, [metrics.TOP])
        for figure, values in figures.items():
            values[name] = by_user[figure]
    return found, figures


def _estimates(name: str, values: dict[str, np.ndarray], users: np.ndarray) -> dict[str, Estimate]:
    estimates = {}
    for model, own in values.items():
        mean, margin = float(own.mean()), _margin(own, users)
        if name == "rmse":
            mean, margin = mean**0.5, margin and margin / (2 * mean**0.5)
        estimates[model] = [mean, margin]
    return estimates


def _lead(name: str, overall: dict, values: dict[str, np.ndarray], users: np.ndarray) -> dict:
    """Return the model's lead over the best baseline, with a margin from paired differences."""
    sign = -1 if name in ERRORS else 1
    best = max(list(overall)[1:], key=lambda model: sign * overall[model][0])
    found = paired(name, values[MODEL], values[best], users)
    return {"over": best, "by": [found.lead, found.margin]}


def _margin(values: np.ndarray, users: np.ndarray) -> float | None:
    """Return half the width of the mean's 95% interval.

    Users are taken to be independent of each other, and one user's values are not.
    """
    sums = np.bincount(pd.factorize(users)[0], values - values.mean())
    if len(sums) < 2:
        return None
    quantile = scipy.special.stdtrit(len(sums) - 1, 0.975)  # Student's; 1.96 for many users
    return float(quantile * np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(values))
