"""Each item's most similar items, found in bounded memory.

The `senders` are the indices of the items that may be found, and `count` is how many are kept.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from danser_tf import top_k
from danser_tf.machine import in_parallel

BLOCK = 2_000_000  # similarities held at once by a thread
EXACT_PAIRS = 1_000_000_000  # with more, items that lie together share a pool of senders
POOL, CLUSTERS = 4096, 1024
TERMS, HOLDERS = 24, 800  # an item's top terms are searched, each in the items it weighs most in
NEAR_KM = 0.3


class Nearest(NamedTuple):
    """Similar items as [items, count], the most similar first. Likeness 0 marks an empty place."""

    items: np.ndarray
    likeness: np.ndarray


def of_points(points: np.ndarray, senders: np.ndarray, count: int) -> Nearest:
    """Return the nearest senders to [items, 3] points in km. Likeness is about 1 / sqrt(km)."""
    found, asking = _empty(len(points), count), np.flatnonzero(~np.isnan(points[:, 0]))
    if len(senders):
        km, places = KDTree(points[senders]).query(points[asking], count, workers=-1)
        found.items[asking] = senders[np.minimum(places, len(senders) - 1)]
        found.likeness[asking] = (1 + km / NEAR_KM) ** -0.5
    return found


def of_vectors(vectors: np.ndarray, senders: np.ndarray, count: int) -> Nearest:
    """Return the most similar senders by the product of [items, dim] vectors of length one."""
    found, theirs = _empty(len(vectors), count), vectors[senders]
    exact = len(vectors) * len(senders) <= EXACT_PAIRS or len(senders) <= POOL

    def search(asking: np.ndarray) -> None:
        pool, some = senders, theirs
        if not exact:
            near = np.argpartition(theirs @ -vectors[asking].mean(axis=0), POOL)[:POOL]
            pool, some = senders[np.sort(near)], theirs[np.sort(near)]
        for part in _parts(asking, BLOCK // len(pool)):
            _keep(found, part, vectors[part] @ some.T, pool[None])

    if len(senders):
        in_parallel(search, _parts(np.arange(len(vectors)), 1024) if exact else _clusters(vectors))
    return found


def of_terms(features: sp.csr_array, senders: np.ndarray, count: int) -> Nearest:
    """Return the most similar senders by the product of sparse [items, terms] of length one."""
    found, asking = _empty(features.shape[0], count), top_k.of_sparse_rows(features, TERMS)
    holders = top_k.of_sparse_rows(features[senders].T.tocsr(), HOLDERS)

    def search(part: np.ndarray) -> None:
        products = asking[part] @ holders
        sizes = np.diff(products.indptr)
        filled = np.arange(sizes.max(initial=1)) < sizes[:, None]
        likeness, places = np.zeros(filled.shape, np.float32), np.zeros(filled.shape, np.int32)
        likeness[filled], places[filled] = products.data, senders[products.indices]
        _keep(found, part, likeness, places)

    work = np.bincount(
        asking.tocoo().row, np.diff(holders.indptr)[asking.indices], len(found.items)
    )
    in_parallel(search, _parts(np.argsort(work, kind="stable"), BLOCK // (TERMS * HOLDERS // 4)))
    return found


def _empty(items: int, count: int) -> Nearest:
    return Nearest(np.zeros((items, count), np.int32), np.zeros((items, count), np.float32))


def _parts(values: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(values, np.arange(max(size, 1), len(values), max(size, 1)))


def _keep(found: Nearest, asking: np.ndarray, likeness: np.ndarray, items: np.ndarray) -> None:
    """Write into `found` the best of each row of `likeness`, whose columns are these `items`."""
    count = min(found.items.shape[1], likeness.shape[1])
    best = top_k.of_dense_rows(likeness, count)
    items, likeness = (np.take_along_axis(part, best, 1) for part in (items, likeness))
    order = np.lexsort([items, -likeness])
    found.items[asking, :count] = np.take_along_axis(items, order, 1)
    found.likeness[asking, :count] = np.take_along_axis(likeness, order, 1).clip(0, 1)


def _clusters(vectors: np.ndarray) -> list[np.ndarray]:
    """Return the items in groups that lie together, by a few rounds of k-means on a sample."""

    def assigned(lines: np.ndarray) -> np.ndarray:
        parts = _parts(lines, BLOCK // CLUSTERS)
        return np.concatenate([(part @ centres.T).argmax(axis=1) for part in parts])

    sample = vectors[:: max(len(vectors) // (32 * CLUSTERS), 1)]
    centres = sample[:: max(len(sample) // CLUSTERS, 1)][:CLUSTERS].copy()
    for _ in range(4):
        np.add.at(centres, assigned(sample), sample)
        centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-30
    cluster = assigned(vectors)
    order = np.argsort(cluster, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1)
