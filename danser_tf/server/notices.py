"""The warnings that a request causes, which go into its answer and not into the log."""

import contextlib
import contextvars
import logging
import warnings
from collections.abc import Iterator
from typing import Any

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("n", default=None)


@contextlib.contextmanager
def routed() -> Iterator[None]:
    """Send each warning to whatever is `collecting` in its thread, and else to the log.

    This changes the whole process, so it is entered once. `warnings.catch_warnings` around each
    request would mix up those of different threads.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _show
        yield


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Give a list that receives the distinct warnings of this thread."""
    found: list[str] = []
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


def _show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    found, text = _COLLECTED.get(), " ".join(str(message).split())
    if found is None or category is not UserWarning:
        logging.getLogger(__name__).warning(text)
    elif text not in found:
        found.append(text)
