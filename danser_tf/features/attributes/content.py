"""Tastes in attributes: how near an item lies to a user's rows, in each group of its columns."""

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.features import order, taste
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows

LATEST = 3.0  # the half-life, in own rows, of the taste of a user's latest rows


def columns(settings: Settings) -> tuple[int, int]:
    """Two for each taste: of all rows, of the latest in order, and of the better rated ones."""
    tastes = 1 + bool(settings.order) + (tasks.of(settings).has_ratings)
    return 0, 2 * tastes * settings.item_groups


def sent(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> tuple[tuple, tuple]:
    return (), likeness.described.items


def received(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, users: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """For each group [users, tastes, dim + 1]."""
    count, details = tf.size(users), rows.details
    weights = [tf.ones_like(details.ratings)]
    if details.ago is not None:
        weights.append(_latest(details.ago))
    if tasks.of(settings).has_ratings:
        total, size = (
            tf.math.unsorted_segment_sum(values, rows.owners, count)
            for values in (details.ratings, weights[0])
        )
        weights.append(details.ratings - tf.gather(total / (size + 1), rows.owners))
    return tuple(
        taste.directions([_summed(table, rows, each, count) for each in weights])
        for table in by_items
    )


def affinity(tastes: tuple, candidates: tuple) -> list[tf.Tensor]:
    near = [
        taste.nearness(one, rows)
        for group, rows in zip(tastes, candidates, strict=True)
        for one in tf.unstack(group, axis=1)
    ]
    return [near[0][..., :0], tf.concat(near, -1)]


def leads(tastes: tuple, candidates: tuple) -> list[tuple[tf.Tensor, tf.Tensor]]:
    return [(group[:, 0], rows) for group, rows in zip(tastes, candidates, strict=True)]


def _latest(ago: tf.Tensor) -> tf.Tensor:
    """The rows' weights in a taste of the latest ones."""
    weights = order.fading(ago, LATEST)
    return tf.where(weights > 1e-3, weights, 0.0)


def _summed(table: tf.Tensor, rows: Rows, weights: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """[count, width]: the lines of each user's items, added up by these weights."""
    owners, items, weights = take([rows.owners, rows.items, weights], tf.where(weights)[:, 0])
    sums = tf.raw_ops.SparseTensorDenseMatMul(
        a_indices=tf.stack([owners, items], axis=1),
        a_values=weights,
        a_shape=tf.cast(tf.stack([count, tf.shape(table)[0]]), tf.int64),
        b=table,
    )
    return tf.reshape(sums, (count, table.shape[1]))
