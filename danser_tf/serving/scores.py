"""The third stage, and the one place where inference puts the model together.

Pairs, lists, visitors, similar items and effects all call `score`. They differ only in whom and
what they pass to it.
"""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.graph.adjacency import each, take
from danser_tf.graph.batch import Factors, Neighborhood
from danser_tf.layers.dual import real
from danser_tf.model import Danser
from danser_tf.serving import tracing
from danser_tf.serving.messages import Sides
from danser_tf.serving.tables import Items, Tables

TILE_PAIRS = 8192  # scored at once; many more would not stay in the processor's cache


class Scores(NamedTuple):
    logits: tf.Tensor  # [users, n, units]
    shares: tf.Tensor  # [4, users * n] the fusion's weight on each interaction
    homophily: tf.Tensor  # [users, slots] GAT I's weights; those of GAT III are in `Items`
    influence: tuple  # [users, n, slots] how GATs II and IV divide what opinions leave, or None


def score(model: Danser, tables: Tables, users: Neighborhood, items: Items, sent: Sides) -> Scores:
    """Each user with their own row of `items`, [users, n], or with one row that all share."""
    return _score(
        model, tables, users._replace(histories=None, opinions=None, affinity=None), items, sent
    )


@tracing.shared
def _score(model: Danser, tables: Tables, users: Neighborhood, items: Items, sent: Sides) -> Scores:
    social, related, skip = model.user_domain, model.item_domain, model.settings.skip
    inherent, homophily, offset = social.static(users)
    inherent, static, offset = inherent[:, None], homophily.factor[:, None], offset[:, None]
    pooled, weights = _from_slots(model, tables, users, items)
    preference = social.influence.factor(
        pooled[0], sent[0].opinions, inherent if skip else None, sent[0].affinity
    )
    attribute = related.influence.factor(
        pooled[1], sent[1].opinions, items.inherent if skip else None, sent[1].affinity
    )
    forward = model.interact(
        Factors(inherent, static, preference, offset),
        Factors(items.inherent, items.static, attribute, items.offset),
    )
    shape = tf.shape(users.nodes)[0], tf.shape(items.slots)[1], model.head.units
    return Scores(tf.reshape(forward.logits, shape), forward.shares, homophily.weights, weights)


def _from_slots(model: Danser, tables: Tables, users: Neighborhood, items: Items) -> tuple:
    """What the sampled neighbours' histories give to GATs II and IV, and the slots' weights."""
    if not model.settings.history:
        return (None, None), (None, None)
    count, (rows, width, slots) = tf.shape(users.nodes)[0], tf.unstack(tf.shape(items.slots), 3)
    by_friends = model.user_domain.influence._pool_across(
        users.envelopes[:, None],  # type: ignore[index]
        model.user_domain.pooling.signed(items.slots[..., 0]),
        real(users.nodes)[:, None],
        users.edges[:, None],  # type: ignore[index]
    )
    # Most of a catalogue has few related items or none, so the slots that all leave empty are cut.
    used = tf.maximum(tf.reduce_max(tf.reduce_sum(tf.sign(items.slots[..., 1:]), -1)), 0) + 1
    askers = tf.reshape(users.nodes[:, 0], (rows, count // tf.maximum(rows, 1)))
    by_related = model.item_domain.influence._pool_across(
        tf.gather(tables.envelopes[1], items.slots[..., :used]),
        model.item_domain.pooling.signed(askers),
        real(items.slots[..., :used]),
        None,
    )
    message, weights = (tf.transpose(part, (0, 2, 1, 3)) for part in by_related)
    message = tf.reshape(message, (count, width, message.shape[-1]))
    weights = tf.pad(tf.reshape(weights, (count, width, used)), [[0, 0], [0, 0], [0, slots - used]])
    return (by_friends[0][:, 0], message), (by_friends[1][:, 0], weights)


def logits(
    model: Danser, tables: Tables, users: Neighborhood, items: tf.Tensor, sent: Sides
) -> tf.Tensor:
    """[users, n, units]: `score` for [users or 1, n] items of the catalogue."""
    return score(model, tables, users, take(tables.catalogue, items), sent).logits


@tracing.shared
def tiled_logits(
    model: Danser, tables: Tables, users: Neighborhood, items: tf.Tensor, sent: Sides
) -> tf.Tensor:
    """`logits` for very many items, a few columns at a time."""
    step = tf.maximum(TILE_PAIRS // tf.shape(users.nodes)[0], 1)

    def tile(number: tf.Tensor) -> tf.Tensor:
        some, theirs = each(lambda t: t[:, number * step : (number + 1) * step], (items, sent))
        return tf.transpose(logits(model, tables, users, some, theirs), (1, 0, 2))

    tiles, spec = -(-tf.shape(items)[1] // step), tf.TensorSpec([None, None, model.head.units])
    return tf.transpose(tracing.concatenated(tile, tiles, spec), (1, 0, 2))
