"""A run folder as plain bytes, which is all that a pickle of a recommender holds."""

import dataclasses
import tempfile
from pathlib import Path

from danser_tf import files
from danser_tf.runs import store


def pack(trained: store.Trained) -> dict[str, bytes]:
    """Return the files of the run's folder by name, without a graph that can be built again."""
    with tempfile.TemporaryDirectory() as scratch:
        store.save(trained, scratch, overwrite=False, graph=trained.has_drifted)
        return {
            file.name: file.read_bytes()
            for file in Path(scratch).iterdir()
            if file.name != files.LOCK
        }


def unpack(contents: dict[str, bytes]) -> store.Trained:
    """Open the run that `pack` gave these files for."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in contents.items():
            Path(scratch, Path(name).name).write_bytes(content)
        trained = store.load(scratch)
        graph = trained.graph()  # while its file is there
        return dataclasses.replace(trained, graph=lambda whole=True: graph)
