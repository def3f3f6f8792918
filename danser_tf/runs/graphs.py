"""The graph as a file. It could be built again from the rest of a run, but that takes time."""

import dataclasses
import json
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from danser_tf.data.corpus import Corpus
from danser_tf.features.attributes.newcomers import Newcomers
from danser_tf.features.carrying import slow_parts
from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.rows import Details
from danser_tf.graph.sequences import Sequences
from danser_tf.graph.sides import Drift, Graph, Side, as_tensors
from danser_tf.model import Danser
from danser_tf.runs import archives

LAYOUT = 8  # raise it whenever `build_graph` comes to give something else
_PARTS: dict[str, Any] = {
    "Graph": Graph,
    "Side": Side,
    "Drift": Drift,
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


def read(file: Path | IO[bytes], model: Danser, corpus: Corpus, whole: bool = True) -> Graph | None:
    """Return the stored graph, or None if it is damaged, or is of other settings or rows.

    Unless it is wanted `whole`, only its `carrying.slow_parts` are read.
    """

    def rebuilt(part: Any) -> Any:
        if not isinstance(part, list):
            return None if part is None else archives.member(archive, part)
        kind, *fields = part
        found = _PARTS[kind](*map(rebuilt, fields))
        return as_tensors(found) if kind == "Adjacency" else found  # each is then held only once

    try:
        with zipfile.ZipFile(file) as archive:
            digest, (kind, user, item, *rest) = json.loads(
                archives.member(archive, "text").tobytes()
            )
            if digest != _digest(model, corpus):
                return None
            if not whole:
                outline = slow_parts(Graph(Side(*user[1:]), Side(*item[1:]), *rest))
                user, item, rest = ["Side", *outline.user], ["Side", *outline.item], outline[2:]
            return as_tensors(rebuilt([kind, user, item, *rest]))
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
