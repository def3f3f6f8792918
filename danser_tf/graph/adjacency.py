"""Sparse lists of nodes, and look-ups in them with plain TensorFlow ops."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

Array = Any  # a numpy array while a graph is built, then a tensor
KEY_BASE = 2**32
HASH = 2654435761


class Adjacency(NamedTuple):
    """A sorted list of members for each node, in CSR form.

    One entry is appended that belongs to no node, so that a look-up never runs off the end.
    """

    starts: Array  # [nodes + 1]
    members: Array  # [entries + 1]
    keys: Array  # [entries + 1] owner * KEY_BASE + member, ascending
    values: Array  # [entries + 1, ...]
    sieve: Array  # true at each entry's hash, so most searches for a non-member are never made

    @classmethod
    def of(cls, owners: Array, members: Array, values: Array, nodes: int) -> "Adjacency":
        keys = owners.astype(np.int64) * KEY_BASE + members
        order = np.argsort(keys)
        sieve = np.zeros(min(1 << (12 * len(keys)).bit_length(), 2**30), bool)
        sieve[(owners.astype(np.int64) * HASH + members) & (len(sieve) - 1)] = True
        return cls(
            np.append(0, np.cumsum(np.bincount(owners, minlength=nodes))).astype(np.int32),
            np.append(members[order], 0).astype(np.int32),
            np.append(keys[order], np.iinfo(np.int64).max),
            np.concatenate([values[order], np.zeros((1, *values.shape[1:]), values.dtype)]),
            sieve,
        )


class Spans(Protocol):
    @property
    def starts(self) -> tf.Tensor: ...


def span(lists: Spans, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Where each node's list starts, and its length."""
    starts = tf.gather(lists.starts, nodes)
    return starts, tf.gather(lists.starts, nodes + 1) - starts


def entries(lists: Spans, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The nodes' lists end to end: each entry's place in `nodes`, and its position in `lists`."""
    starts, sizes = span(lists, nodes)
    return _repeat(tf.range(tf.size(nodes)), sizes), _positions(starts, sizes)


def find(lists: Adjacency, owners: tf.Tensor, members: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Whether each owner has that member, and at which position."""
    keys = tf.cast(owners, tf.int64) * KEY_BASE + tf.cast(members, tf.int64)
    position = tf.searchsorted(lists.keys, keys)
    return tf.gather(lists.keys, position) == keys, position


def intersect(
    left: Adjacency, left_nodes: tf.Tensor, right: Adjacency, right_nodes: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The members that pairs of lists share: (which pair, position in left, position in right).

    The shorter list of each pair is walked, so a hub costs no more than what it is paired with.
    """
    left_starts, left_sizes = span(left, left_nodes)
    right_starts, right_sizes = span(right, right_nodes)
    walk_left = tf.cast(left_sizes <= right_sizes, tf.int32)
    a = _walk(left, left_starts, left_sizes * walk_left, right, right_nodes)
    b = _walk(right, right_starts, right_sizes * (1 - walk_left), left, left_nodes)
    return tf.concat([a[0], b[0]], 0), tf.concat([a[1], b[2]], 0), tf.concat([a[2], b[1]], 0)


def _walk(
    walked: Adjacency, starts: tf.Tensor, sizes: tf.Tensor, searched: Adjacency, nodes: tf.Tensor
) -> list[tf.Tensor]:
    position = _positions(starts, sizes)
    members, mask = tf.gather(walked.members, position), searched.sieve.shape[0] - 1
    hashes = tf.cast(tf.bitwise.bitwise_and(tf.cast(nodes, tf.int64) * HASH, mask), tf.int32)
    hashes = tf.bitwise.bitwise_and(_repeat(hashes, sizes) + members, mask)
    likely = tf.cast(tf.where(tf.gather(searched.sieve, hashes))[:, 0], tf.int32)
    pair = tf.searchsorted(tf.cumsum(sizes), likely, side="right")
    found, match = find(searched, tf.gather(nodes, pair), tf.gather(members, likely))
    hits = tf.where(found)[:, 0]
    return [tf.gather(part, hits) for part in (pair, tf.gather(position, likely), match)]


def _positions(starts: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    return tf.raw_ops.RaggedRange(starts=starts, limits=starts + sizes, deltas=1)[1]


def _repeat(values: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    """`tf.repeat`, several times as fast: a running sum of the steps from value to value."""
    steps, total = values - tf.pad(values, [[1, 0]])[:-1], tf.reduce_sum(sizes)
    at = tf.cumsum(sizes, exclusive=True)
    return tf.cumsum(tf.scatter_nd(at[:, None], steps, (total + 1)[None]))[:total]
