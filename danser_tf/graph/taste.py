"""Longer walks, summed up: how near an item lies to a user's rows, and to their friends.

Walks of many steps over rows and friendships are dominated by the leading singular vectors of the
two matrices side by side. Every item and every friend sends its vector, and a user's taste is the
sum of those received, so a visitor has one too. Nothing here is learned from the targets.
"""

import numpy as np
import scipy.sparse as sp
import tensorflow as tf
from scipy.sparse.linalg import LinearOperator, eigsh

from danser_tf.config import Settings
from danser_tf.graph.adjacency import Adjacency, Array

AFFINITY = 2  # columns of `affinity`
DAMPING = 0.25  # a node's lines weigh its degree to the minus this
FRIEND_WEIGHT = 0.5
SWEEPS = 3
DENSE_SIDE = 400  # a matrix with no more lines or columns than this is solved as a dense one


def vectors(rated: Adjacency, friends: Adjacency, items: int, settings: Settings) -> list[Array]:
    """What each user and each item sends: [users, dim] and [items, dim], or None without tastes."""
    if not settings.taste_dim:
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
    leading = _leading if settings.exact_taste else _sketched
    basis = leading(sp.hstack(parts, "csr"), settings.taste_dim)
    basis *= np.concatenate(weights)[:, None].astype(np.float32)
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
    """[columns, dim]: the leading right singular vectors, and zeros where there are fewer."""
    lines, columns = (np.flatnonzero(matrix.getnnz(axis)) for axis in (1, 0))
    used = matrix[lines][:, columns]
    wide = len(lines) < len(columns)
    short, long = (used, used.T.tocsr()) if wide else (used.T.tocsr(), used)
    size = short.shape[0]
    if size <= max(DENSE_SIDE, 2 * dim):
        values, axes = np.linalg.eigh((short @ long).toarray().astype(float))
    else:
        gram = LinearOperator((size, size), lambda x: short @ (long @ x), dtype=np.float32)
        start = np.random.default_rng(0).random(size, np.float32)
        values, axes = eigsh(gram, dim, v0=start, tol=0.01)
    strongest = np.argsort(-values)[:dim]
    strongest = strongest[values[strongest] > 1e-5 * values.max(initial=0)]
    values, axes = values[strongest], axes[:, strongest].astype(np.float32)
    basis = np.zeros((matrix.shape[1], dim), np.float32)
    basis[columns, : len(values)] = long @ axes / np.sqrt(values) if wide else axes
    return basis


def _sketched(matrix: sp.csr_matrix, dim: int) -> np.ndarray:
    """A rough `_leading`, which follows the nodes' numbering. Runs of format 2 learned on it."""
    start = np.random.default_rng(0).random((matrix.shape[0], dim + 8), np.float32) - 0.5
    turned, basis = matrix.T.tocsr(), start
    for sweep in range(SWEEPS):
        basis = turned @ (matrix @ basis if sweep else basis)
        values, axes = np.linalg.eigh((basis.T @ basis).astype(float))
        usable = values > 1e-6 * values[-1]  # a small log has fewer directions than `dim`
        basis = basis @ (axes * usable / np.sqrt(np.where(usable, values, 1))).astype(np.float32)
    image = matrix @ basis
    return basis @ np.linalg.eigh((image.T @ image).astype(float))[1][:, -dim:].astype(np.float32)
