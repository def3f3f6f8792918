"""How much each row of a log weighs: by its kind of event, and by a column of weights."""

import re

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import cells
from danser_tf.reading.columns import QUANTITY, plain
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import event_type, parsed_event_weights
from danser_tf.reading.table import Table

MOST_SUGGESTED = 20  # the weight that is suggested for a rare kind of event
SUGGESTED_KINDS = 6


def of_rows(table: Table) -> np.ndarray | None:
    """Return each row's weight, or None if nothing gives one. It is NaN where a cell is empty.

    A row that has both a kind of event and a cell of weights weighs their product.
    """
    by_kind, by_column = _by_kind(table), _by_column(table)
    if by_kind is None or by_column is None:
        return by_column if by_kind is None else by_kind
    return by_kind * np.nan_to_num(by_column, nan=1.0)


def takes_count(table: Table) -> bool:
    """Return whether the column found as a count is called `weight`, and is read as one.

    Beside a quantity it is not, as an order's line may well have the weight of its parcel.
    """
    if not table.has("count") or table.stated("count") or table.stated("weight"):
        return False
    if table.has("weight") or plain(table.labels[table.place("count")]) != "weight":
        return False
    if any(re.fullmatch(QUANTITY, plain(label)) for label in table.labels):
        return False
    try:
        _numbers(table, "count")
    except DanserError:  # as in "2 kg"
        return False
    return True


def suggestion(counts: pd.Series) -> str:
    """Return a note on weights for kinds of event that occur so often, the most frequent first."""
    counts = counts[counts.index != ""][:SUGGESTED_KINDS]
    weights = (counts.max() / counts).round().clip(upper=MOST_SUGGESTED)
    flag = ",".join(f"{kind}={weight:.0f}" for kind, weight in weights[::-1].items())
    return f"all kinds of click weigh the same; to change that, try --event_weights={flag}"


def _by_kind(table: Table) -> np.ndarray | None:
    options = table.options
    if not options.event_weights:
        return None
    stated = not (isinstance(options, Remembering) and "event_weights" in options.recalled)
    if not table.has("event"):
        if stated:
            raise DanserError(
                f"--event_weights needs a column of event types, and {table.name} has none among "
                f"{table.labels}. Name it with --columns=event=NAME."
            )
        return None
    weights = parsed_event_weights(options.event_weights)
    codes, distinct = pd.factorize(table.column(table.place("event")), use_na_sentinel=False)
    kinds = [event_type(cells.spell(cell)) for cell in distinct]
    if stated and (absent := sorted(weights.keys() - set(kinds))):
        table.doubt(f"--event_weights names {', '.join(absent)}, which no row that is read has")
    if stated and (others := sorted(set(kinds) - weights.keys())):
        table.notes.append(
            f"these events weigh 1: {', '.join(k or '(empty)' for k in others[:20])}"
        )
    return np.array([weights.get(kind, 1.0) for kind in kinds], np.float32)[codes]


def _by_column(table: Table) -> np.ndarray | None:
    """Return the column of weights. A cell of 0 or less marks a non-click, or else is refused."""
    role = "count" if takes_count(table) else "weight"
    if not table.has(role):
        return None
    weights, name = _numbers(table, role), table.labels[table.place(role)]
    if role == "weight" and (weights <= 0).any():
        raise DanserError(
            f"{table.name}: a weight must be above 0, and {name!r} has {np.nanmin(weights):g}. "
            "Remove such rows, or pass --columns=weight=_."
        )
    table.notes.append(
        f"each row weighs as {name!r} says; if it should not, pass --columns=weight=_"
    )
    return np.where(weights > 0, weights, np.nan)


def _numbers(table: Table, role: str) -> np.ndarray:
    """Return a column's numbers, with NaN for an empty cell."""
    filled = ~cells.blank(table.column(table.place(role)))
    numbers = np.full(len(filled), np.nan, np.float32)
    if filled.any():
        numbers[filled] = table.numbers(role, filled).clip(max=np.finfo(np.float32).max)
    return numbers
