"""Rows and links that reach a trained model, read in the spelling of the ids that it knows."""

import contextlib
import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import described, forgetting, requests, spelling, splits
from danser_tf.data.corpus import UNKNOWN, Corpus, among_pairs
from danser_tf.data.forgetting import Remainder
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.progress import Progress
from danser_tf.reading import tables
from danser_tf.reading.columns import LINKS, RATINGS, Layout
from danser_tf.reading.errors import NoRows
from danser_tf.reading.links import LinkLog, read_links_if_any
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.repeats import merged
from danser_tf.reading.table import Table
from danser_tf.reading.tables import Notes, Source


def updated(
    corpus: Corpus,
    ratings: Source | None,
    social: Source | None,
    options: ReadOptions,
    settings: Settings,
    scale: Scale,
) -> tuple[Corpus, Notes]:
    """The corpus with a day's rows and links, of which a quiet day has none."""
    clicks, notes = tasks.of(settings).reads_clicks, Notes()
    if ratings is not None:
        try:
            read = tables.read_log(ratings, options, settings.task)
        except NoRows as empty:
            notes, hidden = (f"Ratings: {empty}",), empty.hidden
        else:
            rows, hidden = spelling.matched(read.log, _ids(corpus)), read.hidden
            _check_scale(rows["rating"].to_numpy(), scale)
            if "weight" in rows and not settings.usual_weight and rows["weight"].nunique() > 1:
                warnings.warn(
                    "These rows have weights, and the model was trained without any that differ. "
                    "They all weigh the same until you train again.",
                    stacklevel=3,
                )
            before = corpus
            corpus = corpus.extended(rows, None, clicks)
            notes = (*read.notes, _compare(before, corpus, rows, clicks))
            if settings.repeats:
                added = corpus.sizes()["clicks"] - before.sizes()["clicks"]
                if again := int((rows["rating"] > 0).sum()) - added:
                    notes += (
                        f"Ratings: {again:,} click(s) have the user, item and time of another, and "
                        "count once.",
                    )
        if hidden is not None:
            corpus = corpus.hiding(spelling.matched(hidden, _ids(corpus)))
    if social is not None:
        links, more = read_links_if_any(social, options)
        corpus, notes = _with_links(corpus, links, settings), notes + more
    return corpus, notes


def with_features(
    corpus: Corpus,
    sources: dict[str, Source | None],
    options: ReadOptions,
    encoder: str | None,
    progress: Progress,
) -> tuple[Corpus, Notes]:
    """The corpus with a day's attributes of the "user" and the "item" side."""
    tables, notes = corpus.features._asdict(), Notes()
    if encoder and not any(table and table.encoder for table in tables.values()):
        raise DanserError("The model was trained without --text_encoder; train again to use one.")
    for side, source in sources.items():
        if source is not None:
            known = _ids(corpus)[side]
            tables[side], more = described.updated(
                tables[side], source, side, known, options, encoder, progress
            )
            notes += more
    return corpus.with_features(described.Features(**tables)), notes


def retiring(corpus: Corpus, retire: Any, relist: Any) -> Corpus:
    """The corpus with these items out of all lists, and those back in."""

    def known(given: Any, argument: str) -> set[str]:
        items = corpus.items(
            requests.ids(() if given is None else given, argument, corpus.item_ids)
        )
        if unknown := int((items == UNKNOWN).sum()):
            warnings.warn(f"The model does not know {unknown:,} of the --{argument}.", stacklevel=4)
        return set(corpus.item_ids[items[items != UNKNOWN] - 1])

    retired = set(corpus.retired) - known(relist, "relist_items") | known(retire, "retire_items")
    return dataclasses.replace(corpus, retired=tuple(sorted(retired)))


def removing(
    corpus: Corpus, ratings: Source | None, social: Source | None, users: Any, options: ReadOptions
) -> Remainder:
    """The corpus without the pairs and links of these tables, and without these users."""

    def ends(source: Source | None, layout: Layout) -> pd.DataFrame:
        with contextlib.suppress(NoRows):
            if source is not None:
                return tables.as_text(Table(source, layout, options).ids())
        return pd.DataFrame(columns=layout.ids, dtype=object)

    links = spelling.matched(ends(social, LINKS), dict.fromkeys(LINKS.ids, corpus.user_ids))
    users = requests.ids(() if users is None else users, "forget_users", corpus.user_ids)
    return forgetting.without(corpus, ends(ratings, RATINGS), links, users)


def held_out(
    corpus: Corpus, source: Source, options: ReadOptions, settings: Settings
) -> pd.DataFrame:
    """Rows to measure on, as training takes its test rows: merged, and open to its lists."""
    task = settings.task
    rows = spelling.matched(tables.read_log(source, options, task).log, _ids(corpus))
    spelling.check_known(rows, _ids(corpus), "these rows")
    if settings.repeats:
        return merged(_still_to_come(corpus, rows), clicks=True)
    rows = merged(rows, task == "click")
    pairs = rows.assign(user=corpus.users(rows["user"]), item=corpus.items(rows["item"]))
    known = splits.are_known(pairs, corpus.rows, task == "click")
    if known.all():
        outcome = "so the figures do not say how it does on new ones"
    else:
        outcome = "which are left out of the figures"
    if known.any():
        warnings.warn(
            f"The model already knows {known.sum():,} of these {len(rows):,} pairs, {outcome}.",
            stacklevel=3,
        )
    return rows if known.all() else rows[~known]


def _still_to_come(corpus: Corpus, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows less the clicks that the model holds, or that came before one of the same pair."""
    pairs = pd.DataFrame({"user": corpus.users(rows["user"]), "item": corpus.items(rows["item"])})
    stored = corpus.rows[among_pairs(corpus.rows, pairs)].query("rating > 0")
    latest = pairs.merge(stored, how="left")["timestamp"].to_numpy()  # NaN for a new pair
    if "timestamp" not in rows:
        if known := int((~np.isnan(latest)).sum()):
            warnings.warn(
                f"These rows have no times, so the {known:,} on pairs that the model knows count "
                "as repeats. If it was given these very rows, the figures flatter it.",
                stacklevel=4,
            )
        return rows
    held = rows["timestamp"].to_numpy() <= latest
    if held.any():
        outcome = "so there is no figure" if held.all() else "which are left out of the figures"
        warnings.warn(
            f"The model already holds {held.sum():,} of these {len(rows):,} rows, or a later click "
            f"of the same pair, {outcome}. Evaluate on rows that came after those that it has.",
            stacklevel=4,
        )
    return rows[~held]


def _ids(corpus: Corpus) -> dict[str, pd.Index]:
    return {"user": corpus.user_ids, "item": corpus.item_ids}


def _compare(before: Corpus, after: Corpus, rows: pd.DataFrame, clicks: bool) -> str:
    """Say how many of the rows' pairs were known, and warn of rows that seem to have gone amiss."""
    rows = merged(rows, clicks)
    pairs = pd.DataFrame({"user": before.users(rows["user"]), "item": before.items(rows["item"])})
    if not np.any(pairs):
        spelling.check_known(rows, _ids(before), "these rows")
    again = pairs.assign(sent=rows["rating"]).merge(before.rows[among_pairs(before.rows, pairs)])
    if not clicks and len(lost := _overruled(again, after)):
        user, item = (ids[lost[end].iloc[0] - 1] for end, ids in _ids(before).items())
        warnings.warn(
            f"{len(lost):,} rating(s) change nothing, as the model has a later one of the same "
            f"pair. The first is {user!r}'s of {item!r}.",
            stacklevel=4,
        )
    return f"Ratings: {len(again):,} of the {len(rows):,} pairs were known already."


def _overruled(again: pd.DataFrame, after: Corpus) -> pd.DataFrame:
    """Those of the pairs whose rating is not the one that was `sent`."""
    now = again[["user", "item", "sent"]].merge(after.rows[among_pairs(after.rows, again)])
    return now[now["sent"] != now["rating"]]


def _check_scale(ratings: np.ndarray, scale: Scale) -> None:
    """A site's first one-star rating must not stop an update, but another scale should."""
    low, high = scale.levels[0], scale.levels[-1]
    beyond = np.maximum(low - ratings, ratings - high)
    worst, levels = ratings[beyond.argmax()], f"the model's scale, {low:g} to {high:g}"
    if np.mean(beyond > high - low) > 0.5:
        raise DanserError(
            f"The rating {worst:g} is off {levels}, and most of these rows are far off it. Check "
            "--columns, or train again on the new scale."
        )
    if beyond.max() > 0:
        warnings.warn(
            f"{(beyond > 0).sum():,} rating(s), such as {worst:g}, lie off {levels}. They are kept "
            "as given, and count as the nearest level until you train again.",
            stacklevel=4,
        )


def _with_links(corpus: Corpus, links: LinkLog, settings: Settings) -> Corpus:
    if not len(links):
        return corpus
    requests.check_social(settings)
    links = spelling.matched_links(links, corpus.user_ids)
    ends = pd.DataFrame({"user": np.concatenate([links.rows["user"], links.rows["friend"]])})
    spelling.check_known(ends, {"user": corpus.user_ids}, "these links")
    return corpus.extended(None, links)
