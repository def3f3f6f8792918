"""One domain of the model: its embeddings and its dual GAT."""

from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import messages
from danser_tf.graph.batch import Attended, Factors, Neighborhood
from danser_tf.layers import gats
from danser_tf.layers.embedding import Layer, NodeEmbedding
from danser_tf.layers.history import HistoryPooling

SHARED_EVIDENCE = 4  # neighbours pass on only the leading columns of their evidence


class Sizes(NamedTuple):
    """What one side of the data brings: embedded nodes, and the widths of its features."""

    nodes: int
    edges: int = 0
    evidence: int = 0
    opinions: int = 0


class DualGAT(Layer):
    """The user domain (P, Y, GATs I and II) or the item domain (Q, X, GATs III and IV)."""

    def __init__(
        self, settings: Settings, social: bool, sizes: Sizes, others: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.skip, self.reads_histories = settings.skip, settings.history > 0
        self.size = settings.dim + sizes.evidence
        self.embedding = NodeEmbedding(sizes.nodes, settings.dim, name="embedding")
        self.pooling = HistoryPooling(
            others * self.reads_histories, settings.dim, start=settings.factor_start, name="pooling"
        )
        self.offset = None
        if settings.offsets:
            self.offset = NodeEmbedding(sizes.nodes, 1, stddev=0.0, name="offset")
        for table in self.tables():
            table.build()

        static = gats.SocialHomophily if social else gats.ItemHomophily
        dynamic = gats.SocialInfluence if social else gats.ItemInfluence
        attend = (settings.user_graph if social else settings.item_graph) == "attention"
        shared = (settings.factor_dim or settings.dim, attend, settings.gat_bias)
        self.homophily = static(*shared, name="homophily")
        self.influence = dynamic(*shared, name="influence")
        self.influence.score = self.homophily.score  # the paper has one attn function a domain
        self.influence._repeats = settings.repeats and not social
        edges, own = (sizes.edges,) if social else None, (self.size,) if self.skip else None
        self.homophily.build((settings.dim + min(sizes.evidence, SHARED_EVIDENCE),), edges, own)
        affinity = messages.columns(settings, social)
        self.influence.build(
            (settings.dim,),
            edges,
            own,
            [(sizes.opinions,)] if sizes.opinions else None,
            (affinity,) if affinity else None,
        )
        self.built = True

    def tables(self) -> list[NodeEmbedding]:
        return [t for t in (self.embedding, self.pooling, self.offset) if t is not None]

    def call(self, around: Neighborhood, candidates: tf.Tensor) -> Factors:
        inherent, static, offset = self.static(around)
        if not self.reads_histories:
            pooled = None
        elif around.envelopes is None:
            pooled = self.pooling.call(around.histories, candidates)
        else:
            pooled = self.pooling.from_envelopes(around.envelopes, candidates)
        own, mask = inherent if self.skip else None, real(around.nodes)
        dynamic = self.influence.call(
            pooled, mask, around.edges, own, around.opinions, around.affinity
        )
        return Factors(inherent, static.factor, dynamic.factor, offset, (static, dynamic))

    def static(self, around: Neighborhood) -> tuple[tf.Tensor, Attended, tf.Tensor]:
        """All that does not depend on the candidate: inherent embedding, homophily, offset."""
        nodes = self.embedding.call(around.nodes)
        inherent = nodes[:, 0]
        if around.evidence is not None:
            inherent = tf.concat([inherent, around.evidence[:, 0]], axis=-1)
            nodes = tf.concat([nodes, around.evidence[..., :SHARED_EVIDENCE]], axis=-1)
        static = self.homophily.call(
            nodes, real(around.nodes), around.edges, inherent if self.skip else None
        )
        offset = tf.zeros_like(inherent[:, 0]) if around.shift is None else around.shift
        if self.offset is not None:
            offset += self.offset.call(around.nodes[:, 0])[:, 0]
        return inherent, static, offset


def real(nodes: tf.Tensor) -> tf.Tensor:
    """[..., slots]: which slots hold a node. Slot 0 always does, even an unknown one."""
    return (nodes > 0) | (tf.range(tf.shape(nodes)[-1]) == 0)
