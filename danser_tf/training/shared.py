"""The shared graph: the paper's way to train on ratings, which `paper` follows.

One graph holds every training row, so that each of them trains the id embeddings, and a pair is
struck from its own two histories. That is guard enough only without evidence, which would give the
rating away. All else trains on views.
"""

import dataclasses

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features.building import build_graph
from danser_tf.graph.batch import Batch, Neighborhood
from danser_tf.graph.sides import Graph


def graph(corpus: Corpus, settings: Settings, scale: Scale) -> Graph:
    """Return the graph of all rows. Its histories have a spare entry, to replace the target."""
    return build_graph(corpus, dataclasses.replace(settings, history=settings.history + 1), scale)


def without_targets(batch: Batch) -> Batch:
    """Drop the candidate from slot 0's history, and the spare entry from every other history."""

    def struck(side: Neighborhood, other: Neighborhood) -> Neighborhood:
        own, neighbors = side.histories[:, :1], side.histories[:, 1:, :-1]
        is_target = tf.cast(own == other.nodes[:, :1, None], tf.int32)
        passed = tf.cumsum(is_target, axis=2)[..., :-1] > 0
        own = tf.where(passed, own[..., 1:], own[..., :-1])
        return side._replace(histories=tf.concat([own, neighbors], axis=1))

    return Batch(struck(batch.user, batch.item), struck(batch.item, batch.user))
