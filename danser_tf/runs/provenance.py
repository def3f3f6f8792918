"""Where a run came from, as its record keeps it: dates, versions, inputs and updates.

The record's `provenance` describes the training, and each of its `updates` one update. Both have a
`date`, a `version` and `inputs`. Runs of earlier formats lack all three.
"""

import datetime
import re
from collections.abc import Collection, Mapping
from typing import Any
from urllib.parse import unquote

import numpy as np

import danser_tf
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import Dataset
from danser_tf.reading.columns import ATTRIBUTES, LINKS, RATINGS
from danser_tf.reading.inputs import Input, checksum
from danser_tf.reading.tables import Source

# A table of fewer users could be guessed from its checksum, by trying all that it may have held.
FEW_OWNERS = 10
LONG_ID = 6  # characters, from which an id is not expected inside another word by chance
_LAYOUTS = {
    **dict.fromkeys(["ratings", "validation_ratings", "test_ratings", "remove_ratings"], RATINGS),
    **dict.fromkeys(["social", "remove_social"], LINKS),
    **{f"{side}_features": layout for side, layout in ATTRIBUTES.items()},
}
Entry = dict[str, Any]


def of_training(read: list[Input], arguments: Mapping[str, Any], data: Dataset) -> Entry:
    """Return the provenance of a run that begins now.

    Args:
        read: the tables that were read.
        arguments: those of `fit` by name, which say what each table was given as.
        data: what came of the tables.
    """
    named = _of_named_set(arguments["dataset"], data) if arguments["dataset"] else []
    return _now([*named, *read], arguments)


def after_update(
    record: Entry,
    read: list[Input],
    arguments: Mapping[str, Source | None],
    before: Corpus,
    after: Corpus,
    forgotten: Collection[str],
) -> Entry:
    """Return the entries of a run's `record` that an update changes.

    Args:
        read: the tables that the update has read.
        arguments: the update's tables by name.
        before, after: what the run knew, and what it now knows.
        forgotten: the ids that the update was asked to forget.
    """
    sizes = before.sizes()
    added = {name: size - sizes[name] for name, size in after.sizes().items()}
    update = _now(read, arguments) | {"added": added}
    retired, was_retired = set(after.retired), set(before.retired)
    counts = {
        "forgotten": len(before.user_ids.intersection(list(forgotten))),
        "retired": len(retired - was_retired),
        "relisted": len(after.item_ids.intersection(list(was_retired - retired))),
    }
    update |= {name: count for name, count in counts.items() if count}
    training, updates = record.get("provenance"), [*record.get("updates", []), update]
    if gone := {*forgotten, *before.user_ids.difference(after.user_ids, sort=False)}:
        traces = _Traces(gone, after)
        training, updates = training and traces.removed(training), [*map(traces.removed, updates)]
    known = {"provenance": training, "unlisted_updates": has_unlisted_updates(record)}
    return {"updates": updates} | {name: value for name, value in known.items() if value}


def has_unlisted_updates(record: Entry) -> bool:
    """Return whether the run was updated by a release that kept no list of updates."""
    return record.get("unlisted_updates", record["state"] == "updated" and "updates" not in record)


def _now(read: list[Input], arguments: Mapping[str, Any]) -> Entry:
    """Return the date, the version and the inputs of a training or an update that happens now."""
    unclaimed, inputs = [role for role in _LAYOUTS if arguments.get(role) is not None], []
    for one in read:
        fitting = [role for role in _LAYOUTS if _LAYOUTS[role].title == one.title]
        passed = [role for role in fitting if role in unclaimed and arguments[role] is one.source]
        role = (passed or fitting)[0]
        unclaimed = [other for other in unclaimed if other != role]
        first, last = map(_written, one.span) if one.span else (None, None)
        facts = {"name": one.name, "sha256": one.sha256, "rows": one.rows, "owners": one.owners}
        inputs.append({"role": role, **facts, "first": first, "last": last})
    date = _written(datetime.datetime.now(datetime.UTC).timestamp())
    return {"date": date, "version": danser_tf.__version__, "inputs": inputs}


def _of_named_set(name: str, data: Dataset) -> list[Input]:
    """Return the log and the links of a named data set, which has its own way of reading them."""
    log, links = data.read.log, data.link_log
    log_times = log["timestamp"].to_numpy() if "timestamp" in log else np.zeros(0)
    found = []
    for layout, rows, times in ((RATINGS, log, log_times), (LINKS, links.rows, links.times)):
        sizes = len(rows), rows["user"].nunique()
        found.append(Input(None, layout.title, f"--dataset={name}", checksum(rows), *sizes))
        found[-1].note_times(times)
    return found


def _written(seconds: float) -> str:
    """Return a Unix time in ISO 8601, to the second and in UTC."""
    return f"{np.datetime64(int(np.clip(np.floor(seconds), -1e18, 1e18)), 's')}Z"


class _Traces:
    """What the entries of a record may say about users who are gone.

    No entry says which users an input had, as that would be a trace itself. So every input is
    treated as if it had held them.
    """

    def __init__(self, users: Collection[str], remaining: Corpus) -> None:
        self._ids = {user.casefold() for user in users}
        rows = remaining.rows if remaining.clicks is None else remaining.clicks
        row_times = np.append(rows["timestamp"], remaining.rows["timestamp"])
        times = {RATINGS.title: row_times if remaining.timed else np.zeros(0)}
        times[LINKS.title] = remaining.link_log.times
        self._seconds = {
            title: np.unique(np.floor(own[~np.isnan(own)])) for title, own in times.items()
        }

    def removed(self, entry: Entry) -> Entry:
        """Return the entry of a training or an update without those traces."""
        if "inputs" not in entry:
            return entry
        return entry | {"inputs": [self._cleaned(one) for one in entry["inputs"]]}

    def _cleaned(self, one: Entry) -> Entry:
        one = dict(one)
        if one["name"] and self._names_a_user(one["name"]):
            one["name"] = "(name withheld)"
        if one["owners"] < FEW_OWNERS:
            one["sha256"] = None
        if one["first"]:  # either end may be the moment of one of those users' rows
            seconds = self._seconds[_LAYOUTS[one["role"]].title]
            first, last = (np.datetime64(one[end][:-1]).astype(float) for end in ("first", "last"))
            inside = seconds[seconds.searchsorted(first) : seconds.searchsorted(last, "right")]
            ends = map(_written, inside[[0, -1]]) if len(inside) else (None, None)
            one["first"], one["last"] = ends
        return one

    def _names_a_user(self, name: str) -> bool:
        text = f"{name} {unquote(name)}".casefold()
        return any(
            len(user) >= LONG_ID or re.search(rf"(?<![^\W_]){re.escape(user)}(?![^\W_])", text)
            for user in self._ids
            if user in text
        )
