"""Sparse lists of nodes, and look-ups in them with plain TensorFlow ops."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

Array = Any  # a numpy array while a graph is built, then a tensor
KEY_BASE = 2**32
HASH = 2654435761
Found = tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # as from `intersect`


class Adjacency(NamedTuple):
    """A sorted list of members for each node, in CSR form.

    One entry is appended that belongs to no node, so that a look-up never runs off the end.
    """

    starts: Array  # [nodes + 1]
    members: Array  # [entries + 1]
    values: Array  # [entries + 1, ...], or a named tuple of such arrays
    keys: Array  # [entries + 1] owner * KEY_BASE + member, ascending
    sieve: Array  # true at each entry's hash, so most searches for a non-member are never made

    @classmethod
    def of(cls, owners: Array, members: Array, values: Array, nodes: int) -> "Adjacency":
        order = _ascending(owners, members)

        def padded(column: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(column) + 1, *column.shape[1:]), column.dtype)
            np.take(column, order, axis=0, out=whole[:-1], mode="clip")  # "raise" would copy
            return whole

        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=nodes)))
        return cls.indexed(starts, padded(members), each(padded, values))

    @classmethod
    def indexed(cls, starts: Array, members: Array, values: Array) -> "Adjacency":
        """From the first three fields, which the other two follow from."""
        starts, members = starts.astype(np.int32), members.astype(np.int32, copy=False)
        nodes, sizes = np.arange(len(starts)), np.append(np.diff(starts), 1)
        keys = np.repeat(nodes * KEY_BASE, sizes)
        keys += members
        keys[-1] = np.iinfo(np.int64).max
        sieve = np.zeros(min(1 << (4 * len(keys)).bit_length(), 2**30), bool)
        hashes = np.repeat((nodes * HASH & len(sieve) - 1).astype(np.int32), sizes)
        hashes += members
        hashes &= len(sieve) - 1
        sieve[hashes] = True
        return cls(starts, members, values, keys, sieve)

    @classmethod
    def stacked(cls, parts: Sequence["Adjacency"]) -> "Adjacency":
        """The parts' lists one after another: node n of part p becomes `p * nodes + n`."""
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        contents = each(joined, *((part.members, part.values) for part in parts))
        return cls.indexed(np.append(0, np.cumsum(sizes)), *contents)

    def owners(self) -> np.ndarray:
        """The node that each entry belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


def _ascending(owners: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The order of distinct pairs by owner, then member. Counting is quicker than sorting."""
    shape = tuple(int(ends.max(initial=0)) + 1 for ends in (owners, members))
    return sp.csr_array((np.arange(len(owners)), (owners, members)), shape).data


def each(function: Any, *structures: Any) -> Any:
    """`function` on the arrays of nested tuples, some of whose fields may be None."""
    return tf.nest.map_structure(lambda *x: None if x[0] is None else function(*x), *structures)


def joined(*columns: Array) -> np.ndarray:
    """Columns of entries end to end, with one appended entry for all of them."""
    return np.concatenate([*(np.asarray(column)[:-1] for column in columns[:-1]), columns[-1]])


def take(structure: Any, places: tf.Tensor) -> Any:
    """These rows of every tensor in a nested tuple. Indices come as int32, however stored."""

    def rows(column: tf.Tensor) -> tf.Tensor:
        found = tf.gather(column, places)
        return tf.cast(found, tf.int32) if found.dtype == tf.int64 else found

    return each(rows, structure)


class Spans(Protocol):
    @property
    def starts(self) -> tf.Tensor: ...


def span(lists: Spans, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Where each node's list starts, and its length."""
    starts = take(lists.starts, nodes)
    return starts, take(lists.starts, nodes + 1) - starts


def entries(lists: Spans, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The nodes' lists end to end: each entry's place in `nodes`, and its position in `lists`."""
    starts, sizes = span(lists, nodes)
    return repeat(tf.range(tf.size(nodes)), sizes), positions(starts, sizes)


def find(lists: Adjacency, owners: tf.Tensor, members: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Whether each owner has that member, and at which position."""
    keys = tf.cast(owners, tf.int64) * KEY_BASE + tf.cast(members, tf.int64)
    position = tf.searchsorted(lists.keys, keys)
    return tf.gather(lists.keys, position) == keys, position


def salts(lists: Adjacency, owners: tf.Tensor) -> tf.Tensor:
    """Where each owner's members start in the sieve."""
    hashes = tf.cast(owners, tf.int64) * HASH
    return tf.cast(tf.bitwise.bitwise_and(hashes, lists.sieve.shape[0] - 1), tf.int32)


def sifted(lists: Adjacency, salts: tf.Tensor, members: tf.Tensor) -> tf.Tensor:
    """False for most of the members that the owners of these `salts` lack, and for no other."""
    return tf.gather(lists.sieve, tf.bitwise.bitwise_and(salts + members, lists.sieve.shape[0] - 1))


def intersect(
    left: Adjacency, left_nodes: tf.Tensor, right: Adjacency, right_nodes: tf.Tensor
) -> Found:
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
    position = positions(starts, sizes)
    members = take(walked.members, position)
    possible = sifted(searched, repeat(salts(searched, nodes), sizes), members)
    likely = tf.cast(tf.where(possible)[:, 0], tf.int32)
    pair = tf.searchsorted(tf.cumsum(sizes), likely, side="right")
    found, match = find(searched, tf.gather(nodes, pair), tf.gather(members, likely))
    hits = tf.where(found)[:, 0]
    return [tf.gather(part, hits) for part in (pair, tf.gather(position, likely), match)]


def positions(starts: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    """The ranges of these starts and sizes, end to end."""
    return tf.raw_ops.RaggedRange(starts=starts, limits=starts + sizes, deltas=1)[1]


def repeat(values: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    """`tf.repeat` of numbers from 0 to 2**30, several times as fast."""
    counted = positions(values + tf.cumsum(sizes, exclusive=True), sizes)
    return counted - positions(tf.zeros([1], tf.int32), tf.size(counted)[None])
