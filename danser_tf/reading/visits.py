"""A table of visits to list for, each with its own rows and perhaps a stored user."""

import copy
import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import (
    activity,
    cells,
    footers,
    lists,
    placeholders,
    tables,
    targets,
    weights,
)
from danser_tf.reading.columns import RATINGS, VISITS, Layout, plain
from danser_tf.reading.errors import NoRows
from danser_tf.reading.memory import Remembering, decisions
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.table import Table

_OF_THE_FILE = ("columns", "header", "delimiter")  # these flags of training suit only its own log
_OF_TIMES = ("time_unit", "date_order")
_OF_CELLS = ("columns", "ratings_are_labels")  # these decisions of training hold for visits too


def read_visits(source: tables.Source, options: ReadOptions, task: str) -> pd.DataFrame:
    """Return the visit, user, item, rating, timestamp and weight of each row, in order.

    Repeats stay, and ids are text. An anonymous visit has the user "", and a row without a time
    has the time infinity. A row that is about no item has the item "" and the rating 0. A visit
    whose events are all dropped keeps one such row, so that every visit is in the result.

    Columns that the training log had too are read as they were then, if `options` recall a run.
    """
    table = _open(source, options)
    visits = _visit_ids(table)
    users = _users(table, visits)

    asked = "click" if task == "click" else "rating"
    activity.set_value_aside(table, asked)
    no_item = placeholders.find(table, "item", null_words=not table.has("rating"))
    has_item = ~(no_item.empty | no_item.placeholder)
    rows = _rows(_part(table, has_item), asked)

    dropped = has_item & ~visits.index.isin(rows.index)
    stands_for_visit = ~visits.isin(visits[~dropped]) & ~visits.duplicated()
    result = pd.DataFrame({"visit": visits, "user": users})[~dropped | stands_for_visit].join(rows)
    result["item"] = result["item"].where(result["item"].notna(), "")
    result = result.fillna({"rating": 0.0, "timestamp": np.inf})
    return result.astype(dict.fromkeys(["visit", "user", "item"], object)).reset_index(drop=True)


def _open(source: tables.Source, options: ReadOptions) -> Table:
    """Return the table, with the names, units and meanings of columns that training settled."""
    trained = decisions(options, RATINGS.title)
    names: dict[str, str | None] = trained.get("roles", {})
    recalled = options.recalled if isinstance(options, Remembering) else ()
    table = Table(source, _layout(names), _for_visits(options, trained))
    if table.guessing:
        raise DanserError(
            f"{table.name} has no header. Add one, such as visit,user,item,timestamp, or list the "
            "columns in that way with --columns."
        )
    _skip_footers(table)
    if table.frame.empty:
        raise NoRows(f"{table.name} has no rows.")
    if not table.spec:
        table.roles |= {role: None for role, name in names.items() if name is None}
    if table.has("timestamp"):
        name = plain(table.labels[table.place("timestamp")])
        if name != names.get("timestamp", name):  # another column may count in other units
            detected: dict[str, Any] = {flag: None for flag in _OF_TIMES if flag in recalled}
            table.options = dataclasses.replace(table.options, **detected)
    return table


def _skip_footers(table: Table) -> None:
    """Leave out last lines such as `Total` or a Markdown fence, which would pass for a visit."""
    if table.text:
        item = table.place("item")

        def is_data(row: list[str]) -> bool:
            return bool(row[item]) or not footers.is_label(next(filter(None, row), ""))

        table.skip_last(footers.length(table.frame, is_data))


def _layout(trained: dict[str, str | None]) -> Layout:
    """Return the layout of visits in which the names that training had come before the usual."""
    roles = {
        role: f"{re.escape(trained.get(role) or '')} {usual}"
        for role, usual in VISITS.roles.items()
    }
    return VISITS._replace(roles=roles)


def _for_visits(options: ReadOptions, trained: dict[str, Any]) -> ReadOptions:
    """Return options under which visits share what was decided about the cells of the log."""
    if not isinstance(options, Remembering):
        return options
    detected: dict[str, Any] = {flag: None for flag in _OF_THE_FILE if flag in options.recalled}
    of_cells = {key: value for key, value in trained.items() if key in _OF_CELLS}
    return dataclasses.replace(
        options,
        **detected,
        recalled=tuple(flag for flag in options.recalled if "event" in flag),
        labels={},
        decided={VISITS.title: copy.deepcopy(of_cells)},
    )


def _part(table: Table, rows: np.ndarray) -> Table:
    """Return a table of these rows alone, which keep their row numbers."""
    part = copy.copy(table)
    part.keep(rows)
    return part


def _ids(table: Table, role: str) -> pd.Series:
    """Return a column of ids as text, by row number."""
    how = (True, table.text.garbled) if table.text else ()
    return pd.Series(np.asarray(table.read(role, cells.ids, *how)), table.frame.index, object)


def _visit_ids(table: Table) -> pd.Series:
    """Return each row's visit. A placeholder is refused, as it would join strangers' rows."""
    visits, missing = _ids(table, "visit"), placeholders.find(table, "visit")
    if missing.words:
        raise DanserError(
            f"{table.name}: {missing.placeholder.sum():,} row(s) have {missing.words[0]!r} in "
            "place of a visit. Give each visit an id of its own."
        )
    return visits


def _users(table: Table, visits: pd.Series) -> np.ndarray:
    """Return for each row the user that any row of its visit names, or else an empty text."""
    if not table.has("user"):
        return np.full(len(visits), "", object)
    missing = placeholders.find(table, "user")
    users = _ids(_part(table, ~(missing.empty | missing.placeholder)), "user")
    pairs = pd.DataFrame({"visit": visits.loc[users.index], "user": users}).drop_duplicates()
    shared = pairs.loc[pairs["visit"].duplicated(), "visit"]
    if len(shared):
        first, second = pairs.loc[pairs["visit"] == shared.iloc[0], "user"].iloc[:2]
        raise DanserError(
            f"{table.name}: the visit {shared.iloc[0]!r} names two users, {first!r} and "
            f"{second!r}. A visit has one user or none, so give each an id of its own."
        )
    return pairs.set_index("visit")["user"].reindex(visits, fill_value="").to_numpy()


def _rows(table: Table, task: str) -> pd.DataFrame:
    """Return the item, rating, timestamp and weight of the rows that count, by row number."""
    numbers = dict.fromkeys(["rating", "timestamp", "weight"], 0.0)
    nothing = pd.DataFrame({"item": pd.Series(dtype=object), **numbers})
    if table.frame.empty:
        return nothing
    try:
        clicked = targets.events(table, task)
    except NoRows:
        return nothing
    if task == "rating" and not any(map(table.has, ("rating", "label", "count"))):
        raise DanserError(
            f"{table.name} has no rating column among {table.labels}, and the model was trained "
            "on ratings. Add one, or name it with --columns=rating=NAME."
        )
    values, _ = targets.targets(table, task if clicked is None else "click")
    ratings = values if clicked is None else values * clicked
    rows = pd.DataFrame({"rating": ratings, "timestamp": _times(table)}, table.frame.index)
    weighed = weights.of_rows(table)
    rows["weight"] = np.nan if weighed is None else weighed
    place, listed = table.place("item"), table.options.lists
    if listed is None:
        listed = lists.evidence(table.column(place), table.labels[place]) == "surely"
    if listed:
        table.frame = lists.exploded(table.frame, place)
    return _ids(table, "item").to_frame("item").join(rows)


def _times(table: Table) -> np.ndarray:
    """Return Unix seconds, with infinity for an empty cell."""
    times = np.full(len(table.frame), np.inf)
    if table.has("timestamp"):
        column = table.column(table.place("timestamp"))
        dated = ~(cells.blank(column) | column.isin([np.inf]).to_numpy())
        if dated.any():
            times[dated] = tables.timestamps(_part(table, dated)).get("timestamp", np.inf)
    return times
