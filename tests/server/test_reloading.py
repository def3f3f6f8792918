"""Changing over to a newer run, and refusing one that cannot be served."""

import json
import shutil
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from danser_tf.server.served import ServedRun
from danser_tf.server.warming import Warmer
from tests.server.servers import STORED


def truncate(run):
    (run / "corpus.npz").write_bytes((run / "corpus.npz").read_bytes()[:500])


def spoil_weights(run):
    with np.load(run / "weights.npz") as stored:
        arrays = {name: stored[name] for name in stored}
    name = next(name for name in arrays if name.endswith("kernel"))
    np.savez(run / "weights.npz", **arrays | {name: arrays[name] * np.nan})


def train_again(run):
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"state": "training"}))


def test_a_run_that_cannot_be_served_is_logged_once_and_the_old_one_stays(serve, caplog):
    server = serve("paper_clicks")
    first = server.get("/health")["run"]
    faults = {
        truncate: "corpus.npz cannot be used",
        spoil_weights: "not numbers",
        train_again: "not finished",
        shutil.rmtree: "not a run folder",
    }
    for harm, cause in faults.items():
        harm(shutil.copytree(STORED / "paper_clicks", server.path, dirs_exist_ok=True))
        server.reload()
        server.reload()
        health = server.get("/health")
        assert health["run"] == first and cause in health["reload_error"]
        assert caplog.text.count(cause) == 1
    assert len(server.items("u0")) == 10
    shutil.copytree(STORED / "baskets", server.path)
    server.reload()
    health = server.get("/health")
    assert health["run"]["id"] != first["id"] and health["reload_error"] is None


def test_a_run_is_left_alone_until_its_files_have_stopped_changing(serve):
    server = serve("paper_clicks")
    first = server.runs.run
    server.reload()
    for file in (STORED / "baskets").iterdir():
        if file.name != "graph.npz":
            shutil.copy(file, server.path)
            server.runs.poll()
    assert server.runs.run is first and server.runs.error is None
    server.runs.poll()
    assert server.runs.run is not first


def test_a_request_keeps_its_run_through_a_reload_which_then_frees_that_run(serve, monkeypatch):
    server = serve("paper_clicks")
    expected, entered, reloaded = server.items("u0"), threading.Event(), threading.Event()
    graph, spelled = weakref.ref(server.model._scorer), ServedRun.spelled

    def slowly(run, user):
        entered.set()
        reloaded.wait()
        return spelled(run, user)

    monkeypatch.setattr(ServedRun, "spelled", slowly)
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(server.items, "u0")
        entered.wait()
        shutil.copytree(STORED / "baskets", server.path, dirs_exist_ok=True)
        server.reload()
        reloaded.set()
        assert answer.result() == expected
    assert server.items("u0") != expected
    server.runs.poll()
    assert graph() is None


def new_queries(server, paths):
    """Warm a fresh copy of the run up, and return the queries that these requests add to that."""
    server.runs.run = run = ServedRun(server.path)
    Warmer.prepare(server.runs.warmer, run)
    known = set(run.recommender._scorer.traces.calls)
    for path in paths:
        server.get(path)
    return set(run.recommender._scorer.traces.calls) - known


def test_the_first_run_is_warmed_up_for_the_usual_requests(serve):
    lists = ["/recommend?user=u1&reasons=1", "/recommend?user=nobody&shortlist=0"]
    others = ["/similar?item=i3", "/predict?basket=i2&item=i1"]
    assert not new_queries(serve("paper_clicks", shortlist=12), lists + others)


def test_a_later_run_is_warmed_up_for_the_requests_that_have_come(serve):
    server, capped = serve("shop"), "/similar?item=i3&at_most=genre:1"
    server.get(capped)
    server.runs.warmer._first = False
    assert not new_queries(server, [capped])
