"""Read a table that says what items or users are.

How it was read is settled in training and stored with the run (see `memory.decisions`): its "id"
column, its "decimal" mark, and under "attributes" what was decided about each column. A day's file
is read in the same way, however little its few rows would show.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import amounts, headings, identifiers, kinds, placeholders, tags, variants
from danser_tf.reading.columns import ATTRIBUTES, RATINGS, matches, plain
from danser_tf.reading.errors import NeedsFlags, NoRows
from danser_tf.reading.formats import MOST_ATTRIBUTES
from danser_tf.reading.kinds import KINDS, TAG_MARK, Column, Reading
from danser_tf.reading.memory import Remembering, decisions
from danser_tf.reading.objects import SPARSE
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.table import Table

MANY_VALUES = 0.2  # of the ids; if more have several categories, the table lists a tag a row
ROWS_OF_A_LOG = 2  # for each id, on average
DROP, REPLACE = "_", "replace"  # what a flag may say of a column, besides its kind
NO_IDS = pd.Index([], dtype=object)


class AttributeRows(NamedTuple):
    ids: pd.Index  # distinct
    columns: dict[str, Column]
    title: str | None  # the column that names each row for a reader
    notes: tuple[str, ...] = ()
    additive: tuple[str, ...] = ()  # the columns whose tags add to those that a run has
    id_column: str = ""
    of_rows: tuple[str, ...] = ()  # in a log, the columns that describe its rows and not its ids


def read_attributes(
    source: Any,
    side: str,
    options: ReadOptions,
    known: dict[str, str] | None = None,
    log_ids: pd.Index = NO_IDS,
) -> AttributeRows:
    """Return the attributes of the "item" or "user" `side`.

    Where an id has several rows, each column keeps the last cell that is not empty.

    Args:
        known: for an update, the run's columns with their kinds. No others are read.
        log_ids: the ids that the log has, which show where the table has its own.
    """
    roles, stated = _entries(getattr(options, f"{side}_columns") or "", side)
    if known and isinstance(options, Remembering) and f"{side}_columns" in options.recalled:
        stated = {}  # the run has what came of them, and a number may now be another column's
    only_roles: dict[str, Any] = {f"{side}_columns": roles or None}
    table = Table(source, ATTRIBUTES[side], dataclasses.replace(options, **only_roles))
    if table.frame.empty:
        raise NoRows(f"{table.name} has no rows.")
    if table.frame.attrs.get(SPARSE):
        _from_matrix(table, side)
    variants.inherit(table)
    if known is None:  # this file settles the reading, even if an update brings it
        table.decided = decisions(options, table.layout.title)
        if table.text:
            table.decided["form"] = table.text.form._asdict()
    return _Catalogue(table, side, known).read(stated, log_ids)


def _entries(spec: str, side: str) -> tuple[str, dict[str, str]]:
    """The entries that name the id and the title, and what is stated of each other column."""
    roles, stated, words = [], {}, (*KINDS, DROP, REPLACE)
    for entry in filter(str.strip, spec.split(",")):
        name, _, kind = (word.strip() for word in entry.rpartition("="))
        if name in (side, "title") and kind not in words:
            roles.append(entry)
        elif name and kind in words:
            stated[name] = kind
        else:
            raise DanserError(
                f"--{side}_columns takes {side}=COLUMN, title=COLUMN, COLUMN=_ to drop one, "
                f"COLUMN={REPLACE} for tags that an update replaces, and COLUMN=KIND with one of "
                f"{', '.join(KINDS)}; got {entry!r}."
            )
    return ",".join(roles), stated


class _Catalogue:
    """One reading of a table of attributes."""

    def __init__(self, table: Table, side: str, known: dict[str, str] | None) -> None:
        self.table, self.side, self.decided, self.known = table, side, table.decided, known
        self.names: list[str] = []  # of the columns by their places; empty for one that is not read
        self.skipped: list[str] = []

    def read(self, stated: dict[str, str], log_ids: pd.Index) -> AttributeRows:
        table, known = self.table, self.known or {}
        replaced = headings.arrange_objects(table, [*stated, *known], self.known is not None)
        self.names = headings.names(table, known)
        self.names = ["" if place in replaced else name for place, name in enumerate(self.names)]
        ids, chosen = self._ids(log_ids), self._chosen(stated)
        found = self._kinds(chosen, ids)
        marks, columns, additive = self._marks(found), {}, []
        for place, kind in found.items():
            name, reading = self.names[place], self._reading(place, marks)
            columns[name] = self._column(place, kind, ids, reading, guessed=place not in chosen)
            if chosen.get(place) == REPLACE and self.known is None:
                reading.decided["replace"] = True
            replacing = chosen.get(place) == REPLACE or reading.decided.get("replace")
            if reading.decided.get("tag_a_row") and not replacing:
                additive.append(name)
        if not columns and self.known is None:
            raise DanserError(f"{table.name} has no column of attributes besides the {self.side}.")
        distinct = pd.Index(ids.cat.categories, dtype=object)
        notes = _notes(table, self.side, len(distinct), columns, self.skipped)
        self._check_currency_column(columns)
        title, id_column = self._title(columns), table.labels[table.place(self.side)]
        of_rows = self._of_rows([place for place in found if place not in chosen], ids)
        return AttributeRows(distinct, columns, title, notes, tuple(additive), id_column, of_rows)

    def _of_rows(self, places: list[int], ids: pd.Series) -> tuple[str, ...]:
        """Return the names of those of these columns that describe the rows of a log.

        A log may serve as the catalogue, for the titles in it. It is told by a column of the other
        side's ids, and by ids that repeat. Its buyers, dates and quantities would give away the
        rows that a model is tested on. Unlike a title, they differ between the rows of most ids.
        """
        other_side = RATINGS.roles["user" if self.side == "item" else "item"]
        codes = pd.Series(ids.array.codes, self.table.frame.index)
        is_log = len(codes) >= ROWS_OF_A_LOG * len(ids.cat.categories)
        if self.known is not None or not (is_log and matches(self.names, other_side)):
            return ()

        def varies(place: int) -> bool:
            filled = kinds.present(self.table.column(place))
            by_id = filled.astype(str).groupby(codes[filled.index])
            return bool((by_id.nunique()[by_id.size() > 1] > 1).mean() > 0.5)

        return tuple(self.names[place] for place in places if varies(place))

    def _ids(self, log_ids: pd.Index) -> pd.Series:
        """Settle the id column, leave out the rows without an id, and return the others' ids."""
        table, side = self.table, self.side
        attributes = [place for place, name in enumerate(self.names) if name in (self.known or ())]
        trained = self.decided.get("id")
        table.roles[side] = identifiers.id_place(table, side, log_ids, trained, attributes)
        self.decided.setdefault("id", table.labels[table.place(side)])
        table.skip_blank(side)
        missing = placeholders.find(table, side, null_words=False)
        placeholders.skip(table, side, missing.placeholder, missing.words)
        identifiers.skip_footers(table, side, log_ids)
        return table.ids()[side]

    def _chosen(self, stated: dict[str, str]) -> dict[int, str]:
        """Return what the flag says of the columns, by their places."""
        names, chosen = self.names, dict[int, str]()
        for name, kind in stated.items():
            fits = [n for n, own in enumerate(names) if own == name]
            simple = plain(headings.typed(name)[0])
            fits = fits or [n for n, own in enumerate(names) if own and plain(own) == simple]
            if not fits and name.isdecimal() and 0 < int(name) <= len(names):
                fits = [int(name) - 1]
            if not fits and self.known is None:
                raise DanserError(
                    f"{self.table.name}: {self.table.flag} names {name!r}, not one of "
                    f"{list(filter(None, names))}."
                )
            chosen |= dict.fromkeys(fits[:1], kind)
        return chosen

    def _kinds(self, chosen: dict[int, str], ids: pd.Series) -> dict[int, str]:
        """Return the kind of each column that is to be read, by its place."""
        table, found = self.table, {}
        for place, name in enumerate(self.names):
            if place == table.place(self.side) or not name:
                continue
            if self.known is not None and name not in self.known:
                self.skipped.append(f"{name} (the model was trained without it)")
            elif chosen.get(place) == DROP:
                self.skipped.append(f"{name} (as asked)")
            elif kind := self._kind(place, chosen.get(place), ids):
                found[place] = kind
            else:
                self.skipped.append(f"{name} (it holds bytes or nested records)")
        if len(found) > MOST_ATTRIBUTES:
            surplus = ",".join(f"{place + 1}=_" for place in list(found)[MOST_ATTRIBUTES:])
            raise NeedsFlags(
                f"{table.name} has {len(found):,} columns of attributes, over the limit of "
                f"{MOST_ATTRIBUTES}. Put a vector's numbers into one column of lists, or drop some "
                f"with {table.flag}.",
                {f"{self.side}_columns": "NAME=_"},
                {f"{self.side}_columns": surplus},
            )
        return found

    def _kind(self, place: int, stated: str | None, ids: pd.Series) -> str | None:
        """A run's kind holds, unless it was guessed from a column that has been empty so far."""
        name, stated = self.names[place], "tags" if stated == REPLACE else stated
        remembered = self.decided.get("attributes", {}).get(name, {})
        if self.known is not None and not remembered.get("empty"):
            if stated not in (None, self.known[name]):
                raise DanserError(
                    f"{self.table.name}: the model reads {name!r} as {self.known[name]}, and an "
                    f"update cannot change that. Train again with {self.table.flag}={name}={stated}"
                )
            return self.known[name]
        if stated:
            return stated
        declared = headings.typed(self.table.labels[place])[1]
        filled = kinds.present(self.table.column(place))
        # One cell of each id is judged: a title does not become a category by filling two rows.
        codes = pd.Series(ids.array.codes, self.table.frame.index)[filled.index]
        return kinds.detect(name, filled[~codes.duplicated()], declared)

    def _marks(self, found: dict[int, str]) -> amounts.Marks:
        table, decided = self.table, self.decided
        numbers = [
            amounts.split(cell)[0]
            for place, kind in found.items()
            if kind == "number"
            for cell in table.column(place).head(500)
            if isinstance(cell, str)
        ]
        sheet = table.text is not None and table.text.sheet  # whose numbers came with a point
        if shown := None if sheet else amounts.shown_mark(numbers):
            decided.setdefault("decimal", shown)
        other_form = decided.setdefault("semicolons", table.semicolons) != table.semicolons
        return amounts.Marks(
            table.options.decimal, decided.get("decimal"), table.semicolons, other_form, sheet
        )

    def _reading(self, place: int, marks: amounts.Marks) -> Reading:
        name, table = self.names[place], self.table
        attributes = self.decided.setdefault("attributes", {})
        if self.known is None:
            attributes[name] = {"decimal": marks.stated} if marks.stated else {}
        # An earlier version stored no decisions, kept markup, and replaced an id's tags.
        decided = attributes.get(name, {"markup": True, "replace": True})
        tokens = headings.typed(table.labels[place])[1] == "token_seq"
        return Reading(
            table.options, decided, marks, tokens, lambda cause: table.doubt(f"{name!r} {cause}")
        )

    def _column(
        self, place: int, kind: str, ids: pd.Series, reading: Reading, guessed: bool
    ) -> Column:
        """Return a value for each distinct id."""
        column, decided = self._cells(place, kind, reading), reading.decided
        codes, count = ids.array.codes, len(ids.cat.categories)
        filled = np.flatnonzero(~column.missing())
        if len(filled):
            decided.pop("empty", None)
        elif guessed and self.known is None:
            decided["empty"] = True
        if kind in ("category", "tags") and len(filled):
            cells = pd.DataFrame({"id": codes[filled], "tag": column.values[filled]})
            if self._has_a_tag_a_row(cells.drop_duplicates(), kind, reading, guessed):
                if kind == "category":
                    decided["separator"] = tags.BARS
                    cells["tag"] = self._cells(place, "tags", reading).values[filled]
                values = np.full(count, "", object)
                joined = cells.groupby("id")["tag"].agg(TAG_MARK.join)
                values[joined.index] = [kinds.joined_tags(cell) for cell in joined]
                return Column("tags", values)
        rows = np.zeros(count, int)
        rows[codes] = np.arange(len(codes))
        rows[codes[filled]] = filled
        return Column(kind, column.values[rows])

    def _cells(self, place: int, kind: str, reading: Reading) -> Column:
        """Return a value for each row."""
        table, name = self.table, self.names[place]
        table.roles[kind] = place  # so that an error names the line and the column
        column, unfit = table.read(kind, lambda cells: kinds.read(kind, cells, reading))
        if unfit:
            table.doubt(
                f"{unfit:,} cell(s) of {name!r} hold no {kind}, and count as missing. See "
                f"{table.flag}"
            )
        if table.text and table.text.garbled and kind in kinds.WORDY:
            spoiled = [cell for cell in column.values if "\ufffd" in cell]
            if spoiled:
                table.doubt(f"{spoiled[0][:40]!r} in {name!r} is not UTF-8. See --encoding")
        return column

    def _has_a_tag_a_row(
        self, cells: pd.DataFrame, kind: str, reading: Reading, guessed: bool
    ) -> bool:
        """Whether an id's several rows each give one of its tags, or the last one counts.

        `cells` has the distinct pairs of an id and a value.
        """
        several, decided = cells["id"].value_counts() > 1, reading.decided
        if kind == "tags":
            listing = any(TAG_MARK in cell for cell in cells["tag"])
            if several.mean() > MANY_VALUES or (several.any() and not listing):
                decided.setdefault("tag_a_row", True)
            elif listing:
                decided.setdefault("tag_a_row", False)
            return bool(decided.get("tag_a_row"))
        if guessed and self.known is None and several.mean() > MANY_VALUES:
            decided["tag_a_row"] = True
            return True
        if guessed and several.any():
            reading.doubt(
                f"has several values for {several.sum():,} {self.side}(s), which keep the last. To "
                f"keep all, train with {self.table.flag}=NAME=tags"
            )
        return False

    def _title(self, columns: dict[str, Column]) -> str | None:
        """Return the column that a flag names, or the one with a usual name, or the first text."""
        table = self.table
        if table.stated("title"):
            title = self.names[table.place("title")] if table.has("title") else ""
            return title if title in columns and columns[title].kind in kinds.WORDY else None
        wordy = [name for name, column in columns.items() if column.kind in kinds.WORDY]
        usual = [wordy[place] for place in matches(wordy, table.layout.roles["title"])]
        texts = [name for name, column in columns.items() if column.kind == "text"]
        return next(iter(usual or texts), None)

    def _check_currency_column(self, columns: dict[str, Column]) -> None:
        """Warn if the prices are bare numbers, and a column beside them has several currencies."""
        for name, column in columns.items():
            if column.kind == "category" and "currency" in plain(name):
                currencies = amounts.distinct_currencies(cell.upper() for cell in column.values)
                if len(currencies) > 1:
                    self.table.doubt(f"{name!r} {amounts.mixed(currencies)}")


def _from_matrix(table: Table, side: str) -> None:
    """A sparse matrix has a line for each id. Its columns are tags if it holds only ones."""
    ids, places, values = (table.column(n).to_numpy() for n in range(3))
    features: Any = pd.Series(places[values != 0]).groupby(ids[values != 0]).agg(list)
    if not np.isin(values, (0, 1)).all():
        if places.max() >= kinds.MOST_WIDTH:
            raise DanserError(f"{table.name} is over the limit of {kinds.MOST_WIDTH:,} columns.")
        codes, distinct = pd.factorize(ids)
        vectors = np.zeros((len(distinct), places.max() + 1), np.float32)
        vectors[codes, places] = values
        features = pd.Series(list(vectors), distinct)
    table.frame = pd.DataFrame({0: features.index, 1: features.to_numpy()})
    table.labels = [side, "features"]


def _notes(
    table: Table, side: str, count: int, columns: dict[str, Column], skipped: list[str]
) -> tuple[str, ...]:
    def described(name: str, column: Column) -> str:
        facts, missing = [column.kind], column.missing()
        if column.kind == "vector":
            facts = [f"vector of {column.values.shape[1]:,}"]
        if column.kind == "category":
            facts.append(f"{len(pd.unique(column.values[~missing])):,} values")
        if missing.any():
            facts.append(f"{missing.sum():,} missing")
        return f"{name} ({', '.join(facts)})"

    source, label = table.name if table.origin else "a table", table.labels[table.place(side)]
    read = ", ".join(described(*both) for both in columns.items()) or "no attribute"
    notes = [f"read {count:,} {side}s from {source}, by {label}: {read}", *table.notes]
    if repeats := len(table.frame) - count:
        notes.append(f"merged {repeats:,} row(s) that repeat an id")
    if skipped:
        notes.append(f"not used: {', '.join(skipped)}")
    return tuple(f"{table.layout.title}: {note}." for note in notes)
