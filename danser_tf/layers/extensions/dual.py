"""A domain whose GATs read features of the data, beside embeddings and histories or without."""

from typing import Any

import tensorflow as tf

from danser_tf.graph import noise
from danser_tf.graph.batch import Attended, Neighborhood, Static, real
from danser_tf.layers import dual

SHARED_EVIDENCE = 4  # a neighbour passes on only so many leading columns of its evidence
# Training hides the history encoder's expectations of so many pairs. The GATs then also learn to
# score without them, as they must for an item that came after training.
HIDDEN_EXPECTATIONS = 0.1


# It has its base's name, because a `.keras` file keeps a domain's weights under that name.
class DualGAT(dual.DualGAT):
    """A domain that passes a `Neighborhood`'s evidence, opinions and other features to its GATs.

    Args:
        skip: also pass each GAT the node's own inherent vector.
        reads_histories: if false, the influence GAT gets no pooled histories in its slots.
        social: whether this is the user domain, whose slots each have expectations.
    """

    def __init__(
        self, *args: Any, skip: bool, reads_histories: bool, social: bool, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.skip, self.reads_histories, self.social = skip, reads_histories, social

    def static(self, around: Neighborhood) -> Static:
        nodes = self.embedding(around.nodes)
        inherent = nodes[:, 0]
        if around.evidence is not None:
            inherent = tf.concat([inherent, around.evidence[:, 0]], axis=-1)
            nodes = tf.concat([nodes, around.evidence[..., :SHARED_EVIDENCE]], axis=-1)
        own = inherent if self.skip else None
        pooled = dual.attended(self.homophily, nodes, real(around.nodes), around.edges, own)
        return Static(inherent, pooled.factor, pooled.weights, self.offsets(around))

    def dynamic(self, around: Neighborhood, candidates: tf.Tensor, inherent: tf.Tensor) -> Attended:
        slots = self.histories(around, candidates) if self.reads_histories else None
        affinity = around.affinity
        if around.expectations is not None and self.social:
            slots = _joined(slots, _expectations(around))
        elif around.expectations is not None:
            affinity = _joined(affinity, _expectations(around)[:, 0])
        own = inherent if self.skip else None
        return dual.attended(
            self.influence, slots, real(around.nodes), around.edges, own, around.opinions, affinity
        )


def _expectations(around: Neighborhood) -> tf.Tensor:
    """Return a side's expectations. Both sides have one seed, so they hide the same pairs'."""
    assert around.expectations is not None
    if around.seed is None:
        return around.expectations
    draws = noise.uniform(tf.shape(around.nodes)[:1], around.seed - 1)
    return tf.where(draws[:, None, None] < HIDDEN_EXPECTATIONS, 0.0, around.expectations)


def _joined(first: tf.Tensor | None, second: tf.Tensor) -> tf.Tensor:
    return second if first is None else tf.concat([first, second], axis=-1)
