"""The graph as a file. It follows from the rest of a run, and only saves the time to build it."""

import dataclasses
import json
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from danser_tf.data.corpus import Corpus
from danser_tf.features.attributes.newcomers import Newcomers
from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.rows import Details
from danser_tf.graph.sequences import Sequences
from danser_tf.graph.sides import Graph, Side, as_tensors
from danser_tf.model import Danser
from danser_tf.runs import archives

LAYOUT = 8  # raise it whenever `build_graph` comes to give something else
_PARTS: dict[str, Any] = {
    "Graph": Graph,
    "Side": Side,
    "Details": Details,
    "Newcomers": Newcomers,
    "Sequences": Sequences,
    "Adjacency": Adjacency.indexed,
    "tuple": lambda *parts: parts,
}


def to_arrays(graph: Graph, model: Danser, corpus: Corpus) -> dict[str, np.ndarray]:
    """Return the content of `graph.npz`, with a digest of what the graph was built from."""
    arrays: dict[str, np.ndarray] = {}

    def outline(part: Any) -> Any:
        if isinstance(part, tuple):
            fields = part[:3] if isinstance(part, Adjacency) else part  # the rest is quickly made
            return [type(part).__name__, *map(outline, fields)]
        if part is not None:
            arrays[name := str(len(arrays))] = np.asarray(part)
            return name
        return None

    text = json.dumps([_digest(model, corpus), outline(graph)]).encode()
    return arrays | {"text": np.frombuffer(text, np.uint8)}


def read(file: Path | IO[bytes], model: Danser, corpus: Corpus) -> Graph | None:
    """Return the stored graph, or None if it is damaged, or is of other settings or rows."""

    def rebuilt(part: Any) -> Any:
        if not isinstance(part, list):
            return None if part is None else archive.pop(part)
        kind, *fields = part
        whole = _PARTS[kind](*map(rebuilt, fields))
        return as_tensors(whole) if kind == "Adjacency" else whole  # each is then held only once

    try:
        archive = archives.read(file)
        digest, outline = json.loads(archive["text"].tobytes())
        return as_tensors(rebuilt(outline)) if digest == _digest(model, corpus) else None
    except Exception:  # zipfile and numpy have a dozen kinds for a damaged file
        return None


def _digest(model: Danser, corpus: Corpus) -> int:
    features = [table.fingerprint() for table in corpus.features.given().values()]
    described = [dataclasses.asdict(part) for part in (model.settings, model.scale)]
    digest = zlib.crc32(json.dumps([LAYOUT, *described, *features]).encode())
    for table in (corpus.rows, corpus.links, *([] if corpus.clicks is None else [corpus.clicks])):
        for name in table:
            digest = zlib.crc32(np.ascontiguousarray(table[name]).data, digest)
    return digest
