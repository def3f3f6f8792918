"""Ctrl-C and SIGTERM: both unwind as exceptions, and training lets them wait for a safe point."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn


class Terminated(SystemExit):
    """What SIGTERM raises, as Ctrl-C raises `KeyboardInterrupt`."""


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Let SIGTERM raise `Terminated`, so that clean-ups run, unless it is handled or ignored."""
    unclaimed = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with _handled([signal.SIGTERM] if unclaimed else [], _terminate):
        yield


class HeldSignals:
    """Holds Ctrl-C and SIGTERM back until `release`, or until a second one arrives.

    Their handlers raise wherever Python happens to be, and an exception that starts inside a call
    from TensorFlow's C++ can abort the process before the run is saved.
    """

    def __init__(self) -> None:
        self._stack = contextlib.ExitStack()
        self._handlers: dict[int, Any] = {}
        self._held: int | None = None

    def __enter__(self) -> None:
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        self._handlers = {number: own for number, own in handlers.items() if callable(own)}
        self._stack.enter_context(_handled(list(self._handlers), self._hold))

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._stack.close()
        if kind is None:
            self.release()

    def release(self) -> None:
        """Hand any held signal to the handler that it was meant for."""
        if self._held is not None:
            number, self._held = self._held, None
            self._handlers[number](number, None)

    def _hold(self, number: int, _: Any) -> None:
        self.release()
        self._held = number


@contextlib.contextmanager
def _handled(numbers: list[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Lend these signals to `handler`. Only the main thread can, and only it receives them."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _terminate(*_: Any) -> NoReturn:
    raise Terminated
