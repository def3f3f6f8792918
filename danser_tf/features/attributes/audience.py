"""Who takes an item: how near a user's attributes lie to those of its takers."""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.features import taste
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows

PRIOR_TAKERS = 5.0  # imagined ones, who are like the takers of alike items


def columns(settings: Settings) -> tuple[int, int]:
    """Two for each audience: the takers, and those who rate the item above its mean."""
    return 2 * (1 + (tasks.of(settings).has_ratings)) * settings.user_groups, 0


def sent(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> tuple[tuple, tuple]:
    """The users' vectors for each group, and the items' audiences [items, dim + 1] in each."""
    members, ratings = rated.members[:-1], rated.values.ratings[:-1]
    takers = np.bincount(members, minlength=items)[:, None] + PRIOR_TAKERS
    weights = [np.ones_like(ratings)]
    if tasks.of(settings).has_ratings:
        weights.append(ratings - (np.bincount(members, ratings, items) / takers[:, 0])[members])
    shape = len(rated.starts) - 1, items

    def audience(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        by_user = sp.csr_array((weights.astype(np.float32), members, rated.starts), shape)
        mean = by_user.T @ np.asarray(vectors)[: shape[0], :-1] / takers
        if likeness.borrowing is not None:
            mean += PRIOR_TAKERS / takers * (likeness.borrowing @ mean)
        return taste.with_lengths(mean)

    groups = likeness.described.users
    return groups, tuple(tuple(audience(vectors, each) for each in weights) for vectors in groups)


def received(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, users: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """For each group [users, dim + 1]: the direction of the user's own vector."""
    return tuple(taste.directions([own])[:, 0] for own in take(by_users, users))


def affinity(own: tuple, candidates: tuple) -> list[tf.Tensor]:
    near = [
        taste.nearness(vector, audience)
        for vector, group in zip(own, candidates, strict=True)
        for audience in group
    ]
    return [tf.concat(near, -1), near[0][..., :0]]


def leads(own: tuple, candidates: tuple) -> list[tuple[tf.Tensor, tf.Tensor]]:
    return [(vector, group[0]) for vector, group in zip(own, candidates, strict=True)]
