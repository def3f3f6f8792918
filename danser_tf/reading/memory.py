"""What a run remembers of how its files were read, so that an update needs no flags."""

import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Any

from danser_tf.reading.inputs import Input
from danser_tf.reading.options import ReadOptions

_EVENTS = ("click_events", "non_click_events", "drop_events")
_MEANINGS = (*_EVENTS, "hide_events", "event_weights", "undirected", "negative_links")


@dataclass(frozen=True)
class Remembering(ReadOptions):
    """Options that are in part `recalled`. Those on a file's form may not suit another."""

    labels: dict[str, list[str]] = field(
        default_factory=dict
    )  # of each kind of table, by its title
    recalled: tuple[str, ...] = ()
    # What the first reading of each kind of table decided, by its title; see `decisions`.
    decided: dict[str, dict[str, Any]] = field(default_factory=dict)
    training: bool = False  # whether these are the files that the model learns from
    inputs: list[Input] = field(default_factory=list, compare=False)  # each table that was read

    @classmethod
    def of(cls, options: ReadOptions) -> "Remembering":
        """For training. Each table that is read notes its columns in `labels`."""
        return cls(**_values(options), training=True)

    @classmethod
    def recall(cls, memory: dict[str, Any] | None, given: ReadOptions) -> "Remembering":
        """The options of a `record`, under those that are given."""
        stored, own = (memory or {}).get("options", {}), given._given()
        overruled = {*own, *(_EVENTS if own.keys() & set(_EVENTS) else ())}
        recalled = {name: value for name, value in stored.items() if name not in overruled}
        labels = dict((memory or {}).get("labels", {}))
        decided = copy.deepcopy((memory or {}).get("decided", {}))
        return cls(**recalled | own, labels=labels, recalled=tuple(recalled), decided=decided)

    def record(self) -> dict[str, Any]:
        usual = _values(ReadOptions())
        options = {
            name: value if isinstance(value, str | bool) else ",".join(map(str, value))
            for name, value in _values(self).items()
            if value != usual[name]
        }
        return {"options": options, "labels": self.labels, "decided": self.decided}

    def for_other_files(self) -> "Remembering | None":
        """Without what is recalled of the files' form, or None if nothing is."""
        of_form: dict[str, Any] = {name: None for name in self.recalled if name not in _MEANINGS}
        return dataclasses.replace(self, **of_form) if of_form else None


def decisions(options: ReadOptions, title: str) -> dict[str, Any]:
    """Return what was decided about the columns of one kind of table, such as "Ratings".

    A reader looks here before it guesses, and writes here what it has guessed, as plain JSON
    values. The run stores the result, so that a small file tonight is read as the large one was in
    training. Outside a run, the result is empty and is not kept.
    """
    return options.decided.setdefault(title, {}) if isinstance(options, Remembering) else {}


def _values(options: ReadOptions) -> dict[str, Any]:
    return {one.name: getattr(options, one.name) for one in dataclasses.fields(ReadOptions)}
