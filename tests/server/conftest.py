import contextlib
import math

import pytest


@pytest.fixture(autouse=True)
def never_trace(monkeypatch):
    monkeypatch.setattr("danser_tf.serving.scorer.EAGER_CALLS", math.inf)


@pytest.fixture
def serve(tmp_path):
    """serve(name) starts a server on a copy of that stored run, with an events file of its own."""
    from tests.server.servers import Server, copy_of

    with contextlib.ExitStack() as stack:

        def start(name, flags=None, **options):
            run = copy_of(name, tmp_path, **flags or {})
            server = Server(run, **{"events": tmp_path / "events.db"} | options)
            return stack.enter_context(contextlib.closing(server))

        yield start
