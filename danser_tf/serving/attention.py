"""The paper's two levels of explanation, and what each neighbour does to a prediction."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.graph import adjacency, rows
from danser_tf.graph.adjacency import KEY_BASE, each, take
from danser_tf.layers.dual import real
from danser_tf.layers.influence import WEIGHT
from danser_tf.model import Danser
from danser_tf.serving import queries, scores
from danser_tf.serving.queries import ScoredPairs
from danser_tf.serving.tables import Tables, describe_items

USER, ITEM = 0, 1


def explain(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """The prediction, `policy` [pairs, 4], and the columns of `_columns` for both sides."""
    scored = queries.pairs(model, tables, users, items)
    friends, related = (_columns(model, tables, scored, side) for side in (USER, ITEM))
    return {
        **model.outputs(scored.scores.logits[:, 0]),
        "policy": tf.transpose(scored.scores.shares),
        **{f"friend_{name}": values for name, values in friends.items()},
        **{f"related_{name}": values for name, values in related.items()},
    }


class Neighbors(NamedTuple):
    """One side's nodes that have a slot or an opinion, for all pairs."""

    pairs: tf.Tensor
    nodes: tf.Tensor
    homophily: tf.Tensor
    influence: tf.Tensor  # the weight of the slot, plus that of the opinion
    opinions: tf.Tensor | None  # [neighbours, MESSAGE] weighed; in double precision


def _neighbors(model: Danser, scored: ScoredPairs, side: int) -> Neighbors:
    around, influence = scored.batch[side], scored.scores.influence[side]
    homophily = scored.scores.homophily if side == USER else scored.items.homophily[:, 0]
    present = real(around.nodes)
    # Without histories no slot has a message, so their weight stays with the node itself.
    own = tf.one_hot(tf.zeros_like(around.nodes[:, 0]), tf.shape(around.nodes)[1])
    weights = tf.stack([homophily, own if influence is None else influence[:, 0]], -1)[present]
    keys = tf.where(present)[:, 0] * KEY_BASE + tf.cast(around.nodes[present], tf.int64)
    slots = tf.size(keys)
    if around.opinions is not None:
        pairs, senders = (tf.cast(column, tf.int64) for column in around.opinions[:2])
        keys = tf.concat([keys, pairs * KEY_BASE + senders], 0)
    keys, place = tf.unique(keys)
    pairs, nodes = keys // KEY_BASE, tf.cast(keys % KEY_BASE, tf.int32)
    weights = tf.math.unsorted_segment_sum(weights, place[:slots], tf.size(keys))
    if around.opinions is None:
        return Neighbors(pairs, nodes, weights[:, 0], weights[:, 1], None)
    gat = (model.user_domain, model.item_domain)[side].influence
    weighed = gat.weigh(around.opinions.features)
    weighed = tf.math.unsorted_segment_sum(weighed, place[slots:], tf.size(keys))
    total = 1 + tf.gather(scored.sent[side].opinions, pairs)[:, 0, WEIGHT]
    shares = (weights[:, 1] + weighed[:, WEIGHT]) / total
    return Neighbors(pairs, nodes, weights[:, 0], shares, tf.cast(weighed, tf.float64))


def _effects(
    model: Danser, tables: Tables, scored: ScoredPairs, side: int, found: Neighbors
) -> tf.Tensor:
    """Each pair's prediction, less what it is without that neighbour's slot and opinion."""
    bare = scored.batch[side]._replace(opinions=None, histories=None)
    around, items, sent = take((bare, scored.items, scored.sent), found.pairs)
    gone = (around.nodes == found.nodes[:, None]) & (tf.range(tf.shape(around.nodes)[1]) > 0)
    users = around = around._replace(nodes=tf.where(gone, 0, around.nodes))
    if side == ITEM:
        users = take(scored.batch.user._replace(opinions=None, histories=None), found.pairs)
        items = each(lambda values: values[:, None], describe_items(model, around))
    if found.opinions is not None:  # subtracted in double precision, as one may be nearly all
        whole = tf.math.unsorted_segment_sum(found.opinions, found.pairs, tf.shape(bare.nodes)[0])
        rest = tf.cast(tf.gather(whole, found.pairs) - found.opinions, tf.float32)
        without = sent[side]._replace(opinions=rest[:, None])
        sent = (without, sent[ITEM]) if side == USER else (sent[USER], without)
    before, after = (
        model.outputs(one.logits[:, 0])["prediction"]
        for one in (scored.scores, scores.score(model, tables, users, items, sent))
    )
    return tf.gather(before, found.pairs) - after


def _columns(model: Danser, tables: Tables, scored: ScoredPairs, side: int) -> dict:
    """[pairs, most neighbours] columns: the node itself, then its neighbours by falling influence.

    `rating` is a neighbour's rating with the candidate where `rated` is true, and `time` the Unix
    time of that row, if the model reads times. Rows end in zeros after `count` entries.
    """
    found, rated = (
        _neighbors(model, scored, side),
        (tables.graph.user, tables.graph.item)[side].rated,
    )
    pairs, nodes = found.pairs, found.nodes
    centres, candidates = (scored.batch[end].nodes[:, 0] for end in (side, 1 - side))
    itself = tf.gather(centres, pairs) == nodes
    standing = tf.cast(tf.where(itself, 2.0, found.influence), tf.float64)
    order = tf.argsort(4 * tf.cast(pairs, tf.float64) - standing, stable=True)
    has_row, position = adjacency.find(rated, nodes, tf.gather(candidates, pairs))
    ratings = tf.gather(rated.values.ratings, position) * model.scale.unit + model.scale.mean
    times = tf.zeros_like(ratings, tf.float64)
    if unit := model.settings.recency:
        times = rows.times(tables.graph.clock, tf.gather(rated.values.ages, position), unit)
    effects = _effects(model, tables, scored, side, found)
    if not (side == ITEM and model.settings.repeats):  # where an item has an opinion of itself
        effects = tf.where(itself, 0.0, effects)
    flat = {
        "id": nodes,
        "homophily": found.homophily,
        "influence": found.influence,
        "effect": effects,
        "time": tf.where(has_row, times, tf.constant(0, tf.float64)),
        "rated": has_row,
        "rating": tf.where(has_row, ratings, 0.0),
    }
    count = tf.math.unsorted_segment_sum(tf.ones_like(pairs), pairs, tf.size(candidates))
    return {"count": tf.cast(count, tf.int32)} | {
        name: tf.RaggedTensor.from_row_lengths(
            tf.gather(values, order), count, validate=False
        ).to_tensor()
        for name, values in flat.items()
    }
