"""What the ratings say about each user and item: the statistics joined to their embeddings.

Ratings are in standard form (`Scale.standard`). A training row must never see its own rating,
and leaving out that row alone is not enough: beside an id embedding, the model can work the
rating back out of the hole it leaves. So there is one table for each fold of the rows, made
without that fold, and table 0, made from all rows, for inference.
"""

import itertools

import numpy as np
import tensorflow as tf

from danser_tf.graph.adjacency import Adjacency

# The first columns of a table. OFFSET and SPREAD exist for ratings only.
COUNT, DEGREE, OFFSET, SPREAD = 0, 1, 2, 3
# Imagined rows at the mean that shrink a statistic; the model sees the count and corrects them.
USER_PRIOR, ITEM_PRIOR, PRIOR = 5.0, 2.0, 3.0
SWEEPS = 6


def squash(counts: tf.Tensor) -> tf.Tensor:
    """A count on a scale near one."""
    return tf.math.log1p(tf.cast(counts, tf.float32)) / 2


def tables(
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    links: tuple[Adjacency, Adjacency],
    knots: np.ndarray | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """[users, columns] and [items, columns] from (user, item, rating) rows.

    `links` are the social and the item network; `knots` the rating levels, or None for clicks.
    """
    users, items, ratings = rows
    sizes = [len(side.starts) - 1 for side in links]
    counts = [np.bincount(nodes, minlength=n) for nodes, n in zip(rows[:2], sizes, strict=True)]
    offsets: list[np.ndarray] = [np.zeros(n) for n in sizes]
    for _ in range(0 if knots is None else SWEEPS):
        offsets[1] = np.bincount(items, ratings - offsets[0][users], sizes[1])
        offsets[1] = offsets[1] / (counts[1] + ITEM_PRIOR)
        offsets[0] = np.bincount(users, ratings - offsets[1][items], sizes[0])
        offsets[0] = offsets[0] / (counts[0] + USER_PRIOR)
    basics = [
        tf.stack([squash(counts[n]), squash(np.diff(links[n].starts)), np.float32(offsets[n])], 1)
        for n in (0, 1)
    ]
    result = []
    for side, prior in enumerate((USER_PRIOR, ITEM_PRIOR)):
        owners = np.repeat(np.arange(sizes[side], dtype=np.int32), np.diff(links[side].starts))
        rated = (rows[side], ratings, tf.gather(basics[1 - side], rows[1 - side]))
        linked = (owners, tf.gather(basics[side], links[side].members[:-1]))
        result.append(describe(sizes[side], rated, linked, knots, prior))
    return result[0], result[1]


def describe(
    nodes: int,
    rated: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    linked: tuple[tf.Tensor, tf.Tensor],
    knots: np.ndarray | None,
    prior: float,
) -> tf.Tensor:
    """[nodes, columns]: the statistics of nodes, be they stored or visiting.

    Args:
        rated: for each row, its node, its rating, and the evidence of its other end.
        linked: for each link, its node and the evidence of the neighbour.
    """
    owners, ratings, other = rated
    link_owners, neighbor = linked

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
    return tf.stack(columns, axis=1)
