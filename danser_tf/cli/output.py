"""Where a command's result goes."""

import contextlib
import fnmatch
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from danser_tf import files
from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError
from danser_tf.progress import Progress
from danser_tf.reading.writing import write_csv

_RUN_FILES = ("run.json", "metrics.json", "report.json", "*.npz", "saved_model/**/*")


def opened(flags: Flags) -> contextlib.AbstractContextManager[TextIO]:
    """Standard output, or --out: a file that appears whole or not at all and is no input."""
    check_no_input(flags, "out", flags.out, flags.model)
    return stream_to(flags.out)


@contextlib.contextmanager
def stream_to(name: str | None) -> Iterator[TextIO]:
    """Standard output for None or `-`, and else a file that appears whole or not at all."""
    if name is None or name == "-":
        yield sys.stdout
        return
    path = Path(name)
    if path.exists() and not path.is_file():  # a device or a pipe; for a folder, `open` objects
        with files.explained(path), path.open("w", encoding="utf-8", newline="") as stream:
            yield stream
        return
    with files.text_file(Path(os.path.realpath(path))) as stream:
        yield stream


def check_no_input(flags: Flags, flag: str, name: str | None, run: str) -> None:
    """Refuse an output that would replace one of the command's inputs, or a file of the run."""
    if name is None or name == "-" or not Path(name).is_file():
        return
    if any(map(Path(name).samefile, _inputs(flags, run))):
        raise DanserError(f"--{flag}={name} is one of this command's inputs. Choose another name.")


def check_ahead(flags: Flags, flag: str, name: str, run: str) -> None:
    """Refuse a file that could not be written once the `run` is trained. Nothing is created."""
    check_no_input(flags, flag, name, run)
    if name == "-" or (Path(name).exists() and not (Path(name).is_file() or Path(name).is_dir())):
        return
    path, folder = Path(os.path.realpath(name)), Path(os.path.realpath(run))
    if path.is_dir() or folder.is_relative_to(path):
        raise DanserError(f"--{flag}={name} is a folder; name a file.")
    inside = path.relative_to(folder).parts[0] if path.is_relative_to(folder) else ""
    if any(fnmatch.fnmatch(inside, own.partition("/")[0]) for own in (*_RUN_FILES, "tensorboard")):
        raise DanserError(f"--{flag}={name} is a name that the run needs. Choose another.")
    nearest = next(parent for parent in path.parents if parent.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise DanserError(f"--{flag}={name} cannot be written: {nearest} is no writable folder.")


def working(label: str) -> contextlib.AbstractContextManager[None]:
    """On a terminal, a clock while the body runs. The body must not print."""
    return Progress(True).stage(label)


def define_table(flags: Flags) -> None:
    flags.add("titles", bool, "Add each item's title, from the item features.", False)
    flags.add("out", "FILE", "The CSV file to write; else standard output.")


def write_table(flags: Flags, model: Any, frames: Iterable[pd.DataFrame], stream: TextIO) -> None:
    write_csv(map(model.with_titles, frames) if flags.titles else frames, stream)


def _inputs(flags: Flags, run: str) -> list[Path]:
    """The run's own files and those in flags, where `a.zip/ratings.csv` stands for `a.zip`."""
    paths = [path for pattern in _RUN_FILES for path in Path(run).glob(pattern)]
    paths += map(Path, flags.inputs)
    return [file for path in paths for file in (path, *path.parents) if file.is_file()]
