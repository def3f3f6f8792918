"""Longer walks, summed up: how near an item lies to a user's rows, and to their friends.

Walks of many steps over rows and friendships are dominated by the leading singular vectors of the
two matrices side by side. Every item and every friend sends its vector, and a user's taste is the
sum of those received, so a visitor has one too. Nothing here is learned from the targets.
"""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.graph.adjacency import Adjacency, Array

AFFINITY = 2  # columns of `affinity`
DAMPING = 0.25  # a node's lines weigh its degree to the minus this
FRIEND_WEIGHT = 0.5
SWEEPS = 3


def vectors(rated: Adjacency, friends: Adjacency, items: int, dim: int) -> list[Array]:
    """What each user and each item sends: [users, dim] and [items, dim], or None for no `dim`."""
    if not dim:
        return [None, None]
    parts, weights = [], []
    for lists, width, weight in (
        (friends, len(friends.starts) - 1, FRIEND_WEIGHT),
        (rated, items, 1),
    ):
        members, sizes = lists.members[:-1], np.diff(lists.starts)
        weights.append(weight * (np.bincount(members, minlength=width) + 1.0) ** -DAMPING)
        values = np.repeat((sizes + 1.0) ** -DAMPING, sizes) * weights[-1][members]
        parts.append(
            sp.csr_matrix((values.astype(np.float32), members, lists.starts), (len(sizes), width))
        )
    basis = _leading(sp.hstack(parts, "csr"), dim) * np.concatenate(weights)[:, None].astype(
        np.float32
    )
    users, things = np.split(basis, [len(weights[0])])
    typical = np.sqrt(np.square(things).sum(axis=1)[rated.members].mean()) + 1e-12
    return [users / typical, things / typical]


def received(sent: tf.Tensor, senders: tf.Tensor, owners: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """[count, dim]: the direction of the sum of what each owner is sent. Owners ascend."""
    total = tf.sparse.segment_sum(sent, senders, owners, num_segments=count)
    return tf.math.l2_normalize(total, axis=1)


def affinity(products: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
    """[..., AFFINITY] from tastes times items' vectors, and from those vectors' lengths."""
    squashed = 4 * products * tf.math.rsqrt(1 + 4 * tf.abs(products))
    return tf.stack([3 * products / (lengths + 1e-6), squashed], axis=-1)


def _leading(matrix: sp.csr_matrix, dim: int) -> np.ndarray:
    """[columns, dim]: about the leading right singular vectors, by subspace iteration."""
    start = np.random.default_rng(0).random((matrix.shape[0], dim + 8), np.float32) - 0.5
    turned, basis = matrix.T.tocsr(), start
    for sweep in range(SWEEPS):
        basis = turned @ (matrix @ basis if sweep else basis)
        values, axes = np.linalg.eigh((basis.T @ basis).astype(float))
        usable = values > 1e-6 * values[-1]  # a small log has fewer directions than `dim`
        basis = basis @ (axes * usable / np.sqrt(np.where(usable, values, 1))).astype(np.float32)
    image = matrix @ basis
    return basis @ np.linalg.eigh((image.T @ image).astype(float))[1][:, -dim:].astype(np.float32)
