"""Tables of attributes beside a log: read in its spelling of the ids, and weighed against it."""

import dataclasses
import warnings
from typing import NamedTuple

import pandas as pd

from danser_tf.attributes import bearing
from danser_tf.attributes.table import Attributes
from danser_tf.data import spelling
from danser_tf.errors import DanserError
from danser_tf.progress import Progress
from danser_tf.reading.attributes import AttributeRows, read_attributes
from danser_tf.reading.errors import NoRows
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.tables import Notes, Source


class Features(NamedTuple):
    user: Attributes | None = None
    item: Attributes | None = None

    def given(self) -> dict[str, Attributes]:
        return {side: table for side, table in self._asdict().items() if table}

    @property
    def item_count(self) -> int:
        """How many items are described."""
        return len(self.item.ids) if self.item else 0


NO_FEATURES = Features()


def read(
    source: Source, side: str, rows: pd.DataFrame, options: ReadOptions
) -> tuple[Attributes, Notes]:
    """The table for the "user" or "item" `side` of the `rows` that a model is to learn from."""
    known = pd.Index(rows[side].unique(), dtype=object)
    found = _respelled(read_attributes(source, side, options), known)
    shared = int(found.ids.isin(known).sum())
    if not shared:
        raise DanserError(
            f"--{side}_features shares no id with the ratings: it has ids like {found.ids[0]!r}, "
            f"they have ids like {known[0]!r}. Name its column with --{side}_columns={side}=NAME."
        )
    spelling.check_known(pd.DataFrame({side: found.ids}), {side: known}, f"--{side}_features")
    table = Attributes.of(found)
    bearing.warn_of_outcomes(table, rows, side)
    cover = (
        f"{side.title()} features: {shared:,} of the {len(known):,} {side}s with rows are there, "
        f"and {len(found.ids) - shared:,} new one(s)."
    )
    return table, (*found.notes, cover)


def weighed(
    features: Features, rows: pd.DataFrame, by_time: bool, encoder: str | None, progress: Progress
) -> Features:
    """The tables with their text encoded, and a weight for each column that bears on the rows."""
    tables = features.given()
    if encoder and not any("text" in table.kinds.values() for table in tables.values()):
        raise DanserError(
            "--text_encoder needs a column of text in --item_features or --user_features. "
            "`inspect` says how each was read; --item_columns=NAME=text changes that."
        )
    for side, table in tables.items():
        if encoder:
            table = table.with_encoder(encoder, True, progress)
        weights, left_out = bearing.weigh(table, rows, side, by_time)
        if weights:
            listing = ", ".join(f"{name} ({weight:g})" for name, weight in weights.items())
            progress.say(f"The model reads these {side} attributes, by weight: {listing}.")
        if left_out:
            listing = "; ".join(f"{name}, as {cause}" for name, cause in left_out.items())
            progress.insist(f"The model leaves out these {side} attributes: {listing}.")
        tables[side] = dataclasses.replace(table, weights=weights)
    return Features(**tables)


def updated(
    table: Attributes | None,
    source: Source,
    side: str,
    known: pd.Index,
    options: ReadOptions,
    encoder: str | None,
    progress: Progress,
) -> tuple[Attributes | None, Notes]:
    """A run's table with a day's further rows, of which a quiet day has none."""
    kinds = table.kinds if table else None
    try:
        found = _respelled(read_attributes(source, side, options, kinds), known)
    except NoRows as empty:
        return table, (f"{side.title()} features: {empty}",)
    later = Attributes.of(found)
    notes = (*found.notes, f"{side.title()} features: {(~later.ids.isin(known)).sum():,} are new.")
    if table is None:
        warnings.warn(
            f"The model was trained without --{side}_features, so these do not change its scores. "
            "Train again with them.",
            stacklevel=4,
        )
        return later, notes
    if lacking := [name for name in table.columns if name not in later.columns]:
        warnings.warn(
            f"--{side}_features lacks the column(s) {', '.join(lacking)}, which stay as they were "
            f"and are missing for a new {side}.",
            stacklevel=4,
        )
    if table.encoder:
        later = later.with_encoder(encoder or table.encoder, encoder is not None, progress, table)
    return table.followed_by(later), notes


def _respelled(found: AttributeRows, known: pd.Index) -> AttributeRows:
    ids = spelling.respelled(found.ids, known, spelling.aliases(known.tolist()))
    respelled = pd.Index(ids, dtype=object)
    return found._replace(ids=respelled.where(~respelled.duplicated(keep=False), found.ids))
