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
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency, Array
from danser_tf.graph.rows import Links, Rows

DAMPING = 0.25  # a node's lines weigh its degree to the minus this
FRIEND_WEIGHT = 0.5
SWEEPS = 3
DENSE_SIDE = 400  # a matrix with no more lines or columns than this is solved as a dense one


def columns(settings: Settings) -> tuple[int, int]:
    """Two for the taste of the friends, and two for that of the rows.

    With attributes, the latter also meets the vector that an item borrows from alike ones.
    """
    of_rows = 4 if settings.item_groups else 2
    return (2, of_rows) if settings.taste_dim != 0 else (0, 0)


def sent(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> tuple[Array, tuple]:
    """[users, dim + 1], and [items, dim + 1] for an item's own vector and any borrowed one."""
    parts, weights = [], []
    for lists, width, weight in (
        (friends, len(friends.starts) - 1, FRIEND_WEIGHT),
        (rated, items, 1),
    ):
        members, sizes = lists.members[:-1], np.diff(lists.starts)
        weights.append(weight * (np.bincount(members, minlength=width) + 1.0) ** -DAMPING)
        values = np.repeat((sizes + 1.0) ** -DAMPING, sizes)
        values *= weights[-1][members]
        parts.append(
            sp.csr_matrix((values.astype(np.float32), members, lists.starts), (len(sizes), width))
        )
    assert settings.taste_dim, "the settings must be resolved"
    leading = _leading if settings.exact_taste else _sketched
    matrix = sp.hstack(parts, "csr")
    del parts, values
    basis = leading(matrix, settings.taste_dim)
    basis *= np.concatenate(weights)[:, None].astype(np.float32)
    users, things = np.split(basis, [len(weights[0])])
    typical = np.sqrt(np.square(things).sum(axis=1)[rated.members].mean()) + 1e-12
    users, things = users / typical, things / typical
    borrowed = [] if likeness.borrowing is None else [likeness.borrowing @ things]
    return with_lengths(users), tuple(map(with_lengths, [things, *borrowed]))


def received(
    settings: Settings,
    by_users: tf.Tensor,
    by_items: tuple,
    rows: Rows,
    links: Links,
    users: tf.Tensor,
) -> tf.Tensor:
    """[users, 2, dim + 1]."""
    count = tf.size(users)
    sums = [
        tf.sparse.segment_sum(by_users, links.friends, links.owners, num_segments=count),
        tf.sparse.segment_sum(by_items[0], rows.items, rows.owners, num_segments=count),
    ]
    return directions(sums)


def affinity(tastes: tf.Tensor, candidates: tuple) -> list[tf.Tensor]:
    """Twice [users, n, columns], from what users received and [users or 1, n] candidates sent."""
    of_friends, of_rows = tf.unstack(tastes, axis=1)
    near = [nearness(of_rows, vectors) for vectors in candidates]
    return [nearness(of_friends, candidates[0]), tf.concat(near, -1)]


def leads(tastes: tf.Tensor, candidates: tuple) -> list[tuple[tf.Tensor, tf.Tensor]]:
    return [(tastes[:, 1], borrowed) for borrowed in candidates[1:]]


def with_lengths(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([vectors, np.linalg.norm(vectors, axis=1)]).astype(np.float32)


def directions(sums: list[tf.Tensor]) -> tf.Tensor:
    """[users, tastes, dim + 1]: the direction of each sum, and a zero in place of its length."""
    units = tf.math.l2_normalize(tf.stack(sums, axis=1)[..., :-1], axis=2)
    return tf.pad(units, [[0, 0], [0, 0], [0, 1]])


def nearness(taste: tf.Tensor, candidates: tf.Tensor) -> tf.Tensor:
    """[users, n, 2]: a direction's cosine with [users or 1, n] candidates, and their product.

    One taste at a time is three times as fast as two.
    """
    users, (groups, count, width) = tf.shape(taste)[0], tf.unstack(tf.shape(candidates), 3)
    grouped = tf.reshape(taste, (groups, users // tf.maximum(groups, 1), width))
    products = tf.reshape(tf.matmul(grouped, candidates, transpose_b=True), (users, count))
    squashed = 4 * products * tf.math.rsqrt(1 + 4 * tf.abs(products))
    return tf.stack([3 * products / (candidates[..., -1] + 1e-6), squashed], axis=-1)


def _leading(matrix: sp.csr_matrix, dim: int) -> np.ndarray:
    """[columns, dim]: the leading right singular vectors, and zeros where there are fewer."""
    lines, columns = (np.flatnonzero(matrix.getnnz(axis)) for axis in (1, 0))
    used = _without_empty(matrix, lines, columns)
    wide = len(lines) < len(columns)
    short, long = (used, used.T) if wide else (used.T, used)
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


def _without_empty(matrix: sp.csr_matrix, lines: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    """`matrix[lines][:, columns]` for those that have entries, with no copy of the values."""
    places = np.zeros(matrix.shape[1], matrix.indices.dtype)
    places[columns] = np.arange(len(columns))
    starts = np.append(matrix.indptr[lines], matrix.indptr[-1])
    return sp.csr_matrix((matrix.data, places[matrix.indices], starts), (len(lines), len(columns)))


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
