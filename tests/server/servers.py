"""Servers for the tests, on the loopback address, and the stored runs that they serve."""

import contextlib
import json
import shutil
import sqlite3
import threading
from pathlib import Path

import pytest
import requests
import uvicorn

from danser_tf import Recommender
from danser_tf.server import address, notices, routes, running
from danser_tf.server.events import EventStore
from danser_tf.server.metrics import Metrics
from danser_tf.server.reloading import Reloader
from danser_tf.server.warming import Warmer

STORED = Path(__file__).parents[1] / "runs/stored/format_3"


class Client:
    """What a shop would write. Its shorthands demand success."""

    def __init__(self, url):
        self.url = url

    def ask(self, method, path, **options):
        with requests.Session() as session:
            session.trust_env = False  # no proxy
            return session.request(method, self.url + path, timeout=120, **options)

    def ok(self, method, path, **options):
        response = self.ask(method, path, **options)
        assert response.status_code == 200, response.text
        return response.json()

    def get(self, path, **params):
        return self.ok("GET", path, params=params)

    def post(self, *events):
        return self.ok("POST", "/events", json=events)

    def delete(self, user):
        return self.ok("DELETE", f"/users/{user}")

    def items(self, user, **params):
        return [row["item"] for row in self.get("/recommend", user=user, **params)["items"]]


class NoWarmUp(Warmer):
    """Tracing takes seconds, so these servers answer eagerly."""

    def prepare(self, run):
        pass


class Server(Client):
    """A server in a thread of this process. It looks for a newer run only when told to."""

    def __init__(self, run, events=None, token=None, shortlist=None, load=True):
        self.path, self.file, metrics = run, events, Metrics()
        self.runs = Reloader(run, NoWarmUp(shortlist), metrics)
        if load:
            self.runs.load()
        with contextlib.ExitStack() as stack:
            self.events = events and stack.enter_context(contextlib.closing(EventStore(events)))
            listener = stack.enter_context(address.bound("127.0.0.1", 0, guarded=False))
            listener.listen()
            app = routes.application(self.runs, self.events, metrics, shortlist, token)
            self._server = uvicorn.Server(running.configured(app))
            self._thread = threading.Thread(target=self._server.run, args=[[listener]], daemon=True)
            super().__init__(address.url(listener))
            self._thread.start()
            self._stack = stack.pop_all()

    def ask(self, method, path, **options):
        with notices.routed():  # pytest puts its own handler of warnings in place for each test
            return super().ask(method, path, **options)

    def close(self):
        self._server.should_exit = True
        self._thread.join()
        self._stack.close()

    @property
    def model(self):
        return self.runs.run.recommender

    @property
    def source(self):
        """The events file, as `update` is given it."""
        return f"sqlite:///{self.file}?table=events"

    def reload(self):
        self.runs.poll()
        self.runs.poll()

    def update(self):
        """Do the night's work: take the events in, save over the run, and let it be picked up."""
        updated = Recommender.load(self.path).update(self.source)
        updated.save(self.path, overwrite=True)
        self.reload()
        return updated


def copy_of(name, folder, **flags):
    """Return a copy of a stored run, as if it had been trained with these reading flags."""
    run = shutil.copytree(STORED / name, folder / name)
    record = json.loads((run / "run.json").read_text())
    record["read"]["options"] |= flags
    (run / "run.json").write_text(json.dumps(record))
    return run


def query(file, sql):
    with contextlib.closing(sqlite3.connect(file)) as database:
        return database.execute(sql).fetchall()


def assert_lists_equal(answer, frame, column="item"):
    assert [row["item"] for row in answer["items"]] == frame[column].tolist()
    assert [row["score"] for row in answer["items"]] == pytest.approx(list(frame["score"]), 1e-4)
