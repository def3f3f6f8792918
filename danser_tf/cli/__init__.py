"""The `danser` command. Each command is a module with `define(flags)` and `run(flags)`.

A command asks for `danser_tf.Recommender`, and with it TensorFlow, only once its flags are sound.
`run` may return an exit status.
"""

import gc
import importlib
import io
import logging
import os
import sys
import warnings
from typing import Any, NoReturn

from absl import logging as absl_logging

import danser_tf
from danser_tf import machine, progress
from danser_tf.cli import startup
from danser_tf.cli.flags import Flags, suggestion
from danser_tf.errors import DanserError
from danser_tf.reading import urls
from danser_tf.training import signals

COMMANDS = {
    "train": "Train a model and write a run folder.",
    "evaluate": "Measure a model on held-out rows.",
    "compare": "Say whether one run is better than another, on later rows.",
    "predict": "Score pairs of user and item.",
    "recommend": "List the best items for each user.",
    "similar": "List the items that go with given ones.",
    "similar_users": "List the people whom each user may know or like.",
    "audience": "List the users who are most likely to take an item.",
    "report": "Write a page on how good a model is, and what it lists.",
    "explain": "Show the policy's and the GATs' weights for one pair.",
    "update": "Add or remove rows, links, items and users without training.",
    "serve": "Answer requests over HTTP, and take in events as they happen.",
    "export": "Write a SavedModel.",
    "inspect": "Say what is read from data files, or where a run came from.",
}


def launch() -> NoReturn:
    """Set the process up, run `main` and exit."""
    startup.silence_tensorflow()
    startup.skip_optional_imports()
    os.environ["KERAS_BACKEND"] = "tensorflow"
    absl_logging.set_verbosity(absl_logging.ERROR)
    logging.getLogger("tensorflow").setLevel(logging.ERROR)
    startup.tune_kernels()
    startup.tune_gpus()
    machine.pool_memory()
    gc.set_threshold(1_000_000)  # importing TensorFlow and tracing make many lasting objects
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    status = main(sys.argv[1:])
    sys.stderr.flush()
    if "TF_CONFIG" in os.environ:  # a worker must take leave of the others
        sys.exit(status)
    os._exit(status)  # every file is closed, and tearing TensorFlow down takes a second


def main(argv: list[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with signals.unwinding(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _dispatch(argv)
        sys.stdout.flush()
    except BrokenPipeError:
        return 141
    except (DanserError, OSError) as error:
        print(f"danser: {urls.masked(str(error))}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, signals.Terminated) as stop:
        print(f"danser: {str(stop) or 'Stopped.'}", file=sys.stderr)
        return 143 if isinstance(stop, signals.Terminated) else 130
    return status


def flags_of(name: str) -> Flags:
    flags = Flags(name)
    _module(name).define(flags)
    return flags


def _module(name: str) -> Any:
    return importlib.import_module(f"danser_tf.cli.{name}")


def _dispatch(argv: list[str]) -> int:
    if argv[:1] == ["help"]:
        argv = [*argv[1:], "--help"]
    name, *arguments = argv or [""]
    if name in ("--help", "-h"):
        listing = "".join(f"  {command:<14} {job}\n" for command, job in COMMANDS.items())
        print(f"Usage: danser COMMAND [FLAGS]\n\n{listing}\n`danser COMMAND --help` says more.")
    elif name == "--version":
        print(f"danser-tf {danser_tf.__version__}")
    elif name not in COMMANDS:
        wrong = f"There is no command {name!r}.{suggestion(name, COMMANDS)} " if name else ""
        raise DanserError(f"{wrong}Start with one of {', '.join(COMMANDS)}, or --help.")
    elif {"--help", "-h"} & set(arguments):
        usage = "\n       ".join(map(str.strip, _module(name).__doc__.splitlines()))
        print(f"{COMMANDS[name]}\n\nUsage: {usage}\n{flags_of(name).help()}")
    else:
        return _module(name).run(flags_of(name).parse(arguments)) or 0
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    with progress.cleared():
        print("danser: warning:", *urls.masked(str(message)).split(), file=sys.stderr)
