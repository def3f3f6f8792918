"""Changing several files of a run folder at once, and reading them while that happens.

A change is written to a hidden folder, and takes effect when that folder is renamed to `INCOMING`.
It holds the new files, and an empty `NAME.gone` for each file that is to go. The change is then
settled: the old files are removed, the new ones move up, and `INCOMING` is removed. Readers look
in `INCOMING` first, so they see the whole change however far the settling has come, and the next
writer finishes what a killed one began.

Every change brings a new copy of the record. So a reader that finds the same copy before and after
it opens the other files knows that no change came between.
"""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from danser_tf import files
from danser_tf.errors import DanserError

RECORD = "run.json"
INCOMING = ".danser-incoming"
GONE = ".gone"
READ_ATTEMPTS = 1000

Streams = dict[str, IO[bytes]]


class Change:
    """Files that are written one by one, and that readers see only when `commit` is called."""

    def __init__(self, folder: Path, staging: Path) -> None:
        self._folder = folder
        self.staging = staging  # whatever is written here is part of the change

    def add(self, contents: Mapping[str, Any]) -> None:
        """Write these files, by name, in the forms that `files.fill` knows."""
        partials = {self._folder / name: self.staging / name for name in contents}
        files.fill(partials, contents.values())

    def commit(self, removed: Iterable[str] = ()) -> None:
        """Remove the folder's files with these names and put the added ones in, as one step."""
        settle(self._folder)  # an earlier change, if that was interrupted
        with files.explained(self._folder):
            if not (self.staging / RECORD).exists():
                self.add({RECORD: json.loads((self._folder / RECORD).read_bytes())})
            for name in removed:
                if os.path.lexists(self._folder / name):
                    (self.staging / (name + GONE)).touch()
            files.flush(self.staging)
            files.rename(self.staging, self._folder / INCOMING)
        try:
            files.flush(self._folder)
            settle(self._folder)
        except DanserError as error:
            raise DanserError(
                f"{str(error).removesuffix(files.KEPT)} The run was saved before that and can be "
                "opened. The next write to its folder will tidy it."
            ) from None


@contextlib.contextmanager
def changing(folder: Path) -> Iterator[Change]:
    """Begin a change to a folder that the caller has locked. Unless committed, it is dropped."""
    with contextlib.ExitStack() as stack:
        with files.explained(folder):
            staging = stack.enter_context(files.hidden(folder))
            staging.mkdir()
        yield Change(folder, staging)


def settle(folder: Path) -> None:
    """Move a committed change into place, if there is one. The caller has locked the folder."""
    incoming = folder / INCOMING
    if incoming.is_symlink() or not incoming.is_dir():
        return
    with files.explained(folder):
        marks = sorted(incoming.glob("[a-z]*" + GONE))
        if marks:
            for mark in marks:
                files.remove(folder / mark.stem)
            files.flush(folder)
            for mark in marks:
                mark.unlink()
            files.flush(incoming)  # a mark that outlived a power cut would remove a new file
        # The record goes first, so that a program that reads only the top of the folder never
        # finds new files under the old record.
        names = sorted(os.listdir(incoming), key=lambda name: (name != RECORD, name))
        files.publish({folder / name: incoming / name for name in names})
        incoming.rmdir()


@contextlib.contextmanager
def opened(folder: Path, names: Iterable[str] = ()) -> Iterator[Streams]:
    """Open the record and these files, all as they were at one moment. Missing ones are left out.

    This takes no lock and writes nothing. An open file stays readable when a writer replaces it.
    """
    wanted = [RECORD, *names]
    for _ in range(READ_ATTEMPTS):
        with contextlib.ExitStack() as stack:
            found = {name: _open(folder, name, stack) for name in wanted}
            if _is_same_file(found[RECORD], _open(folder, RECORD, stack)):
                yield {name: stream for name, stream in found.items() if stream is not None}
                return
    raise DanserError(f"The run in {folder} changed each time that it was opened. Try again.")


def _open(folder: Path, name: str, stack: contextlib.ExitStack) -> IO[bytes] | None:
    """Open the current file of this name, looking for it in the order in which files move."""
    missing = FileNotFoundError, NotADirectoryError, IsADirectoryError
    with contextlib.suppress(*missing):
        return stack.enter_context(open(folder / INCOMING / name, "rb"))
    if not (folder / INCOMING / (name + GONE)).exists():
        with contextlib.suppress(*missing):
            return stack.enter_context(open(folder / name, "rb"))
    return None


def _is_same_file(one: IO[bytes] | None, other: IO[bytes] | None) -> bool:
    if one is None or other is None:
        return one is other
    return os.path.sameopenfile(one.fileno(), other.fileno())
