"""A domain whose GATs read features of the data, beside embeddings and histories or without."""

from typing import Any

import tensorflow as tf

from danser_tf.graph.batch import Attended, Neighborhood, Static, real
from danser_tf.layers import dual

SHARED_EVIDENCE = 4  # a neighbour passes on only so many leading columns of its evidence


# It has its base's name, because a `.keras` file keeps a domain's weights under that name.
class DualGAT(dual.DualGAT):
    """A domain that passes a `Neighborhood`'s evidence, opinions and affinities to its GATs.

    Args:
        skip: also pass each GAT the node's own inherent vector.
        reads_histories: if false, the influence GAT gets no slots and attends to opinions alone.
    """

    def __init__(self, *args: Any, skip: bool, reads_histories: bool, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.skip, self.reads_histories = skip, reads_histories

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
        return dual.attended(
            self.influence,
            self.histories(around, candidates) if self.reads_histories else None,
            real(around.nodes),
            around.edges,
            inherent if self.skip else None,
            around.opinions,
            around.affinity,
        )
