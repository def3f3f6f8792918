"""Progress on standard error. A terminal also gets one line that is redrawn: a bar or a clock."""

import contextlib
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator

BAR = 24
TICK = 1.0  # seconds after which a stage is shown, and between two readings of its clock


class _Line:
    """The terminal's last line, which all share."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.width = 0
        self.barred = 0.0  # when a bar was last drawn
        self.stages: list[object] = []  # of which the innermost is shown

    def draw(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        with self.lock:
            print("\r" + text.ljust(self.width), end="", file=sys.stderr, flush=True)
            self.width = len(text)


_LINE = _Line()


@contextlib.contextmanager
def cleared() -> Iterator[None]:
    """Wipe the line, and keep it wiped while the body writes."""
    with _LINE.lock:
        if _LINE.width:
            print("\r" + " " * _LINE.width + "\r", end="", file=sys.stderr, flush=True)
            _LINE.width = 0
        yield


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._live = enabled, enabled and sys.stderr.isatty()

    def bar(self, label: str, share: float, note: str) -> None:
        if self._live and (not _LINE.width or time.monotonic() > _LINE.barred + 0.1):
            _LINE.draw(f"{label} [{'#' * int(share * BAR):.<{BAR}}] {share:4.0%}  {note}")
            _LINE.barred = time.monotonic()

    @contextlib.contextmanager
    def stage(self, label: str) -> Iterator[None]:
        """Show the label and a clock for as long as the body runs and draws no bar."""
        if not self._live:
            yield
            return
        started, done = time.monotonic(), threading.Event()

        def tick() -> None:
            while not done.wait(TICK):
                with _LINE.lock:
                    if _LINE.stages[-1] is done and time.monotonic() > _LINE.barred + 2 * TICK:
                        _LINE.draw(f"{label} ... {time.monotonic() - started:.0f} s")

        _LINE.stages.append(done)
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
            _LINE.stages.remove(done)
            self.clear()

    def clear(self) -> None:
        with cleared():
            pass

    def say(self, line: str) -> None:
        with cleared():
            if self._enabled:
                print(line, file=sys.stderr, flush=True)

    def insist(self, line: str) -> None:
        """Say what must not be missed. Without progress, it is a warning."""
        if not self._enabled:
            warnings.warn(line, stacklevel=2)
        self.say(line)
