"""What each row says: a rating, a click or a non-click, and how often it happened."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import activity, cells, placeholders, weights
from danser_tf.reading.columns import plain
from danser_tf.reading.errors import NeedsFlags, NoRows
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import event_type, parsed_event_weights
from danser_tf.reading.table import Table

_EVENT_FLAGS = "--click_events, --non_click_events and --drop_events"
_EVENT_OPTIONS = ("click_events", "non_click_events", "drop_events", "hide_events")
_REFUSAL = r"return|refund|cancel|dislike|unlike|down|hid(e|den)|remove|block|reject|not.?interest"
_NEGATIVE = rf"\A(\s*[-\u2212]|{cells.ACCOUNTING_MINUS.pattern}\Z)"
_KEY = re.compile("(?i)(transaction|session|order|category|event|review|invoice|tag|rec)_?(id|no)")


def events(table: Table, task: str | None) -> np.ndarray | None:
    """Drop the rows of unwanted events. If the user chose any, say which of the rest are clicks."""
    options = table.options
    clicks, others, dropped, hiding = (_types(getattr(options, name)) for name in _EVENT_OPTIONS)
    if twice := (clicks & others) | (dropped & (clicks | others)):
        raise DanserError(f"The event type {min(twice)!r} is in two of {_EVENT_FLAGS}.")
    dropped |= hiding - clicks - others
    recalled = options.recalled if isinstance(options, Remembering) else ()
    if not table.has("event"):
        if any(getattr(options, flag) and flag not in recalled for flag in _EVENT_OPTIONS):
            table.doubt("there is no column of event types. Name it with --columns=event=NAME")
        return None
    column, chosen = table.column(table.place("event")), (clicks, others, dropped)
    rated = task == "rating" or (task is None and table.has("rating"))
    unread = not (any(chosen) or options.event_weights) and (rated or table.has("label"))
    if unread or any(map(np.ndim, column.head(99))):
        del table.roles["event"]
        return None
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    names = pd.Series(list(map(_event_type, distinct)), dtype=object)
    seen = pd.Series(np.bincount(codes)).groupby(names).sum().sort_values(ascending=False)
    listing = ", ".join(f"{name or '(empty)'} ({count:,})" for name, count in seen[:20].items())
    table.notes.append(f"the event types are {listing}{', ...' * (len(seen) > 20)}")
    counted = seen[seen.index.isin(clicks) if clicks else ~seen.index.isin(others | dropped)]
    if len(counted) > 1 and not (rated or options.event_weights or table.settled):
        table.notes.append(weights.suggestion(counted))
    if not any(chosen):
        of_items = set(names[np.unique(codes[~placeholders.find_items(table)[0]])])
        if options.event_weights:  # what has a weight is meant to count
            of_items -= parsed_event_weights(options.event_weights).keys()
        are_clicks = all(activity.PLAIN_CLICK.fullmatch(plain(name)) for name in of_items)
        if not (are_clicks or rated or table.has("label")):
            table.doubt(f"every event counts as a click: {listing}. Choose with {_EVENT_FLAGS}")
        return None
    if clicks and clicks.isdisjoint(names) and "click_events" not in recalled:
        table.doubt(f"--click_events names none of the event types: {listing}")
    clicked = names.isin(clicks) if clicks else ~names.isin(others | dropped)
    kept = (clicked | names.isin(others)).to_numpy()
    if not kept.any():
        raise NoRows(f"{table.name} has only the events {listing}. See {_EVENT_FLAGS}.")
    if not kept.all():
        table.notes.append(f"dropped the events {', '.join(names[~kept][:20])}")
        table.keep(kept[codes])
        codes = codes[kept[codes]]
    return None if rated and not others else clicked.to_numpy()[codes]


def hidden(table: Table) -> pd.DataFrame | None:
    """The user and item of each row whose event hides that item from that user."""
    if not (table.options.hide_events and table.has("event")):
        return None
    codes, distinct = pd.factorize(table.column(table.place("event")), use_na_sentinel=False)
    hiding = _types(table.options.hide_events)
    marked = np.array([_event_type(cell) in hiding for cell in distinct])[codes]
    part = copy.copy(table)
    part.keep(marked & ~placeholders.find_items(table)[0])
    table.notes.append(f"{len(part.frame):,} event(s) hide an item from its user")
    return part.ids().astype(object) if len(part.frame) else None


def _types(given: Any) -> set[str]:
    names = given.split(",") if isinstance(given, str) else given or ()
    return set(map(_event_type, names))


def _event_type(cell: Any) -> str:
    return event_type(cells.spell(cell))


def refusals(table: Table) -> np.ndarray:
    """Which rows, if they are non-clicks, say that the item was sent back or disliked."""
    found = np.zeros(len(table.frame), bool)
    for role in ("event", "count", "rating"):
        if table.has(role):
            codes, distinct = pd.factorize(table.column(table.place(role)), use_na_sentinel=False)
            pattern = _REFUSAL if role == "event" else _NEGATIVE
            marked = [bool(re.search(pattern, cells.spell(cell).lower())) for cell in distinct]
            found |= np.array(marked)[codes]
    return found


def counts(table: Table) -> np.ndarray:
    """The count column. A cell that is no number counts once.

    So does an event whose cell is empty, and one with a quantity of 0, such as a view.
    """
    try:
        if not table.has("event"):
            return table.numbers("count")
        filled = ~cells.blank(table.column(table.place("count")))
        quantities = np.ones(len(filled))
        if filled.any():
            quantities[filled] = table.numbers("count", filled)
        return np.where((quantities == 0) & activity.has_quantity(table), 1.0, quantities)
    except DanserError as error:
        cause = str(error).removeprefix(table.name)
        table.doubt(f"a count that is no number is 1{cause} Or pass {table.flag}=count=_")
        place = table.place("count")
        decimal = table.options.decimal or table.decided_of(place).get("decimal", "point")
        values = [cells.number(cell, decimal) for cell in table.column(place).tolist()]
        return np.nan_to_num(values, nan=1, posinf=1)


def targets(table: Table, task: str | None) -> tuple[np.ndarray, str]:
    """What the model is to predict for each row, and the task."""
    order = ("label", "rating") if task == "click" else ("rating", "label")
    given = [role for role in order if table.has(role)]
    if not given and table.has("count") and (table.stated("count") or "rating" not in table.roles):
        clicks = table.stated("count") or activity.is_activity(table)
        given, task = ["count"], task or ("click" if clicks else None)
    if not given:
        _check_no_target(table, task)
        if not table.has("event"):
            table.notes.append("there is no rating column, so every row is a click")
        elif "rating" not in table.roles:
            table.notes.append(
                "a log of events is read as clicks; if a column holds ratings, pass "
                "--columns=rating=NAME"
            )
        return np.ones(len(table.frame)), "click"
    role = given[0]
    for other in given[1:]:
        del table.roles[other]
    values = counts(table) if (role, task) == ("count", "click") else table.numbers(role)
    name, low, high = table.labels[table.place(role)], values.min(), values.max()
    binary = bool(low >= -1 and high <= 1) and set(pd.unique(values)) - {1} in ({0}, {-1}, set())
    if task is None and role != "rating" and not binary:
        raise NeedsFlags(
            f"{table.name}: {name!r} could hold ratings or counts of clicks. Pass --task=rating or "
            "--task=click.",
            {"task": "click"},
        )
    ones = table.guessing and low == high == 1  # as a matrix of clicks has
    if task == "rating" or (task is None and role == "rating" and not ones):
        if table.guessing and len(pd.unique(values)) > 101 and (values % 1 == 0).all():
            raise table.unclear("the third column looks more like ids or counts than ratings", "_")
        if task is None and binary and low < high:
            table.notes.append("the ratings have two values; if they are labels, use --task=click")
        elif task is None and not table.stated(role) and _unlike_ratings(values, name, low, high):
            table.doubt(
                f"does {name!r}, from {low:g} to {high:g}, hold ratings, or counts or money? It is "
                "read as ratings. Pass --task=rating or --task=click"
            )
        table.roles["rating"] = table.roles.pop(role)
        return values, "rating"
    if role == "rating":
        binary = _are_labels(table, binary, all_ones=low == high == 1)
    if not binary and role == "rating" and table.has("count") and not table.spec:
        del table.roles[role]
        return targets(table, task)
    zeros = int((values <= 0).sum())
    if not binary and role == "label" and not table.has("count"):
        table.roles["count"] = table.roles.pop(role)
    if binary or role != "rating":
        if not binary or low < 0:
            table.notes.append(f"a value above 0 is a click; {zeros:,} row(s) are non-clicks")
        return (values > 0).astype(float), "click"
    if zeros and table.guessing:
        raise table.unclear(
            f"{zeros:,} value(s) are 0 or less: non-clicks if the third column is a `label` or "
            "count, clicks if it is a `rating`",
            "label",
        )
    hint = f", also the {zeros:,} rated 0 or less" if zeros else ""
    table.notes.append(
        f"every row is a click{hint}; to take a {name} of 0 or less for a non-click, pass "
        "--columns=label=NAME"
    )
    return np.ones(len(values)), "click"


def _are_labels(table: Table, binary: bool, all_ones: bool) -> bool:
    """Return whether a click model takes the ratings for labels, so that 0 is a non-click.

    Training settles it, as a day's few ratings from 0 to 10 may happen to be all 0 or 1.
    """
    if not binary or not (all_ones or table.settled):
        table.decided.setdefault("ratings_are_labels", binary)
    labels = table.decided.get("ratings_are_labels", binary)
    if labels and not binary:
        table.doubt(
            "the ratings were labels in training, and these have other values too. A value above "
            "0 is read as a click, and any other as a non-click"
        )
    return labels


def _unlike_ratings(values: np.ndarray, name: str, low: float, high: float) -> bool:
    """Counts and money have a long tail; ratings are seldom mostly the lowest, or in cents."""
    sample = values[:: len(values) // 10_000 + 1]
    if high > 100 or (low >= 0 and high > max(10, 4 * np.median(sample))):
        return True
    if name.lower() == "value" and ((sample * 10).round(6) % 1).any():
        return True
    vague = not re.search("(?i)rating|star|overall", name)
    return vague and low == 1 and high > 2 and (sample == 1).mean() > 0.5 and len(sample) >= 10


def _check_no_target(table: Table, task: str | None) -> None:
    """Refuse to read rows as clicks while a column of ratings or labels may have been missed."""
    if task == "rating":
        raise NeedsFlags(
            f"{table.name} has no rating column among {table.labels}. Name it with "
            "--columns=rating=NAME, or use --task=click.",
            {"columns": "rating=NAME"},
            {"columns": "rating=_", "task": "click"},
        )
    ruled_out = {"rating", "label"} & set(table.roles) or activity.is_activity(table)
    for place in [] if ruled_out else table.numeric():
        name, values = table.labels[place], set(map(cells.number, table.column(place).unique()[:3]))
        if _KEY.fullmatch(name) or table.decided_of(place).get("unused"):
            continue
        if values in ({0, 1}, {-1, 1}) or (task is None and not activity.is_money_or_date(name)):
            raise NeedsFlags(
                f"{table.name}: {name!r} may hold ratings or labels. If so, pass "
                f"--columns=rating={place + 1}. If every row is a click, pass --columns=rating=_",
                {"columns": "rating=_"},
            )
    for place in [] if table.settled else table.unused():
        table.decided_of(place)["unused"] = True
