"""Making an untrained model that fits a corpus."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import parts, registry, tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.features import opinions
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.parts import Blueprint, Parts, Sizes


class Design(NamedTuple):
    """The model's class, and the classes that replace any of its parts."""

    network: type[Danser] = Danser
    parts: Parts = {}  # noqa: RUF012  (it is never changed)

    @classmethod
    def of(cls, network: Any, replaced: Any) -> "Design":
        """Check a user's `network=` and `parts=`, either of which may be None."""
        network, replaced = (
            Danser if network is None else network,
            {} if replaced is None else replaced,
        )
        if not (isinstance(network, type) and issubclass(network, Danser)):
            raise DanserError(
                f"`network` must be a subclass of Danser, given as the class itself; got "
                f"{network!r}. For a model that is trained already, use Recommender.from_network."
            )
        if registry.overrides(network, "outputs"):
            raise DanserError(
                f"{network.__name__} overrides `outputs`, which neither the loss nor the ranking "
                "of a list would follow. Override `interact`, or the output part's `mean`."
            )
        parts.check(replaced)
        return cls(network, dict(replaced))


def blueprint(corpus: Corpus, graph: Graph, settings: Settings, scale: Scale) -> Blueprint:
    """Return the shapes of a model that reads this corpus, of whose views this is the graph."""
    of_friends = of_rows = 0
    if settings.opinions:
        nobody = opinions.Pairs.served(tf.constant([0]), tf.constant([0]))
        of_friends, of_rows = (s.features.shape[1] for s in opinions.ask(graph, nobody, settings))

    def embedded(column: str, ids: pd.Index) -> int:
        counts = np.bincount(corpus.rows[column], minlength=len(ids) + 1)[1:]
        return int((counts >= settings.min_rows).sum()) if settings.id_embeddings else 0

    edges = graph.user.links.values.shape[1]
    users = Sizes(
        embedded("user", corpus.user_ids), edges, graph.user.evidence.shape[2], of_friends
    )
    items = Sizes(embedded("item", corpus.item_ids), 0, graph.item.evidence.shape[2], of_rows)
    if graph.encoded is not None:
        items = items._replace(encoded=len(graph.encoded.items.vectors) - 1)
    counts = {"user": len(corpus.user_ids), "item": len(corpus.item_ids)}
    return Blueprint(settings, users, items, scale, {}, counts)


def new_model(shapes: Blueprint, design: Design) -> Danser:
    """Return an untrained model, with weights that depend on the seed alone."""
    with seeded(shapes.settings.seed):
        config = {"name": "danser"} | shapes.get_config() | {"parts": design.parts}
        model = design.network.from_config(config)
    if tasks.of(shapes.settings).draws_negatives:  # start from an even chance for every item
        model.head.bias.assign([-np.log(shapes.node_counts["item"])])
    return model


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Within this, new weights follow from the seed. The caller's generators are left as they were."""
    theirs = random.getstate(), np.random.get_state()  # Keras seeds those too
    keras.utils.set_random_seed(seed)
    try:
        yield
    finally:
        random.setstate(theirs[0])
        np.random.set_state(theirs[1])
