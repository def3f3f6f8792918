"""What the two ends of a link have in common, and how far they agree on it."""

from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency, networks
from danser_tf.graph.adjacency import KEY_BASE, Adjacency
from danser_tf.graph.placement import in_parallel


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
    ends = np.stack([side.links.owners(), np.asarray(side.links.members)[:-1]])
    if walks:  # the terms are then the same from either end, so each pair is summed once
        ends.sort(axis=0)
    keys, link = np.unique(ends[0].astype(np.int64) * KEY_BASE + ends[1], return_inverse=True)
    owners, members = (end.astype(np.int32) for end in np.divmod(keys, KEY_BASE))
    rated, starts = side.rated, np.asarray(side.rated.starts)
    sizes = np.diff(starts)
    # The shorter list of a pair is walked, and pairs that search the same list go together.
    turned = sizes[owners] < sizes[members]
    searched, walked = np.where(turned, members, owners), np.where(turned, owners, members)
    order = np.argsort(searched, kind="stable")

    def sums(start: int, stop: int) -> tf.Tensor:
        some = order[start:stop]
        pair, first, second = _shared(rated, searched[some], walked[some])
        own, theirs = np.where(turned[some][pair], [second, first], [first, second])
        common, ratings = tf.gather(rated.members, own), rated.values.ratings
        added = terms(tf.gather(ratings, own), tf.gather(ratings, theirs), common, other, walks)
        return tf.math.unsorted_segment_sum(added, pair, stop - start)

    blocks = networks.blocks(sizes[walked[order]], networks.BLOCK_WORK // 16)
    parts = in_parallel(sums, *zip(*blocks, strict=True))
    return tf.pad(tf.gather(tf.concat(parts, 0), np.argsort(order)[link]), [[0, 1], [0, 0]])


def _shared(lists: Adjacency, searched: np.ndarray, walked: np.ndarray) -> tuple[np.ndarray, ...]:
    """`adjacency.intersect` for ascending `searched` nodes, in a third of its time."""
    starts, members, keys = map(np.asarray, (lists.starts, lists.members, lists.keys))
    sizes = starts[walked + 1] - starts[walked]
    pair = np.repeat(np.arange(len(walked), dtype=np.int32), sizes)
    position = np.asarray(adjacency.positions(starts[walked], sizes))
    salts = np.repeat(adjacency.salts(lists, searched), sizes)
    likely = np.flatnonzero(adjacency.sifted(lists, salts, members.take(position)))
    pair, position = pair[likely], position[likely]
    wanted = searched[pair].astype(np.int64) * KEY_BASE + members[position]
    first, last = (starts[searched[0]], starts[searched[-1] + 1]) if len(searched) else (0, 0)
    match = first + keys[first:last].searchsorted(wanted)
    found = keys[match] == wanted
    return pair[found], match[found], position[found]
