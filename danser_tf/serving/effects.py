"""What each neighbour does to a prediction. Attention alone does not say."""

import tensorflow as tf

from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Batch, Factors
from danser_tf.layers.dual import real
from danser_tf.model import Danser, Forward


def effects(
    model: Danser,
    batch: Batch,
    forward: Forward,
    social: bool,
    entries: tuple[tf.Tensor, tf.Tensor],
    of_opinions: tf.Tensor,
) -> tf.Tensor:
    """[entries]: a pair's prediction, less what it is without a neighbour's slot and opinion.

    An opinion is one term of a sum, so it is subtracted, and the others are not weighed again.

    Args:
        social: whether the neighbours are friends, or else related items.
        entries: each one's pair and neighbour.
        of_opinions: the entry that each of the side's opinions belongs to.
    """
    (pairs, nodes), domain = entries, model.user_domain if social else model.item_domain
    own, other = (batch.user, batch.item) if social else (batch.item, batch.user)
    around = take(own._replace(opinions=None, histories=None), pairs)
    gone = (around.nodes == nodes[:, None]) & (tf.range(tf.shape(around.nodes)[1]) > 0)
    around = around._replace(nodes=tf.where(gone, 0, around.nodes))
    inherent, static, offset = domain.static(around)
    message = sums = None
    if model.settings.history:
        pooled = domain.pooling.from_envelopes(
            around.envelopes, tf.gather(other.nodes[:, 0], pairs)
        )
        message = domain.influence.pool(pooled, real(around.nodes), around.edges)[0]
    if own.opinions is not None:  # in double precision, as one term may be nearly the whole sum
        messages = tf.cast(domain.influence.weigh(own.opinions.features), tf.float64)
        whole = tf.math.unsorted_segment_sum(messages, own.opinions.pairs, tf.shape(own.nodes)[0])
        mine = tf.math.unsorted_segment_sum(messages, of_opinions, tf.size(pairs))
        sums = tf.cast(tf.gather(whole, pairs) - mine, tf.float32)
    skip = inherent if model.settings.skip else None
    dynamic = domain.influence.factor(message, sums, skip, around.affinity)
    changed = Factors(inherent, static.factor, dynamic, offset)
    same = take((forward.item if social else forward.user)._replace(attention=()), pairs)
    without = model.interact(changed, same) if social else model.interact(same, changed)
    before, after = (model.outputs(one.logits)["prediction"] for one in (forward, without))
    return tf.gather(before, pairs) - after
