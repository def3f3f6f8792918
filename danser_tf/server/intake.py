"""Checking posted events against the served run, so that an update can read all that is stored."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from danser_tf.data import requests
from danser_tf.errors import DanserError
from danser_tf.reading import placeholders
from danser_tf.reading.columns import PAIRS
from danser_tf.reading.options import DETECT
from danser_tf.reading.table import Table
from danser_tf.server.events import Posted
from danser_tf.server.schemas import Event
from danser_tf.server.served import ServedRun


def checked(run: ServedRun, events: Sequence[Event]) -> list[Posted]:
    """Return the events as they are to be stored, or refuse them all and say which is at fault."""
    items = [event.item for event in events if event.item is not None]
    indices = run.corpus.items(np.array(items, object))
    known = {item: run.corpus.item_ids[n - 1] for item, n in zip(items, indices, strict=True) if n}
    rows = [
        Posted(
            user=run.spelled(event.user),
            item=event.item and known.get(event.item, event.item),
            friend=event.friend and run.spelled(event.friend),
            rating=event.rating,
            event=event.event,
            timestamp=event.timestamp.timestamp() if event.timestamp else None,
            event_id=event.id,
        )
        for event in events
    ]
    people = {name for row in rows for name in (row.user, row.friend) if name}
    new_items = set(items) - set(known)
    nameless = _nameless({name for name in people if name not in run.corpus.user_ids} | new_items)
    for number, row in enumerate(rows):
        try:
            _check(run, row, nameless)
        except DanserError as error:
            raise DanserError(f"[{number}]: {error} Nothing was stored.") from None
    if new_items:
        warnings.warn(
            f"The run does not know {len(new_items):,} of these items, such as {min(new_items)!r}. "
            "Their events count from the next update on.",
            stacklevel=2,
        )
    return rows


def _check(run: ServedRun, row: Posted, nameless: set[str]) -> None:
    for name in row.pair:
        if name in nameless:
            raise DanserError(f"{name!r} stands for a missing id, which many would then share.")
    if row.friend is not None:
        requests.check_social(run.settings)
        if row.friend == row.user:
            raise DanserError("A user cannot be their own friend.")
        return
    meaning = run.meaning(row.event)
    if not (meaning.counts or meaning.hides):
        warnings.warn(f"This run drops events of the kind {row.event!r}.", stacklevel=2)
    if run.task.reads_clicks or not meaning.counts:
        return
    scale = f"{run.lowest_rating:g} to {run.top_rating:g}"
    if row.rating is None:
        raise DanserError(f"This model reads ratings, so an event needs a rating from {scale}.")
    if not np.float32(run.lowest_rating) <= np.float32(row.rating) <= np.float32(run.top_rating):
        raise DanserError(f"The rating {row.rating:g} is off the model's scale, {scale}.")


def _nameless(ids: set[str]) -> set[str]:
    """Return those of the ids that the readers take for placeholders, such as `undefined`."""
    if not ids:
        return set()
    names = np.array(list(ids), object)
    table = Table(pd.DataFrame({"user": names, "item": "1"}), PAIRS, DETECT)
    table.decided_of(table.place("user"))["codes"] = True  # so that `null` is one of them too
    return set(names[placeholders.find(table, "user").placeholder])
