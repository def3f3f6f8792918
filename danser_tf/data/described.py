"""Tables of attributes beside a log: read in its spelling of the ids, and weighed against it."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf.data import spelling
from danser_tf.errors import DanserError
from danser_tf.features.attributes import bearing
from danser_tf.features.attributes.table import Attributes
from danser_tf.progress import Progress
from danser_tf.reading import zeros
from danser_tf.reading.attributes import AttributeRows, read_attributes
from danser_tf.reading.columns import ATTRIBUTES, plain
from danser_tf.reading.errors import NoRows
from danser_tf.reading.kinds import WORDY, Column, joined_tags
from danser_tf.reading.memory import decisions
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
    source: Source,
    side: str,
    rows: pd.DataFrame,
    options: ReadOptions,
    unused: tuple[str, ...] = (),
) -> tuple[Attributes, Notes]:
    """Read the table for the "user" or "item" `side` of the `rows` that a model is to learn from.

    `unused` are the names of the log's other columns, one of which may hold the table's ids.
    """
    known = pd.Index(rows[side].unique(), dtype=object)
    found = _spelled_as_known(source, side, options, None, known)
    shared = int(found.ids.isin(known).sum())
    other_column = _advice_on_log(found.id_column, side, unused)
    if not shared:
        advice = _advice_on_case(found.ids, known) or other_column
        raise DanserError(
            f"--{side}_features shares no id with the ratings: it has ids like {found.ids[0]!r}, "
            f"they have ids like {known[0]!r}. "
            + (advice or f"Name its column with --{side}_columns={side}=NAME.")
        )
    if other_column and shared < len(known):
        warnings.warn(
            f"--{side}_features lacks {len(known) - shared:,} of the log's {len(known):,} {side}s. "
            + other_column,
            stacklevel=2,
        )
    spelling.check_known(pd.DataFrame({side: found.ids}), {side: known}, f"--{side}_features")
    table = Attributes.of(found)
    bearing.warn_of_outcomes(table, rows, side)
    cover = (
        f"{side.title()} features: {shared:,} of the {len(known):,} {side}s with rows are there, "
        f"and {len(found.ids) - shared:,} new one(s)."
    )
    return table, (*found.notes, cover)


def _advice_on_log(id_column: str, side: str, unused: tuple[str, ...]) -> str:
    """Return a sentence on an unused column of the log that is named like the table's ids."""
    twins = [name for name in unused if plain(name) == plain(id_column) not in ("", "id", "name")]
    if not twins or id_column.startswith("column "):
        return ""
    return (
        f"Its ids are in {id_column!r}, and the log has such a column too. To match them by that, "
        f"pass --columns={side}={twins[0]}."
    )


def _advice_on_case(ids: pd.Index, known: pd.Index) -> str:
    """Return a sentence on ids that would be known in another case of letters, or ""."""
    if {name.casefold() for name in ids}.isdisjoint(name.casefold() for name in known):
        return ""
    return "They differ in upper and lower case, and ids must be spelled alike."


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
            listing = "; ".join(_by_cause(left_out))
            progress.insist(f"The model leaves out these {side} attributes: {listing}.")
        tables[side] = dataclasses.replace(table, weights=weights)
    return Features(**tables)


def _by_cause(left_out: dict[str, str]) -> list[str]:
    """Return a clause for each cause, with the names of all the columns that it holds for."""
    clauses = []
    for cause in dict.fromkeys(left_out.values()):
        names = [name for name, own in left_out.items() if own == cause]
        if len(names) > 1 and cause.startswith("it "):
            cause = "each " + cause.removeprefix("it ")
        clauses.append(f"{', '.join(names)}, as {cause}")
    return clauses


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
        found = _spelled_as_known(source, side, options, kinds, known)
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
    later = _with_earlier_tags(later, table, found.additive, side)
    if table.encoder:
        later = later.with_encoder(encoder or table.encoder, encoder is not None, progress, table)
    return _with_room_for(table, later).followed_by(later), notes


def _spelled_as_known(
    source: Source, side: str, options: ReadOptions, kinds: dict[str, str] | None, known: pd.Index
) -> AttributeRows:
    """Read a table, and spell its ids as the `known` ones are spelled."""
    found, title = read_attributes(source, side, options, kinds, known), ATTRIBUTES[side].title
    ids = pd.Index(spelling.respelled(found.ids, known, spelling.aliases(known.tolist())), object)
    ids = ids.where(~ids.duplicated(keep=False), found.ids)
    ids, changed = zeros.matched(ids, known, decisions(options, title), f"--{side}_features")
    note = (
        f"{title}: {changed:,} id(s) differ from the log's in leading zeros or a spreadsheet's "
        "marks, and are read as those."
    )
    return found._replace(ids=ids, notes=(*found.notes, note) if changed else found.notes)


def _with_earlier_tags(
    later: Attributes, table: Attributes, names: tuple[str, ...], side: str
) -> Attributes:
    """Return the `later` rows with the run's tags too, in the columns that have a tag a row."""
    columns, earlier = dict(later.columns), table.of_ids(later.ids, ("tags",)).columns
    for name in (name for name in names if name in earlier):
        sent = columns[name].values
        both = np.array(list(map(joined_tags, earlier[name].values, sent)), object)
        if kept := int((both != sent).sum()):
            warnings.warn(
                f"{kept:,} {side}(s) keep tags of {name!r} that this file does not list, as rows "
                f"with one tag each add up. To replace them, pass --{side}_columns={name}=replace.",
                stacklevel=5,
            )
        columns[name] = Column("tags", both)
    return dataclasses.replace(later, columns=columns)


def _with_room_for(table: Attributes, later: Attributes) -> Attributes:
    """Return the run's table, with each column that has been empty in the form of the `later`."""

    def emptied(own: dict[str, Column], theirs: dict[str, Column]) -> dict[str, Column]:
        blanks = {}
        for name, (kind, values) in theirs.items():
            if name not in table.weights and table.columns[name].missing().all():
                shape = len(table.ids), *values.shape[1:]
                blank = np.full(shape, "" if kind in WORDY else np.nan, values.dtype)
                blanks[name] = Column(kind, blank)
        return own | blanks

    columns = emptied(table.columns, later.columns)
    encoded = emptied(table.encoded, later.encoded)
    encoded = {name: one for name, one in encoded.items() if columns[name].kind == "text"}
    return dataclasses.replace(table, columns=columns, encoded=encoded)
