"""A vector for each user and item, in which near means alike.

A vector has up to three parts side by side:

- **Rows.** Who has which items, and who is friends with whom, by a truncated SVD. A model with
  tastes has these singular vectors already.
- **Ratings.** Who rates which items above expectation, by a truncated SVD of the residuals.
- **Attributes,** as far as the model reads them.

A node without rows takes the first two from its neighbours, or else from its attributes. Every
vector has length one, so cosine and Euclidean distance give the same order. No trained weight is
read: those of `tuned` describe how popular a node is, and not what it is like.
"""

import dataclasses

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.features import evidence, messages, svd, taste
from danser_tf.features.attributes import features, groups
from danser_tf.features.attributes.table import Attributes
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.sides import Graph, PerSide

DIM = 32  # of each SVD that the model does not have already
MOST_EXACT_ENTRIES = 200_000  # a larger matrix is sketched, which is several times as fast
NOISE_SHARE = 0.8  # of the weakest direction's weight, which is taken off every direction's
ATTRIBUTE_SHARE = 0.4  # of the squared length of a vector that has both rows and attributes
NEGLIGIBLE = 1e-4  # a vector that is so much shorter than the longest is rounding noise
RIDGE = 1.0  # of the regression on attributes


def table(graph: Graph, corpus: Corpus, settings: Settings, side: str) -> pd.DataFrame:
    """Return the vectors of one side, "user" or "item", as a table that is indexed by raw id."""
    if not isinstance(side, str) or side not in PerSide._fields:
        raise DanserError(f'The side of the vectors must be "user" or "item"; got {side!r}.')
    return getattr(tables(graph, corpus, settings), side)


def tables(graph: Graph, corpus: Corpus, settings: Settings) -> PerSide[pd.DataFrame]:
    """Return the vectors of all users and of all items, in the order of the corpus's ids."""
    rated, friends = each(np.asarray, (graph.user.rated, graph.user.links))
    users, items = len(corpus.user_ids) + 1, len(corpus.item_ids) + 1
    parts = [_of_rows(graph, rated, friends, items, settings)]
    if tasks.of(settings).has_ratings:
        parts.append(_of_ratings(rated, items))
    of_users = _completed(
        np.hstack([part.user for part in parts]),
        _matrix(friends, np.ones(len(friends.members), np.float32), users),
        messages.vectors_of(messages.AUDIENCE, settings, graph.user.sent),
        corpus.features.user,
        corpus.user_ids,
    )
    of_items = _completed(
        np.hstack([part.item for part in parts]),
        _similar_items(graph, items),
        messages.vectors_of(messages.CONTENT, settings, graph.item.sent),
        corpus.features.item,
        corpus.item_ids,
    )
    return PerSide(
        user=pd.DataFrame(of_users, corpus.user_ids.rename("user")),
        item=pd.DataFrame(of_items, corpus.item_ids.rename("item")),
    )


def _of_rows(
    graph: Graph, rated: Adjacency, friends: Adjacency, items: int, settings: Settings
) -> PerSide[np.ndarray]:
    """Return [nodes, dim] vectors that are near if the nodes share rows, or friends."""
    users = len(friends.starts) - 1
    links, rows = taste.damped(friends, users, taste.FRIEND_WEIGHT), taste.damped(rated, items)
    matrix = sp.hstack([links.matrix, rows.matrix], "csr")
    if settings.taste_dim:
        of_friends = messages.vectors_of(messages.TASTE, settings, graph.user.sent)
        of_items, *_ = messages.vectors_of(messages.TASTE, settings, graph.item.sent)
        weights = np.concatenate([links.column_weights, rows.column_weights]).astype(np.float32)
        basis = np.vstack([of_friends, of_items])[:, :-1] / weights[:, None]
        basis /= np.linalg.norm(basis, axis=0) + 1e-30
    else:
        basis = _singular_vectors(matrix)
    of_users, of_columns = _weighted(matrix, basis, first_is_popularity=True)
    return PerSide(user=of_users, item=of_columns[users:])


def _of_ratings(rated: Adjacency, items: int) -> PerSide[np.ndarray]:
    """Return [nodes, dim] vectors that are near if the nodes' ratings rise and fall together."""
    owners, members, ratings = rated.owners(), rated.members[:-1], rated.values.ratings[:-1]
    counts = np.diff(rated.starts), np.bincount(members, minlength=items)
    offsets = evidence.offsets(owners, members, ratings, *counts)
    residuals = ratings - offsets.user[owners] - offsets.item[members]
    matrix = taste.damped(rated, items).matrix
    matrix.data *= residuals
    return PerSide(*_weighted(matrix, _singular_vectors(matrix), first_is_popularity=False))


def _singular_vectors(matrix: sp.csr_matrix) -> np.ndarray:
    """Return the leading right ones as [columns, DIM]. For a large matrix they are rough."""
    if matrix.nnz <= MOST_EXACT_ENTRIES:
        return svd.exact(matrix, DIM)
    basis = matrix.T @ svd.sketched(matrix.T.tocsr(), DIM)  # its dense steps are then on the users
    return basis / (np.linalg.norm(basis, axis=0) + 1e-30)


def _weighted(
    matrix: sp.csr_matrix, basis: np.ndarray, first_is_popularity: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return vectors of the matrix's rows and of its columns, from its right singular vectors.

    A direction is weighed by its squared singular value, less most of the weakest one's. With equal
    weights, the many directions that hold only noise would drown the few that hold tastes.

    Args:
        first_is_popularity: whether the strongest direction is one that all nodes share, as in a
            matrix without negative entries. It then counts no more than the second.
    """
    projected = matrix @ basis
    singular_values = np.linalg.norm(projected, axis=0)
    weights = singular_values**2
    if first_is_popularity and np.count_nonzero(weights) > 1:
        weights = np.minimum(weights, np.sort(weights)[-2])
    weights -= NOISE_SHARE * weights.min()
    return projected * (weights / (singular_values + 1e-30)), basis * weights


def _similar_items(graph: Graph, items: int) -> sp.csr_array:
    """Return [items, items] weights of the links between items with similar attributes."""
    if graph.item.likeness is None:
        return sp.csr_array((items, items), dtype=np.float32)
    return _matrix(graph.item.links, np.square(graph.item.likeness).sum(axis=1), items)


def _completed(
    own: np.ndarray,
    neighbors: sp.csr_array,
    read: tuple,
    attributes: Attributes | None,
    ids: pd.Index,
) -> np.ndarray:
    """Return one side's whole vectors, as [ids, columns].

    The last column is 1 for a node of which nothing is known, and else 0. Such a node is then
    equally far from all the others, where a vector of zeros would be near to them all.

    Args:
        own: [nodes, dim] the parts for rows and ratings, which are zero for a node without rows.
        neighbors: [nodes, nodes] the weights by which such a node takes those of others.
        read: for each group of attributes that the model reads, its vectors [nodes, dim + 1].
    """
    vectors = _unit(own)
    lacking = _is_zero(vectors)
    vectors[lacking] = _unit(neighbors[lacking] @ vectors)
    if attributes and read:
        vectors = _with_attributes(vectors, _joined_groups(read, attributes, len(vectors)))
    elif attributes and _is_zero(vectors[1:]).any():
        vectors = _regressed(vectors, _of_all_attributes(attributes, ids))
    return np.column_stack([vectors, _is_zero(vectors)])[1:].astype(np.float32, copy=False)


def _with_attributes(vectors: np.ndarray, described: np.ndarray) -> np.ndarray:
    """Return the vectors, of which none is zero if it can be predicted, beside the attributes'."""
    shares = np.array([1 - ATTRIBUTE_SHARE, ATTRIBUTE_SHARE], np.float32)
    return _side_by_side([_regressed(vectors, described), described], shares)


def _joined_groups(tables: tuple, attributes: Attributes, nodes: int) -> np.ndarray:
    """Return the vectors of all groups of attributes as one, by their weights: [nodes, dim]."""
    parts = [_unit(np.asarray(table)[:nodes, :-1]) for table in tables]
    return _side_by_side(parts, groups.weights(attributes))


def _of_all_attributes(attributes: Attributes, ids: pd.Index) -> np.ndarray:
    """Return [nodes, dim] vectors of all columns at equal weights, for a model that reads none."""
    names = [source.name for source in features.sources(attributes)]
    if not names:
        return np.zeros((len(ids) + 1, 0), np.float32)
    attributes = dataclasses.replace(attributes, weights=dict.fromkeys(names, 1.0))
    return _joined_groups(groups.vectors(attributes, ids), attributes, len(ids) + 1)


def _regressed(vectors: np.ndarray, described: np.ndarray) -> np.ndarray:
    """Return the vectors with those that are zero predicted from the nodes' attributes."""
    known = ~_is_zero(vectors)
    wanted = ~known & ~_is_zero(described)
    if not (wanted.any() and known.any()):
        return vectors
    inputs, mean = described[known], vectors[known].mean(axis=0)
    gram = inputs.T @ inputs + RIDGE * np.eye(inputs.shape[1], dtype=np.float32)
    slopes = np.linalg.solve(gram, inputs.T @ (vectors[known] - mean))
    vectors = vectors.copy()
    vectors[wanted] = _unit(mean + described[wanted] @ slopes)
    return vectors


def _side_by_side(parts: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Return parts of length one as one vector, whose cosine is about their weighted mean."""
    whole = np.hstack(parts)
    whole *= np.repeat(np.sqrt(weights), [part.shape[1] for part in parts])
    return _unit(whole, out=whole)


def _unit(vectors: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the vectors at length one, and those of a negligible length as zeros."""
    lengths = np.sqrt(np.einsum("nd,nd->n", vectors, vectors))[:, None]
    divisors = np.where(lengths > NEGLIGIBLE * lengths.max(initial=0), lengths, np.inf)
    return np.divide(vectors, divisors, out=out)


def _is_zero(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(~vectors.any(axis=1))


def _matrix(lists: Adjacency, values: np.ndarray, nodes: int) -> sp.csr_array:
    """Return a network as a matrix [nodes, nodes] with these values [links + 1]."""
    entries = values[:-1], np.asarray(lists.members)[:-1], np.asarray(lists.starts)
    return sp.csr_array(entries, (nodes, nodes))
