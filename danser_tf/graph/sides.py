"""A corpus as the tensors that sampling and serving read."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.graph import adjacency, evidence, networks
from danser_tf.graph.adjacency import Adjacency


class Side(NamedTuple):
    """The users or the items. The two mirror each other, so one piece of code serves both."""

    links: Adjacency  # friends, or related items
    rated: Adjacency  # the other side's nodes that share a row; values are standard ratings
    recent: tf.Tensor  # [nodes, history + 1] one spare, for when the target is hidden
    evidence: tf.Tensor  # [1 + folds, nodes, columns]
    means: tf.Tensor  # [nodes] shrunk mean rating
    overlap: tf.Tensor  # [links, 4] sums of `overlap_terms` over what both ends rated


class Graph(NamedTuple):
    user: Side
    item: Side


def row_folds(corpus: Corpus, settings: Settings) -> np.ndarray:
    """The fold of each row, from 1: the evidence table that was made without it."""
    if not settings.evidence:
        return np.zeros(len(corpus.rows), np.int32)
    rng = np.random.default_rng([settings.seed, settings.folds])
    return rng.integers(1, settings.folds + 1, len(corpus.rows), np.int32)


def build_graph(corpus: Corpus, settings: Settings, scale: Scale, training: bool = False) -> Graph:
    """Build both sides. Only a graph for `training` holds the out-of-fold evidence tables."""
    clicks = settings.task == "click"
    kept = corpus.rows["rating"].to_numpy() > (0 if clicks else -np.inf)
    rows = corpus.rows[kept]
    ends = rows["user"].to_numpy(), rows["item"].to_numpy()
    ratings = scale.standard(rows["rating"].to_numpy()).astype(np.float32)
    sizes = len(corpus.user_ids) + 1, len(corpus.item_ids) + 1

    friends = corpus.links.iloc[: 0 if settings.user_graph == "none" else None]
    shared = slice(0 if settings.item_graph == "none" else None)
    links = (
        networks.social_network(friends, sizes[0], settings.followers),
        networks.item_network(ends[0][shared], ends[1][shared], sizes[1], settings),
    )

    tables = [tuple(tf.zeros((size, 0)) for size in sizes)]
    if settings.evidence:
        folds, knots = row_folds(corpus, settings)[kept], None if clicks else scale.knots

        def without(fold: int) -> tuple[tf.Tensor, tf.Tensor]:
            part = folds != fold
            return evidence.tables((ends[0][part], ends[1][part], ratings[part]), links, knots)

        tables = in_parallel(without, range(1 + settings.folds * training))

    def side(n: int) -> Side:
        counts = np.bincount(ends[n], minlength=sizes[n])
        means = np.bincount(ends[n], ratings, sizes[n]) / (counts + evidence.PRIOR)
        arrays = Side(
            links[n],
            Adjacency.of(ends[n], ends[1 - n], ratings, sizes[n]),
            networks.recent(ends[n], ends[1 - n], sizes[n], settings.history + 1),
            tf.stack([table[n] for table in tables]),
            means.astype(np.float32),
            np.zeros((0, 4), np.float32),
        )
        return tf.nest.map_structure(tf.convert_to_tensor, arrays)

    user, item = in_parallel(side, (0, 1))
    if settings.opinions:
        overlaps = in_parallel(_overlap, (user, item), (item, user))
        user, item = user._replace(overlap=overlaps[0]), item._replace(overlap=overlaps[1])
    return Graph(user, item)


def in_parallel(function: Callable, *arguments: Iterable) -> list:
    """`map` on two threads. The work is in numpy and TensorFlow, which let go of the GIL."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, *arguments))


def overlap_terms(own: tf.Tensor, theirs: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
    """[rows, 4]: what one commonly rated node, of that mean, adds to a link's overlap."""
    own, theirs = own - mean, theirs - mean
    return tf.stack([tf.ones_like(own), own, theirs, own * theirs], axis=1)


def _overlap(side: Side, other: Side) -> tf.Tensor:
    """Sum `overlap_terms` by link, walking the rows in blocks of bounded work."""
    keys = side.rated.keys.numpy()[:-1]
    owners, rated = (keys // adjacency.KEY_BASE).astype(np.int32), side.rated.members.numpy()[:-1]
    work = np.minimum(np.diff(side.links.starts)[owners], np.diff(other.rated.starts)[rated])
    total = np.zeros((len(side.links.members), 4), np.float32)
    for start, stop in networks.blocks(work, networks.BLOCK_WORK // 4):
        row, link, entry = adjacency.intersect(
            side.links, owners[start:stop], other.rated, rated[start:stop]
        )
        terms = overlap_terms(
            tf.gather(side.rated.values, row + start),
            tf.gather(other.rated.values, entry),
            tf.gather(other.means, tf.gather(rated[start:stop], row)),
        )
        if len(link):  # rows are sorted by owner, so a block touches one stretch of the links
            first, last = int(tf.reduce_min(link)), int(tf.reduce_max(link)) + 1
            total[first:last] += tf.math.unsorted_segment_sum(terms, link - first, last - first)
    return tf.constant(total)
