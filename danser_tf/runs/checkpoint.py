"""Where a run stands at the end of an epoch: all that is needed to go on from there."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from danser_tf import parts
from danser_tf.config import Settings
from danser_tf.data.described import Features
from danser_tf.errors import DanserError
from danser_tf.runs import archives, commits, store
from danser_tf.runs.weights import Arrays

STATES = ("best", "current")


@dataclasses.dataclass
class Checkpoint:
    """Batches and all randomness follow from the seed and the step, so they need no saving."""

    epochs: int = 0
    criterion: float | None = None  # the best epoch's
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    best: Arrays = dataclasses.field(default_factory=dict)
    current: Arrays = dataclasses.field(default_factory=dict)  # with the optimisers' variables
    format: int = store.FORMAT

    def to_arrays(self) -> Arrays:
        """Return the content of `checkpoint.npz`."""
        text = json.dumps([self.epochs, self.criterion, self.metrics]).encode()
        arrays = {f"{p}/{name}": a for p in STATES for name, a in getattr(self, p).items()}
        return arrays | {"text": np.frombuffer(text, np.uint8), "format": np.array(store.FORMAT)}

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        """Return the folder's checkpoint, or the start of a run if it has none."""
        path = folder / store.CHECKPOINT
        with commits.opened(folder, [path.name]) as streams, store.reading(path):
            if path.name not in streams:
                return cls()
            arrays = archives.read(streams[path.name])
            checkpoint = cls(*json.loads(arrays.pop("text").tobytes()))
            checkpoint.format = int(arrays.pop("format", 1))
            for key, array in arrays.items():
                part, name = key.split("/", 1)
                getattr(checkpoint, part)[name] = array
        return checkpoint


def encoder_entry(features: Features) -> dict[str, Any]:
    """Return the entry of a run's record that says which text encoder it has, if it has one."""
    for table in features.given().values():
        if table.encoder_version:
            return {"text_encoder": {"name": table.encoder} | table.encoder_version._asdict()}
    return {}


def check_same(folder: Path, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    """Refuse to resume unless the two records describe one job."""

    def facts(record: dict[str, Any]) -> dict[str, Any]:
        settings = dataclasses.asdict(Settings(**record["model"]["settings"]))
        chosen = {"preset": record["preset"], "split": record["split"]} | settings
        flags = {f"--{name}": value for name, value in chosen.items()}
        own = {name: record["model"]["parts"].get(name) for name in parts.NAMES}
        classes = {f"the part {name}": e["name"] if e else "built in" for name, e in own.items()}
        classes["the network"] = record["network"]["name"]
        return flags | classes | {"the number of replicas": record["replicas"]}

    if stored["state"] == "updated":
        raise DanserError(f"Cannot resume {folder}: it holds an updated model, not a training run.")
    with store.reading(folder / store.RECORD):
        before, now = facts(stored), facts(asked)
        differences = [
            f"the {name.replace('_', ' ')} differ"
            for name in ("ratings", "links", "test_ratings", "item_features", "user_features")
            if stored["fingerprints"].get(name) != asked["fingerprints"].get(name)
        ]
        if stored["fingerprints"].get("weights") not in (
            None,
            asked["fingerprints"].get("weights"),
        ):
            differences.append("the weights of the rows differ")
        then, today = (run.get("text_encoder", {}).get("fingerprint") for run in (stored, asked))
    if then != today:
        differences.append("the text encoder differs")
    differences += [f"{n} was {before[n]} and is now {now[n]}" for n in now if before[n] != now[n]]
    if differences:
        raise DanserError(
            f"Cannot resume {folder}: {'; '.join(differences)}. Repeat the run's own data and "
            "settings, or start afresh with --overwrite."
        )
