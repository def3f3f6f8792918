"""`danser serve` itself: its refusals, and one real process through a reload and a `kill -9`."""

import contextlib
import importlib.util
import os
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from danser_tf import DanserError, Recommender, cli
from danser_tf.server import address
from tests.server.servers import STORED, Client, Server, copy_of, query

MODEL = f"--model={STORED / 'paper_clicks'}"
# The command as it is, but that it compiles only the queries of lists.
LAUNCH = """
from danser_tf import cli
cli.startup.skip_optional_imports()
from danser_tf.server import warming
warming.USUAL = ()
cli.launch()
"""


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv(address.TOKEN_VARIABLE, raising=False)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([MODEL, "--host=0.0.0.0"], "needs a token. Put a long random one in the environment"),
        ([MODEL, "--port=70000"], "--port must be"),
        ([MODEL, "--shortlist=0"], "--shortlist must be"),
        ([MODEL, "--events=sqlite:///a.db"], "--events takes the path"),
        (["--model=nowhere", "--port=0", "--events=a.db"], "not a run folder"),
    ],
)
def test_a_mistake_ends_the_command_with_its_cause(flags, cause, capsys, tmp_path):
    with contextlib.chdir(tmp_path):
        assert cli.main(["serve", *flags]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_without_the_extra_the_error_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert cli.main(["serve", MODEL]) == 2
    assert "pip install 'danser-tf[serve]'" in capsys.readouterr().err


def test_a_port_in_use_is_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert cli.main(["serve", MODEL, f"--port={port}"]) == 2
    assert f"Cannot listen on 127.0.0.1, port {port}" in capsys.readouterr().err


def test_a_token_allows_another_address_and_cannot_be_empty(monkeypatch):
    asked = []
    monkeypatch.setattr(socket.socket, "bind", lambda _, place: asked.append(place))
    monkeypatch.setattr("danser_tf.server.running.serve", lambda *given: asked.append(given[-1]))
    monkeypatch.setenv(address.TOKEN_VARIABLE, "s3cret")
    assert cli.main(["serve", MODEL, "--host=0.0.0.0"]) == 0
    assert asked == [("0.0.0.0", 8000), "s3cret"]
    monkeypatch.setenv(address.TOKEN_VARIABLE, "")
    with pytest.raises(DanserError, match="cannot be empty"):
        address.token()


def logged(process, pattern):
    """Wait for a line of the server's log, and return what the pattern matches in it."""
    lines = []
    for line in process.stderr:
        lines.append(line)
        if match := re.search(pattern, line):
            return match[0]
    raise AssertionError("".join(lines))


@pytest.mark.slow
def test_a_reload_fails_no_request_and_a_kill_loses_no_event(tmp_path):
    live, file, link = tmp_path / "live", tmp_path / "events.db", tmp_path / "link"
    live.symlink_to(copy_of("paper_clicks", tmp_path))
    command = [sys.executable, "-c", LAUNCH, "serve", f"--model={live}", f"--events={file}"]
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    process = subprocess.Popen(
        [*command, "--port=0"], stderr=subprocess.PIPE, text=True, env=os.environ | root
    )
    deadline, done = threading.Timer(600, process.kill), threading.Event()
    deadline.start()

    def shop(user):
        """Ask and post until told to stop, and return how many events were acknowledged."""
        count = 0
        while not (count and done.wait(0.1)):
            count += client.post({"user": user, "item": "i1", "id": count})["stored"]
            assert "i1" not in client.items(user, k=50)
        return count

    with process, ThreadPoolExecutor(2) as pool:
        try:
            client = Client(logged(process, r"http://127\.0\.0\.1:\d+"))
            logged(process, "Serving the run")
            client.delete("u5")
            shoppers = [pool.submit(shop, user) for user in ("u0", "ann")]
            Recommender.load(live).update(f"sqlite:///{file}?table=events").save(tmp_path / "next")
            link.symlink_to(tmp_path / "next")
            link.replace(live)
            logged(process, "Serving the run .*next")
            done.set()
            acknowledged = sum(shopper.result() for shopper in shoppers)
            assert client.get("/health")["run"]["updates"] == 1
            best = client.items("u1")[0]
            client.delete("u2")
            client.post({"user": "u1", "item": best, "id": "last"})
        finally:
            process.kill()
            deadline.cancel()
            done.set()
    assert query(file, "SELECT count(*) FROM events") == [(acknowledged + 1,)]
    with contextlib.closing(Server(live, file)) as restarted:
        assert best not in restarted.items("u1")
        assert restarted.post({"user": "u1", "item": best, "id": "last"})["duplicates"] == 1
        assert all(restarted.get("/recommend", user=user)["fallback"] for user in ("u2", "u5"))
