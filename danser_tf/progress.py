"""Progress on standard error: a bar on a terminal, and otherwise one line an epoch."""

import shutil
import sys
import time
import warnings

BAR = 24


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._live = enabled, enabled and sys.stderr.isatty()
        self._drawn, self._width = 0.0, 0

    def bar(self, label: str, share: float, note: str) -> None:
        if self._live and (not self._width or time.monotonic() > self._drawn + 0.1):
            line = f"{label} [{'#' * int(share * BAR):.<{BAR}}] {share:4.0%}  {note}"
            line = line[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._drawn, self._width = time.monotonic(), len(line)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    def say(self, line: str) -> None:
        self.clear()
        if self._enabled:
            print(line, file=sys.stderr, flush=True)

    def insist(self, line: str) -> None:
        """Say what must not be missed. Without progress, it is a warning."""
        if not self._enabled:
            warnings.warn(line, stacklevel=2)
        self.say(line)
