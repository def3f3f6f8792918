"""Where a command's result goes."""

import contextlib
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


@contextlib.contextmanager
def opened(flags: Flags) -> Iterator[TextIO]:
    """Standard output, or --out: a file that appears whole or not at all and is no input."""
    if flags.out in (None, "-"):
        yield sys.stdout
        return
    path = Path(flags.out)
    if path.exists() and not path.is_file():  # a device or a pipe; for a folder, `open` objects
        with files.explained(path), path.open("w", encoding="utf-8", newline="") as stream:
            yield stream
        return
    path = Path(os.path.realpath(path))
    if path.exists() and any(map(path.samefile, _inputs(flags))):
        raise DanserError(
            f"--out={flags.out} is one of this command's inputs. Choose another name."
        )
    with files.text_file(path) as stream:
        yield stream


def working(label: str) -> contextlib.AbstractContextManager[None]:
    """On a terminal, a clock while the body runs. The body must not print."""
    return Progress(True).stage(label)


def define_table(flags: Flags) -> None:
    flags.add("titles", bool, "Add each item's title, from the item features.", False)
    flags.add("out", "FILE", "The CSV file to write; else standard output.")


def write_table(flags: Flags, model: Any, frames: Iterable[pd.DataFrame], stream: TextIO) -> None:
    write_csv(map(model.with_titles, frames) if flags.titles else frames, stream)


def _inputs(flags: Flags) -> list[Path]:
    """The run's own files and those in flags, where `a.zip/ratings.csv` stands for `a.zip`."""
    paths = [path for pattern in _RUN_FILES for path in Path(flags.model).glob(pattern)]
    paths += map(Path, flags.inputs)
    return [file for path in paths for file in (path, *path.parents) if file.is_file()]
