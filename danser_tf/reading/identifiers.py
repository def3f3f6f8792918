"""Which column of a catalogue holds its ids, and which of its rows are no items or users."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import cells, footers, lists
from danser_tf.reading.columns import matches, plain
from danser_tf.reading.errors import NeedsFlags, NoRows
from danser_tf.reading.table import Table

NEARLY_ALL = 0.9
_ID_NAME = re.compile(r".*(id|sku|code|isbn\d*|asin|ean|upc|gtin|handle|slug|key|ref|no|nr|number)")


def id_place(
    table: Table, side: str, log_ids: pd.Index, trained: str | None, attributes: Collection[int]
) -> int:
    """Return the place of the id column.

    That is the column that a flag names, or else the one that a run was `trained` with. Otherwise
    it is the one with a usual name, unless another holds clearly more of the `log_ids`. The places
    of a run's `attributes` are never taken.
    """
    if table.stated(side):
        return table.place(side)
    as_trained = [n for n, label in enumerate(table.labels) if label == trained]
    as_trained = as_trained or [
        n for n, label in enumerate(table.labels) if trained and plain(label) == plain(trained)
    ]
    if as_trained:
        return as_trained[0]
    free = ["" if place in attributes else label for place, label in enumerate(table.labels)]
    free = ["" if lists.is_list(table.column(n).iloc[0]) else name for n, name in enumerate(free)]
    usual = matches(free, table.layout.roles[side])
    if attributes:
        others = [place for place in range(len(free)) if place not in attributes]
        if not usual and (not others or (trained and len(others) > 1)):
            raise DanserError(
                f"{table.name} lacks the column {trained or 'of ids'!r} that held the {side} ids "
                f"in training. If it has another name, pass {table.flag}={side}=NAME."
            )
        return _best(table, side, log_ids, usual or others[:1], others)
    return _best(table, side, log_ids, usual or [table.place(side)], list(range(len(free))))


def skip_footers(table: Table, side: str, log_ids: pd.Index) -> None:
    """Leave out rows such as `Total` and Markdown fences, unless the log has such an id."""
    column = table.column(table.place(side))
    labels = [
        cell
        for cell in _distinct(column)
        if isinstance(cell, str) and footers.is_label(cell) and cell.strip() not in log_ids
    ]
    if labels:
        skipped = column.isin(labels).to_numpy()
        if skipped.all():
            raise NoRows(f"{table.name} has no rows but {labels[0]!r}.")
        count = skipped.sum()
        table.notes.append(f"skipped {count:,} row(s) that are no {side}, like {labels[0]!r}")
        table.keep(~skipped)
    if table.text:
        _skip_remarks(table, table.place(side), log_ids)


def _skip_remarks(table: Table, place: int, log_ids: pd.Index) -> None:
    """Leave out last rows such as `Average` or `End of report`, where real ids look otherwise."""
    usual = [*log_ids[:200], *table.column(place).iloc[: -footers.MOST_ROWS].head(200)]
    usual = [str(name).strip() for name in (*usual, table.column(place).iloc[0])]
    shapes = {cells.shape(name) for name in usual}
    spaced = any(" " in name for name in usual)
    coded = all(re.search(r"\d", name) for name in usual)

    def is_data(row: list[str]) -> bool:
        name = row[place]
        if name in log_ids or cells.shape(name) in shapes:
            return True
        if " " in name:
            return spaced
        counts_rows = name == str(len(table.frame) - 1)  # beside the word Total
        return not (counts_rows or (coded and name.isalpha()))

    table.skip_last(footers.length(table.frame, is_data))


def _best(table: Table, side: str, log_ids: pd.Index, usual: list[int], places: list[int]) -> int:
    """Choose among `places` by how many of the log's ids each holds, with a bias to the `usual`."""
    wanted = {_key(name) for name in log_ids}
    keys = {place: _keys(table.column(place)) for place in usual}
    held = {place: len(keys[place] & wanted) for place in usual}
    first = max(usual, key=held.__getitem__)
    candidates = usual
    if held[first] < NEARLY_ALL * len(wanted):
        keys |= {place: _keys(table.column(place)) for place in places if place not in keys}
        held = {place: len(own & wanted) for place, own in keys.items()}

        def is_better(place: int) -> bool:
            # A count or an age holds small ids by chance, but it does not tell the rows apart.
            if 2 * held[place] <= min(len(wanted), len(keys[place])):
                return False
            if _is_named_like_ids(table, place):
                distinct = 4 * len(keys[place]) >= len(keys[first])
                return distinct and NEARLY_ALL * held[place] > held[first]
            distinct = len(keys[place]) >= NEARLY_ALL * len(keys[first])
            return distinct and held[place] > 2 * held[first]

        candidates = [place for place in places if is_better(place)] or usual
    merits = {place: (held[place], _is_named_like_ids(table, place)) for place in candidates}
    best, *rivals = (place for place in candidates if merits[place] == max(merits.values()))
    rivals = [n for n in rivals if not _spelled(table, n).equals(_spelled(table, best))]
    if rivals and (held[best] or not wanted):
        labels = " or ".join(repr(table.labels[place]) for place in (best, *rivals))
        raise NeedsFlags(
            f"{table.name}: the {side} could be {labels}. Choose with "
            f"{table.flag}={side}={best + 1} or another name or number.",
            {f"{side}_columns": f"{side}={best + 1}"},
        )
    if best not in usual:
        reason = f"the {side} ids are taken from {table.labels[best]!r}, which holds the log's ids"
        by_chance = not _is_named_like_ids(table, best) and all(map(str.isdecimal, keys[best]))
        if by_chance or held[first]:
            table.doubt(f"{reason}. {table.flag}={side}=NAME settles it")
        else:
            table.notes.append(reason)
    return best


def _is_named_like_ids(table: Table, place: int) -> bool:
    return bool(_ID_NAME.fullmatch(plain(table.labels[place])))


def _distinct(column: pd.Series) -> list[Any]:
    try:
        return column.dropna().unique().tolist()
    except (TypeError, NotImplementedError):  # it holds lists
        return []


def _keys(column: pd.Series) -> set[str]:
    return {_key(cells.spell(cell).strip()) for cell in _distinct(column)} - {""}


def _key(name: str) -> str:
    """Return an id without what a spreadsheet may add or drop: `12.0` and `012` give `12`."""
    name = cells.undressed_number(name)
    return (name.lstrip("0") or "0") if name.isdecimal() else name


def _spelled(table: Table, place: int) -> pd.Series:
    return pd.Series(np.array([cells.spell(cell) for cell in table.column(place)], object))
