"""Bringing what format 1 stored up to date. A finished run predicts as it did without any of it."""

import math
from typing import Any

from danser_tf.config import Settings
from danser_tf.runs.weights import Arrays


def add_views(settings: dict[str, Any]) -> None:
    """Format 1 trained on every row: ratings still do in one graph, and clicks in every view."""
    settings.setdefault("views", 0 if settings["task"] == "rating" else settings["folds"])


def drop_embedding_counters(state: Arrays) -> None:
    """Format 1's embedding optimiser began with a step count, and a rate if that was constant."""
    prefix = "optimizer_1/"
    own = [state.pop(f"{prefix}{n}") for n in range(sum(key.startswith(prefix) for key in state))]
    state |= {f"{prefix}{n}": moment for n, moment in enumerate(a for a in own if a.ndim)}


def rebase_clicks(weights: Arrays, settings: Settings, items: int) -> None:
    """Format 1 learned a click's odds against its negatives, not its chance among all items."""
    weights["head/bias"] = weights["head/bias"] - math.log(items / settings.negatives)
