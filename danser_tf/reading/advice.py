"""One message for all the flags that some files need, in place of one refusal after another."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from danser_tf.errors import DanserError
from danser_tf.reading.errors import NeedsFlags
from danser_tf.reading.options import ReadOptions

MOST_REFUSALS = 8
_Result = TypeVar("_Result")
_Reader = Callable[[ReadOptions, str | None], _Result]


def reading_with_advice(read: _Reader[_Result], options: ReadOptions, task: str | None) -> _Result:
    """Return `read(options, task)`, or refuse with every flag that is needed.

    After a refusal that a flag would settle, the files are read again as if that flag had been
    given, only to find the next refusal. What such a trial reads is never returned.
    """
    try:
        return read(options, task)
    except NeedsFlags as first:
        refusals = [first]
        while len(refusals) < MOST_REFUSALS and (more := _next(read, options, task, refusals)):
            refusals.append(more)
        if len(refusals) == 1:
            raise
    flags = _joined(options, [refusal.flags for refusal in refusals])
    example = " ".join(f"--{name}={_spelled(value)}" for name, value in flags.items())
    listing = "".join(f"\n- {refusal}" for refusal in refusals)
    raise DanserError(
        f"{len(refusals)} things need a flag:{listing}\nGive them together, for example: {example}"
    )


def _next(
    read: _Reader[Any], options: ReadOptions, task: str | None, refusals: list[NeedsFlags]
) -> NeedsFlags | None:
    """Return the refusal that follows once these are settled, if a flag would settle it too."""
    flags = _joined(options, [refusal.trial for refusal in refusals])
    task = flags.pop("task", task)
    try:
        with warnings.catch_warnings(action="ignore"):
            read(ReadOptions(**options._given() | flags), task)
    except NeedsFlags as refusal:
        return None if str(refusal) in map(str, refusals) else refusal
    except DanserError:  # the trial's own guess may be the cause
        pass
    return None


def _joined(options: ReadOptions, advised: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the advised flags as one set. Columns add to those that are named already."""
    joined: dict[str, Any] = {}
    for flags in advised:
        for name, value in flags.items():
            earlier = name.endswith("columns") and joined.get(name, getattr(options, name))
            joined[name] = f"{earlier},{value}" if earlier else value
    return joined


def _spelled(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else value
