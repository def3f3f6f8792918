"""The folder of a SavedModel."""

import os
from pathlib import Path

import tensorflow as tf

from danser_tf import files
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.runs.store import Place
from danser_tf.serving.export import write_saved_model
from danser_tf.serving.scorer import Scorer

SAVED_MODEL = {"saved_model.pb", "fingerprint.pb", "variables", "assets", "assets.extra"}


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

    target = choose()
    folder = target.resolve().parent
    with (
        files.explained(target, tf.errors.OpError),
        files.hidden(folder) as new,
        files.hidden(folder) as old,
    ):
        files.make_folder(new)
        write_saved_model(scorer, corpus, new)
        files.flush(*new.rglob("*"), new)
        target = choose()  # again: writing took seconds, and another export may have landed
        try:
            if target.exists() and not versioned:
                files.rename(target.resolve(), old)
            files.publish({target.resolve(): new})
        finally:
            if old.exists() and not target.exists():
                files.rename(old, target.resolve())
    return target
