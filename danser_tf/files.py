"""Writing that survives a kill, a power cut, a full disk and a second writer."""

import contextlib
import errno
import json
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np

from danser_tf.errors import DanserError
from danser_tf.machine import in_parallel

LOCK = ".danser.lock"
PARTIAL = ".partial-"
RENAME_WAITS = (0.02, 0.1, 0.3, 1.0, 2.0)  # seconds
_SCRATCH = re.compile(re.escape(PARTIAL) + "[0-9a-f]{32}")
_WORK, _DISPLACED = "work", "displaced"  # in a scratch folder
KEPT = " What was saved before is kept."

if sys.platform == "win32":
    import msvcrt

    def _lock(stream: IO) -> None:
        """Lock an open file until it is closed, or raise OSError at once."""
        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(stream: IO) -> None:
        """Lock an open file until it is closed, or raise OSError at once."""
        fcntl.flock(stream.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def hidden(folder: Path) -> Iterator[Path]:
    """Yield a free path to write a file or a folder at, which can then be renamed into `folder`.

    The path lies in a hidden scratch folder, which is locked while it is in use and removed at the
    end. Scratch folders that killed writers have left in `folder` are removed first.
    """
    sweep(folder)
    with contextlib.ExitStack() as stack:
        scratch = None
        while scratch is None:
            scratch = _new_scratch(folder, stack)
        yield scratch / _WORK


def _new_scratch(folder: Path, stack: contextlib.ExitStack) -> Path | None:
    """Make and lock a scratch folder. Return None if a sweep took it before it was locked."""
    scratch = folder / (PARTIAL + uuid.uuid4().hex)
    scratch.mkdir()
    try:
        stack.enter_context(_owning(scratch))
    except (BlockingIOError, FileNotFoundError):
        return None
    except OSError:  # this file system has no locks, so no sweep can take the folder either
        stack.callback(_clear, scratch)
    return scratch


def sweep(folder: Path, any_name: bool = False) -> None:
    """Remove the unfinished writes that killed processes left in `folder`, and no living one's.

    Only names that `hidden` makes are touched, or with `any_name` all that start as those do.
    """
    try:
        names = os.listdir(folder)
    except OSError:
        return
    for name in filter(_is_partial if any_name else _SCRATCH.fullmatch, names):
        leftover = folder / name
        with contextlib.suppress(OSError):  # it is in use, or it is another user's
            if leftover.is_dir() and not leftover.is_symlink():
                with _owning(leftover):
                    pass
            else:
                leftover.unlink()  # earlier releases wrote single files under such names


def _is_partial(name: str) -> bool:
    return name.startswith(PARTIAL)


@contextlib.contextmanager
def _owning(scratch: Path) -> Iterator[None]:
    """Lock a scratch folder and remove it afterwards. Raise OSError if the lock cannot be had."""
    with open(scratch / LOCK, "ab") as lock:
        _lock(lock)
        if not os.path.samestat(os.fstat(lock.fileno()), os.stat(scratch / LOCK)):
            raise BlockingIOError("Another process has removed the lock's file.")
        try:
            yield
        finally:
            if sys.platform == "win32":  # where an open file cannot be removed
                lock.close()
            _clear(scratch)
            lock.close()
            with contextlib.suppress(OSError):
                scratch.rmdir()  # NFS keeps an open file in its folder until it is closed


def _clear(scratch: Path) -> None:
    """Remove a scratch folder, after putting back what was displaced by work that never landed."""
    with contextlib.suppress(OSError):
        if (scratch / _WORK).exists():
            for old in (scratch / _DISPLACED).glob("*"):
                if not (scratch.parent / old.name).exists():
                    rename(old, scratch.parent / old.name)
        shutil.rmtree(scratch)


def displace(path: Path, partial: Path) -> None:
    """Move `path` out of the way of a `hidden` partial. It comes back unless that is published."""
    aside = partial.with_name(_DISPLACED)
    aside.mkdir()
    rename(path, aside / path.name)


def publish(partials: Mapping[Path, Path]) -> None:
    """Put each path's flushed partial in its place, in order. All are in one folder."""
    for path, partial in partials.items():
        with explained(path):
            rename(partial, path)
    flush(*{path.parent for path in partials})


def fill(partials: Mapping[Path, Path], contents: Iterable[Any]) -> None:
    """Write each path's content to its partial, and flush it.

    The path's ending gives the form: arrays go to .npz and data to .json. Other content is bytes.
    """

    def fill_one(path: Path, partial: Path, content: Any) -> None:
        with explained(path), partial.open("wb") as stream:
            if path.suffix == ".npz":
                np.savez(stream, **content)
            elif path.suffix == ".json":
                stream.write(json.dumps(content, indent=2).encode() + b"\n")
            else:
                stream.write(content)
            flush_stream(stream)

    in_parallel(fill_one, partials, partials.values(), contents)


def write(folder: Path, contents: Mapping[str, Any]) -> None:
    """Write these files in full, and only then give them their names, one after the other."""
    with explained(folder), contextlib.ExitStack() as stack:
        partials = {folder / name: stack.enter_context(hidden(folder)) for name in contents}
        fill(partials, contents.values())
        publish(partials)


@contextlib.contextmanager
def text_file(path: Path) -> Iterator[TextIO]:
    """A stream whose content takes the place of `path` whole, or not at all."""
    make_folder(path.parent)
    with explained(path), hidden(path.parent) as partial:
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            yield stream
            flush_stream(stream)
        if path.exists():
            shutil.copymode(path, partial)
        publish({path: partial})


def rename(source: Path, target: Path) -> None:
    """`os.replace`, tried again for a while: Windows refuses as long as a reader has the file."""
    for wait in RENAME_WAITS if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(wait)
    os.replace(source, target)


def flush_stream(stream: IO) -> None:
    stream.flush()
    _sync(stream.fileno())


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        with contextlib.suppress(OSError):  # some file systems know only fsync
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def flush(*paths: Path) -> None:
    """Put files on the disk, or a folder's list of names, which a file's own flush leaves out."""
    for path in paths:
        if sys.platform == "win32" and path.is_dir():
            continue
        with explained(path):
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
            try:
                _sync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                    raise
            finally:
                os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Make it and any missing parents, so that they survive a power cut."""
    if not folder.is_dir():
        make_folder(folder.parent)
        with explained(folder):
            folder.mkdir(exist_ok=True)
        flush(folder.parent)


def remove(path: Path) -> None:
    """Remove a file or a folder, if it is there. A kill never leaves half a folder in its place."""
    if path.is_dir() and not path.is_symlink():
        with hidden(path.parent) as partial:
            rename(path, partial)
            shutil.rmtree(partial)
    else:
        path.unlink(missing_ok=True)


def visible(folder: Path) -> list[str]:
    """What the folder holds, less the lock and unfinished writes."""
    names = os.listdir(folder) if folder.exists() else []
    return sorted(name for name in names if name != LOCK and not _is_partial(name))


@contextlib.contextmanager
def explained(path: Path, *more: type[Exception]) -> Iterator[None]:
    """Turn a failure to write `path` into a message: an OSError, or one of `more` kinds."""
    failures: tuple[type[Exception], ...] = (OSError, *more)
    try:
        yield
    except BrokenPipeError:  # the reader has gone, which is no failure
        raise
    except failures as error:
        cause = str(getattr(error, "strerror", None) or getattr(error, "message", error))
        if any(os.strerror(code) in cause for code in (errno.ENOSPC, errno.EDQUOT)):
            cause = "the disk is full"
        raise DanserError(f"Cannot write {path}: {cause}.{KEPT}") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system drops the lock when the process ends, however."""
    with contextlib.ExitStack() as stack:
        with explained(folder):
            make_folder(folder)
            lock = stack.enter_context(open(folder / LOCK, "ab"))
            try:
                _lock(lock)
            except (BlockingIOError, PermissionError):
                raise DanserError(
                    f"Another process is writing to {folder}. Wait for it, or choose another --out."
                ) from None
        yield
