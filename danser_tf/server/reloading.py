"""Watching a path for a newer run, and changing over to it between two requests."""

import gc
import logging
import os
import weakref
from pathlib import Path

from danser_tf import machine
from danser_tf.errors import DanserError
from danser_tf.runs import commits, store
from danser_tf.server.metrics import Metrics
from danser_tf.server.served import ServedRun
from danser_tf.server.warming import Warmer

_WATCHED = (store.CORPUS, store.WEIGHTS, store.METRICS, store.REPORT)  # and the record
_log = logging.getLogger(__name__)

Stamp = tuple  # differs whenever one of a run's files has been written or replaced


class Reloader:
    """Holds the run to serve. One thread calls `load` and then `poll`; any may read `run`.

    A request reads `run` once and keeps it, so it is answered wholly by the old run or wholly by
    the new one.
    """

    def __init__(self, path: Path, warmer: Warmer, metrics: Metrics) -> None:
        self.run: ServedRun | None = None
        self.error: str | None = None  # why the run that is now at the path is not served
        self._path, self.warmer, self._metrics = path, warmer, metrics
        self._seen: Stamp = ()
        self._tried: Stamp = ()
        self._retired: weakref.WeakSet[ServedRun] = weakref.WeakSet()  # which requests still hold
        self._untidy = False  # whether a run that is not served may still take up memory

    def load(self) -> None:
        """Load the first run, or raise the reason why it cannot be served."""
        while self.run is None:
            self._take(_stamp(self._path))

    def poll(self) -> None:
        """Change over if the files differ from those last tried, and are as at the last poll.

        That wait keeps a run from being read while it is being copied in, file by file.
        """
        stamp, before = _stamp(self._path), self._seen
        self._seen = stamp
        if stamp == before and stamp != self._tried:
            try:
                if store.read_record(self._path)["state"] in ("empty", "training"):
                    raise DanserError(f"The run in {self._path} has not finished training.")
                if self._take(stamp):
                    self._metrics.reloads.labels("loaded").inc()
            except Exception as error:  # whatever is wrong with the new run, the old one serves on
                self._refuse(stamp, error)
            self._untidy = True
        if self._untidy:
            self._untidy = bool(self._retired)
            gc.collect()  # a run's graphs are full of reference cycles
            machine.release_memory()

    def _take(self, stamp: Stamp) -> bool:
        """Load the run and serve it. Return False if its files changed while they were read."""
        run = ServedRun(self._path.resolve())
        if _stamp(self._path) != stamp:
            return False
        self.warmer.prepare(run)
        if self.run:
            self._retired.add(self.run)
        self.run, self.error, self._tried = run, None, stamp
        self._metrics.serving(run.summary)
        _log.info("Serving the run %s from %s.", run.summary.id, run.summary.path)
        return True

    def _refuse(self, stamp: Stamp, error: Exception) -> None:
        foreseen = isinstance(error, DanserError | OSError)
        self._tried = stamp
        self.error = str(error) if foreseen else f"The run in {self._path} failed: {error!r:.200}"
        self._metrics.reloads.labels("refused").inc()
        _log.error("%s The earlier run is still being served.", self.error, exc_info=not foreseen)


def _stamp(path: Path) -> Stamp:
    try:
        with commits.opened(path, _WATCHED) as streams:
            found = {name: os.fstat(stream.fileno()) for name, stream in streams.items()}
    except (OSError, DanserError) as error:
        return (str(error),)
    return tuple((name, s.st_dev, s.st_ino, s.st_size, s.st_ctime_ns) for name, s in found.items())
