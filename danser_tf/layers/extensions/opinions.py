"""The public influence GATs, which can attend to opinions and tastes as well as to histories."""

from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.graph.batch import Attended, Opinions
from danser_tf.layers import gats
from danser_tf.layers.base import project, register
from danser_tf.layers.extensions.skip import SkipAttention

HIDDEN = 16  # units of the network that reads an opinion
MESSAGE = 4  # columns that it gives for one
WEIGHT = 0  # the column of those that is the opinion's weight
VERDICT = 0  # the feature that says what the neighbour thought
ITSELF = -1  # with repeats, the feature that marks the user's row with the candidate itself


class IndexedOpinions(NamedTuple):
    """`Opinions` that may share rows of features, such as all that come from one friend.

    This is a shortcut for lists: a shared row is weighed once, which saves a tenth of their time,
    and a sparse product adds the rows up three times as fast as a segment sum, which XLA needs.
    Only the built-in GATs are given this form.
    """

    pairs: tf.Tensor  # [opinions]
    rows: tf.Tensor  # [opinions] each one's row of `features`
    features: tf.Tensor
    pair_count: tf.Tensor


class OpinionAttention(SkipAttention):
    """Graph attention over a pair's slots and its opinions together.

    An opinion with features f gets the unnormalised weight `exp(g(f))`, where g is a small
    network. The slots together get 1, so a few weak opinions move the result less than many
    strong ones, however many neighbours have none.

    Args:
        repeats: give the user's row with the candidate itself a path past the attention, so that
            no number of other opinions drowns it.
    """

    def __init__(
        self,
        width: int,
        attend: bool = True,
        bias: float = 1.0,
        *,
        repeats: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(width, attend, bias, **kwargs)
        self._repeats = repeats

    def build(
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
            self.scorer = self.add_weight((HIDDEN, MESSAGE), "random_normal", name="scorer")
            self.scorer_bias = self.add_weight((MESSAGE,), "zeros", name="scorer_bias")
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
            message = None
            weights = tf.one_hot(tf.zeros_like(mask[..., 0], tf.int32), tf.shape(mask)[-1])
        else:
            message, weights = self.pool(nodes, mask, edges)
        if opinions is None:
            return Attended.of(self.factor(message, None, own, affinity), weights)
        sums, unnormalised = _sums(opinions, self.weigh(opinions.features), mask)
        total = 1 + sums[:, WEIGHT]
        shares = unnormalised / tf.gather(total, tf.maximum(opinions.pairs, 0))
        return Attended(
            self.factor(message, sums, own, affinity),
            weights / total[:, None],
            tf.where(opinions.pairs < 0, 0.0, shares),
        )

    def weigh(self, features: tf.Tensor) -> tf.Tensor:
        """Return each opinion's weight and then its message times that weight, [opinions, 4].

        With `repeats`, 16 more columns follow, which are zero but for the candidate's own row.
        """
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
            weighed = tf.concat([weighed, columns[ITSELF] * hidden], 0)
        return tf.transpose(weighed)

    def factor(
        self,
        message: tf.Tensor | None,
        sums: tf.Tensor | None,
        own: tf.Tensor | None,
        affinity: tf.Tensor | None,
    ) -> tf.Tensor:
        """Return the factor, [..., width], from the slots' `message` and the `sums` of `weigh`."""
        total, result = 1.0, self._bias_with(own)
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
        """Return the factor of every centre with every candidate, [centres, candidates, width].

        It does not go through `call`, and `Danser` does not use it.

        Args:
            envelopes: [centres, slots, 2 dim], from `HistoryPooling.envelopes`.
            candidates: [candidates, 2 dim], from `HistoryPooling.signed`.
            heard: [centres, candidates, 4], the sums of `weigh`.
        """
        nodes = tf.add_n(tf.split(envelopes[:, None] * candidates[:, None], 2, axis=-1))
        message, _ = self.pool(nodes, mask[:, None], None if edges is None else edges[:, None])
        return self.factor(message, heard, None if own is None else own[:, None], affinity)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"repeats": self._repeats}


def _sums(
    opinions: Opinions | IndexedOpinions, weighed: tf.Tensor, mask: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the sum of `weighed` for each pair of the `mask`, and each opinion's weight."""
    if not isinstance(opinions, IndexedOpinions):
        sums = tf.math.unsorted_segment_sum(weighed, opinions.pairs, tf.shape(mask)[0])
        return sums, weighed[:, WEIGHT]
    pairs = opinions.pair_count  # so that a list need not make a mask that nothing else reads
    sums = tf.raw_ops.SparseTensorDenseMatMul(
        a_indices=tf.transpose(tf.stack([opinions.pairs, opinions.rows])),
        a_values=tf.ones_like(opinions.pairs, tf.float32),
        a_shape=tf.cast(tf.stack([pairs, tf.shape(weighed)[0]]), tf.int64),
        b=weighed,
    )
    return tf.reshape(sums, (pairs, weighed.shape[1])), tf.gather(weighed[:, WEIGHT], opinions.rows)


@register
class SocialInfluence(OpinionAttention, gats.PaperSocialInfluence):
    """GAT II: a user's dynamic preference for one item, from what they and their friends did.

    With `nodes`, `mask` and `edges` alone it is the paper's.

    Call arguments:
        nodes: [pairs, slots, dim] the histories of the user and their friends, pooled for the
            item, and then the history encoder's expectations of each; None without either.
        mask: [pairs, slots] true for the slots that hold someone.
        edges: [pairs, slots, features] the links' features.
        own: [pairs, size], optional; added through a kernel of its own before the activation.
        opinions: optional; the friends' rows with the item, as `Opinions`.
        affinity: [pairs, columns], optional; how near the item lies to the friends' taste.

    Returns an `Attended` with the `factor`, [pairs, width], and the weights of slots and opinions.
    """


@register
class ItemInfluence(OpinionAttention, gats.PaperItemInfluence):
    """GAT IV: an item's dynamic attribute for one user, from what was done with related items.

    With `nodes` and `mask` alone it is the paper's.

    Call arguments:
        nodes: [pairs, slots, dim] the raters of the item and its related items, pooled for the
            user; None in a model that reads no histories.
        mask: [pairs, slots] true for the slots that hold an item.
        edges: None, as links between items have no features.
        own: [pairs, size], optional; added through a kernel of its own before the activation.
        opinions: optional; the user's rows with related items, as `Opinions`.
        affinity: [pairs, columns], optional; how near the item lies to the user's taste, and then
            the history encoder's expectations.

    Returns an `Attended` with the `factor`, [pairs, width], and the weights of slots and opinions.
    """
