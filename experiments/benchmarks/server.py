"""`danser serve` on Yelp: one request beside the SavedModel's, then 16 clients for five minutes."""

import contextlib
import http.client
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import pandas as pd
from prometheus_client.parser import text_string_to_metric_families

from danser_tf.cli import startup
from danser_tf.config import SHORTLIST
from danser_tf.errors import DanserError
from experiments import lists
from experiments.benchmarks import harness
from experiments.benchmarks.serving import median_ms

CLIENTS, SECONDS = 16, 300
EVENT_SHARE = 0.1  # of the clients' requests
USERS, ROUNDS = 100, 7  # for the time of one request
SAMPLES = 60  # of the server's memory
PATIENCE = 600  # seconds for a run to be loaded


class Client:
    """One connection, which is kept open as a shop's would be."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)

    def ask(self, path: str, body: Any = None) -> tuple[int, bytes]:
        """Return the status and content of a GET, or with a `body` of a POST. 0 is no answer."""
        try:
            if body is None:
                self._connection.request("GET", path)
            else:
                headers = {"Content-Type": "application/json"}
                self._connection.request("POST", path, json.dumps(body).encode(), headers)
            response = self._connection.getresponse()
            return response.status, response.read()
        except (OSError, http.client.HTTPException):
            self._connection.close()
            return 0, b""

    def get(self, path: str) -> bytes:
        """Return the content of a request that must succeed."""
        status, content = self.ask(path)
        if status != 200:
            raise DanserError(f"GET {path} gave the status {status}: {content.decode()}")
        return content


class Timing(NamedTuple):
    """One request under load."""

    is_event: bool
    status: int
    ms: float


def list_path(user: str) -> str:
    return "/recommend?" + urlencode({"user": user, "k": 10, "shortlist": SHORTLIST})


def memory_gb(port: int) -> float:
    """Return the server's resident memory, as it tells Prometheus."""
    families = text_string_to_metric_families(Client(port).get("/metrics").decode())
    (family,) = (one for one in families if one.name == "process_resident_memory_bytes")
    return family.samples[0].value / 1e9


def served_updates(port: int) -> int | None:
    """Return how many updates the served run has had, or None if the server is not ready."""
    status, content = Client(port).ask("/health")
    return json.loads(content)["run"]["updates"] if status == 200 else None


@contextlib.contextmanager
def serving(run: Path, events: Path) -> Iterator[int]:
    """Run a server in a process of its own, and give its port once it is ready."""
    log, deadline = events.with_name("server.log"), time.monotonic() + PATIENCE
    flags = f"--model={run}", f"--events={events}", "--port=0"
    with log.open("w") as stream:
        server = subprocess.Popen(
            [sys.executable, "-m", "danser_tf", "serve", *flags], stderr=stream
        )
    try:
        while "Serving the run" not in log.read_text():
            if server.poll() is not None or time.monotonic() > deadline:
                raise DanserError("The server did not start.")
            time.sleep(0.2)
        yield int(re.findall(r"127\.0\.0\.1:(\d+)", log.read_text())[0])
    finally:
        server.terminate()
        server.wait()
        print(log.read_text(), file=sys.stderr)


def one_request(port: int, export: Path, users: list[str]) -> dict:
    """Return the milliseconds of a list over HTTP and from the SavedModel, taken in turns.

    The empty route is `/health`, which does no work.
    """
    startup.tune_kernels()  # as the server has them
    import tensorflow as tf

    saved, nothing = tf.saved_model.load(export), tf.zeros([0], tf.string)
    usual = {"candidates": nothing, "exclude": nothing, "include_seen": False, "k": 10}
    inputs = {key: tf.constant(value) for key, value in (usual | {"shortlist": SHORTLIST}).items()}
    requests = [inputs | {"user": tf.constant([user])} for user in users]
    signature, rounds = saved.signatures["recommend_shortlist"], []
    for _ in range(ROUNDS):
        in_process = median_ms(lambda request: signature(**request), requests)
        get = Client(port).get  # the server closes a connection that has been idle
        empty = median_ms(get, ["/health"] * len(users))
        rounds.append([in_process, empty, median_ms(get, map(list_path, users))])
    in_process, empty, served = np.median(rounds, axis=0)
    return {
        "ms": served,
        "saved_model_ms": in_process,
        "empty_route_ms": empty,
        "over_allowance": served / (2 * in_process + empty),  # the aim is 1 at most
    }


def shopper(port: int, users: list[str], items: list[str], seed: int, until: float) -> list[Timing]:
    """Ask for lists and post clicks without a pause, for users and items drawn from these."""
    rng, client, timings = np.random.default_rng(seed), Client(port), list[Timing]()
    while time.monotonic() < until:
        user, is_event = users[rng.integers(len(users))], rng.random() < EVENT_SHARE
        click = [{"user": user, "item": items[rng.integers(len(items))]}]
        request = ("/events", click) if is_event else (list_path(user),)
        seconds, (status, _) = harness.timed(client.ask, *request)
        timings.append(Timing(is_event, status, 1000 * seconds))
    return timings


def publish_update(port: int, live: Path, events: Path) -> float:
    """Update the run from the events file, repoint the link, and return how long reloading took."""
    newer, link = live.with_name("newer"), live.with_name("link")
    ratings = f"--ratings=sqlite:///{events}?table=events"
    harness.danser("update", f"--model={live}", ratings, f"--out={newer}")
    link.symlink_to(newer)
    link.replace(live)
    started = time.monotonic()
    while served_updates(port) != 1:
        if time.monotonic() - started > PATIENCE:
            raise DanserError("The server did not take the newer run.")
        time.sleep(0.5)
    return time.monotonic() - started


def under_load(port: int, rows: pd.DataFrame, live: Path, events: Path, seconds: float) -> dict:
    """Return the figures of `CLIENTS` shoppers. After a fifth of the time, the run is updated."""
    users, items = rows["user"].unique().tolist(), rows["item"].tolist()  # items by popularity
    started, memory = time.monotonic(), []
    with ThreadPoolExecutor(CLIENTS + 1) as pool:
        shoppers = [
            pool.submit(shopper, port, users, items, n, started + seconds) for n in range(CLIENTS)
        ]
        for sample in range(1, SAMPLES + 1):
            time.sleep(max(0, started + seconds * sample / SAMPLES - time.monotonic()))
            memory.append(memory_gb(port))
            if sample == SAMPLES // 5:
                reload = pool.submit(publish_update, port, live, events)
        reloaded_in_time = reload.done()
        timings = pd.DataFrame([timing for one in shoppers for timing in one.result()])
    tenths = np.median(np.reshape(memory, (10, -1)), axis=1)

    def latency(part: pd.DataFrame) -> dict:
        return {"p50_ms": part["ms"].quantile(0.5), "p99_ms": part["ms"].quantile(0.99)}

    return {
        "requests_a_second": len(timings) / seconds,
        "errors": (timings["status"] != 200).sum(),
        "lists": latency(timings[~timings["is_event"]]),
        "events": latency(timings[timings["is_event"]]),
        "reload_seconds": reload.result(),
        "reloads_under_load": int(reloaded_in_time),
        "memory_gb": {
            "before_reload": tenths[1],
            "peak": max(memory),
            "at_three_quarters": tenths[7],
            "at_end": tenths[9],
        },
        "memory_growth": tenths[9] / tenths[1],
    }


def measure(rows: pd.DataFrame, run: Path, seconds: float) -> dict:
    """Serve a run that has its SavedModel and was trained on these rows, and return the figures."""
    live, events = run.with_name("live"), run.with_name("events.db")
    live.symlink_to(run)
    users = rows["user"].drop_duplicates().sample(frac=1, random_state=0)[:USERS].tolist()
    with serving(live, events) as port:
        return {
            "one_request": one_request(port, run / "saved_model", users),
            "load": under_load(port, rows, live, events, seconds),
        }


def benchmark(data_dir: str | None) -> dict:
    data = lists.split(lists.CASES["yelp"], data_dir)
    rows, links = data.train[["user", "item"]].astype(str).astype(object), data.links
    with tempfile.TemporaryDirectory() as scratch:
        rows.to_csv(Path(scratch, "rows.csv"), index=False)
        links.to_csv(Path(scratch, "links.csv"), index=False)
        files = f"--ratings={scratch}/rows.csv", f"--social={scratch}/links.csv"
        harness.danser("train", *files, "--split=none", f"--out={scratch}/run")
        return measure(rows, Path(scratch, "run"), SECONDS)


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "server", benchmark))
