"""The paper's two levels of explanation, as tensors."""

import tensorflow as tf

from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import KEY_BASE, Adjacency
from danser_tf.graph.batch import Attended, Neighborhood
from danser_tf.layers.dual import real
from danser_tf.model import Danser
from danser_tf.serving import scorer
from danser_tf.serving.catalogue import Tables


def explain(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """The prediction, `policy` [pairs, 4], and the columns of `_neighbors` for both sides."""
    batch, forward = scorer.forward(model, tables, users, items)
    friends = _neighbors(model, batch.user, forward.user.attention, tables.graph.user.rated, items)
    related = _neighbors(model, batch.item, forward.item.attention, tables.graph.item.rated, users)
    return {
        **model.outputs(forward.logits),
        "policy": tf.transpose(forward.shares),
        **{f"friend_{name}": values for name, values in friends.items()},
        **{f"related_{name}": values for name, values in related.items()},
    }


def _neighbors(
    model: Danser,
    around: Neighborhood,
    attention: tuple[Attended, ...],
    rated: Adjacency,
    candidates: tf.Tensor,
) -> dict[str, tf.Tensor]:
    """[pairs, most neighbours] columns: the node itself, then its neighbours by falling influence.

    A neighbour's influence is the weight of its slot plus that of its opinion. `rating` is its
    rating with the candidate where `rated` is true. Rows end in zeros after `count` entries.
    """
    homophily, influence = attention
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
    ratings = tf.gather(rated.values, position) * model.scale.unit + model.scale.mean
    flat = {
        "id": nodes,
        "homophily": weights[:, 0],
        "influence": weights[:, 1],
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
