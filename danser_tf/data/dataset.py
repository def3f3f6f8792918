"""Ratings and links, read and checked together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from danser_tf.config import LEAST_IMPRESSIONS
from danser_tf.data import described, padding, spelling
from danser_tf.data.described import NO_FEATURES, Features
from danser_tf.errors import DanserError
from danser_tf.reading.advice import reading_with_advice
from danser_tf.reading.links import LinkLog, read_links
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.origins import Origin
from danser_tf.reading.tables import Ratings, Source, as_text, read_log

MANY_REPEATS = 0.2


@dataclass(frozen=True, eq=False)
class Dataset:
    """What training starts from. `test` is a published test set. Ids are text."""

    read: Ratings
    link_log: LinkLog
    task: str
    notes: tuple[str, ...] = ()
    test: pd.DataFrame | None = None
    features: Features = NO_FEATURES

    def with_features(
        self, user: Source | None, item: Source | None, options: ReadOptions
    ) -> "Dataset":
        """With these tables of attributes, of which either may be None."""
        tables, notes = self.features.given(), self.notes
        for side, source in {"item": item, "user": user}.items():
            if source is not None:
                tables[side], more = described.read(
                    source, side, self.ratings, options, self.read.unused
                )
                notes += more
        return replace(self, features=Features(**tables), notes=notes)

    @cached_property
    def ratings(self) -> pd.DataFrame:
        """user, item, rating, maybe timestamp (seconds), count: one row a pair, in file order."""
        return as_text(self.read.rows)

    @cached_property
    def links(self) -> pd.DataFrame:
        """user, friend (whom the user trusts) and any edge features, as the links stand."""
        return self.link_log.standing()

    @property
    def nodes(self) -> int:
        """About how many users and items there are."""
        described = {side: len(table.ids) for side, table in self.features.given().items()}
        return sum(
            max(len(self.read.log[side].cat.categories), described.get(side, 0))
            for side in ("user", "item")
        )

    @property
    def non_clicks(self) -> int:
        return int((self.read.rows["rating"] == 0).sum()) if self.task == "click" else 0

    @property
    def has_impressions(self) -> bool:
        """Whether the non-clicks look like the items that were shown and passed over."""
        return self.non_clicks - self.read.refusals >= LEAST_IMPRESSIONS * len(self.read.rows)

    def describe(self) -> str:
        """Say what was read, dropped and merged."""
        ratings, links, values = self.read.rows, self.links, self.read.rows["rating"]
        users, items = _used(ratings["user"]), len(_used(ratings["item"]))
        filled = 100 * len(ratings) / (len(users) * items)
        facts = {
            "task": self.task,
            "rows": f"{len(ratings):,}, by {len(users):,} users on {items:,} items",
            "sparsity": f"{100 - filled:.4f}% of all pairs have no row",
        }
        if self.task == "click":
            facts["labels"] = f"{(values == 1).sum():,} clicks, {self.non_clicks:,} non-clicks"
            if self.read.refusals:
                facts["labels"] += f", of which {self.read.refusals:,} are returns or dislikes"
            clicks = int(self.read.log["rating"].sum())
            if repeats := clicks - int(values.sum()):
                facts["repeats"] = (
                    f"{repeats / clicks:.0%} of the clicks are of a pair clicked before"
                )
                if repeats > MANY_REPEATS * clicks and "timestamp" in ratings:
                    facts["repeats"] += "; --repeats learns and lists those too"
        else:
            facts["ratings"] = f"{values.min():g} to {values.max():g}, mean {values.mean():.3f}"
        facts["time"] = "no timestamps; the order of the rows only orders the histories"
        if "timestamp" in ratings:
            first, last = ratings["timestamp"].agg(["min", "max"]).to_numpy().astype("M8[s]")
            facts["time"] = f"{first} to {last} UTC"
        facts["links"] = "none"
        if len(links):
            known_user, known_friend = (links[end].isin(users) for end in ("user", "friend"))
            facts["links"] = (
                f"{len(links):,}, of which {(known_user & known_friend).sum():,} are usable (both "
                f"ends have rows) and {(~known_friend).sum():,} lead to a friend with no rows"
            )
            linked = links["user"][known_user].nunique()
            facts["friends"] = f"{linked:,} of the {len(users):,} users have at least one"
            facts["features"] = ", ".join(links.columns[2:]) or "none on the links"
            if dated := int((~np.isnan(self.link_log.times)).sum()):
                facts["links"] += f"; {dated:,} rows have times"
        lines = [f"{name:<9} {fact}" for name, fact in facts.items()]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


def _used(ids: pd.Series) -> pd.Index:
    (used := np.zeros(len(ids.cat.categories), bool))[ids.array.codes] = True
    return ids.cat.categories[used]


def read_dataset(
    ratings: Source,
    social: Source | None = None,
    options: ReadOptions = DETECT,
    task: str | None = None,
    user_features: Source | None = None,
    item_features: Source | None = None,
) -> Dataset:
    """Read paths or DataFrames. With no `task`, a rating column means "rating", else "click"."""

    def read(options: ReadOptions, task: str | None) -> Dataset:
        data = _read(ratings, social, options, task)
        return data.with_features(user_features, item_features, options)

    origins = map(Origin.of, (ratings, social, user_features, item_features))
    if any(origin and origin.is_stream for origin in origins):
        return read(options, task)
    return reading_with_advice(read, options, task)


def _notes_on_zeros(rows: pd.DataFrame) -> list[str]:
    """Return a note on each column that has an id both with and without leading zeros."""
    causes = []
    for side in ("user", "item"):
        ids = rows[side].cat.categories
        if padded := list(filter(padding.is_padded, ids.tolist())):
            causes.append(padding.explanation(padded, ids.difference(padded, sort=False)))
    return [f"Ratings: {cause}" for cause in causes if cause]


def _read(
    ratings: Source, social: Source | None, options: ReadOptions, task: str | None
) -> Dataset:
    read = read_log(ratings, options, task)
    if read.task == "click" and not read.rows["rating"].any():
        raise DanserError("Every label is 0, so there is no click to learn from.")
    read = read._replace(notes=(*read.notes, *_notes_on_zeros(read.rows)))
    if social is None:
        notes = (*read.notes, "No social file: no user has friends.")
        return Dataset(read, LinkLog.of(), read.task, notes)
    (log, notes), users = read_links(social, options), _used(read.rows["user"])
    log = spelling.matched_links(log, users)
    links = log.standing()
    if len(links) and not any(links[end].isin(users).any() for end in ("user", "friend")):
        origin = Origin.of(social)
        name = origin.name if origin else "The social table"
        advice = padding.explanation(links["user"].unique(), users) or (
            "If the wrong columns were read, name them with --columns or --social_columns."
        )
        raise DanserError(
            f"{name} shares no user id with the ratings: it has ids like {links['user'][0]!r}, "
            f"they have ids like {users[0]!r}. Ids are compared as text. {advice}"
        )
    spelling.check_known(links, {"user": users, "friend": users}, "the links")
    constant = [name for name in links.columns[2:] if links[name].nunique() < 2]
    notes += tuple(f"Links: dropped the constant feature {name!r}." for name in constant)
    if constant:
        log = replace(log, rows=log.rows.drop(columns=constant))
    if len(log) and (log.times == log.times[0]).all():  # the date of an export, not of the links
        log = replace(log, times=np.full(len(log), np.nan))
    return Dataset(read, log, read.task, (*read.notes, *notes))
