"""Bringing what earlier formats stored up to date, as a run is loaded or resumed.

What cannot be made up stays optional in today's classes: a corpus may lack the history of its links
and the owners of its test pairs, and stored text vectors may lack their encoder's version.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from danser_tf import registry, tasks
from danser_tf.config import Settings
from danser_tf.data.described import NO_FEATURES, Features
from danser_tf.model import Danser
from danser_tf.reading.repeats import merged
from danser_tf.runs.weights import Arrays

FORMAT = 4
_RENAMED = {"influence/judge": "influence/scorer"}  # parts of weights' names, before format 4


def upgrade_record(record: dict[str, Any]) -> None:
    """Add to the content of `run.json` what its format left out."""
    record.setdefault("network", registry.entry(Danser))
    record["model"].setdefault("parts", {})
    settings = record["model"]["settings"]
    if record["format"] == 1:  # ratings trained in one graph, and clicks in every view
        settings.setdefault("views", 0 if settings["task"] == "rating" else settings["folds"])


def upgrade_settings(record: dict[str, Any], pairs: pd.DataFrame) -> None:
    """Add the settings that follow from a run's merged rows.

    Before format 3, any non-click among them was taken for an impression.
    """
    settings = record["model"]["settings"]
    if settings["task"] == "click":
        settings.setdefault("impressions", not pairs["rating"].all())


def upgraded_corpus(arrays: Arrays) -> Arrays:
    """Return the content of `corpus.npz` with what the first formats did not store."""
    defaults = {
        "timed": np.array(False),
        "id_types": np.frombuffer(b"str str", np.uint8),
    }
    if "rows_count" not in arrays:
        defaults["rows_count"] = np.ones(len(arrays["rows_user"]))
    return defaults | arrays


def upgraded_weights(arrays: Arrays) -> Arrays:
    """Return the weights under the names that they have today."""
    for old, new in _RENAMED.items():
        arrays = {name.replace(old, new): array for name, array in arrays.items()}
    return arrays


def unlisted_test_rows(metrics: dict[str, Any]) -> int:
    """Return how many test rows a run lacks if it keeps no list of them, as before format 3."""
    return metrics.get("test_rows", {}).get("all", 0)


# Resuming a run that an earlier release began.


def resumed_overrides(record: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the user's settings, with any that the run needs to split its rows as it did."""
    return {"ordered_baskets": True} | overrides if record["format"] < 4 else overrides


def resumed_settings(
    record: dict[str, Any], asked: Settings, given: Iterable[str], rows: pd.DataFrame
) -> Settings:
    """Return the settings to go on with. Presets change between formats, so a run keeps its own.

    Args:
        given: the names of the settings that the user chose, which stand.
        rows: the training rows.
    """
    if record["format"] == FORMAT or record["model"]["settings"]["task"] != asked.task:
        return asked
    if record["format"] < 3:
        upgrade_settings(record, merged(rows, tasks.of(asked).reads_clicks))
    chosen = {name: getattr(asked, name) for name in given}
    return Settings(**record["model"]["settings"] | chosen)


def resumed_features(
    record: dict[str, Any], asked: Features, stored: Callable[[], Features]
) -> Features:
    """Return the attributes to go on with: those that are `asked` for, or the `stored` ones.

    Before format 3 there were none, even in a named set. Format 3 weighed the columns of a log and
    pooled a text encoder's output in other ways, so such a run keeps its own weights and vectors.
    """
    if record["format"] < 3:
        return NO_FEATURES
    changed = any(table.encoder_version or table.of_rows for table in asked.given().values())
    return stored() if record["format"] == 3 and changed else asked


def upgrade_checkpoint(state: Any, settings: Settings, items: int) -> None:
    """Bring a `Checkpoint` up to date, for a model with these settings and so many items."""
    state.best, state.current = upgraded_weights(state.best), upgraded_weights(state.current)
    if state.format > 1:
        return
    # The embeddings' optimiser began with a step count, and with its rate if that was constant.
    prefix, current = "optimizer_1/", state.current
    count = sum(name.startswith(prefix) for name in current)
    moments = [array for n in range(count) if (array := current.pop(f"{prefix}{n}")).ndim]
    current |= {f"{prefix}{n}": moment for n, moment in enumerate(moments)}
    if tasks.of(settings).draws_negatives:
        # It learned a click's odds against its negatives, and chose its epoch by AUC.
        current["head/bias"] = current["head/bias"] - math.log(items / settings.negatives)
        state.criterion = None
