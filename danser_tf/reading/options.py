"""What a user can say about files that do not speak for themselves."""

import functools
import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

from danser_tf.errors import DanserError

PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_Options = TypeVar("_Options")


def _option(text: str, *choices: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": text, "choices": choices})


def _noting_arguments(cls: type[_Options]) -> type[_Options]:
    """Have instances of a dataclass keep the names that they were made with, in `_stated`."""
    initialise = cls.__init__

    @functools.wraps(initialise)
    def noting(self: Any, *values: Any, **named: Any) -> None:
        initialise(self, *values, **named)
        by_place = [option.name for option in fields(self)][: len(values)]
        object.__setattr__(self, "_stated", (*by_place, *named))

    cls.__init__ = noting  # type: ignore[method-assign]
    return cls


@_noting_arguments
@dataclass(frozen=True)
class ReadOptions:
    """How to read the files. What is left as None is detected. Each field is a flag."""

    _stated: ClassVar[tuple[str, ...]] = ()

    columns: str | None = _option(
        "Columns of the ratings: all in order (user,item,_,rating,timestamp), or some by name or "
        "number (user=reviewer,rating=5)."
    )
    social_columns: str | None = _option(
        "Columns of the social file: all in order (user,friend,_,likes), or some by name or "
        "number (user=fan,friend=idol)."
    )
    header: bool | None = _option("Whether the ratings start with a row of column names.")
    social_header: bool | None = _option("Whether the social file starts with column names.")
    delimiter: str | None = _option("What separates cells: any text, 'tab' or 'space'.")
    encoding: str | None = _option("Code page of files that are not Unicode, such as cp1252.")
    decimal: str | None = _option("The decimal mark.", "point", "comma")
    date_order: str | None = _option("How to read a date like 01/02/03.", "dmy", "mdy", "ymd")
    undirected: bool = _option("Let each link hold both ways.", default=False)
    negative_links: str = _option("What to do with distrust links.", "drop", "keep", default="drop")
    time_unit: str | None = _option("What a numeric time counts.", *PER_SECOND, "spreadsheet")
    lists: bool | None = _option("Whether a row of the ratings lists several items.")
    social_lists: bool | None = _option("Whether a row of the social file lists several friends.")
    click_events: str | None = _option("Event types that are clicks, as in view,buy.")
    non_click_events: str | None = _option("Event types that are non-clicks, such as impression.")
    drop_events: str | None = _option("Event types to leave out.")
    item_columns: str | None = _option(
        "Columns of the item features: the id (item=sku), the title (title=name), a column's kind "
        "(zip=category), or one to drop (views=_)."
    )
    user_columns: str | None = _option("The same for the user features (user=login,age=number).")
    item_header: bool | None = _option("Whether the item features start with column names.")
    user_header: bool | None = _option("Whether the user features start with column names.")
    hide_events: str | None = _option(
        "Event types after which an item is never listed to that user."
    )
    event_weights: str | None = _option(
        "How much each event type weighs, as in purchase=20,view=1. Any other weighs 1."
    )

    def _given(self) -> dict[str, Any]:
        """The options that were passed, even at their default, and so overrule a run's own."""
        values = {option.name: getattr(self, option.name) for option in fields(ReadOptions)}
        return {
            name: value
            for name, value in values.items()
            if value is not None and (name in self._stated or value != getattr(ReadOptions, name))
        }

    def __post_init__(self) -> None:
        for option in fields(self):
            value, choices = getattr(self, option.name), option.metadata.get("choices")
            if choices and value not in (*choices, option.default):
                raise DanserError(
                    f"--{option.name} must be one of {', '.join(choices)}; got {value!r}."
                )
        if isinstance(given := self.event_weights, Mapping):
            text = ",".join(f"{kind}={weight}" for kind, weight in given.items())
            object.__setattr__(self, "event_weights", text)
        if self.event_weights is not None:
            parsed_event_weights(self.event_weights)
        if self.delimiter is not None and (
            not self.delimiter or set(self.delimiter) & set('"\r\n')
        ):
            raise DanserError("--delimiter cannot be empty, a quote or a line end.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise DanserError(f"--encoding={self.encoding} is not a known encoding.") from None


def event_type(name: str) -> str:
    """Return an event type in one spelling, whatever its case and its form of Unicode."""
    return unicodedata.normalize("NFKC", name).strip().lower()


def parsed_event_weights(text: str) -> dict[str, float]:
    """Return the weight of each event type in a text such as "purchase=20,view=1"."""
    weights: dict[str, float] = {}
    for entry in str(text).split(","):
        name, _, number = entry.rpartition("=")
        try:
            kind, weight = event_type(name), float(number)
        except ValueError:
            kind, weight = "", math.nan
        if not (kind and 0 < weight < 1e30):
            raise DanserError(
                "--event_weights takes entries like purchase=20, each with a number above 0; got "
                f"{entry!r}. To leave a type of event out, give --drop_events."
            )
        if weights.setdefault(kind, weight) != weight:
            raise DanserError(f"--event_weights gives {kind!r} two weights.")
    return weights


DETECT = ReadOptions()
