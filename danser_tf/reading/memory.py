"""What a run remembers of how its files were read, so that an update needs no flags."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from danser_tf.reading.options import ReadOptions

_EVENTS = ("click_events", "non_click_events", "drop_events")
_MEANINGS = (*_EVENTS, "hide_events", "undirected", "negative_links")


@dataclass(frozen=True)
class Remembering(ReadOptions):
    """Options that are in part `recalled`. Those on a file's form may not suit another."""

    labels: dict[str, list[str]] = field(
        default_factory=dict
    )  # of each kind of table, by its title
    recalled: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: ReadOptions) -> "Remembering":
        """For training. Each table that is read notes its columns in `labels`."""
        return cls(**_values(options))

    @classmethod
    def recall(cls, memory: dict[str, Any] | None, given: ReadOptions) -> "Remembering":
        """The options of a `record`, under those that are given."""
        stored, own = (memory or {}).get("options", {}), given._given()
        overruled = {*own, *(_EVENTS if own.keys() & set(_EVENTS) else ())}
        recalled = {name: value for name, value in stored.items() if name not in overruled}
        labels = dict((memory or {}).get("labels", {}))
        return cls(**recalled | own, labels=labels, recalled=tuple(recalled))

    def record(self) -> dict[str, Any]:
        usual = _values(ReadOptions())
        options = {
            name: value if isinstance(value, str | bool) else ",".join(map(str, value))
            for name, value in _values(self).items()
            if value != usual[name]
        }
        return {"options": options, "labels": self.labels}

    def for_other_files(self) -> "Remembering | None":
        """Without what is recalled of the files' form, or None if nothing is."""
        of_form: dict[str, Any] = {name: None for name in self.recalled if name not in _MEANINGS}
        return dataclasses.replace(self, **of_form) if of_form else None


def _values(options: ReadOptions) -> dict[str, Any]:
    return {one.name: getattr(options, one.name) for one in dataclasses.fields(ReadOptions)}
