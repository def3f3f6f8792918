"""Every setting of the model and its training, declared once, and the two presets."""

import dataclasses
import difflib
import math
import typing
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from danser_tf.errors import DanserError

# What derived settings aim for: the small network needs steps, not passes over the rows.
EPOCH_STEPS, TOTAL_STEPS = 200, 1200
SGD_EPOCH_STEPS = 500
PAIR_RATE = 3 / 64  # how far SGD moves an embedding for one pair
PRIOR_ROWS = 5  # under SGD, decay shrinks an offset as so many rows at the mean would
UNRESOLVED_RATES = {"sgd": 2.0, "adam": 0.02}  # of embeddings, where no data derives one
SHORTLIST = 500  # for the figures of lists
TASKS = ("rating", "click", "like")
MOST_CLICKS = 150_000  # targets of a view, each of which gets negatives
SMALL_LOG_DECAY = 0.15  # a large log needs none
FEW_RATINGS = 100_000  # their views must leave out little, and are cheap
NEXT_ROWS = 2  # of each user, which a view hides to learn the very next one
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
GRAPH_PARTS = ("attention", "mean", "none")


def _setting(default: Any, text: str, **rules: Any) -> Any:
    """A field with its help text and rules: `choices`, `least`, `above`, `most` or `below`."""
    return dataclasses.field(default=default, metadata={"help": text, **rules})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None means: derive the value from the data.

    Start from a `preset`. The defaults here are what a stored run means by leaving a setting out.
    """

    task: str = _setting("rating", "What to predict.", choices=TASKS)
    like_threshold: float | None = _setting(
        None, "The lowest rating that is a like: by default, one star or a quarter below the top."
    )
    impressions: bool | None = _setting(
        None,
        "Whether the non-clicks are what was shown and passed over, and so replace drawn "
        "negatives. If not, they are returns or dislikes, and are never listed to their user.",
    )
    horizon: str = _setting(
        "period",
        "List for the coming period, or for each user's very next row; --split=last implies next.",
        choices=("period", "next"),
    )
    repeats: bool = _setting(False, "Also learn what users take again, and list it.")
    seed: int = _setting(0, "Seeds weights, sampling and validation rows.", least=0, below=2**31)

    # The paper's model.
    dim: int = _setting(10, "Width D of the embeddings.", least=1)
    neighbors: int = _setting(30, "Friends and related items F sampled for a pair.", least=1)
    history: int = _setting(30, "Most recent interactions C_t kept for a node.", least=0)
    towers: tuple[int, ...] = _setting((16, 8, 4), "Layer widths of each tower.", least=1)
    heads: int = _setting(4, "Policy heads L.", least=1)
    item_threshold: int = _setting(3, "Items with more users in common are related.", least=0)
    graph_history: int = _setting(1000, "Latest rows a user gives to the item graph.", least=2)
    offsets: bool = _setting(True, "Learn an offset for each user and each item.")
    gat_bias: float = _setting(1.0, "Value that the GATs' biases start at.")
    factor_start: float = _setting(0.0, "Value that the factors X and Y start near, and decay to.")

    # Choices of part: the paper's ablations.
    user_graph: str = _setting("attention", "How friends are pooled.", choices=GRAPH_PARTS)
    item_graph: str = _setting("attention", "How related items are pooled.", choices=GRAPH_PARTS)
    fusion: str = _setting(
        "policy",
        "How the four interactions are fused.",
        choices=("policy", "weights", "max", "average", "concat"),
    )

    # Extensions.
    evidence: bool = _setting(False, "Join statistics of its rows to each node's embedding.")
    opinions: bool = _setting(False, "Send neighbours' opinions through the influence GATs.")
    folds: int | None = _setting(10, "Parts of the rows; a view leaves one out.", least=2)
    walks: bool = _setting(False, "Describe links by the walks through them, for lists.")
    taste_dim: int | None = _setting(
        0, "Width of the summary of longer walks; 0 leaves it out.", least=0
    )
    exact_taste: bool = _setting(False, "Solve for that summary, so that updates do not shake it.")
    recency: int | None = _setting(0, "Rows in one unit of age; 0 ignores time.", least=0)
    order: bool | None = _setting(False, "With --recency, read the order of each user's own rows.")
    ordered_baskets: bool = _setting(
        True,
        "Take the file's order of rows that share a time for the order in which they happened.",
    )
    followers: bool = _setting(False, "Also count those who trust a user as friends.")
    max_related: int = _setting(0, "Most similar items kept for an item; 0 keeps all.", least=0)
    skip: bool = _setting(False, "Give each GAT a direct path from the node's own embedding.")
    factor_dim: int = _setting(0, "Width of the GATs' outputs; 0 means D.", least=0)
    distribution: bool = _setting(False, "Predict a distribution over the rating scale.")
    fused_loss: float = _setting(
        0.0, "Share of the loss taken on the fused vector, not on drawn arms.", least=0, most=1
    )
    id_embeddings: bool = _setting(
        True, "Learn vectors for ids. --min_rows, --history and --regularization imply it."
    )
    min_rows: int = _setting(0, "Rows a node needs to get embeddings of its own.", least=0)

    # What the tables of attributes bring. These follow from the data, and are no flags.
    new_items: bool = _setting(False, "Whether items without rows are learned.", derived=True)
    item_groups: int = _setting(0, "Groups of item columns that are read.", least=0, derived=True)
    user_groups: int = _setting(0, "Groups of user columns that are read.", least=0, derived=True)

    # Training.
    epochs: int | None = _setting(4, "Most passes over the training rows.", least=1)
    patience: int = _setting(2, "Stop after this many epochs without a better one.", least=1)
    validation_share: float = _setting(
        0.05, "Share of the training rows held out to choose the epoch.", above=0, below=1
    )
    batch_size: int | None = _setting(64, "Pairs B in a step, over all replicas.", least=1)
    optimizer: str = _setting("sgd", "The feedforward optimiser.", choices=("sgd", "adam"))
    schedule: str = _setting(
        "cosine", "Course of the learning rates over `epochs`.", choices=("constant", "cosine")
    )
    learning_rate: float = _setting(0.1, "Step eta of the GATs, towers and output.", above=0)
    embedding_rate: float | None = _setting(2.0, "Step of the embeddings and offsets.", above=0)
    regularization: float = _setting(0.001, "Weight lambda of the local-graph L1 loss.", least=0)
    weight_decay: float | None = _setting(0.0, "Decoupled decay of the embeddings.", least=0)
    network_decay: float | None = _setting(
        0.0, "The same for the GATs, towers and output.", least=0
    )
    dropout: float = _setting(0.5, "Dropout rho in the towers.", least=0, below=1)
    policy_period: int | None = _setting(1000, "Feedforward steps n_p a policy update.", least=1)
    policy_rate: float = _setting(0.01, "Step zeta of the policy heads.", above=0)
    policy_gradient: str = _setting(
        "uniform",
        "Weigh the arms' rewards by 1/4 or by their probability, or lower the fused loss.",
        choices=("uniform", "exact", "fused"),
    )
    policy_normalized: bool = _setting(False, "Scale each policy gradient to length one.")
    policy_entropy: float = _setting(0.0, "Reward for a head's entropy.", least=0)
    views: int | None = _setting(
        None,
        "Folds that get a graph of their own. With 0, ratings without evidence share one.",
        least=0,
    )
    user_targets: int = _setting(
        0, "Most clicks of one user that a view trains on; 0 takes all.", least=0
    )
    negatives: int = _setting(1, "Unseen items drawn for a click, each epoch.", least=1)
    negative_power: float = _setting(
        0.0, "Draw negatives by popularity to this power.", least=0, most=1
    )
    shortlist_negatives: float = _setting(
        0.0, "Share of the negatives drawn from the user's shortlist.", least=0, below=1
    )
    xla: bool = _setting(
        True, "Compile the step with XLA; unless given, only where the rows repay it."
    )

    def __post_init__(self) -> None:
        if isinstance(self.towers, list):
            object.__setattr__(self, "towers", tuple(self.towers))
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.opinions and not self.evidence:
            raise DanserError("--opinions needs --evidence: give --noopinions too, or neither.")
        if not (self.history or self.opinions):
            raise DanserError("Without --opinions, --history must be at least 1.")
        if self.task != "rating" and self.views == 0:
            raise DanserError(f"--task={self.task} trains on views, so --views must be at least 1.")
        if self.folds and (self.views or 0) > self.folds:
            raise DanserError(f"--views={self.views} is more than --folds={self.folds}.")
        if self.walks and self.task == "rating" and not self.views:
            raise DanserError("On ratings, --walks needs --views.")
        if self.repeats and (self.task != "click" or self.impressions):
            raise DanserError("--repeats needs --task=click, without --impressions.")
        needs_order = {
            "repeats": self.repeats,
            "horizon=next": self.horizon == "next",
            "order": self.order,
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
        """These settings with the training's sizes derived from the number of training rows.

        Clicks that are `labelled` bring their own negatives, as impressions do. No node has more
        than `busiest` rows, and they are by so many `users`.
        """
        pairs = rows * (1 + self.negatives if draws_negatives(self) and not labelled else 1)
        views, folds = self.views, self.folds
        if folds is None:
            of_ratings, of_lists = 10 if rows < FEW_RATINGS else 5, 12 if self.recency else 6
            folds = max(of_ratings if self.task == "rating" else of_lists, views or 0)
        targets = NEXT_ROWS * users if self.horizon == "next" else rows / folds  # of a view
        if views is None and self.task == "rating" and not self.evidence:
            views = 0
        elif views is None:  # without evidence, the id embeddings need every row
            enough = round(VIEW_PAIRS * rows / pairs / targets) if self.evidence else folds
            views = min(max(enough, 1), folds // 2 if self.recency else folds)
        if self.user_targets and draws_negatives(self):
            targets = min(targets, self.user_targets * users)
        if views:
            pairs = math.ceil(pairs / rows * min(targets, most_targets(self, rows)) * views)
        small = rows < FEW_RATINGS if self.task == "rating" else views > 1 or self.recency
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
    """The settings that a user can give."""
    return [field for field in dataclasses.fields(Settings) if "derived" not in field.metadata]


def preset(name: str = DEFAULT_PRESET, task: str = "rating", **overrides: Any) -> Settings:
    """The settings of a preset, with any of them overridden."""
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
    if "min_rows" in overrides or overrides.get("history") or overrides.get("regularization"):
        values["id_embeddings"] = True
    values["task"] = task
    return Settings(**values | overrides)


def for_density(settings: Settings, rows: int, items: int, given: Container[str]) -> Settings:
    """The settings, with less work for a row if the log is dense. Those that were `given` stay."""
    dense = rows > max(DENSE_ROWS, DENSE_ROWS_AN_ITEM * items)
    if not (dense and settings.walks and not settings.id_embeddings):
        return settings
    changes: dict[str, Any] = {n: value for n, value in _FOR_DENSE_LOGS.items() if n not in given}
    return dataclasses.replace(settings, **changes)


def check(name: str, task: str | None, overrides: dict[str, Any]) -> None:
    """Refuse bad settings before the data has said what the task is."""
    for_clicks = (
        overrides.get("repeats") or overrides.get("order") or overrides.get("horizon") == "next"
    )
    preset(name, task or ("click" if for_clicks else "rating"), **overrides)


def view_count(settings: Settings) -> int:
    """0 for the shared graph. Evidence would leak there, so with it `views=0` means every fold."""
    return settings.views or (settings.evidence and settings.folds) or 0


def has_embeddings(settings: Settings, rows: int) -> bool:
    """Whether a node with that many rows gets vectors of its own."""
    return settings.id_embeddings and rows >= settings.min_rows


def most_targets(settings: Settings, rows: int) -> int:
    """Of one view of a log with so many rows. Only id embeddings need them all."""
    if has_embeddings(settings, rows):
        return rows
    if settings.user_targets and draws_negatives(settings):
        return MOST_CLICKS // 2  # they are spread over more users
    return VIEW_PAIRS if settings.task == "rating" else MOST_CLICKS


def draws_negatives(settings: Settings) -> bool:
    """Ratings need none, and impressions bring their own."""
    return settings.task != "rating" and not settings.impressions


def lowest_positive(settings: Settings) -> float:
    """The lowest value in a rating column that is a click or a like."""
    return settings.like_threshold or 0.0 if settings.task == "like" else 1.0


_BOUNDS = {
    "least": ("at least", lambda value, bound: value >= bound),
    "above": ("above", lambda value, bound: value > bound),
    "most": ("at most", lambda value, bound: value <= bound),
    "below": ("below", lambda value, bound: value < bound),
}


def _checked(field: dataclasses.Field, value: Any) -> Any:
    """The value as a plain Python one, if it obeys the field's type and rules."""
    if field.type == tuple[int, ...]:
        if not isinstance(value, tuple) or not value:
            raise DanserError(f"--{field.name} must list one or more numbers; got {value!r}.")
        return tuple(_checked_as(int, field, part) for part in value)
    if field.type in (int | None, float | None, bool | None):
        return None if value is None else _checked_as(typing.get_args(field.type)[0], field, value)
    return _checked_as(field.type, field, value)


def _checked_as(kind: Any, field: dataclasses.Field, value: Any) -> Any:
    def refuse(rule: str) -> DanserError:
        return DanserError(f"--{field.name} must be {rule}; got {value!r}.")

    if hasattr(value, "item"):  # a numpy scalar
        value = value.item()
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        names = {int: "a whole number", float: "a finite number", bool: "true or false"}
        raise refuse(names.get(kind, "text"))
    if value not in field.metadata.get("choices", (value,)):
        raise refuse("one of " + ", ".join(field.metadata["choices"]))
    for rule, (words, holds) in _BOUNDS.items():
        if rule in field.metadata and not holds(value, field.metadata[rule]):
            raise refuse(f"{words} {field.metadata[rule]}")
    return value
