"""What the two ends of a link have in common, and how far they agree on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency, networks
from danser_tf.graph.adjacency import Adjacency, Found


def intersections(
    links: Adjacency, nodes: np.ndarray, rated: Adjacency, candidates: np.ndarray
) -> Iterator[Found]:
    """`adjacency.intersect` for very many pairs, in blocks of bounded work."""
    work = np.minimum(np.diff(links.starts)[nodes], np.diff(rated.starts)[candidates])
    for start, stop in networks.blocks(work, networks.BLOCK_WORK // 8):
        pair, link, entry = adjacency.intersect(
            links, nodes[start:stop], rated, candidates[start:stop]
        )
        yield pair + start, link, entry


def terms(
    own: tf.Tensor, theirs: tf.Tensor, common: tf.Tensor, other: Any, walks: bool
) -> tf.Tensor:
    """What each `common` node of the `other` side adds to a link, whose ends gave these ratings.

    That is one, and then with `walks` one over the node's rows, else the two ratings less the
    node's mean, and their product.
    """
    if walks:
        rows = tf.cast(adjacency.span(other.rated, common)[1], tf.float32)
        return tf.stack([tf.ones_like(rows), 1 / tf.maximum(rows, 1)], axis=1)
    mean = tf.gather(other.means, common)
    own, theirs = own - mean, theirs - mean
    return tf.stack([tf.ones_like(own), own, theirs, own * theirs], axis=1)


def by_link(side: Any, other: Any, walks: bool) -> tf.Tensor:
    """[links, terms]: the sums of `terms` over each link of a `Side`."""
    rated, raters = side.rated, other.rated
    total = np.zeros((len(side.links.members), 2 if walks else 4), np.float32)
    for row, link, entry in intersections(
        side.links, rated.owners(), raters, rated.members.numpy()[:-1]
    ):
        if len(link):  # rows are sorted by owner, so a block touches one stretch of the links
            own, common = adjacency.take([rated.values.ratings, rated.members], row)
            added = terms(own, tf.gather(raters.values.ratings, entry), common, other, walks)
            first, last = int(tf.reduce_min(link)), int(tf.reduce_max(link)) + 1
            total[first:last] += tf.math.unsorted_segment_sum(added, link - first, last - first)
    return tf.constant(total)
