"""The files of TensorBoard's projector: the vectors of the most active users and items."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf.data.corpus import Corpus
from danser_tf.features import vectors
from danser_tf.graph.sides import Graph, PerSide
from danser_tf.model import Danser

MOST_POINTS = 5000
EMBEDDING_NAMES = PerSide(user="user_embeddings_P", item="item_embeddings_Q")


class _Tensor(NamedTuple):
    name: str
    side: str  # "user" or "item"
    points: pd.DataFrame  # by raw id


def files(model: Danser, graph: Graph, corpus: Corpus) -> dict[str, bytes]:
    """Return the content of each of the projector's files, by its name."""
    contents, config = {}, ""
    for name, side, points in _tensors(model, graph, corpus):
        if points.empty:
            continue
        np.savetxt(text := io.BytesIO(), points.to_numpy(), "%.5g", "\t")
        contents[f"{name}.tsv"] = text.getvalue()
        contents[f"{name}_ids.tsv"] = _labels(points.index, corpus, side).encode()
        config += (
            f'embeddings {{ tensor_name: "{name}" tensor_path: "{name}.tsv" '
            f'metadata_path: "{name}_ids.tsv" tensor_shape: {list(points.shape)} }}\n'
        )
    return contents | {"projector_config.pbtxt": config.encode()}


def _tensors(model: Danser, graph: Graph, corpus: Corpus) -> Iterator[_Tensor]:
    """Yield for each side what `Recommender.vectors` gives, and any id embeddings."""
    tables = vectors.tables(graph, corpus, model.settings)
    embeddings = PerSide(model.user_domain.embedding, model.item_domain.embedding)
    for side, table, embedding, name in zip(
        PerSide._fields, tables, embeddings, EMBEDDING_NAMES, strict=True
    ):
        rows = np.bincount(corpus.rows[side], minlength=len(table) + 1)[1:]
        by_activity = np.argsort(-rows, kind="stable")
        yield _Tensor(f"{side}s", side, table.iloc[by_activity[:MOST_POINTS]])
        if embedding.nodes:  # which are the first of the corpus
            shown = by_activity[by_activity < embedding.nodes][:MOST_POINTS]
            points = pd.DataFrame(embedding.table.numpy()[1 + shown], table.index[shown])
            yield _Tensor(name, side, points)


def _labels(ids: pd.Index, corpus: Corpus, side: str) -> str:
    """Return a line for each point: its title, if the catalogue has titles, and its id.

    The projector labels points by the first column, and wants a header only if there are several.
    """
    lines = [name if name.isprintable() and name.strip() else repr(name) for name in ids]
    catalogue = corpus.features.item
    if side == "item" and catalogue and catalogue.title:
        titles = (" ".join(title.split()) for title in catalogue.titles(ids.to_numpy()))
        labels = (f"{title or name}\t{name}" for title, name in zip(titles, lines, strict=True))
        lines = ["title\tid", *labels]
    return "".join(f"{line}\n" for line in lines)
