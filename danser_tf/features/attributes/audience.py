"""Audiences: how near a user's attributes lie to the mean of those of an item's users."""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.features import taste
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sides import PerSide

PRIOR_USERS = 5.0  # imagined users of each item, who are like the users of similar items


def columns(settings: Settings) -> PerSide[int]:
    """Return how many columns `affinity` has: one `nearness` for each audience in each group.

    The audiences are all of an item's users and, with ratings, those who rate it above its mean.
    """
    audiences = 2 if tasks.of(settings).has_ratings else 1
    return PerSide(user=len(taste.NEARNESS) * audiences * settings.user_groups, item=0)


def node_vectors(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> PerSide[tuple]:
    """Return for each group the users' vectors, and the items' audiences as [items, dim + 1]."""
    members, ratings = rated.members[:-1], rated.values.ratings[:-1]
    counts = np.bincount(members, minlength=items)[:, None] + PRIOR_USERS
    weights = [np.ones_like(ratings)]
    if tasks.of(settings).has_ratings:
        weights.append(ratings - (np.bincount(members, ratings, items) / counts[:, 0])[members])
    shape = len(rated.starts) - 1, items

    def audience(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        by_user = sp.csr_array((weights.astype(np.float32), members, rated.starts), shape)
        mean = by_user.T @ np.asarray(vectors)[: shape[0], :-1] / counts
        if likeness.borrowing is not None:
            mean += PRIOR_USERS / counts * (likeness.borrowing @ mean)
        return taste.with_lengths(mean)

    groups = likeness.described.users
    audiences = tuple(tuple(audience(vectors, each) for each in weights) for vectors in groups)
    return PerSide(user=groups, item=audiences)


def own_directions(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, users: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """Return for each group the direction of each user's own vector, as [users, dim + 1]."""
    return tuple(taste.directions([own])[:, 0] for own in take(by_users, users))


def affinity(own: tuple, candidates: tuple) -> PerSide[tf.Tensor]:
    """Return the users' `nearness` to each audience of the candidates, all of it for GAT II."""
    near = [
        taste.nearness(vector, audience)
        for vector, group in zip(own, candidates, strict=True)
        for audience in group
    ]
    return PerSide(user=tf.concat(near, -1), item=near[0][..., :0])


def shortlist_vectors(own: tuple, candidates: tuple) -> list[PerSide[tf.Tensor]]:
    """Return each group's user vectors with the audiences of all users, for `messages.leads`."""
    return [PerSide(user, everyone) for user, (everyone, *_) in zip(own, candidates, strict=True)]
