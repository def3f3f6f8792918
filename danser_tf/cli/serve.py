"""danser serve --model=RUN [--port=8000] [--host=H] [--events=FILE.db] [--shortlist=N]"""

import importlib.util
from pathlib import Path

from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError
from danser_tf.server import address, limits

_LIBRARIES = ("fastapi", "pydantic", "uvicorn", "prometheus_client")


def define(flags: Flags) -> None:
    flags.add(
        "model", "RUN", "A run folder, or a link to one. It is watched for newer runs.", need=True
    )
    flags.add("port", int, "The port to listen on; 0 takes any free one.", 8000)
    flags.add(
        "host",
        "ADDRESS",
        f"Where to listen. Any but the loopback address needs a token in {address.TOKEN_VARIABLE}.",
        "127.0.0.1",
    )
    flags.add("events", "PATH", "The SQLite file for posted events. It is made if it is missing.")
    flags.add("shortlist", int, "The shortlist of requests that name none; else lists are exact.")


def run(flags: Flags) -> None:
    flags.check_positive("shortlist")
    if flags.shortlist and flags.shortlist > limits.SHORTLIST:
        raise DanserError(f"--shortlist can be {limits.SHORTLIST} at most; got {flags.shortlist}.")
    if flags.events and ("://" in flags.events or flags.events in ("-", ":memory:")):
        raise DanserError("--events takes the path of a SQLite file, such as events.db.")
    if missing := [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]:
        raise DanserError(f"The server needs {missing[0]}: pip install 'danser-tf[serve]'")
    token = address.token()
    with address.bound(flags.host, flags.port, guarded=token is not None) as listener:
        from danser_tf.server import running  # which loads TensorFlow

        events = Path(flags.events).expanduser() if flags.events else None
        running.serve(listener, Path(flags.model), events, flags.shortlist, token)
