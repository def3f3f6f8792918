"""The folder of a SavedModel."""

import ctypes
import os
import sys
from pathlib import Path

import tensorflow as tf

from danser_tf import files
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.export.signatures import write_saved_model
from danser_tf.runs.store import Place
from danser_tf.serving.scorer import Scorer

SAVED_MODEL = {"saved_model.pb", "fingerprint.pb", "variables", "assets", "assets.extra"}
AT_FDCWD, RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and stdio.h
RENAME_SWAP = 2  # from macOS's stdio.h


def export(scorer: Scorer, corpus: Corpus, path: Place, versioned: bool, overwrite: bool) -> Path:
    """Write the SavedModel beside its place, then rename it, so a server never sees half of one."""

    def choose() -> Path:
        target = Path(path)
        if target.is_file():
            raise DanserError(f"{target} is a file; a SavedModel needs a folder.")
        names = os.listdir(target) if target.exists() else []
        if versioned:
            if "saved_model.pb" in names:
                raise DanserError(f"{target} is a SavedModel, so it cannot hold versions of one.")
            return target / str(1 + max((int(n) for n in names if n.isdecimal()), default=0))
        if names and not ("saved_model.pb" in names and SAVED_MODEL.issuperset(names)):
            raise DanserError(
                f"{target} holds files that are no part of a SavedModel. Choose a new or empty "
                "folder."
            )
        if names and not overwrite:
            raise DanserError(
                f"{target} already holds a SavedModel. Give --overwrite to replace it."
            )
        return target

    for earlier in (Path(path).resolve().parent, Path(path)):  # a plain and a versioned export's
        files.sweep(earlier)
    target = choose()
    folder = target.resolve().parent
    files.make_folder(folder)
    with files.explained(target, tf.errors.OpError), files.hidden(folder) as new:
        new.mkdir()
        write_saved_model(scorer, corpus, new)
        files.flush(*new.rglob("*"), new)
        target = choose()  # again: writing took seconds, and another export may have landed
        if target.exists() and not versioned:
            _replace_folder(target.resolve(), new)
        else:
            files.publish({target.resolve(): new})
    return target


def _replace_folder(old: Path, new: Path) -> None:
    """Put the hidden folder `new` in place of `old`, in one step where the system can.

    Elsewhere it takes two. After a kill between them, the next sweep puts `old` back.
    """
    if _exchange(old, new):
        files.flush(old.parent)
    else:
        files.displace(old, new)
        files.publish({old: new})


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders' names at once. Return False if the system or the file system cannot."""
    if sys.platform == "win32":
        return False
    libc, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(AT_FDCWD, first, AT_FDCWD, second, RENAME_EXCHANGE) == 0
    if hasattr(libc, "renamex_np"):
        return libc.renamex_np(first, second, RENAME_SWAP) == 0
    return False
