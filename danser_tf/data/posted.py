"""What posted events mean to a run, and how an update takes them in from the events file."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import arrivals, event_file, forgetting, numbering
from danser_tf.data.corpus import Corpus, user_hashes
from danser_tf.data.event_file import News
from danser_tf.data.forgetting import Remainder
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.reading import tables
from danser_tf.reading.columns import LINKS, RATINGS
from danser_tf.reading.errors import NoRows
from danser_tf.reading.links import ENDS
from danser_tf.reading.memory import Remembering
from danser_tf.reading.origins import Origin
from danser_tf.reading.tables import Notes, Source


class Meaning(NamedTuple):
    """What an event of one kind does, by the run's flags such as `--click_events`."""

    counts: bool  # whether it becomes a row
    non_click: bool
    hides: bool  # whether its item is never listed to its user again
    weight: float | None = None  # if the run has `--event_weights`


def set_apart(
    ratings: Source | None, social: Source | None, record: dict[str, Any]
) -> tuple[Source | None, Source | None, News | None]:
    """Return an update's sources without the server's events file, and the news in that file.

    The file is always taken in whole, so that no choice of flags can miss a deletion.
    """
    file, of_links = _event_file(ratings), _event_file(social)
    if of_links and not (file and file.samefile(of_links)):
        raise DanserError(
            f"{of_links} is a server's events file. Give it as --ratings, which takes in its "
            "events, links and deletions together."
        )
    if file is None:
        return ratings, social, None
    return None, None if of_links else social, event_file.read_news(file, record)


def _event_file(source: Source | None) -> Path | None:
    """Return the path of the events file that a source names, if it names one."""
    origin = Origin.of(source)
    if not (origin and origin.file and event_file.is_event_file(origin.file)):
        return None
    if origin.path is None and not {"table=events", "table=links"} & set(_parameters(origin)):
        raise DanserError(
            f"{origin.file} is a server's events file, which an update takes in whole. Give it as "
            f"sqlite:///{origin.file}?table=events"
        )
    return origin.file


def _parameters(url: Origin) -> list[str]:
    return url.name.partition("?")[2].split("&")


def with_news(
    corpus: Corpus, news: News, read: Remembering, settings: Settings, scale: Scale
) -> tuple[Remainder, Notes]:
    """Return the corpus without the deleted users, and then with the new rows and links.

    The file holds nothing of a user from before their deletion. So in this order, one who has come
    back keeps just what they did since.
    """
    rest = _without_deleted(corpus, news.deleted)
    rows = _as_log(_usable(news.rows, read, settings), settings)
    links = _new_links(news.links, rest.corpus, settings)
    ratings, social = (table if len(table) else None for table in (rows, links))
    options = _options(read, rows)
    grown, notes = arrivals.updated(rest.corpus, ratings, social, options, settings, scale)
    read.inputs.extend(dataclasses.replace(one, name=str(news.path)) for one in options.inputs)
    summary = (
        f"Events file: {len(news.rows):,} event(s), {len(news.links):,} link(s) and "
        f"{len(news.deleted):,} deletion(s) are new to the run."
    )
    removed = [rest.note] if rest.note else []
    grown = numbering.with_later_ids_sorted(grown, rest.corpus)
    return rest._replace(corpus=grown), (summary, *removed, *notes)


def meaning(kind: str | None, read: Remembering, settings: Settings) -> Meaning:
    """Return what an update will make of an event of this kind, by having one read."""
    event = pd.DataFrame({"user": ["1"], "item": "1", "rating": 1.0, "event": kind, "timestamp": 1})
    rows = _as_log(event, settings)
    try:
        found = tables.read_log(rows, _options(read, rows), settings.task)
    except NoRows as dropped:
        return Meaning(counts=False, non_click=False, hides=dropped.hidden is not None)
    row = found.log.iloc[0]
    weight = float(row["weight"]) if "weight" in row else None
    return Meaning(True, not row["rating"], found.hidden is not None, weight)


def _without_deleted(corpus: Corpus, deleted: np.ndarray) -> Remainder:
    """Return the corpus without the users who have these hashes, wherever it names them."""
    if corpus.withheld_users is not None:
        corpus = corpus.no_longer_lacking(np.isin(corpus.withheld_users, deleted))
    users = np.array([], object)
    if len(deleted):
        named = np.concatenate([corpus.user_ids, *(corpus.link_log.rows[end] for end in ENDS)])
        users = pd.unique(named[np.isin(user_hashes(named), deleted)])
    if not len(users):
        all_users, all_items = (
            np.ones(len(ids) + 1, bool) for ids in (corpus.user_ids, corpus.item_ids)
        )
        return Remainder(corpus, all_users, all_items, note="", forgotten=set())
    pairs, links = (pd.DataFrame(columns=layout.ids, dtype=object) for layout in (RATINGS, LINKS))
    return forgetting.without(corpus, pairs, links, users)


def _usable(events: pd.DataFrame, read: Remembering, settings: Settings) -> pd.DataFrame:
    """Return the events less those that lack a rating which the model needs.

    The server refuses such events, but it may have been serving a model of clicks at the time.
    """
    if tasks.of(settings).reads_clicks:
        return events
    kinds, unrated = events["event"].astype(object).fillna(""), events["rating"].isna()
    counted = [kind for kind in kinds[unrated].unique() if meaning(kind, read, settings).counts]
    lacking = unrated & kinds.isin(counted)
    if lacking.any():
        warnings.warn(
            f"{lacking.sum():,} posted event(s) are left out, as this model needs ratings.",
            stacklevel=4,
        )
    return events[~lacking]


def _as_log(events: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Return the events as a log for this model. Any without a kind gets the empty one."""
    ratings = events["rating"].astype(float)
    if tasks.of(settings).reads_clicks:
        ratings = (ratings.fillna(1) > 0).astype(float)
    return events.assign(rating=ratings, event=events["event"].astype(object).fillna(""))


def _new_links(links: pd.DataFrame, corpus: Corpus, settings: Settings) -> pd.DataFrame:
    """Return the links that the corpus lacks, with the mean of each edge feature that it has."""
    if links.empty:
        return links
    if settings.user_graph == "none":
        warnings.warn(
            f"This model was trained without links, so {len(links):,} posted one(s) are left out.",
            stacklevel=4,
        )
        return links[:0]
    posted = pd.MultiIndex.from_arrays([corpus.users(links[end]) for end in ENDS])
    standing = posted.isin(pd.MultiIndex.from_frame(corpus.links[ENDS]))
    return links[~standing].assign(**corpus.links.drop(columns=ENDS).mean().fillna(1.0))


def _options(read: Remembering, log: pd.DataFrame) -> Remembering:
    """Return options that keep what the run's flags say of events and links, and guess nothing."""
    read = read.for_other_files() or read
    clicks = read.click_events
    if clicks:  # an event without a kind is a click, as a row is in a log that has no kinds
        clicks = ",".join([*([clicks] if isinstance(clicks, str) else clicks), ""])
    kinds = "event" if read.event_weights or (log["event"] != "").any() else "_"
    plain_ids = {"columns": {name: {"codes": False} for name in ("user", "item", "friend")}}
    return dataclasses.replace(
        read,
        columns=f"user=user,item=item,rating=rating,timestamp=timestamp,event={kinds}",
        social_columns="user=user,friend=friend,timestamp=timestamp",
        lists=False,
        social_lists=False,
        time_unit="s",
        click_events=clicks,
        recalled=(
            "click_events",
            "non_click_events",
            "drop_events",
            "hide_events",
            "event_weights",
        ),
        labels={},
        inputs=[],
        decided={RATINGS.title: plain_ids, LINKS.title: plain_ids},
    )
