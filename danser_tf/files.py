"""Writing that survives a kill, a power cut, a full disk and a second writer."""

import contextlib
import errno
import json
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np

from danser_tf.errors import DanserError
from danser_tf.machine import in_parallel

LOCK = ".danser.lock"
PARTIAL = ".partial-"
RENAME_WAITS = (0.02, 0.1, 0.3, 1.0, 2.0)  # seconds


@contextlib.contextmanager
def hidden(folder: Path) -> Iterator[Path]:
    """A name in `folder` to write under. What has not been published by the end is removed."""
    partial = folder / (PARTIAL + uuid.uuid4().hex)
    try:
        yield partial
    finally:
        with contextlib.suppress(OSError):
            remove(partial)


def publish(partials: Mapping[Path, Path]) -> None:
    """Put each path's flushed partial in its place, in order. All are in one folder."""
    for path, partial in partials.items():
        with explained(path):
            rename(partial, path)
    flush(*{path.parent for path in partials})


@contextlib.contextmanager
def replacing(folder: Path, contents: Mapping[str, Any]) -> Iterator[None]:
    """Write these files in full, run the body, and only then give them their names.

    Arrays go to .npz and data to .json; other content is bytes.
    """

    def fill(path: Path, partial: Path, content: Any) -> None:
        with explained(path), partial.open("wb") as stream:
            if path.suffix == ".npz":
                np.savez(stream, **content)
            elif path.suffix == ".json":
                stream.write(json.dumps(content, indent=2).encode() + b"\n")
            else:
                stream.write(content)
            flush_stream(stream)

    with contextlib.ExitStack() as stack:
        partials = {folder / name: stack.enter_context(hidden(folder)) for name in contents}
        in_parallel(fill, partials, partials.values(), contents.values())
        yield
        publish(partials)


def write(folder: Path, contents: Mapping[str, Any]) -> None:
    with replacing(folder, contents):
        pass


@contextlib.contextmanager
def text_file(path: Path) -> Iterator[TextIO]:
    """A stream whose content takes the place of `path` whole, or not at all."""
    with explained(path), hidden(path.parent) as partial:
        make_folder(path.parent)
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
        import fcntl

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
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def visible(folder: Path) -> list[str]:
    """What the folder holds, less the lock and unfinished writes."""
    names = os.listdir(folder) if folder.exists() else []
    return sorted(name for name in names if name != LOCK and not name.startswith(PARTIAL))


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
        raise DanserError(f"Cannot write {path}: {cause}. What was saved before is kept.") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system drops the lock when the process ends, however."""
    with contextlib.ExitStack() as stack:
        with explained(folder):
            make_folder(folder)
            descriptor = stack.enter_context(open(folder / LOCK, "ab")).fileno()
            try:
                if sys.platform == "win32":
                    import msvcrt

                    msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                else:
                    import fcntl

                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise DanserError(
                    f"Another process is writing to {folder}. Wait for it, or choose another --out."
                ) from None
        yield
