"""Making a model that fits a corpus."""

import random

import keras
import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.graph import opinions
from danser_tf.graph.sides import Graph
from danser_tf.layers.dual import Sizes
from danser_tf.model import Danser


def new_model(corpus: Corpus, graph: Graph, settings: Settings, scale: Scale) -> Danser:
    """An untrained model, with weights that depend on the seed alone."""
    opinion_widths = [0, 0]
    if settings.opinions:
        nobody = opinions.Pairs.unseen(tf.constant([0]), tf.constant([0]))
        found = opinions.ask(graph, nobody, rated=settings.task == "rating")
        opinion_widths = [side.features.shape[1] for side in found]

    def sizes(n: int, column: str) -> Sizes:
        counts = np.bincount(corpus.rows[column], minlength=len(graph[n].recent))[1:]
        edges = graph[n].links.values.shape[1] if column == "user" else 0
        embedded = int((counts >= settings.min_rows).sum())
        return Sizes(embedded, edges, graph[n].evidence.shape[2], opinion_widths[n])

    theirs = random.getstate(), np.random.get_state()  # Keras seeds the caller's generators too
    keras.utils.set_random_seed(settings.seed)
    model = Danser(settings, sizes(0, "user"), sizes(1, "item"), scale, name="danser")
    random.setstate(theirs[0])
    np.random.set_state(theirs[1])
    return model
