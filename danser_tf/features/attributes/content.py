"""Tastes in attributes: how near an item lies to a user's rows, in each group of its columns."""

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.features import order, taste
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sides import PerSide

LATEST = 3.0  # the half-life, in own rows, of the taste of a user's latest rows
LEAST_WEIGHT = 1e-3  # rows that have faded further are left out of that taste


def columns(settings: Settings) -> PerSide[int]:
    """Return how many columns `affinity` has: one `nearness` for each of `tastes` in each group."""
    count = 1 + int(bool(settings.order)) + int(tasks.of(settings).has_ratings)
    return PerSide(user=0, item=len(taste.NEARNESS) * count * settings.item_groups)


def item_vectors(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> PerSide[tuple]:
    """Return the items' vectors [items, dim + 1] for each group of attributes. Users have none."""
    return PerSide(user=(), item=likeness.described.items)


def tastes(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, users: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """Return for each group the directions of each user's items, as [users, tastes, dim + 1].

    The first taste is of all rows. With `order` one of the latest rows follows, and with ratings
    one in which rows count as far as they are rated above the user's mean.
    """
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
    if details.weights is not None:
        weights = [each * details.weights for each in weights]
    return tuple(
        taste.directions([taste.weighted_sums(table, rows, each, count) for each in weights])
        for table in by_items
    )


def affinity(tastes: tuple, candidates: tuple) -> PerSide[tf.Tensor]:
    """Return the candidates' `nearness` to each of the users' tastes, all of it for GAT IV."""
    near = [
        taste.nearness(one, rows)
        for group, rows in zip(tastes, candidates, strict=True)
        for one in tf.unstack(group, axis=1)
    ]
    return PerSide(user=near[0][..., :0], item=tf.concat(near, -1))


def shortlist_vectors(tastes: tuple, candidates: tuple) -> list[PerSide[tf.Tensor]]:
    """Return each group's taste of all rows with the items' vectors, for `messages.leads`."""
    return [PerSide(group[:, 0], rows) for group, rows in zip(tastes, candidates, strict=True)]


def _latest(ago: tf.Tensor) -> tf.Tensor:
    """Return the rows' weights in a taste of the latest ones."""
    weights = order.fading(ago, LATEST)
    return tf.where(weights > LEAST_WEIGHT, weights, 0.0)
