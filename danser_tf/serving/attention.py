"""The paper's two levels of explanation, as tensors."""

import tensorflow as tf

from danser_tf.graph import adjacency, rows
from danser_tf.graph.adjacency import KEY_BASE
from danser_tf.graph.batch import Batch
from danser_tf.layers.dual import real
from danser_tf.model import Danser, Forward
from danser_tf.serving import queries
from danser_tf.serving.effects import effects
from danser_tf.serving.tables import Tables


def explain(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """The prediction, `policy` [pairs, 4], and the columns of `_neighbors` for both sides."""
    batch, forward = queries.forward(model, tables, users, items)
    friends, related = (_neighbors(model, tables, batch, forward, side) for side in (True, False))
    return {
        **model.outputs(forward.logits),
        "policy": tf.transpose(forward.shares),
        **{f"friend_{name}": values for name, values in friends.items()},
        **{f"related_{name}": values for name, values in related.items()},
    }


def _neighbors(
    model: Danser, tables: Tables, batch: Batch, forward: Forward, social: bool
) -> dict[str, tf.Tensor]:
    """[pairs, most neighbours] columns: the node itself, then its neighbours by falling influence.

    A neighbour's influence is the weight of its slot plus that of its opinion. `rating` is its
    rating with the candidate where `rated` is true, and `time` the Unix time of that row, if
    the model reads times. Rows end in zeros after `count` entries.
    """
    around, other = (batch.user, batch.item) if social else (batch.item, batch.user)
    homophily, influence = (forward.user if social else forward.item).attention
    rated, candidates = (
        (tables.graph.user if social else tables.graph.item).rated,
        other.nodes[:, 0],
    )
    present = real(around.nodes)
    pairs, nodes = tf.where(present)[:, 0], around.nodes[present]
    weights = tf.stack([homophily.weights[present], influence.weights[present]], axis=1)
    if around.opinions is not None:
        pairs = tf.concat([pairs, tf.cast(around.opinions.pairs, tf.int64)], 0)
        nodes = tf.concat([nodes, around.opinions.senders], 0)
        weights = tf.concat(
            [weights, tf.pad(influence.opinion_weights[:, None], [[0, 0], [1, 0]])], 0
        )
    keys, place = tf.unique(pairs * KEY_BASE + tf.cast(nodes, tf.int64))
    weights = tf.math.unsorted_segment_sum(weights, place, tf.size(keys))
    pairs, nodes = keys // KEY_BASE, tf.cast(keys % KEY_BASE, tf.int32)

    itself = tf.gather(around.nodes[:, 0], pairs) == nodes
    standing = tf.cast(tf.where(itself, 2.0, weights[:, 1]), tf.float64)
    order = tf.argsort(4 * tf.cast(pairs, tf.float64) - standing, stable=True)
    found, position = adjacency.find(rated, nodes, tf.gather(candidates, pairs))
    ratings = tf.gather(rated.values.ratings, position) * model.scale.unit + model.scale.mean
    times = tf.zeros_like(ratings, tf.float64)
    if unit := model.settings.recency:
        times = rows.times(tables.graph.clock, tf.gather(rated.values.ages, position), unit)
    of_opinions = place[tf.reduce_sum(tf.cast(present, tf.int32)) :]
    effect = effects(model, batch, forward, social, (pairs, nodes), of_opinions)
    flat = {
        "id": nodes,
        "homophily": weights[:, 0],
        "influence": weights[:, 1],
        "effect": tf.where(itself, 0.0, effect),
        "time": tf.where(found, times, tf.constant(0, tf.float64)),
        "rated": found,
        "rating": tf.where(found, ratings, 0.0),
    }
    count = tf.math.unsorted_segment_sum(tf.ones_like(pairs), pairs, tf.size(candidates))
    return {"count": tf.cast(count, tf.int32)} | {
        name: tf.RaggedTensor.from_row_lengths(
            tf.gather(values, order), count, validate=False
        ).to_tensor()
        for name, values in flat.items()
    }
