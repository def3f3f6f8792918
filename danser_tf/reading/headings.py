"""The names of a catalogue's columns, and the columns that JSON objects become.

A JSON file has a column `details.colour` for each key of an object `details`. Where the keys are
themselves data, such as genres with their votes, those columns are folded into one of tags.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from danser_tf.reading import kinds
from danser_tf.reading.columns import plain
from danser_tf.reading.formats import MOST_ATTRIBUTES
from danser_tf.reading.table import Table

_TYPED = re.compile(r"(.+):(token|token_seq|float|float_seq)")
SPARSE_KEYS = 0.5  # of an object's keys; if a row has fewer on average, the keys are data


def typed(label: str) -> tuple[str, str]:
    """Split a RecBole heading such as `genre:token_seq`. Another has an empty type."""
    match = _TYPED.fullmatch(label.strip())
    return (match[1], match[2]) if match else (label.strip(), "")


def names(table: Table, known: Collection[str]) -> list[str]:
    """Return a distinct name for each column, spelled as among a run's `known` columns.

    The row numbers that pandas writes first get an empty name.
    """
    labels = [label.strip() for label in table.labels]
    absent = {plain(name): name for name in known if name not in labels and plain(name)}
    found: list[str] = []
    for place, label in enumerate(labels):
        name = label if label in known else typed(label)[0]
        name = name if name in known else absent.get(plain(name), name)
        found.append(name if name and name not in found else f"{name or 'column'} {place + 1}")
    return ["", *found[1:]] if table.labels[0] in ("", "Unnamed: 0") else found


def arrange_objects(table: Table, wanted: Collection[str], settled: bool) -> set[int]:
    """Add the columns that objects are to be read as, and return the places of those they replace.

    `wanted` are the columns that a flag or a run names: an object, or one key of it. Unless a run
    has `settled` the columns, other objects are folded if their keys are data or are too many.
    """
    if table.text or not table.header:
        return set()
    members: dict[str, list[int]] = {}
    for place, label in enumerate(table.labels):
        if "." in label:
            members.setdefault(label.partition(".")[0], []).append(place)
    replaced: set[int] = set()
    for name, places in sorted(members.items(), key=lambda member: -len(member[1])):
        crowded = len(table.labels) - len(replaced) - 1 > MOST_ATTRIBUTES
        if name in wanted or (not settled and (crowded or _keys_are_data(table, name, places))):
            replaced |= _fold(table, name, places)
    replaced = {place for place in replaced if not _is_named(table, place, wanted)}
    for label in wanted:
        name, _, key = label.partition(".")
        if key and label not in table.labels and name in table.labels:
            objects = table.column(table.labels.index(name))
            _append(table, label, [one.get(key) if type(one) is dict else None for one in objects])
    return replaced


def _is_named(table: Table, place: int, wanted: Collection[str]) -> bool:
    return table.labels[place] in wanted or place in table.roles.values()


def _keys_are_data(table: Table, name: str, places: list[int]) -> bool:
    """Whether an object is named like tags, or has a few of many keys, with numbers for values."""
    if kinds.by_name(name) == "tags":
        return True
    filled = table.frame.iloc[:, places].notna().to_numpy()
    if not filled.any() or filled[filled.any(axis=1)].mean() >= SPARSE_KEYS:
        return False
    values = table.frame.iloc[:, places].to_numpy(object)[filled]
    return all(isinstance(value, int | float | np.number) for value in values)


def _fold(table: Table, name: str, places: list[int]) -> set[int]:
    """Gather an object's columns into the column `name`, which some rows may have already."""
    objects = np.full(len(table.frame), None, object)
    for place in places:
        key, values = table.labels[place].partition(".")[2], table.column(place).to_numpy(object)
        for row in np.flatnonzero(pd.notna(values)):
            objects[row] = (objects[row] or {}) | {key: values[row]}
    if name in table.labels:
        whole = table.column(table.labels.index(name)).to_numpy(object)
        merged = np.where(pd.isna(objects), whole, objects)
        table.frame.isetitem(table.labels.index(name), pd.Series(merged, table.frame.index, object))
    else:
        _append(table, name, objects.tolist())
    return set(places)


def _append(table: Table, label: str, cells: list) -> None:
    column = pd.Series(cells, table.frame.index, object, name=label)
    table.frame, table.labels = pd.concat([table.frame, column], axis=1), [*table.labels, label]
