"""What the ratings say about each user and item: the statistics joined to their embeddings.

Ratings are in standard form (`Scale.standard`).
"""

import itertools

import numpy as np
import tensorflow as tf

from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.rows import Details, decays, log_age

# The first columns of a table. OFFSET and SPREAD exist for ratings only.
COUNT, DEGREE, OFFSET, SPREAD = 0, 1, 2, 3
AGAIN = -1  # with `repeats`: how many of a node's pairs were taken more than once
# Imagined rows at the mean that shrink a statistic; the model sees the count and corrects them.
USER_PRIOR, ITEM_PRIOR, PRIOR = 5.0, 2.0, 3.0
SWEEPS = 6


def squash(counts: tf.Tensor) -> tf.Tensor:
    """A count on a scale near one."""
    return tf.math.log1p(tf.cast(counts, tf.float32)) / 2


def tables(
    users: np.ndarray,
    items: np.ndarray,
    details: Details,
    links: tuple[Adjacency, Adjacency],
    knots: np.ndarray | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """[users, columns] and [items, columns] from rows.

    `links` are the social and the item network; `knots` the rating levels, or None for clicks.
    """
    social, related = links
    user_counts = np.bincount(users, minlength=len(social.starts) - 1)
    item_counts = np.bincount(items, minlength=len(related.starts) - 1)
    user_offsets, item_offsets = np.zeros(len(user_counts)), np.zeros(len(item_counts))
    if knots is not None:
        user_offsets, item_offsets = offsets(
            users, items, details.ratings, user_counts, item_counts
        )

    def basics(counts: np.ndarray, network: Adjacency, offsets: np.ndarray) -> np.ndarray:
        return np.stack([squash(counts), squash(np.diff(network.starts)), np.float32(offsets)], 1)

    def table(
        ends: tuple, own: np.ndarray, other: np.ndarray, network: Adjacency, prior: float
    ) -> tf.Tensor:
        linked = network.owners(), own.take(network.members[:-1], axis=0)
        owners, members = ends
        read = other if knots is not None else other[:, : COUNT + 1]  # of clicks, only the count
        return describe(len(own), (owners, details, read[members]), linked, knots, prior)

    user, item = (
        basics(user_counts, social, user_offsets),
        basics(item_counts, related, item_offsets),
    )
    of_users, of_items = in_parallel(
        table,
        [(users, items), (items, users)],
        (user, item),
        (item, user),
        (social, related),
        (USER_PRIOR, ITEM_PRIOR),
    )
    return of_users, of_items


def offsets(
    users: np.ndarray,
    items: np.ndarray,
    ratings: np.ndarray,
    user_counts: np.ndarray,
    item_counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's and each item's shrunk offset from the mean."""
    user = np.zeros(len(user_counts))
    for _ in range(SWEEPS):
        item = np.bincount(items, ratings - user[users], len(item_counts)) / (
            item_counts + ITEM_PRIOR
        )
        user = np.bincount(users, ratings - item[items], len(user_counts)) / (
            user_counts + USER_PRIOR
        )
    return user, item


def with_stand_in(table: tf.Tensor, counts: np.ndarray) -> tf.Tensor:
    """The table with items that have no rows described as a little-known item that has some.

    A log of clicks holds no item without one, so only with attributes is its worth learned.
    """
    if not counts.any():
        return table
    typical = counts == np.quantile(counts[counts > 0], 0.25, method="lower")
    return tf.where(counts[:, None] > 0, table, np.median(table.numpy()[typical], axis=0))


def widened(table: tf.Tensor, columns: list[np.ndarray]) -> tf.Tensor:
    """The table with further columns, which leave the named ones where they are."""
    further = np.column_stack(columns).astype(np.float32)
    return tf.concat([table[:, :AGAIN], further, table[:, AGAIN:]], axis=1)


def describe(
    nodes: int,
    rated: tuple[tf.Tensor, Details, tf.Tensor],
    linked: tuple[tf.Tensor, tf.Tensor],
    knots: np.ndarray | None,
    prior: float,
) -> tf.Tensor:
    """[nodes, columns]: the statistics of nodes, be they stored or visiting.

    Args:
        rated: for each row, its node, its details, and the evidence of its other end.
        linked: for each link, its node and the evidence of the neighbour.
    """
    owners, details, other = rated
    ratings, ages = details.ratings, details.ages
    link_owners, neighbor = linked
    owners = tf.convert_to_tensor(owners)  # once, and not by every sum

    def totals(columns: list[tf.Tensor], by: tf.Tensor) -> list[tf.Tensor]:
        return [tf.math.unsorted_segment_sum(column, by, nodes) for column in columns]

    ones = tf.ones_like(ratings)
    count, other_activity = totals([ones, other[:, COUNT]], owners)
    activity = neighbor[:, COUNT]
    degree, neighbor_activity = totals([tf.ones_like(activity), activity], link_owners)
    columns = [squash(count), squash(degree)]
    if knots is not None:
        residual = ratings - other[:, OFFSET]
        total, squares, leaning = totals([residual, residual**2, other[:, OFFSET]], owners)
        offset = total / (count + prior)
        variance = (squares - total * offset + PRIOR) / (count + PRIOR)
        neighbor_offset, weight = totals([activity * neighbor[:, OFFSET], activity], link_owners)
        columns += [offset, tf.math.log(variance), 2 * leaning / (count + PRIOR)]
        (tilt,) = totals([residual * other[:, COUNT]], owners)  # does it favour the popular?
        slope = (tilt - total * other_activity / tf.maximum(count, 1)) / (count + 3 * PRIOR)
        columns += [4 * neighbor_offset / (weight + PRIOR), 4 * slope]
        for low, high in itertools.pairwise(knots):  # the histogram, as shares above each level
            above = tf.clip_by_value((ratings - low) / (high - low), 0.0, 1.0) - float(high <= 0)
            columns.append(2 * totals([above], owners)[0] / (count + PRIOR))
    columns += [other_activity / (count + 1), neighbor_activity / (degree + 1), 1 / (count + 1)]
    if ages is not None:
        columns += [squash(4 * total) for total in totals(decays(ages), owners)]
        latest = tf.minimum(tf.math.unsorted_segment_min(ages, owners, nodes), 1.0)
        first = tf.math.unsorted_segment_max(ages, owners, nodes)
        columns += [log_age(latest), log_age(tf.clip_by_value(first, latest, 1.0))]
    if details.lag is not None:  # for a user, the size of the latest basket
        columns += map(squash, totals([tf.cast(details.lag == 0, tf.float32)], owners))
    if details.habit is not None:
        taken, *lately = totals(tf.unstack(details.habit, axis=1), owners)
        (again,) = totals([tf.cast(details.habit[:, 0] > 1, tf.float32)], owners)
        columns += [*map(squash, lately), tf.math.log((taken + 1) / (count + 1))]
        columns.append(tf.math.log((again + 0.2) / (count + 1)) / 2 + 1)
    return tf.stack(columns, axis=1)
