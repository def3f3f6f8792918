"""Tastes: how near an item lies to a user's rows, and to their friends, in a truncated SVD.

Walks of many steps over rows and friendships are dominated by the leading singular vectors of the
two matrices side by side. A user's taste is the sum of their items' vectors, or of their friends',
so a visitor has one too. Nothing here is learned from the targets.

A table of vectors is [nodes, dim + 1]: the last column holds each vector's length.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import svd
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph import buffers
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sides import PerSide

DAMPING = 0.25  # a node's entries are multiplied by (1 + their number) to the minus this
FRIEND_WEIGHT = 0.5  # of a friendship, where a row has 1
NEARNESS = ("cosine", "product")  # the columns of `nearness`
COSINE_GAIN, PRODUCT_GAIN = 3, 4


class Damped(NamedTuple):
    """Sparse lists as a matrix in which active users and popular members count less."""

    matrix: sp.csr_matrix  # [users, members]
    column_weights: np.ndarray  # [members] the factors that its columns were multiplied by


def columns(settings: Settings) -> PerSide[int]:
    """Return how many columns `affinity` has: one `nearness` for each side, if tastes are on.

    With attributes, GAT IV gets a second, for the vector that an item borrows from similar ones.
    """
    if settings.taste_dim == 0:
        return PerSide(0, 0)
    return PerSide(user=len(NEARNESS), item=len(NEARNESS) * (2 if settings.item_groups else 1))


def singular_vectors(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> PerSide:
    """Return a vector for each user and item, from a truncated SVD of the rows and friendships.

    The users' table is [users, dim + 1]. The items have a tuple of tables [items, dim + 1]: their
    own vectors and, with attributes, the mean of those of similar items.
    """
    assert settings.taste_dim, "the settings must be resolved"
    matrix, weights = _side_by_side(rated, friends, items)
    solve = svd.exact if settings.exact_taste else svd.sketched
    basis = solve(matrix, settings.taste_dim)
    basis *= weights[:, None].astype(np.float32)
    of_users, of_items = np.split(basis, [matrix.shape[0]])
    typical_length = np.sqrt(np.square(of_items).sum(axis=1)[rated.members].mean()) + 1e-12
    basis /= typical_length
    return tables(PerSide(with_lengths(of_users), with_lengths(of_items)), likeness)


def tables(own: PerSide[np.ndarray], likeness: Likeness) -> PerSide:
    """Return the result of `singular_vectors`, from the users' and the items' own tables."""
    if likeness.borrowing is None:
        return PerSide(own.user, (own.item,))
    return PerSide(own.user, (own.item, with_lengths(likeness.borrowing @ own.item[:, :-1])))


def folded_in(
    own: PerSide[np.ndarray], chosen: PerSide[np.ndarray], rated: Adjacency, friends: Adjacency
) -> PerSide[np.ndarray]:
    """Return the users' and the items' `own` tables, with the `chosen` nodes' vectors redone.

    The singular vectors V of a matrix A satisfy V = A'A V / s^2. So a node's vector follows from
    the other vectors of the users who have it, while the axes stay as they are.
    """
    matrix, weights = _side_by_side(rated, friends, len(own.item))
    table, columns = np.vstack(own), np.flatnonzero(np.concatenate(chosen))
    basis = table[:, :-1] / weights[:, None].astype(np.float32)
    images = matrix @ basis
    squares = np.square(images).sum(axis=0) / (np.square(basis).sum(axis=0) + 1e-30)
    found = matrix[:, columns].T @ images / (squares + 1e-30)
    table[columns] = with_lengths(found * weights[columns, None])
    return PerSide(*np.split(table, [len(own.user)]))


def _side_by_side(rated: Adjacency, friends: Adjacency, items: int) -> Damped:
    """Return the friendships and the rows as one matrix, [users, users + items]."""
    parts = (
        damped(friends, len(friends.starts) - 1, FRIEND_WEIGHT),
        damped(rated, items, entries=rated.values.weights),
    )
    weights = np.concatenate([part.column_weights for part in parts])
    return Damped(sp.hstack([part.matrix for part in parts], "csr"), weights)


def damped(
    lists: Adjacency, width: int, weight: float = 1, entries: np.ndarray | None = None
) -> Damped:
    """Return the users' lists as a matrix [users, width] with a damped `weight` for each entry.

    With weights of their own, the `entries` count as the roots of those.
    """
    members, sizes = lists.members[:-1], np.diff(lists.starts)
    column_weights = weight * (np.bincount(members, minlength=width) + 1.0) ** -DAMPING
    values = np.repeat((sizes + 1.0) ** -DAMPING, sizes)
    values *= column_weights[members]
    if entries is not None:
        values *= np.sqrt(entries[:-1])
    cells = values.astype(np.float32), members, lists.starts
    return Damped(sp.csr_matrix(cells, (len(sizes), width)), column_weights)


def user_tastes(
    settings: Settings,
    by_users: tf.Tensor,
    by_items: tuple,
    rows: Rows,
    links: Links,
    users: tf.Tensor,
) -> tf.Tensor:
    """Return the `directions` of each user's friends and of their rows, as [users, 2, dim + 1]."""
    count, (own_vectors, *_) = tf.size(users), by_items
    of_friends = tf.sparse.segment_sum(by_users, links.friends, links.owners, num_segments=count)
    if rows.details.weights is None:
        of_rows = tf.sparse.segment_sum(own_vectors, rows.items, rows.owners, num_segments=count)
    else:
        of_rows = weighted_sums(own_vectors, rows, rows.details.weights, count)
    return directions([of_friends, of_rows])


def weighted_sums(table: tf.Tensor, rows: Rows, weights: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Return the weighted sum of the vectors of each user's items, as [count, width]."""
    owners, items, weights = take([rows.owners, rows.items, weights], tf.where(weights)[:, 0])
    sums = tf.raw_ops.SparseTensorDenseMatMul(
        a_indices=tf.stack([owners, items], axis=1),
        a_values=weights,
        a_shape=tf.cast(tf.stack([count, tf.shape(table)[0]]), tf.int64),
        b=table,
    )
    return tf.reshape(sums, (count, table.shape[1]))


def affinity(tastes: tf.Tensor, candidates: tuple) -> PerSide[tf.Tensor]:
    """Return the candidates' `nearness` to the taste of the friends and to that of the rows.

    `tastes` comes from `user_tastes`, and each table of `candidates` is [users or 1, n, dim + 1].
    """
    (of_friends, of_rows), (own_vectors, *_) = tf.unstack(tastes, axis=1), candidates
    to_rows = [nearness(of_rows, vectors) for vectors in candidates]
    return PerSide(user=nearness(of_friends, own_vectors), item=tf.concat(to_rows, -1))


def shortlist_vectors(tastes: tf.Tensor, candidates: tuple) -> list[PerSide[tf.Tensor]]:
    """Return the taste of the rows with the items' borrowed vectors, for `messages.leads`.

    Their product lets a shortlist find items without rows, which no walk reaches.
    """
    (_, of_rows), (_, *borrowed) = tf.unstack(tastes, axis=1), candidates
    return [PerSide(user=of_rows, item=vectors) for vectors in borrowed]


def with_lengths(vectors: np.ndarray) -> np.ndarray:
    """Return [nodes, dim] vectors as a table [nodes, dim + 1] whose last column is their length."""
    table = buffers.empty((len(vectors), vectors.shape[1] + 1), np.float32)
    table[:, :-1], table[:, -1] = vectors, np.sqrt(np.einsum("nd,nd->n", vectors, vectors))
    return table


def directions(sums: list[tf.Tensor]) -> tf.Tensor:
    """Return sums of vectors [users, dim + 1] at length one, as [users, sums, dim + 1].

    The last column is zero, so a product with a table of vectors passes over its lengths.
    """
    units = tf.math.l2_normalize(tf.stack(sums, axis=1)[..., :-1], axis=2)
    return tf.pad(units, [[0, 0], [0, 0], [0, 1]])


def nearness(taste: tf.Tensor, candidates: tf.Tensor) -> tf.Tensor:
    """Return a direction's cosine with each candidate and their squashed product: [users, n, 2].

    `taste` is [users, dim + 1] and `candidates` is [users or 1, n, dim + 1].
    """
    users, (groups, count, width) = tf.shape(taste)[0], tf.unstack(tf.shape(candidates), 3)
    grouped = tf.reshape(taste, (groups, users // tf.maximum(groups, 1), width))
    products = tf.reshape(tf.matmul(grouped, candidates, transpose_b=True), (users, count))
    lengths = candidates[..., -1] + 1e-6
    named = {
        "cosine": COSINE_GAIN * products / lengths,
        "product": PRODUCT_GAIN * products * tf.math.rsqrt(1 + PRODUCT_GAIN * tf.abs(products)),
    }
    return tf.stack([named[name] for name in NEARNESS], axis=-1)
