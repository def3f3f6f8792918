"""The server's process: uvicorn in the main thread, and threads that load runs and erase events."""

import contextlib
import gc
import logging
import socket
import sqlite3
import threading
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from danser_tf.runs import store
from danser_tf.server import address, notices, routes, warming
from danser_tf.server.events import EventStore
from danser_tf.server.metrics import Metrics
from danser_tf.server.reloading import Reloader
from danser_tf.serving import scorer

POLL_SECONDS = 1.0
PAUSE_SECONDS = 60  # before a rewrite of the events file that has failed is tried again
GRACE_SECONDS = 10  # for requests that are under way when the server is stopped
YOUNG_OBJECTS = 20_000  # between two collections; other commands put them off for far longer
_log = logging.getLogger(__name__)


def serve(
    listener: socket.socket,
    model: Path,
    events_path: Path | None,
    shortlist: int | None,
    token: str | None,
) -> None:
    """Serve on this socket until a signal comes. Raise the cause if the first run is unusable."""
    store.read_record(model)  # so that a mistyped path makes no events file
    _set_process_up()

    with contextlib.ExitStack() as stack:
        stack.enter_context(notices.routed())
        events, metrics, stopped = None, Metrics(), threading.Event()
        if events_path:
            events = stack.enter_context(contextlib.closing(EventStore(events_path)))
        stack.callback(stopped.set)
        runs = Reloader(model, warming.Warmer(shortlist), metrics)
        server = uvicorn.Server(
            configured(routes.application(runs, events, metrics, shortlist, token))
        )
        failures: list[Exception] = []

        def watch() -> None:
            try:
                runs.load()
                while not stopped.wait(POLL_SECONDS):
                    runs.poll()
            except Exception as error:
                failures.append(error)
                server.should_exit = True

        listener.listen()
        _log.info("Listening on %s, and loading the run.", address.url(listener))
        threading.Thread(target=watch, name="reloader", daemon=True).start()
        if events:
            threading.Thread(target=_keep_erasing, args=(events, stopped), daemon=True).start()
        server.run([listener])
        if failures:
            raise failures[0]


def configured(app: FastAPI) -> uvicorn.Config:
    """Return uvicorn's settings. There is no access log, as it would keep the ids of users."""
    return uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=GRACE_SECONDS,
    )


def _set_process_up() -> None:
    """Set up the log, the garbage collector and the scorer for a process that lives long."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    for name, level in (("danser_tf.server", logging.INFO), ("uvicorn", logging.WARNING)):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level)
    gc.freeze()  # no collection then walks TensorFlow's modules while requests wait
    gc.set_threshold(YOUNG_OBJECTS)
    scorer.EAGER_CALLS = 0  # every query will be asked often, so its first call is to trace it


def _keep_erasing(events: EventStore, stopped: threading.Event) -> None:
    """Erase what deletions had to leave, because the file was being read or a server was killed."""
    while not stopped.wait(POLL_SECONDS):
        try:
            events.erase()
        except sqlite3.Error as error:
            _log.error("Deleted events cannot be erased from the events file: %s.", error)
            stopped.wait(PAUSE_SECONDS)
