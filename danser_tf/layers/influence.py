"""Attention that depends on the candidate."""

from typing import Any

import tensorflow as tf

from danser_tf.graph.adjacency import each
from danser_tf.graph.batch import Attended, Opinions
from danser_tf.layers.attention import GraphAttention, normalize, project

HIDDEN = 16
MESSAGE = 4  # columns of an opinion's message
WEIGHT = 0  # the column of its weight
VERDICT = 0  # the column of an opinion's features that says what the neighbour thought


class InfluenceAttention(GraphAttention):
    """Graph attention over candidate-aware nodes, which can also hear neighbours' opinions.

    An opinion with features f gets the unnormalised weight `exp(g(f))`, where g is a small
    network. The slots together get 1, so a few weak opinions move the result less than many
    strong ones, however many silent neighbours there are. With repeats, the user's row with the
    candidate itself also passes by that sum, so that no number of other opinions drowns it.

    Further call arguments:
        opinions: an `Opinions` list, optional.
        affinity: [batch, columns], optional; the summed message of nodes further away.
    """

    _repeats = False

    def build(  # type: ignore[override]
        self,
        nodes_shape: tuple,
        edges_shape: tuple | None = None,
        own_shape: tuple | None = None,
        opinions_shape: Any = None,
        affinity_shape: tuple | None = None,
    ) -> None:
        super().build(nodes_shape, edges_shape, own_shape)
        if opinions_shape is not None:
            features = opinions_shape[-1][-1]
            self.reader = self.add_weight(shape=(features, HIDDEN), name="reader")
            self.reader_bias = self.add_weight((HIDDEN,), "zeros", name="reader_bias")
            # The names in quotes are those of stored runs.
            self.scorer = self.add_weight((HIDDEN, MESSAGE), "random_normal", name="judge")
            self.scorer_bias = self.add_weight((MESSAGE,), "zeros", name="judge_bias")
            self.opinion_kernel = self.add_weight((MESSAGE + 1, self.width), name="opinion_kernel")
            if self._repeats:
                self.repeat_kernel = self.add_weight((HIDDEN, self.width), name="repeat_kernel")
        if affinity_shape is not None:
            self.affinity_kernel = self.add_weight(
                (affinity_shape[-1], self.width), name="affinity_kernel"
            )

    def call(
        self,
        nodes: tf.Tensor | None,
        mask: tf.Tensor,
        edges: tf.Tensor | None = None,
        own: tf.Tensor | None = None,
        opinions: Opinions | None = None,
        affinity: tf.Tensor | None = None,
    ) -> Attended:
        if nodes is None:  # no slot has a message, so their weight stays with the node itself
            message, weights = (
                None,
                tf.one_hot(tf.zeros_like(mask[:, 0], tf.int32), tf.shape(mask)[1]),
            )
        else:
            message, weights = self.pool(nodes, mask, edges)
        if opinions is None:
            return Attended(self.factor(message, None, own, affinity), weights, tf.zeros([0]))
        pairs, messages = opinions.pairs, self.weigh(opinions.features)
        sums = tf.math.unsorted_segment_sum(messages, pairs, tf.shape(mask)[0])
        total = 1 + sums[:, WEIGHT]
        shares = messages[:, WEIGHT] / tf.gather(total, tf.maximum(pairs, 0))
        factor = self.factor(message, sums, own, affinity)
        return Attended(factor, weights / total[:, None], tf.where(pairs < 0, 0.0, shares))

    def factor(
        self,
        message: tf.Tensor | None,
        sums: tf.Tensor | None,
        own: tf.Tensor | None,
        affinity: tf.Tensor | None,
    ) -> tf.Tensor:
        """[..., width] from the slots' `message` and the `sums` of `weigh`. All can broadcast."""
        total, result = 1.0, self._base(own)
        if sums is not None:
            if self._repeats:
                sums, repeat = tf.split(sums, [MESSAGE, HIDDEN], axis=-1)
                result = result + project(repeat, self.repeat_kernel.value)
            total = 1 + sums[..., WEIGHT, None]
            summary = tf.concat([sums / total, tf.math.log(total)], axis=-1)
            result = result + project(summary, self.opinion_kernel.value)
        if affinity is not None:
            result = result + project(affinity, self.affinity_kernel.value)
        return tf.nn.elu(result if message is None else result + message / total)

    def weigh(self, features: tf.Tensor) -> tf.Tensor:
        """[opinions, MESSAGE]: each opinion's weight, then its message times that weight."""
        # Opinions lie along the last axis here. In a graph, that undoes the transposition that
        # made their features, and a list on a dense log takes a tenth less time.
        columns = tf.transpose(features)
        hidden = tf.matmul(self.reader.value, columns, transpose_a=True)
        hidden = tf.tanh(hidden + self.reader_bias.value[:, None])
        scored = tf.matmul(self.scorer.value, hidden, transpose_a=True)
        score, gate, *rest = tf.unstack(scored + self.scorer_bias.value[:, None], MESSAGE)
        weight = tf.exp(tf.minimum(2 * score - 2, 20.0)) if self.attend else tf.ones_like(score)
        verdict = columns[VERDICT] * (1 + gate)
        weighed = tf.stack([weight, *(weight * part for part in (verdict, *rest))])
        if self._repeats:
            weighed = tf.concat([weighed, columns[-1] * hidden], 0)
        return tf.transpose(weighed)

    def across(
        self,
        envelopes: tf.Tensor,
        candidates: tf.Tensor,
        mask: tf.Tensor,
        edges: tf.Tensor | None,
        own: tf.Tensor | None,
        heard: tf.Tensor | None,
        affinity: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """[centres, candidates, width]: `call`'s factor for every centre with every candidate.

        Args:
            envelopes: [centres, slots, 2 dim], from `HistoryPooling.envelopes`.
            candidates: [candidates, 2 dim], from `HistoryPooling.signed`.
            heard: [centres, candidates, MESSAGE], the sums of `weigh`.
        """
        grouped = each(lambda values: values[None], (envelopes, candidates, mask, edges))
        message = self._pool_across(*grouped)[0][0]
        return self.factor(message, heard, None if own is None else own[:, None], affinity)

    def _pool_across(
        self, envelopes: tf.Tensor, candidates: tf.Tensor, mask: tf.Tensor, edges: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """`pool` for each centre of a group with each of the group's candidates.

        Scores and pooled vectors are linear in the envelopes, so both are matrix products and
        no tensor holds a vector for each slot of each pair.

        Args:
            envelopes: [groups, centres, slots, 2 dim].
            candidates: [groups or 1, candidates, 2 dim].

        Returns:
            The message, [groups, centres, candidates, width], and likewise the slots' weights.
        """
        probe = tf.zeros_like(envelopes)
        if self.attend:
            on_self, on_neighbor = (tf.tile(tf.transpose(part), (1, 2)) for part in self._probes())
            if edges is not None:
                on_self, on_neighbor = project(edges, on_self), project(edges, on_neighbor)
            probe = envelopes[:, :, :1] * on_self + envelopes * on_neighbor
        groups, centres, slots, size = tf.unstack(tf.shape(probe), 4)
        flat = tf.reshape(probe, (groups, centres * slots, size))
        scores = tf.matmul(flat, candidates, transpose_b=True)
        scores = tf.reshape(scores, (groups, centres, slots, tf.shape(candidates)[1]))
        weights = normalize(scores, mask[..., None], axis=2)
        pooled = tf.matmul(weights, envelopes, transpose_a=True) * candidates[:, None]
        message = project(pooled, tf.tile(self.kernel.value, (2, 1)))
        return message, tf.transpose(weights, (0, 1, 3, 2))
