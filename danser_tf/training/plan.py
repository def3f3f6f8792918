"""From a user's request to the rows and settings of a run, with every check made up front."""

import hashlib
import sys
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import pandas as pd

from danser_tf import config
from danser_tf.data import public, splits
from danser_tf.data.dataset import Dataset, read_dataset
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.reading import tables
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.tables import Source


class Sources(NamedTuple):
    ratings: Source | None
    social: Source | None
    dataset: str | None
    data_dir: str | PathLike[str] | None
    test_ratings: Source | None
    read: ReadOptions


@dataclass(frozen=True, eq=False)
class Job:
    """What to train on and how. The settings are resolved; `test` may be empty."""

    train: pd.DataFrame
    validation: pd.DataFrame
    test: pd.DataFrame
    links: pd.DataFrame
    scale: Scale
    settings: config.Settings
    preset: str
    split: str
    fingerprints: dict[str, str]  # of the ratings, the links and any separate test rows


def plan(
    sources: Sources,
    split: str | None,
    task: str | None,
    preset: str,
    overrides: dict[str, Any],
    progress: bool,
) -> Job:
    config.preset(preset, task or "rating", **overrides)  # refuse bad settings before any reading
    if sources.test_ratings is not None and split not in (None, "none"):
        raise DanserError(f"--test_ratings takes the place of --split={split}; give only one.")
    split = split or ("random" if sources.test_ratings is None else "none")
    data = _read(sources, task)
    if progress:
        print(data.describe(), file=sys.stderr)
    if data.links.empty:
        overrides = overrides | {"user_graph": "none"}
    settings = config.preset(preset, data.task, **overrides)

    fingerprints = {"ratings": fingerprint(data.ratings), "links": fingerprint(data.links)}
    rows, test = splits.split_test(data.ratings, split)
    if sources.test_ratings is not None:
        test, _ = tables.read_ratings(sources.test_ratings, sources.read, data.task)
        fingerprints["test_ratings"] = fingerprint(test)
        if shared := len(test[["user", "item"]].merge(rows[["user", "item"]])):
            raise DanserError(
                f"{shared:,} pair(s) of --test_ratings are in the training rows too, so the test "
                "would be no test. Remove them from one of the two."
            )
    if "timestamp" not in rows:  # so that validation rows go back to their places in the histories
        rows = rows.assign(timestamp=rows.index.to_numpy(float))
    share, by_time = settings.validation_share, split == "time"
    train, validation = splits.split_validation(rows, share, settings.seed, by_time)
    if data.task == "click" and not train["rating"].any():
        raise DanserError("The training rows hold no click to learn from.")
    scale = Scale() if data.task == "click" else Scale.of(rows["rating"].to_numpy())
    if len(scale.levels) < 2:
        raise DanserError(
            f"Every training rating is {scale.levels[0]:g}. For clicks, use --task=click."
        )
    resolved = settings.resolved(len(train))
    return Job(train, validation, test, data.links, scale, resolved, preset, split, fingerprints)


def fingerprint(table: pd.DataFrame) -> str:
    """A SHA-256 of the table's values in order, whatever file or frame they came from."""
    digest = hashlib.sha256()
    for name in table:
        column = table[name].to_numpy()
        ids = name in ("user", "item", "friend") and column.dtype == object
        digest.update("\0".join(column).encode() if ids else column.astype("<f8").tobytes())
    return digest.hexdigest()


def _read(sources: Sources, task: str | None) -> Dataset:
    if sources.dataset is not None and sources.ratings is None and sources.social is None:
        return public.load_dataset(sources.dataset, sources.data_dir, sources.read, task)
    if sources.ratings is not None and sources.dataset is None and sources.data_dir is None:
        return read_dataset(sources.ratings, sources.social, sources.read, task)
    raise DanserError(
        "Give either --dataset=NAME (with --data_dir, if you like) or --ratings=FILE (with "
        "--social, if there are links)."
    )
