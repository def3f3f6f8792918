"""Finding a sentence encoder's files, in a folder or on Hugging Face."""

import hashlib
import mmap
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from danser_tf.errors import DanserError

TOKENIZER = "tokenizer.json"
_GRAPHS = ("onnx/model.onnx", "model.onnx")
_WANTED = f"{TOKENIZER} and {' or '.join(_GRAPHS)}"
# How an ONNX file names a file of weights: a protobuf entry with the key "location", then a value
# whose first byte is its length.
_LOCATION = re.compile(rb"\n\x08location\x12([\x01-\x7f])")


class EncoderFiles(NamedTuple):
    """A folder with a tokenizer, an ONNX graph and any settings of sentence-transformers."""

    folder: Path
    graph: Path
    revision: str | None = None  # the commit on Hugging Face, if the files came from there

    def weights(self) -> list[str]:
        """Return the files in which the graph keeps its weights, such as `onnx/model.onnx_data`."""
        if not self.graph.stat().st_size:
            return []
        with (
            self.graph.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as graph,
        ):
            named = {graph[at.end() : at.end() + at[1][0]] for at in _LOCATION.finditer(graph)}
        paths = [PurePosixPath(name.decode(errors="replace")) for name in sorted(named)]
        beside = PurePosixPath(self.graph.parent.relative_to(self.folder))
        # ONNX Runtime refuses a path that leads out of the graph's folder.
        return [str(beside / p) for p in paths if not p.is_absolute() and ".." not in p.parts]

    def digests(self) -> list[str]:
        """Return the SHA-256 of the tokenizer, of the graph and of each file of weights."""
        digests = []
        for name in (TOKENIZER, str(self.graph.relative_to(self.folder)), *self.weights()):
            with (self.folder / name).open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digests


def find(name: str, download: bool, revision: str | None, settings: list[str]) -> EncoderFiles:
    """Return the files of the encoder in the folder `name`, or of that name on Hugging Face.

    Args:
        download: whether to fetch what Hugging Face's cache on this machine lacks.
        revision: the commit to take if it can be had, in place of the latest.
        settings: patterns of further files to fetch, if the model has them.
    """
    folder = Path(name).expanduser()
    if folder.is_dir():
        for graph in _GRAPHS:
            if (folder / graph).is_file() and (folder / TOKENIZER).is_file():
                return EncoderFiles(folder, folder / graph)
        raise DanserError(f"--text_encoder={name} is a folder without {_WANTED}.")

    cause = "it lacks these files"
    for commit in dict.fromkeys([revision, None]):
        try:
            if found := _from_hub(name, download, commit, settings):
                return found
        except ImportError:
            raise
        except Exception as error:  # of the hub's client, or of the network
            cause = str(error).strip().partition("\n")[0]
    if not download:
        raise DanserError(
            f"The run's text was encoded with {name}, which is not on this machine. Give "
            "--text_encoder with that name to download it, or with its folder."
        )
    raise DanserError(
        f"--text_encoder={name} is no folder, and no model on Hugging Face with {_WANTED}: {cause}"
    )


def _from_hub(
    name: str, download: bool, revision: str | None, settings: list[str]
) -> EncoderFiles | None:
    """Fetch one commit's files, or return None if it has no tokenizer or no graph."""
    import huggingface_hub

    def fetch(commit: str | None, patterns: list[str]) -> Path:
        return Path(
            huggingface_hub.snapshot_download(
                name, revision=commit, allow_patterns=patterns, local_files_only=not download
            )
        )

    for graph in _GRAPHS:
        folder = fetch(revision, [TOKENIZER, graph, *settings])
        if (folder / graph).is_file() and (folder / TOKENIZER).is_file():
            found = EncoderFiles(folder, folder / graph, revision=folder.name)
            if absent := [file for file in found.weights() if not (folder / file).is_file()]:
                fetch(found.revision, absent)
            return found
    return None
