"""Declaring a setting with its help text and its rules, and checking a value against them."""

import dataclasses
import math
import typing
from typing import Any

from danser_tf.errors import DanserError


def setting(default: Any, text: str, **rules: Any) -> Any:
    """Return a dataclass field with its help text and its rules.

    The rules are `choices`, `least`, `above`, `most` and `below`. A field that is marked `derived`
    follows from the data, and is no flag.
    """
    return dataclasses.field(default=default, metadata={"help": text, **rules})


_BOUNDS = {
    "least": ("at least", lambda value, bound: value >= bound),
    "above": ("above", lambda value, bound: value > bound),
    "most": ("at most", lambda value, bound: value <= bound),
    "below": ("below", lambda value, bound: value < bound),
}


def checked(field: dataclasses.Field, value: Any) -> Any:
    """Return the value as a plain Python one, or refuse it if it breaks the field's rules."""
    if field.type == tuple[int, ...]:
        if not isinstance(value, tuple) or not value:
            raise DanserError(f"--{field.name} must list one or more numbers; got {value!r}.")
        return tuple(_checked_as(int, field, part) for part in value)
    if field.type in (int | None, float | None, bool | None):
        return None if value is None else _checked_as(typing.get_args(field.type)[0], field, value)
    return _checked_as(field.type, field, value)


def _checked_as(kind: Any, field: dataclasses.Field, value: Any) -> Any:
    def refuse(rule: str) -> DanserError:
        return DanserError(f"--{field.name} must be {rule}; got {value!r}.")

    if hasattr(value, "item"):  # a numpy scalar
        value = value.item()
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        names = {int: "a whole number", float: "a finite number", bool: "true or false"}
        raise refuse(names.get(kind, "text"))
    if value not in field.metadata.get("choices", (value,)):
        raise refuse("one of " + ", ".join(field.metadata["choices"]))
    for rule, (words, holds) in _BOUNDS.items():
        if rule in field.metadata and not holds(value, field.metadata[rule]):
            raise refuse(f"{words} {field.metadata[rule]}")
    return value
