"""The paper's two levels of explanation, and what each neighbour does to a prediction."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.explaining import effects, screening
from danser_tf.explaining.effects import Nodes
from danser_tf.graph import adjacency, rows
from danser_tf.graph.batch import Factors, Neighborhood, real
from danser_tf.model import Danser
from danser_tf.serving import queries
from danser_tf.serving.tables import Tables

EVERY_ROW = 1000  # a user with no more rows gets an effect for each of them
LEADING_ROWS = 50  # another gets one for so many by each measure of `screening.own_rows`


def explain(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """Return the prediction, `policy` [pairs, 4], and the columns of `_columns` for both sides."""
    batch, forward = queries.pairs(model, tables, users, items)
    asked = effects.Pairs.stored(tables.graph, users, items)
    own_rows = screening.own_rows(model.settings, tables.graph, asked, EVERY_ROW, LEADING_ROWS)
    friends = _neighbors(batch.user, forward.user)
    related = _neighbors(batch.item, forward.item, own_rows)
    of_friends, of_related = effects.measure(
        model, tables, asked, friends.listed(), related.listed()
    )
    graph = tables.graph
    sides = {
        "friend": _columns(model, tables, graph.user.rated, users, items, friends, of_friends),
        "related": _columns(model, tables, graph.item.rated, items, users, related, of_related),
    }
    return {
        **model.outputs(forward.logits),
        "policy": tf.transpose(forward.shares),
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


class Weights(NamedTuple):
    """The attention and the fusion's shares for some pairs, without any effect."""

    friends: Neighbors
    related: Neighbors
    shares: tf.Tensor  # [pairs, 4]


def weights(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> Weights:
    """Return the weights of one forward pass over these pairs."""
    batch, forward = queries.pairs(model, tables, users, items)
    return Weights(
        _neighbors(batch.user, forward.user),
        _neighbors(batch.item, forward.item),
        tf.transpose(forward.shares),
    )


def _neighbors(around: Neighborhood, factors: Factors, further: Nodes | None = None) -> Neighbors:
    """Return the nodes that have a slot or an opinion, and `further` ones without any weight."""
    (homophily, influence), present = factors.attention, real(around.nodes)
    pairs = tf.cast(tf.where(present)[:, 0], tf.int32)
    in_slots = around.nodes[present], homophily.weights[present], influence.weights[present]
    parts = [Neighbors(pairs, *in_slots)]
    if further is not None:
        zeros = tf.zeros_like(further.nodes, tf.float32)
        parts.append(Neighbors(further.pairs, further.nodes, zeros, zeros))
    if around.opinions is not None:
        pairs, senders, _ = around.opinions
        zeros = tf.zeros_like(senders, tf.float32)
        # A replaced GAT may give no weights for its opinions.
        heard = tf.concat([influence.opinion_weights, zeros], 0)[: tf.size(senders)]
        parts.append(Neighbors(pairs, senders, zeros, heard))
    every = adjacency.each(lambda *columns: tf.concat(columns, 0), *parts)
    distinct, place = tf.raw_ops.UniqueV2(x=tf.stack([every.pairs, every.nodes], 1), axis=[0])
    static, dynamic = (
        tf.math.unsorted_segment_sum(column, place, tf.shape(distinct)[0])
        for column in (every.homophily, every.influence)
    )
    return Neighbors(distinct[:, 0], distinct[:, 1], static, dynamic)


def _columns(
    model: Danser,
    tables: Tables,
    rated: adjacency.Adjacency,
    centres: tf.Tensor,
    candidates: tf.Tensor,
    found: Neighbors,
    effect: tf.Tensor,
) -> dict:
    """Return [pairs, most neighbours] columns: the node, then its neighbours by falling influence.

    Those of equal influence go by the size of their `effect`.
    `rating` is a neighbour's rating with the candidate where `rated` is true, and `time` the Unix
    time of that row, if the model reads times. Rows end in zeros after `count` entries.

    Args:
        rated: the rows of this side's nodes.
        centres, candidates: [pairs] each pair's node on this side, and on the other.
    """
    pairs, nodes = found.pairs, found.nodes
    standing = tf.where(tf.gather(centres, pairs) == nodes, float("inf"), found.influence)
    order = tf.argsort(-tf.abs(effect), stable=True)
    for weightier_key in (-standing, pairs):
        order = tf.gather(order, tf.argsort(tf.gather(weightier_key, order), stable=True))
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
