"""Bringing what earlier formats stored up to date."""

import math
from typing import Any

import pandas as pd

from danser_tf.config import Settings
from danser_tf.runs.weights import Arrays


def add_views(settings: dict[str, Any]) -> None:
    """Format 1 trained on every row: ratings still do in one graph, and clicks in every view."""
    settings.setdefault("views", 0 if settings["task"] == "rating" else settings["folds"])


def add_impressions(settings: dict[str, Any], pairs: pd.DataFrame) -> None:
    """Before format 3, any non-click among a model's merged rows was taken for an impression."""
    if settings["task"] == "click":
        settings.setdefault("impressions", not pairs["rating"].all())


def drop_embedding_counters(state: Arrays) -> None:
    """Format 1's embedding optimiser began with a step count, and a rate if that was constant."""
    prefix = "optimizer_1/"
    own = [state.pop(f"{prefix}{n}") for n in range(sum(key.startswith(prefix) for key in state))]
    state |= {f"{prefix}{n}": moment for n, moment in enumerate(a for a in own if a.ndim)}


def rebase_clicks(weights: Arrays, settings: Settings, items: int) -> None:
    """Format 1 learned a click's odds against its negatives, not its chance among all items."""
    weights["head/bias"] = weights["head/bias"] - math.log(items / settings.negatives)
