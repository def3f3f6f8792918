"""A table that says what items or users are."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import kinds
from danser_tf.reading.columns import ATTRIBUTES, plain
from danser_tf.reading.errors import NoRows
from danser_tf.reading.kinds import KINDS, TAG_MARK, Column
from danser_tf.reading.objects import SPARSE
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.table import Table

MOST_COLUMNS = 64  # that are read
MANY_VALUES = 0.2  # of the ids; if more have several categories, the table lists a tag a row


class AttributeRows(NamedTuple):
    ids: pd.Index  # distinct
    columns: dict[str, Column]
    title: str | None  # the column that names each row for a reader
    notes: tuple[str, ...] = ()


def read_attributes(
    source: Any, side: str, options: ReadOptions, known: dict[str, str] | None = None
) -> AttributeRows:
    """The attributes of the "item" or "user" `side`. Of a run's `known` columns, with their kinds.

    Where an id has several rows, each column keeps the last cell that is not empty.
    """
    roles, stated = _entries(getattr(options, f"{side}_columns") or "", side)
    only_roles: dict[str, Any] = {f"{side}_columns": roles or None}
    table = Table(source, ATTRIBUTES[side], dataclasses.replace(options, **only_roles))
    if table.frame.empty:
        raise NoRows(f"{table.name} has no rows.")
    table.skip_blank(side)
    if table.frame.attrs.get(SPARSE):
        _from_matrix(table, side)
    ids = table.ids()[side]
    chosen = _chosen(table, side, stated, known)
    columns, skipped = {}, []
    for place, name in enumerate(_names(table)):
        if place == table.place(side) or not name:
            continue
        if known is not None and name not in known:
            skipped.append(f"{name} (the model was trained without it)")
        elif chosen.get(place) == "_":
            skipped.append(f"{name} (as asked)")
        elif kind := chosen.get(place) or kinds.detect(name, kinds.present(table.column(place))):
            columns[name] = _column(table, place, name, kind, ids, guessed=place not in chosen)
        else:
            skipped.append(f"{name} (it holds bytes or nested records)")
    if not columns and known is None:
        raise DanserError(f"{table.name} has no column of attributes besides the {side}.")
    names = dict(enumerate(_names(table)))
    title = names.get(table.roles.get("title", -1))  # type: ignore[arg-type]
    if title not in columns or columns[title].kind not in kinds.WORDY:
        texts = (name for name, column in columns.items() if column.kind == "text")
        title = None if "title" in table.roles else next(texts, None)
    distinct = pd.Index(ids.cat.categories, dtype=object)
    notes = _notes(table, side, len(distinct), columns, skipped)
    return AttributeRows(distinct, columns, title, notes)


def _entries(spec: str, side: str) -> tuple[str, dict[str, str]]:
    """The entries that name the id and the title, and the kind that is stated for each column."""
    roles, stated = [], {}
    for entry in filter(str.strip, spec.split(",")):
        name, _, kind = (word.strip() for word in entry.rpartition("="))
        if name in (side, "title") and kind not in (*KINDS, "_"):
            roles.append(entry)
        elif name and kind in (*KINDS, "_"):
            stated[name] = kind
        else:
            raise DanserError(
                f"--{side}_columns takes {side}=COLUMN, title=COLUMN, COLUMN=_ to drop one, and "
                f"COLUMN=KIND with one of {', '.join(KINDS)}; got {entry!r}."
            )
    return ",".join(roles), stated


def _names(table: Table) -> list[str]:
    """A name for each column, but none for the row numbers that pandas writes first."""
    names = [name.strip() for name in table.labels]
    names = [
        name if name and name not in names[:place] else f"{name or 'column'} {place + 1}"
        for place, name in enumerate(names)
    ]
    return ["", *names[1:]] if table.labels[0] in ("", "Unnamed: 0") else names


def _chosen(
    table: Table, side: str, stated: dict[str, str], known: dict[str, str] | None
) -> dict[int, str]:
    """The kinds that need no detecting, by the columns' places."""
    names, chosen = _names(table), dict[int, str]()
    for name, kind in stated.items():
        fits = [n for n, own in enumerate(names) if own == name]
        fits = fits or [n for n, own in enumerate(names) if plain(own) == plain(name)]
        fits = fits or ([int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(names) else [])
        if not fits and known is None:
            raise DanserError(f"{table.name}: --{side}_columns names {name!r}, not one of {names}.")
        chosen |= dict.fromkeys(fits[:1], kind)
    if known is not None:
        return {place: known[name] for place, name in enumerate(names) if name in known}
    if (count := len(names) - 1 - list(chosen.values()).count("_")) > MOST_COLUMNS:
        raise DanserError(
            f"{table.name} has {count:,} columns of attributes, over the limit of {MOST_COLUMNS}. "
            f"Put a vector's numbers into one column of lists, or drop some with --{side}_columns."
        )
    return chosen


def _column(
    table: Table, place: int, name: str, kind: str, ids: pd.Series, guessed: bool
) -> Column:
    """A value for each distinct id."""
    table.roles[kind] = place  # so that an error names the line and the column
    column, unfit = table.read(
        kind, lambda cells: kinds.read(kind, cells, table.options, table.semicolons)
    )
    if unfit:
        table.doubt(
            f"{unfit:,} cell(s) of {name!r} hold no {kind}, and count as missing. See {table.flag}"
        )
    if table.text and table.text.garbled and kind in kinds.WORDY:
        spoiled = [cell for cell in column.values if "\ufffd" in cell]
        if spoiled:
            table.doubt(f"{spoiled[0][:40]!r} in {name!r} is not UTF-8. See --encoding")
    codes, count = ids.array.codes, len(ids.cat.categories)
    filled = np.flatnonzero(~column.missing())
    if len(codes) > count and kind in ("category", "tags"):
        cells = pd.DataFrame({"id": codes[filled], "tag": column.values[filled]}).drop_duplicates()
        several = (cells["id"].value_counts() > 1).mean() > MANY_VALUES
        if several and (guessed or kind == "tags"):
            values = np.full(count, "", object)
            for code, tags in cells.groupby("id")["tag"].agg(TAG_MARK.join).items():
                values[code] = TAG_MARK.join(sorted(set(tags.split(TAG_MARK))))
            return Column("tags", values)
    rows = np.zeros(count, int)
    rows[codes] = np.arange(len(codes))
    rows[codes[filled]] = filled
    return Column(kind, column.values[rows])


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

    source, label = table.name if table.path else "a table", table.labels[table.place(side)]
    read = ", ".join(described(*both) for both in columns.items()) or "no attribute"
    notes = [f"read {count:,} {side}s from {source}, by {label}: {read}", *table.notes]
    if repeats := len(table.frame) - count:
        notes.append(f"merged {repeats:,} row(s) that repeat an id")
    if skipped:
        notes.append(f"not used: {', '.join(skipped)}")
    return tuple(f"{table.layout.title}: {note}." for note in notes)
