"""The paper's two levels of explanation, and what each neighbour does to a prediction."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.explaining import effects, screening
from danser_tf.explaining.effects import Nodes
from danser_tf.graph import adjacency, rows
from danser_tf.graph.adjacency import KEY_BASE
from danser_tf.layers.dual import real
from danser_tf.layers.influence import WEIGHT
from danser_tf.model import Danser
from danser_tf.serving import queries
from danser_tf.serving.queries import ScoredPairs
from danser_tf.serving.tables import Tables

USER, ITEM = 0, 1
EVERY_ROW = 1000  # a user with no more rows gets an effect for each of them
LEADING_ROWS = 50  # another gets one for so many by each measure of `screening.own_rows`


def explain(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """The prediction, `policy` [pairs, 4], and the columns of `_columns` for both sides."""
    scored = queries.pairs(model, tables, users, items)
    asked = effects.Pairs.stored(tables.graph, users, items)
    own_rows = screening.own_rows(model.settings, tables.graph, asked, EVERY_ROW, LEADING_ROWS)
    friends = _neighbors(model, scored, USER, Nodes(users[:0], users[:0]))
    related = _neighbors(model, scored, ITEM, own_rows)
    of_friends, of_related = effects.measure(
        model, tables, asked, friends.listed(), related.listed()
    )
    sides = {
        "friend": _columns(model, tables, scored, USER, friends, of_friends),
        "related": _columns(model, tables, scored, ITEM, related, of_related),
    }
    return {
        **model.outputs(scored.scores.logits[:, 0]),
        "policy": tf.transpose(scored.scores.shares),
        **{f"{side}_{name}": values for side in sides for name, values in sides[side].items()},
    }


class Neighbors(NamedTuple):
    """One side's entries, for all pairs."""

    pairs: tf.Tensor
    nodes: tf.Tensor
    homophily: tf.Tensor
    influence: tf.Tensor  # the weight of the slot, plus that of the opinion

    def listed(self) -> Nodes:
        return Nodes(self.pairs, self.nodes)


def _neighbors(model: Danser, scored: ScoredPairs, side: int, further: Nodes) -> Neighbors:
    """The nodes that have a slot or an opinion, and `further` ones, which may have no weight."""
    around, influence = scored.batch[side], scored.scores.influence[side]
    homophily = scored.scores.homophily if side == USER else scored.items.homophily[:, 0]
    present = real(around.nodes)
    # Without histories no slot has a message, so their weight stays with the node itself.
    own = tf.one_hot(tf.zeros_like(around.nodes[:, 0]), tf.shape(around.nodes)[1])
    weights = tf.stack([homophily, own if influence is None else influence[:, 0]], -1)[present]
    parts = [(tf.where(present)[:, 0], around.nodes[present]), further]
    if around.opinions is not None:
        parts.append(around.opinions[:2])
    keys = [tf.cast(pair, tf.int64) * KEY_BASE + tf.cast(node, tf.int64) for pair, node in parts]
    distinct, place = tf.unique(tf.concat(keys, 0))
    places = tf.split(place, tf.stack([tf.size(part) for part in keys]), num=len(keys))
    pairs, nodes = tf.cast(distinct // KEY_BASE, tf.int32), tf.cast(distinct % KEY_BASE, tf.int32)
    weights = tf.math.unsorted_segment_sum(weights, places[0], tf.size(distinct))
    if around.opinions is None:
        return Neighbors(pairs, nodes, weights[:, 0], weights[:, 1])
    gat = (model.user_domain, model.item_domain)[side].influence
    weighed = gat.weigh(around.opinions.features)[:, WEIGHT]
    weighed = tf.math.unsorted_segment_sum(weighed, places[-1], tf.size(distinct))
    total = 1 + tf.gather(scored.sent[side].opinions, pairs)[:, 0, WEIGHT]
    return Neighbors(pairs, nodes, weights[:, 0], (weights[:, 1] + weighed) / total)


def _columns(
    model: Danser,
    tables: Tables,
    scored: ScoredPairs,
    side: int,
    found: Neighbors,
    effect: tf.Tensor,
) -> dict:
    """[pairs, most neighbours] columns: the node itself, then its neighbours by falling influence.

    Those of equal influence go by the size of their `effect`.
    `rating` is a neighbour's rating with the candidate where `rated` is true, and `time` the Unix
    time of that row, if the model reads times. Rows end in zeros after `count` entries.
    """
    rated = (tables.graph.user, tables.graph.item)[side].rated
    pairs, nodes = found.pairs, found.nodes
    centres, candidates = (scored.batch[end].nodes[:, 0] for end in (side, 1 - side))
    itself = tf.gather(centres, pairs) == nodes
    standing = tf.cast(tf.where(itself, 2.0, found.influence), tf.float64)
    by_effect = tf.argsort(-tf.abs(effect), stable=True)
    keys = 4 * tf.cast(pairs, tf.float64) - standing
    order = tf.gather(by_effect, tf.argsort(tf.gather(keys, by_effect), stable=True))
    has_row, position = adjacency.find(rated, nodes, tf.gather(candidates, pairs))
    ratings = tf.gather(rated.values.ratings, position) * model.scale.unit + model.scale.mean
    times = tf.zeros_like(ratings, tf.float64)
    if unit := model.settings.recency:
        times = rows.times(tables.graph.clock, tf.gather(rated.values.ages, position), unit)
    flat = {
        "id": nodes,
        "homophily": found.homophily,
        "influence": found.influence,
        "effect": effect,
        "time": tf.where(has_row, times, tf.constant(0, tf.float64)),
        "rated": has_row,
        "rating": tf.where(has_row, ratings, 0.0),
    }
    count = tf.math.unsorted_segment_sum(tf.ones_like(pairs), pairs, tf.size(candidates))
    return {"count": count} | {
        name: tf.RaggedTensor.from_row_lengths(
            tf.gather(values, order), count, validate=False
        ).to_tensor()
        for name, values in flat.items()
    }
