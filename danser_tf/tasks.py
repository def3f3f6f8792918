"""The three tasks: predicting ratings, ranking by clicks, and ranking by likes.

A task says what a row's value means: whether the row enters the graph, whether it is a target,
whether negatives are drawn for it, which output layer and loss fit it, and which figure judges it.
The methods that take values work on numpy arrays and on tensors alike.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from danser_tf.setting import setting

TASKS = ("rating", "click", "like")
Values = Any  # of a log's rating column, as an array, a Series or a tensor


class RatingScale(Protocol):
    """What a task needs of `danser_tf.Scale`."""

    @property
    def mean(self) -> float: ...

    @property
    def unit(self) -> float: ...

    @property
    def knots(self) -> np.ndarray: ...

    def standard(self, ratings: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class TaskSettings:
    """What the model is to predict."""

    task: str = setting("rating", "What to predict.", choices=TASKS)
    like_threshold: float | None = setting(
        None, "The lowest rating that is a like: by default, one star or a quarter below the top."
    )
    impressions: bool | None = setting(
        None,
        "Whether the non-clicks are what was shown and passed over, and so replace drawn "
        "negatives. If not, they are returns or dislikes, and are never listed to their user.",
    )
    horizon: str = setting(
        "period",
        "List for the coming period, or for each user's very next row; --split=last implies next.",
        choices=("period", "next"),
    )
    repeats: bool = setting(False, "Also learn what users take again, and list it.")


@dataclass(frozen=True)
class Task:
    """The base of the tasks. Get one from `of` or `named`."""

    settings: TaskSettings

    ranks: ClassVar[bool]  # whether it predicts a chance and is judged by its lists
    has_ratings: ClassVar[bool]  # whether a row's value is a rating, and not a click or a non-click
    output_layer: ClassVar[str]  # the paper's, by its class's name; that class has the loss
    main_figure: ClassVar[str]  # which `train` and the report compare with the baselines'
    verb: ClassVar[str | None]  # of a reason: "Because you liked ..."

    @property
    def predicts_ratings(self) -> bool:
        """The opposite of `ranks`."""
        return not self.ranks

    @property
    def reads_clicks(self) -> bool:
        """The opposite of `has_ratings`. Repeats of a pair are then merged as clicks are."""
        return not self.has_ratings

    @property
    def draws_negatives(self) -> bool:
        """Whether each target is set against drawn items. Impressions bring their own."""
        return self.ranks and not self.settings.impressions

    @property
    def lowest_positive(self) -> float:
        """The lowest value of a row that a list should have found."""
        raise NotImplementedError

    def is_positive(self, values: Values) -> Values:
        """Return which rows a list should have found: the clicks or the likes, or every rating."""
        return values >= self.lowest_positive

    def is_interaction(self, values: Values) -> Values:
        """Return which rows enter the graph. Every rating does, and no non-click."""
        return values > -np.inf

    def is_refusal(self, values: Values) -> Values:
        """Return which rows are returns or dislikes, whose items are never listed to their user."""
        return ~self.is_interaction(values) & (not self.settings.impressions)

    def targets(self, values: np.ndarray, scale: RatingScale) -> np.ndarray:
        """Return what the output layer is trained to give for rows with these values."""
        return self.is_positive(values).astype(np.float32)

    def values(self, targets: Values, scale: RatingScale) -> Values:
        """Return `targets` in the terms of the predictions: as ratings, or as 0 and 1."""
        return targets

    def knots(self, scale: RatingScale) -> np.ndarray | None:
        """Return the rating levels in standard form, or None if rows have no ratings."""
        return scale.knots if self.has_ratings else None


class RatingTask(Task):
    """Predict the rating that a user would give an item."""

    ranks, has_ratings = False, True
    output_layer, main_figure, verb = "RatingOutput", "rmse", None

    @property
    def lowest_positive(self) -> float:
        return -np.inf

    def targets(self, values: np.ndarray, scale: RatingScale) -> np.ndarray:
        return scale.standard(values).astype(np.float32)

    def values(self, targets: Values, scale: RatingScale) -> Values:
        return targets * scale.unit + scale.mean


class ClickTask(Task):
    """Rank items by the chance that a user clicks, plays or buys them. A non-click is a 0."""

    ranks, has_ratings = True, False
    output_layer, main_figure = "ClickOutput", "ndcg@10"
    verb = "chose"  # a log does not say whether its clicks are views, plays or purchases

    @property
    def lowest_positive(self) -> float:
        return 1.0

    def is_interaction(self, values: Values) -> Values:
        return values > 0


class LikeTask(Task):
    """Rank items by the chance that a user rates them highly. Lower ratings are evidence too."""

    ranks, has_ratings = True, True
    output_layer, main_figure, verb = "ClickOutput", "ndcg@10", "liked"

    @property
    def lowest_positive(self) -> float:
        return self.settings.like_threshold or 0.0


_CLASSES = {"rating": RatingTask, "click": ClickTask, "like": LikeTask}


def of(settings: TaskSettings) -> Task:
    """Return the task of a model with these settings."""
    return _CLASSES[settings.task](settings)


def named(name: str) -> Task:
    """Return the task of this name, for a caller that has no settings and needs only its kind."""
    return of(TaskSettings(task=name))
