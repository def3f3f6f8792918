"""Ratings and pairs, from files or from tables in memory."""

import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import activity, cells, placeholders, targets, weights
from danser_tf.reading.columns import PAIRS, RATINGS, TIMES, matches, names_a_visit, visit_for_user
from danser_tf.reading.errors import BadCell, NeedsFlags, NoRows
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.repeats import merged
from danser_tf.reading.table import Table
from danser_tf.tasks import TASKS

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Any  # Any: see `objects.as_frame`
Notes = tuple[str, ...]
MOST_GUESTS = 0.9  # of the rows; if more lack a user, the column is taken to be the wrong one


class Ratings(NamedTuple):
    """Rows of user, item, rating, count, and maybe timestamp and weight. The ids are categories."""

    rows: pd.DataFrame  # one a pair
    log: pd.DataFrame  # as they came
    notes: Notes
    task: str
    id_types: tuple[str, ...]  # of the users and the items as they came
    refusals: int = 0  # pairs that were never clicked, but returned or disliked
    hidden: pd.DataFrame | None = None  # user and item, as text, of the events that hide a pair
    unused: tuple[str, ...] = ()  # the names of the columns that have no role


def as_ids(values: Any) -> np.ndarray:
    """Ids as an array of str. The integer 7 and the float 7.0 are "7"; a missing id is an error."""
    if isinstance(values, list | tuple) and all(map(_is_plain_text, values)):
        return np.array(values, object)  # a request's ids, for which pandas would take too long
    values = values.to_pylist() if hasattr(values, "to_pylist") else values  # Arrow
    if not hasattr(values, "dtype") or not np.ndim(values):  # inference would round long integers
        many = pd.api.types.is_list_like(values)
        values = pd.Series(list(values) if many else [values], dtype=object)
    if np.ndim(values) != 1:
        raise DanserError(f"Ids must be a flat list; got the shape {np.shape(values)}.")
    try:
        return np.asarray(cells.ids(pd.Series(values).reset_index(drop=True)), dtype=object)
    except BadCell as bad:
        raise DanserError(f"Id number {bad.row + 1} {bad}.") from None


def _is_plain_text(value: Any) -> bool:
    return type(value) is str and value.isprintable() and bool(value.strip())


def as_text(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with a string in each id cell, in place of its category."""
    return rows.astype(dict.fromkeys(rows.columns[:2], object))


def as_times(values: list[Any]) -> np.ndarray:
    """Dates or Unix times as seconds, read as a column of them in a file is."""
    try:
        return cells.seconds(pd.Series(values), DETECT)[0] if values else np.zeros(0)
    except BadCell as bad:
        raise DanserError(f"Time number {bad.row + 1} {bad}.") from None


def read_pairs(source: Source, options: ReadOptions = DETECT) -> pd.DataFrame:
    """The user and item of every row, in order, repeats too, under a DataFrame's own index."""
    rows = as_text(Table(source, PAIRS, options).ids())
    return rows.set_axis(source.index) if isinstance(source, pd.DataFrame) else rows


def read_ratings(
    source: Source, options: ReadOptions = DETECT, task: str | None = None
) -> tuple[pd.DataFrame, Notes]:
    """The merged rows and the notes of `read_log`."""
    read = read_log(source, options, task)
    return as_text(read.rows), read.notes


def read_log(source: Source, options: ReadOptions, task: str | None) -> Ratings:
    if task not in (None, *TASKS):
        raise DanserError(f"--task must be one of {', '.join(TASKS)}; got {task!r}.")
    table, asked = Table(source, RATINGS, options), "rating" if task == "like" else task
    if table.frame.empty:
        raise NoRows(f"{table.name} has no rows.")
    if table.guessing:
        table.guess("rating")
    activity.set_value_aside(table, asked)
    _note_visits(table)
    _skip_guests(table)
    hidden = targets.hidden(table)
    try:
        clicked = targets.events(table, asked)
        no_item, words = placeholders.find_items(table)
        _check_filled(table, "item", no_item)
        placeholders.skip(table, "item", no_item, words)
    except NoRows as empty:
        empty.hidden = hidden
        raise
    values, found = targets.targets(table, asked if clicked is None else "click")
    more = {
        "rating": values if clicked is None else values * clicked[~no_item],
        **timestamps(table),
    }
    log = table.ids()
    placeholders.doubt_guest_number(table, log["user"])
    more["count"] = np.ones(len(log), np.float32)
    if (weighed := weights.of_rows(table)) is not None:
        more["weight"] = weighed
    are_weights = weights.takes_count(table)
    if table.has("count") and (found == "click" or table.stated("count")) and not are_weights:
        more["count"] = np.where((counts := targets.counts(table)) > 0, counts, 1.0)
        table.notes.append(
            f"the size of {table.labels[table.place('count')]!r} is not used: in training, a row "
            "with a large value weighs as much as one with a small value. To change that, pass "
            "--columns=weight=NAME"
        )
    elif not are_weights:
        table.roles.pop("count", None)
    log = pd.DataFrame({**log, **more}, copy=False)
    rows = merged(log, found == "click")
    kept = "latest" if "timestamp" in log else "last"
    rule = "a clicked pair stays clicked" if found == "click" else f"each keeps its {kept} row"
    notes = table.report({f"merged {{}} repeated pair(s); {rule}": len(log) - len(rows)})
    types = tuple(cells.id_type(table.column(table.place(role))) for role in RATINGS.ids)
    refusals = 0
    if found == "click" and not rows["rating"].all():
        refused = log[targets.refusals(table)]
        refusals = len(rows[rows["rating"] == 0].merge(refused[["user", "item"]].drop_duplicates()))
    unused = tuple(table.labels[place] for place in table.unused())
    return Ratings(rows, log, notes, task or found, types, refusals, hidden, unused)


def _note_visits(table: Table) -> None:
    """Remember that visits stand in for users, and say so unless a flag asked for it."""
    label = table.labels[table.place("user")]
    if not names_a_visit(label):
        return
    if not table.settled:
        table.decided["visits_are_users"] = True
    if not table.stated("user"):
        table.notes.append(
            f"no user column is read, so each visit or order in {label!r} counts as a user. If a "
            "column names the users, pass --columns=user=NAME"
        )


def _skip_guests(table: Table) -> None:
    """Leave out the rows without a user, such as a shop's guest purchases."""
    known = table.settled and "codes" in table.decided_of(table.place("user"))
    missing = placeholders.find(table, "user")
    guests = missing.empty | missing.placeholder
    label, sure = table.labels[table.place("user")], table.stated("user") and not guests.all()
    if guests.mean() > MOST_GUESTS and len(guests) > placeholders.FEW_ROWS and not (known or sure):
        other = _stand_in(table, "user")
        perhaps = (
            "" if other is None else f" It may be {table.labels[other]!r}, column {other + 1}."
        )
        trial = {"columns": f"user={(table.place('user') if other is None else other) + 1}"}
        raise NeedsFlags(
            f"{table.name}: {guests.sum():,} of the {len(guests):,} rows have no user in "
            f"{label!r}. Name the users' column with --columns=user=NAME; if it is this one, that "
            f"lets the other rows pass.{perhaps}",
            {"columns": "user=NAME"} if other is None else trial,
            trial,
        )
    _check_filled(table, "user", guests)
    placeholders.skip(table, "user", guests, missing.words)


def _check_filled(table: Table, role: str, lacking: np.ndarray) -> None:
    """Point to another column of ids if this one is empty, as in a shop that keeps no SKUs.

    A later file without ids is just a quiet day.
    """
    later = table.settled or (isinstance(table.options, Remembering) and not table.options.training)
    if later or not lacking.all() or (other := _stand_in(table, role)) is None:
        return
    raise NeedsFlags(
        f"{table.name} has no {role} ids in {table.labels[table.place(role)]!r}. If they are in "
        f"{table.labels[other]!r}, pass --columns={role}={other + 1}",
        {"columns": f"{role}={other + 1}"},
    )


def _stand_in(table: Table, role: str) -> int | None:
    """Return the place of an unused column that also has one of this role's usual names.

    For the user, a column of visits is the last resort.
    """
    unused = table.unused()
    names = [table.labels[place] for place in unused]
    fits = matches(names, RATINGS.roles[role])
    if not fits and role == "user":
        fits = visit_for_user(names)
    return unused[fits[0]] if fits else None


def timestamps(table: Table) -> dict[str, np.ndarray]:
    """The timestamps, if any. A column that only may hold them is left out if it does not."""
    if not table.has("timestamp"):
        return {}
    place = table.place("timestamp")
    name, decided = table.labels[place], table.decided_of(place)
    sure = table.stated("timestamp") or not table.header or matches([name], TIMES)
    if not (sure or decided.get("times", True)):
        del table.roles["timestamp"]
        return {}
    try:
        times, days = table.seconds()
    except DanserError as error:
        if sure:
            raise
        if not table.settled:
            decided["times"] = False
        table.doubt(f"times are not used{str(error).removeprefix(table.name)}")
        del table.roles["timestamp"]
        return {}
    decided.setdefault("times", True)
    table.input.note_times(times)
    if days and "date" not in name.lower():
        table.doubt(f"{name!r} is read as day numbers. Pass --time_unit=spreadsheet, or =s if not")
    return {"timestamp": times}
