"""From a user's request to the rows and settings of a run, with every check made up front."""

import dataclasses
import hashlib
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf import config, tasks
from danser_tf.data import baskets, described, public, spelling, splits
from danser_tf.data.corpus import is_timed, sound_times
from danser_tf.data.dataset import Dataset, read_dataset
from danser_tf.data.described import Features
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.features.attributes import groups
from danser_tf.progress import Progress
from danser_tf.reading import tables
from danser_tf.reading.links import LinkLog
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.repeats import merged
from danser_tf.reading.tables import Source
from danser_tf.runs import provenance
from danser_tf.training import devices, footprint, summary
from danser_tf.training.fingerprints import fingerprint

# With fewer rows, compiling with XLA takes longer than it saves, and its memory is never freed.
COMPILED_ROWS = {"paper": 50_000, "tuned": 200_000}
COMPILED_ROWS_ON_GPU = 20_000
MANY_IN_BASKETS = 0.2  # the share of the rows from which a log is one of baskets


class Sources(NamedTuple):
    """Where a job's tables come from, and how they are read."""

    ratings: Source | None
    social: Source | None
    dataset: str | None
    data_dir: str | PathLike[str] | None
    test_ratings: Source | None
    read: ReadOptions
    validation_ratings: Source | None = None
    test_share: float | None = None
    item_features: Source | None = None
    user_features: Source | None = None
    text_encoder: str | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """What to train on and how. The settings are resolved; `test` may be empty.

    Rows have user, item, rating, count, and a `timestamp` or else their `position` in the file.
    `train` keeps the repeats of a timed click log, and its ids may be categories, which are far
    quicker than text. `validation` and `test` have one row a pair, and no pair that earlier rows
    have rated or clicked. `validation_log` is all that was held out for validation, such repeats
    too: the rows that extend the corpus once training is over. `test_log` is the same for the
    test, unless the user asked for that test and its rows stay out.

    A `forecast` is about the future: its times are real, and it validates on the latest rows.
    """

    train: pd.DataFrame
    validation: pd.DataFrame
    test: pd.DataFrame
    links: LinkLog
    scale: Scale
    settings: config.Settings
    preset: str
    split: str
    fingerprints: dict[str, str]  # of the ratings, the links and any separate test rows
    validation_log: pd.DataFrame
    test_log: pd.DataFrame | None
    forecast: bool
    given: tuple[str, ...]  # the settings that the user chose
    non_clicks: int
    features: Features
    hidden: pd.DataFrame | None
    read: dict[str, Any]  # how the files were read
    provenance: dict[str, Any]
    benchmark: bool = False  # whether it is a named set, with the test that comes with it


def plan(
    sources: Sources,
    split: str | None,
    task: str | None,
    preset: str,
    overrides: dict[str, Any],
    progress: bool,
) -> Job:
    """Read the sources, split the rows and resolve the settings, or refuse with the cause."""
    with Progress(progress).stage("Reading and splitting the rows"):
        return _planned(sources, split, task, preset, overrides, progress)


def _planned(
    sources: Sources,
    split: str | None,
    task: str | None,
    preset: str,
    overrides: dict[str, Any],
    progress: bool,
) -> Job:
    config.check(preset, task, overrides)
    if sources.test_ratings is not None and split not in (None, "none"):
        raise DanserError(f"--test_ratings takes the place of --split={split}; give only one.")
    splits.check(
        split or (_usual_split(overrides) if sources.test_ratings is None else "none"),
        sources.test_share,
    )
    options = Remembering.of(sources.read)
    sources = sources._replace(read=options)
    data = _read(sources, task)
    if progress:
        Progress(True).say(data.describe())
    footprint.check(len(data.read.log), len(data.links), data.nodes, data.features.item_count)
    if data.links.empty:
        overrides = overrides | {"user_graph": "none"}
    usual = _usual_compiling(preset, len(data.read.rows))
    settings, clicks = (
        config.preset(preset, data.task, **usual | overrides),
        tasks.named(data.task).reads_clicks,
    )
    settings = _with_impressions(settings, data)

    asked = any(x is not None for x in (split, sources.test_share, sources.test_ratings))
    log, given = _given(data, sources, resplit=bool(split or sources.test_share))
    split = split or ("none" if "test" in given else _usual_split(overrides))
    fingerprints = {"ratings": fingerprint(log), "links": fingerprint(data.links)}
    if "timestamp" in log:
        log = _for_splitting(log, split, settings, Progress(progress))
    rows, test = splits.split_test(log, split, share=sources.test_share, repeats=settings.repeats)
    test, forecast = given.get("test", test), _is_forecast(rows, given, split, data.task)
    in_order = settings.walks and settings.order is not False and settings.recency != 0
    if split == "last" and forecast and in_order and "horizon" not in overrides:
        settings = dataclasses.replace(settings, horizon="next")
    if settings.horizon == "next" and split == "none":  # its held-out rows lie all over the log
        forecast = splits.has_real_times(rows)
    if "test" in given or sources.test_share not in (None, splits.TEST_SHARES.get(split)):
        fingerprints["test_ratings"] = fingerprint(test)
    test_log = None if asked or sources.dataset else test
    if not is_timed(rows):
        rows, test_log = _by_position(rows), None if test_log is None else _by_position(test_log)
    if "validation" in given:
        train, held = rows, given["validation"]
        fingerprints["ratings"] += fingerprint(held)
    else:
        share, seed = settings.validation_share, settings.seed
        each_user = split == "last" or settings.horizon == "next"
        train, held = splits.split_validation(
            rows, share, seed, forecast, each_user, settings.repeats
        )

    if settings.repeats:
        validation, test = merged(held, clicks), merged(test, clicks)
    else:
        known = pd.concat([train, held]) if len(test) else train
        validation = _held_out("validation", held, train, "validation" in given, clicks, progress)
        test = _held_out("test", test, known, "test" in given, clicks, progress)
    if clicks and not train["rating"].any():
        raise DanserError("The training rows hold no click to learn from.")
    scale = Scale() if clicks else Scale.of(merged(rows, clicks)["rating"].to_numpy())
    if len(scale.levels) < 2:
        raise DanserError(
            f"Every training rating is {scale.levels[0]:g}. For clicks, use --task=click."
        )
    pairs = merged(train, clicks)
    train.attrs = pairs.attrs = {"id_types": data.read.id_types}
    settings = config.for_density(settings, len(pairs), pairs["item"].nunique(), overrides)
    if "weight" in pairs and pairs["weight"].nunique() > 1:
        settings = dataclasses.replace(settings, usual_weight=float(pairs["weight"].median()))
        fingerprints["weights"] = hashlib.sha256(log["weight"].to_numpy("<f4").data).hexdigest()
    settings = _resolved(settings, pairs, scale, forecast)
    if progress and settings.walks and is_timed(pairs):
        share = baskets.share_in_baskets(pairs)
        if share >= MANY_IN_BASKETS:
            Progress(True).say(summary.of_baskets(share, settings))
    settings, features = _with_features(settings, data.features, pairs, sources, progress)
    for side, table in features.given().items():
        if getattr(sources, f"{side}_features") is not None:
            fingerprints[f"{side}_features"] = table.fingerprint()
    return Job(
        train=train if clicks and "timestamp" in train else pairs,
        validation=tables.as_text(validation),
        test=tables.as_text(test),
        links=data.link_log,
        scale=scale,
        settings=settings,
        preset=preset,
        split=split,
        fingerprints=fingerprints,
        validation_log=tables.as_text(held),
        test_log=None if test_log is None else tables.as_text(test_log),
        forecast=forecast,
        given=tuple(overrides),
        non_clicks=data.non_clicks,
        features=features,
        hidden=data.read.hidden,
        read=options.record(),
        provenance=provenance.of_training(options.inputs, sources._asdict(), data),
        benchmark=bool(sources.dataset) and not asked,
    )


def _for_splitting(
    log: pd.DataFrame, split: str, settings: config.Settings, progress: Progress
) -> pd.DataFrame:
    """Return a timed log in which neither a row's place nor a copy of it can give it away."""
    log = log.assign(timestamp=sound_times(log, tasks.of(settings).reads_clicks))
    if split in ("time", "last") and not splits.has_real_times(log):
        by = "their order in the file" if settings.ordered_baskets else "chance"
        progress.insist(
            f"All or nearly all rows share one time, or a few, so --split={split} holds rows out "
            f"by {by}, and its figures say nothing about the future. Check the column of times."
        )
    if settings.ordered_baskets and baskets.are_sorted_by_item(log):
        progress.insist(
            "Most baskets are sorted by item. With --ordered_baskets the model learns that "
            "sorting, and its figures flatter it. Train without that flag."
        )
    if settings.repeats and len(distinct := baskets.without_copies(log)) < len(log):
        copies = len(log) - len(distinct)
        progress.say(f"- Merged {copies:,} row(s) with the user, item and time of another.")
        log = distinct
    if settings.ordered_baskets or split in ("random", "user"):  # which count rows as they came
        return log
    return baskets.in_neutral_order(log) if is_timed(log) or split != "none" else log


def _usual_split(overrides: dict[str, Any]) -> str:
    """Return the split for a user who asks for no test."""
    if overrides.get("horizon") == "next":
        return "last"
    return "time" if overrides.get("repeats") else "random"


def _with_impressions(settings: config.Settings, data: Dataset) -> config.Settings:
    if settings.impressions and not data.non_clicks:
        raise DanserError(
            "--impressions needs non-clicks, and these rows have none. With --task=click, name "
            "them with --non_click_events, or give a column of labels."
        )
    if settings.impressions is None and data.task == "click":
        return dataclasses.replace(
            settings, impressions=data.has_impressions and not settings.repeats
        )
    return settings


def _with_features(
    settings: config.Settings,
    features: Features,
    rows: pd.DataFrame,
    sources: Sources,
    progress: bool,
) -> tuple[config.Settings, Features]:
    """Return settings that read the attributes, and those weighed on the training rows."""
    if not settings.opinions:
        if sources.item_features is None and sources.user_features is None:
            return settings, features  # a named set's own only give titles
        raise DanserError("--item_features and --user_features need the tuned preset's --opinions.")
    if not (features.given() or sources.text_encoder):
        return settings, features
    rows = tables.as_text(rows)
    rows = rows[~tasks.of(settings).is_refusal(rows["rating"])]
    timed = bool(settings.recency)
    features = described.weighed(features, rows, timed, sources.text_encoder, Progress(progress))
    of_users, of_items = map(groups.count, features)
    new_items = bool(of_items or (timed and features.item))
    return dataclasses.replace(
        settings, user_groups=of_users, item_groups=of_items, new_items=new_items
    ), features


def _by_position(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with their places in the file, to which held-out rows later go back."""
    untimed = rows.drop(columns="timestamp", errors="ignore")
    return untimed.assign(position=rows.index.to_numpy(float))


def _usual_compiling(preset: str, rows: int) -> dict[str, bool]:
    """Return the `xla` setting for so many rows here, unless it is left to the preset."""
    if devices.visible_gpus():
        return {"xla": rows >= COMPILED_ROWS_ON_GPU}
    return {"xla": False} if rows < COMPILED_ROWS[preset] else {}


def _resolved(
    settings: config.Settings, rows: pd.DataFrame, scale: Scale, forecast: bool
) -> config.Settings:
    """Return the settings with every value that follows from these training rows."""
    if settings.recency is None:
        settings = dataclasses.replace(settings, recency=len(rows) if forecast else 0)
    elif settings.recency and "timestamp" not in rows:
        raise DanserError("--recency needs rows with times, and these have none.")
    if settings.task != "like" and settings.like_threshold is not None:
        raise DanserError("--like_threshold needs --task=like.")
    if settings.task == "like":
        threshold = (
            _usual_threshold(scale) if settings.like_threshold is None else settings.like_threshold
        )
        if not (rows["rating"] >= threshold).any():
            raise DanserError(f"No training rating reaches --like_threshold={threshold:g}.")
        settings = dataclasses.replace(settings, like_threshold=threshold)
    if settings.embedding_rate is not None:  # the only setting that follows the busiest node
        return settings.resolved(len(rows), users=rows["user"].nunique())
    busiest = max(np.bincount(pd.factorize(rows[name])[0]).max() for name in ("user", "item"))
    return settings.resolved(len(rows), busiest=int(busiest), users=rows["user"].nunique())


def _usual_threshold(scale: Scale) -> float:
    """Return the lowest rating that is a like by default.

    That is one star below the top on a scale of four stars or more, or its top quarter if wider.
    """
    top, span = scale.levels[-1], scale.levels[-1] - scale.levels[0]
    return top - max(span / 4, float(span >= 3))


def _given(
    data: Dataset, sources: Sources, resplit: bool
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the rows to split, and the "validation" and "test" rows that come apart from them."""
    files = {"validation": sources.validation_ratings, "test": sources.test_ratings}
    log, given = data.read.log, {}
    for part, source in files.items():
        if source is not None:
            known = {name: pd.Index(log[name].unique(), object) for name in ("user", "item")}
            for side, table in data.features.given().items():
                known[side] = known[side].union(table.ids, sort=False)
            given[part] = spelling.matched(
                tables.read_log(source, sources.read, data.task).log, known
            )
            spelling.check_known(given[part], known, f"--{part}_ratings")
    if data.test is None or "test" in given:
        return log, given
    if resplit:
        return pd.concat([tables.as_text(log), data.test], ignore_index=True), given
    return log, given | {"test": data.test}


def _is_forecast(rows: pd.DataFrame, given: dict[str, pd.DataFrame], split: str, task: str) -> bool:
    if split in ("random", "user") or not splits.has_real_times(rows):
        return False
    if split != "none":
        return True
    if given:
        return all(splits.lies_after(held, rows) for held in given.values())
    return tasks.named(task).ranks


def _held_out(
    part: str, rows: pd.DataFrame, known: pd.DataFrame, given: bool, clicks: bool, progress: bool
) -> pd.DataFrame:
    """Return the rows to measure on: merged, and without the pairs that the model will know."""
    new, repeats = splits.new_pairs(rows, known, clicks)
    if repeats and given and (new.empty or not clicks):
        raise DanserError(
            f"{repeats:,} pair(s) of --{part}_ratings are in the training rows too, so the {part} "
            f"would be no {part}. Remove them from one of the two."
        )
    if repeats:
        earlier = "clicked" if clicks else "rated"
        Progress(progress).say(
            f"- Left {repeats:,} pair(s) out of the {part} rows: already {earlier}."
        )
    return new


def _read(sources: Sources, task: str | None) -> Dataset:
    features = sources.user_features, sources.item_features
    if sources.dataset is not None and sources.ratings is None and sources.social is None:
        data = public.load_dataset(sources.dataset, sources.data_dir, sources.read, task)
        return data.with_features(*features, sources.read)
    if sources.ratings is not None and sources.dataset is None and sources.data_dir is None:
        return read_dataset(sources.ratings, sources.social, sources.read, task, *features)
    raise DanserError(
        "Give either --dataset=NAME (with --data_dir, if you like) or --ratings=FILE (with "
        "--social, if there are links)."
    )
