"""All groups of settings as one record, the values that follow from the data, and the presets."""

import dataclasses
import difflib
import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from danser_tf import tasks
from danser_tf.errors import DanserError
from danser_tf.features.settings import FeatureSettings
from danser_tf.graph.settings import GraphSettings
from danser_tf.model_settings import ModelSettings
from danser_tf.setting import checked
from danser_tf.tasks import TaskSettings
from danser_tf.training.settings import TrainingSettings

# What derived settings aim for: the small network needs steps, not passes over the rows.
EPOCH_STEPS, TOTAL_STEPS = 200, 1200
SGD_EPOCH_STEPS = 500
PAIR_RATE = 3 / 64  # how far SGD moves an embedding for one pair
PRIOR_ROWS = 5  # under SGD, decay shrinks an offset as so many rows at the mean would
UNRESOLVED_RATES = {"sgd": 2.0, "adam": 0.02}  # of embeddings, where no data derives one
SHORTLIST = 500  # for the figures of lists
MOST_CLICKS = 150_000  # targets of a view, each of which gets negatives
SMALL_LOG_DECAY = 0.15  # a large log needs none
FEW_RATINGS = 100_000  # their views must leave out little, and are cheap
NEXT_SHARE = 0.2  # of the rows, which all views together hide to learn the very next one
MOST_NEXT_ROWS = 60_000  # of those, each of which needs a shortlist of its own
ENCODER_PASSES, ENCODER_STEP_ROWS, ENCODER_STEPS = 10, 2048, (200, 1200)
VIEW_PAIRS = 500_000  # a small network learns no more from further views
DENSE_ROWS, DENSE_ROWS_AN_ITEM = 500_000, 20  # a log with more of both is dense
HELD_OUT_WHOLE = 0.1  # of the items or users with attributes, by a view of a log without times
LEAST_IMPRESSIONS = 0.25  # of the pairs; a log of what was shown has mostly non-clicks
EVERYDAY = (
    "task",
    "like_threshold",
    "impressions",
    "horizon",
    "repeats",
    "epochs",
    "seed",
)  # the rest are for research


@dataclass(frozen=True, kw_only=True)
class Settings(TrainingSettings, FeatureSettings, GraphSettings, ModelSettings, TaskSettings):
    """Every setting of the model and its training, as one flat, frozen record.

    Start from `danser_tf.preset`. A value of None means that it is derived from the data. Each
    group of fields is declared beside the code that it configures, and docs/settings.md lists all.
    """

    def __post_init__(self) -> None:
        if isinstance(self.towers, list):
            object.__setattr__(self, "towers", tuple(self.towers))
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, checked(field, getattr(self, field.name)))
        if self.opinions and not self.evidence:
            raise DanserError("--opinions needs --evidence: give --noopinions too, or neither.")
        if not (self.history or self.opinions):
            raise DanserError("Without --opinions, --history must be at least 1.")
        if tasks.of(self).ranks and self.views == 0:
            raise DanserError(f"--task={self.task} trains on views, so --views must be at least 1.")
        if self.folds and (self.views or 0) > self.folds:
            raise DanserError(f"--views={self.views} is more than --folds={self.folds}.")
        if self.walks and tasks.of(self).predicts_ratings and not self.views:
            raise DanserError("On ratings, --walks needs --views.")
        if self.repeats and (tasks.of(self).has_ratings or self.impressions):
            raise DanserError("--repeats needs --task=click, without --impressions.")
        if self.encoder_dim % 4:
            raise DanserError(f"--encoder_dim must be a multiple of 4; got {self.encoder_dim}.")
        needs_order = {
            "repeats": self.repeats,
            "horizon=next": self.horizon == "next",
            "order": self.order,
            "history_encoder": self.history_encoder,
        }
        for flag, asked in needs_order.items():
            if asked and not (self.walks and self.recency != 0 and self.order is not False):
                raise DanserError(
                    f"--{flag} needs the tuned preset, and clicks or likes whose times are read: "
                    "a timestamp column, and no split by chance."
                )

    def resolved(
        self, rows: int, labelled: bool = False, busiest: int = 1, users: int = 1
    ) -> "Settings":
        """Return these settings with the training's sizes derived from the number of rows.

        Clicks that are `labelled` bring their own negatives, as impressions do. No node has more
        than `busiest` rows, and they are by so many `users`.
        """
        pairs = rows * (
            1 + self.negatives if tasks.of(self).draws_negatives and not labelled else 1
        )
        views, folds = self.views, self.folds
        if folds is None:
            of_ratings, of_lists = 10 if rows < FEW_RATINGS else 5, 12 if self.recency else 6
            of_lists = 10 if self.horizon == "next" else of_lists
            folds = max(of_ratings if tasks.of(self).predicts_ratings else of_lists, views or 0)
        targets = rows / folds  # of a view
        if views is None and tasks.of(self).predicts_ratings and not self.evidence:
            views = 0
        elif views is None:  # without evidence, the id embeddings need every row
            enough = round(VIEW_PAIRS * rows / pairs / targets) if self.evidence else folds
            views = min(max(enough, 1), folds // 2 if self.recency else folds)
            if self.horizon == "next":
                views = min(views, max(round(NEXT_SHARE * folds), 1))
        if self.horizon == "next":
            targets = next_targets(dataclasses.replace(self, views=views, folds=folds), rows)
        if self.user_targets and tasks.of(self).draws_negatives:
            targets = min(targets, self.user_targets * users)
        if views:
            pairs = math.ceil(pairs / rows * min(targets, most_targets(self, rows)) * views)
        small = rows < FEW_RATINGS if tasks.of(self).predicts_ratings else views > 1 or self.recency
        each, total, fewest = EPOCH_STEPS, TOTAL_STEPS, 3
        if self.walks:  # lists gain from finer steps, and a large log little from a third pass
            each, total, fewest = 2 * EPOCH_STEPS, 900, 2 if views == 1 else 3
        sgd = self.optimizer == "sgd"
        each, least = (SGD_EPOCH_STEPS, 64) if sgd else (each, 256)  # SGD needs more steps
        if self.repeats:  # in a tiny log, a habit is learned only with many steps
            least = 32
        batch_size = self.batch_size or min(max(2 ** round(math.log2(pairs / each)), least), 16384)
        steps, rate, decay = math.ceil(pairs / batch_size), UNRESOLVED_RATES["adam"], 0.1
        if sgd:  # a longer step would overshoot for the busiest node, which is often in a batch
            rate, decay = min(PAIR_RATE * batch_size, rows / busiest / 4), 2 * PRIOR_ROWS / pairs
        derived: dict[str, Any] = {
            "folds": folds,
            "views": views,
            "order": bool(self.recency and self.walks),
            "taste_dim": 128 if self.recency else 64,
            "network_decay": SMALL_LOG_DECAY if small else 0.0,
            "batch_size": batch_size,
            "embedding_rate": rate,
            "weight_decay": decay,
            "epochs": min(max(round(total / steps), fewest), 12),
            "policy_period": max(1, steps // 64),
        }
        tried = self.horizon == "next" if self.history_encoder is None else self.history_encoder
        if tried:  # validation rows then decide on a `history_encoder` that is None
            fewest, most = ENCODER_STEPS
            derived["encoder_steps"] = min(
                max(ENCODER_PASSES * rows // ENCODER_STEP_ROWS, fewest), most
            )
        else:
            derived["history_encoder"] = False
        missing = {name: value for name, value in derived.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **missing)


_TUNED: dict[str, Any] = {
    "ordered_baskets": False,
    "dim": 8,
    "neighbors": 4,
    "history": 0,
    "towers": (32, 8),
    "item_threshold": 1,
    "graph_history": 300,
    "offsets": False,
    "evidence": True,
    "opinions": True,
    "followers": True,
    "max_related": 100,
    "skip": True,
    "factor_dim": 24,
    "distribution": True,
    "fused_loss": 0.8,
    "folds": None,
    "network_decay": None,
    "id_embeddings": False,
    "min_rows": 10,
    "epochs": None,
    "patience": 6,  # errors fall most as the rate does, in the last epochs
    "batch_size": None,
    "optimizer": "adam",
    "learning_rate": 0.01,
    "embedding_rate": 0.01,
    "regularization": 0.0,
    "weight_decay": 3.0,
    "dropout": 0.0,
    "policy_period": None,
    "policy_rate": 0.05,
    "policy_gradient": "exact",
    "policy_normalized": True,
    "policy_entropy": 0.05,
    "negatives": 4,
    "negative_power": 0.75,
}
_PAPER: dict[str, Any] = {
    "ordered_baskets": False,
    "neighbors": 10,
    "history": 10,
    "max_related": 10,
    "gat_bias": 0.5,
    "factor_start": 1.0,
    "dropout": 0.0,
    "epochs": 5,
    "validation_share": 0.02,
    "batch_size": None,
    "embedding_rate": None,
    "weight_decay": None,
}
PRESETS: dict[str, dict[str, Any]] = {"paper": _PAPER, "tuned": _TUNED}
_FOR_LISTS: dict[str, dict[str, Any]] = {
    "paper": {
        "history": 5,
        "item_threshold": 1,
        "gat_bias": 0.3,
        "factor_start": 0.0,
        "folds": 5,
        "epochs": 8,
        "optimizer": "adam",
        "learning_rate": 0.01,
        "negatives": 2,
        "negative_power": 0.75,
    },
    "tuned": {
        "item_threshold": 0,
        "patience": 2,
        "walks": True,
        "taste_dim": None,
        "exact_taste": True,
        "recency": None,
        "order": None,
        "history_encoder": None,
        "factor_dim": 12,
        "heads": 2,
        "neighbors": 2,
        "towers": (12,),
        "fused_loss": 1.0,
        "gat_bias": 0.3,
        "learning_rate": 0.015,
        "policy_gradient": "fused",
        "policy_entropy": 0.0,
        "dim": 4,
        "negatives": 7,
        "negative_power": 0.5,
        "shortlist_negatives": 0.75,
        "xla": False,  # on a CPU, its step is no faster compiled
    },
}
_WITHOUT_OPINIONS = {"id_embeddings": True, "dim": 8, "history": 4}  # else all users look alike
_FOR_REPEATS = {"factor_dim": 24, "towers": (24,), "folds": 20}  # habits need room, and change fast
# Where items have many rows, a few strong links say as much as many, for a third of the work.
_FOR_DENSE_LOGS = {"max_related": 32, "graph_history": 100, "taste_dim": 64, "user_targets": 8}
DEFAULT_PRESET = "tuned"


def choosable() -> list[dataclasses.Field]:
    """Return the fields of the settings that a user can give."""
    return [field for field in dataclasses.fields(Settings) if "derived" not in field.metadata]


def preset(name: str = DEFAULT_PRESET, task: str = "rating", **overrides: Any) -> Settings:
    """Return the settings of the preset "tuned" or "paper" for a task, with any overridden."""
    if name not in PRESETS:
        raise DanserError(f"--preset must be one of {', '.join(PRESETS)}; got {name!r}.")
    known = [field.name for field in choosable()]
    for unknown in sorted(set(overrides) - set(known)):
        close = difflib.get_close_matches(unknown, known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise DanserError(f"There is no setting {unknown!r}.{hint}")
    values = PRESETS[name] | (_FOR_LISTS[name] if task != "rating" else {})
    if name == "tuned" and not overrides.get("opinions", True):
        values |= _WITHOUT_OPINIONS
    if name == "tuned" and overrides.get("repeats"):
        values |= _FOR_REPEATS
        if overrides.get("horizon") == "next":  # whose views lack only some users' rows
            values["folds"] = None
    if "min_rows" in overrides or overrides.get("history") or overrides.get("regularization"):
        values["id_embeddings"] = True
    values["task"] = task
    return Settings(**values | overrides)


def for_density(settings: Settings, rows: int, items: int, given: Container[str]) -> Settings:
    """Return the settings with less work for a row if the log is dense. Those `given` stay."""
    dense = rows > max(DENSE_ROWS, DENSE_ROWS_AN_ITEM * items)
    if not (dense and settings.walks and not settings.id_embeddings):
        return settings
    changes: dict[str, Any] = {n: value for n, value in _FOR_DENSE_LOGS.items() if n not in given}
    return dataclasses.replace(settings, **changes)


def check(name: str, task: str | None, overrides: dict[str, Any]) -> None:
    """Refuse bad settings before the data has said what the task is."""
    flags = "repeats", "order", "history_encoder"
    for_clicks = any(map(overrides.get, flags)) or overrides.get("horizon") == "next"
    preset(name, task or ("click" if for_clicks else "rating"), **overrides)


def view_count(settings: Settings) -> int:
    """Return how many views a model trains on, or 0 if it trains on one graph of all rows.

    Evidence would give a target away in that graph, so with evidence `views=0` means every fold.
    """
    return settings.views or (settings.evidence and settings.folds) or 0


def next_targets(settings: Settings, rows: int) -> int:
    """Return how many of so many rows one view hides, to learn each user's very next row."""
    assert settings.folds
    return min(math.ceil(rows / settings.folds), MOST_NEXT_ROWS // view_count(settings))


def has_embeddings(settings: Settings, rows: int) -> bool:
    """Whether a node with that many rows gets vectors of its own."""
    return settings.id_embeddings and rows >= settings.min_rows


def most_targets(settings: Settings, rows: int) -> int:
    """Return the most targets that one view trains on. Only id embeddings need all rows."""
    if has_embeddings(settings, rows):
        return rows
    if settings.user_targets and tasks.of(settings).draws_negatives:
        return MOST_CLICKS // 2  # they are spread over more users
    return VIEW_PAIRS if tasks.of(settings).predicts_ratings else MOST_CLICKS
