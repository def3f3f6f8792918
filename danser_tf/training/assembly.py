"""Making a model that fits a corpus."""

import random

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features import opinions
from danser_tf.layers.dual import Sizes
from danser_tf.model import Danser
from danser_tf.training.views import TrainingSet


def new_model(corpus: Corpus, data: TrainingSet, settings: Settings, scale: Scale) -> Danser:
    """An untrained model, with weights that depend on the seed alone."""
    graph, widths = data.graph, [0, 0]
    if settings.opinions:
        nobody = opinions.Pairs.served(tf.constant([0]), tf.constant([0]))
        widths = [side.features.shape[1] for side in opinions.ask(graph, nobody, settings)]

    def embedded(column: str, ids: pd.Index) -> int:
        counts = np.bincount(corpus.rows[column], minlength=len(ids) + 1)[1:]
        return int((counts >= settings.min_rows).sum()) if settings.id_embeddings else 0

    edges = graph.user.links.values.shape[1]
    users = Sizes(embedded("user", corpus.user_ids), edges, graph.user.evidence.shape[2], widths[0])
    items = Sizes(embedded("item", corpus.item_ids), 0, graph.item.evidence.shape[2], widths[1])
    theirs = random.getstate(), np.random.get_state()  # Keras seeds the caller's generators too
    keras.utils.set_random_seed(settings.seed)
    model = Danser(settings, users, items, scale, name="danser")
    random.setstate(theirs[0])
    np.random.set_state(theirs[1])
    if tasks.of(settings).draws_negatives:  # start from an even chance for every item
        model.head.bias.assign([-np.log(len(corpus.item_ids))])
    return model
