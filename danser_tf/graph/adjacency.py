"""Sparse lists of nodes, and look-ups in them with plain TensorFlow ops."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.errors import DanserError
from danser_tf.graph import buffers

Array = Any  # a numpy array while a graph is built, then a tensor
Found = tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # what `intersect` returns

KEY_BASE = 2**32  # see `pair_keys`
# Of the nodes and of the entries of an `Adjacency`. The sum of two indices then fits an int32.
MOST_INDICES = 2**30
SIEVE_HASH = 2654435761  # 2**32 over the golden ratio, which spreads consecutive owners evenly
SIEVE_ROOM = 4  # the sieve has at least so many cells for each entry, up to MOST_INDICES


class Adjacency(NamedTuple):
    """A sorted list of members for each node, in CSR form. The node is the list's owner.

    One entry is appended that belongs to no node, so that a look-up never runs off the end.
    """

    starts: Array  # [nodes + 1]
    members: Array  # [entries + 1]
    values: Array  # [entries + 1, ...], or a named tuple of such arrays
    keys: Array  # [entries + 1] each entry's `pair_keys`, ascending
    sieve: Array  # a Bloom filter of the entries: see `sifted`

    @classmethod
    def of(cls, owners: Array, members: Array, values: Array, nodes: int) -> "Adjacency":
        """Return the lists of these distinct (owner, member) pairs, which may come in any order."""
        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=nodes)))
        return cls.indexed(starts, *_in_order(_ascending(owners, members), (members, values)))

    @classmethod
    def indexed(cls, starts: Array, members: Array, values: Array) -> "Adjacency":
        """Return the lists with these first three fields, from which the other two follow."""
        if max(len(starts), len(members)) > MOST_INDICES:
            raise DanserError(
                f"A graph can have at most {MOST_INDICES:,} nodes, rows or links over all its "
                f"views; this one has {max(len(starts), len(members)):,}. Use fewer --views or a "
                "lower --max_related, or train on a sample."
            )
        starts, members = starts.astype(np.int32), members.astype(np.int32, copy=False)
        nodes, sizes = np.arange(len(starts)), np.append(np.diff(starts), 1)
        keys = buffers.empty(members.shape, np.int64)
        np.add(np.repeat(pair_keys(nodes, 0), sizes), members, out=keys)
        keys[-1] = np.iinfo(np.int64).max
        room = min(1 << (SIEVE_ROOM * len(keys)).bit_length(), MOST_INDICES)
        sieve = buffers.zeros((room,), bool)
        last_cell = len(sieve) - 1  # all ones in binary, so `&` takes a remainder
        cells = np.repeat(((nodes * SIEVE_HASH) & last_cell).astype(np.int32), sizes)
        cells += members
        cells &= last_cell
        sieve[cells] = True
        return cls(starts, members, values, keys, sieve)

    @classmethod
    def stacked(cls, parts: Sequence["Adjacency"]) -> "Adjacency":
        """Return the parts' lists one after another: node n of part p becomes `p * nodes + n`."""
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        contents = each(joined, *((part.members, part.values) for part in parts))
        return cls.indexed(np.append(0, np.cumsum(sizes)), *contents)

    def owners(self) -> np.ndarray:
        """Return the node that each entry belongs to, as [entries]."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    def sums(self, column: Array) -> np.ndarray:
        """Return each node's sum over its entries of a column, [entries + 1], as float64."""
        starts = np.asarray(self.starts)
        totals = np.add.reduceat(np.asarray(column), starts, dtype=np.float64)[:-1]
        return np.where(np.diff(starts) > 0, totals, 0.0)  # `reduceat` has no empty sums


def pair_keys(owners: np.ndarray, members: np.ndarray | int) -> np.ndarray:
    """Return one int64 for each pair, which sorts by owner and then by member.

    Neither numpy nor TensorFlow can bisect two columns at once. Both indices must be int32 values
    that are not negative, as those of an `Adjacency` are; no two pairs then share a key.
    """
    return owners.astype(np.int64) * KEY_BASE + members


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the owners and the members that `pair_keys` made these keys from."""
    return (keys // KEY_BASE).astype(np.int32), (keys % KEY_BASE).astype(np.int32)


def transposed(sizes: np.ndarray, members: np.ndarray) -> sp.csc_matrix:
    """Return lists of these sizes by member. Its data is each entry's position in `members`."""
    lists = np.arange(len(members), dtype=np.int32), members, np.append(0, np.cumsum(sizes))
    return sp.csr_matrix(lists, (len(sizes), len(sizes))).tocsc()


def _in_order(order: np.ndarray, columns: Any) -> Any:
    """Return nested tuples of columns in this order, each with an entry of zeros appended."""

    def padded(column: np.ndarray) -> np.ndarray:
        whole = buffers.empty((len(column) + 1, *column.shape[1:]), column.dtype)
        np.take(column, order, axis=0, out=whole[:-1], mode="clip")  # "raise" would copy
        whole[-1] = 0
        return whole

    return each(padded, columns)


def _ascending(owners: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the order of distinct pairs by owner, then member.

    Two of scipy's counting sorts, by member and then by owner, take a fraction of `argsort`'s time.
    """
    shape = tuple(int(ends.max(initial=0)) + 1 for ends in (members, owners))
    places = np.arange(len(owners), dtype=np.int32 if len(owners) < 2**31 else np.int64)
    pairs = sp.coo_array((places, (members, owners)), shape)
    pairs.has_canonical_format = True  # or scipy would sort each list, to look for repeats
    return pairs.tocsr().tocsc().data.astype(np.intp)


def each(function: Any, *structures: Any) -> Any:
    """Return nested tuples with `function` applied to each array. Fields that are None stay so."""
    return tf.nest.map_structure(lambda *x: None if x[0] is None else function(*x), *structures)


def joined(*columns: Array) -> np.ndarray:
    """Return columns of several `Adjacency` end to end, with only the last's appended entry."""
    parts = [*(np.asarray(column)[:-1] for column in columns[:-1]), np.asarray(columns[-1])]
    whole = buffers.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    return np.concatenate(parts, out=whole)


def length(tensor: Array, axis: int = 0) -> Any:
    """Return the length of an axis: as a number if it is known, and in a trace else as a tensor."""
    known = tensor.shape[axis]
    return tf.shape(tensor)[axis] if known is None else known


def take(structure: Any, places: tf.Tensor) -> Any:
    """Return these rows of every tensor in a nested tuple. int64 tensors come back as int32."""

    def rows(column: tf.Tensor) -> tf.Tensor:
        # For single numbers, `gather_nd` is a third quicker, but it has no GPU kernel for int64.
        if len(column.shape) == 1 and column.dtype != tf.int64:
            found = tf.gather_nd(column, tf.expand_dims(places, -1))
        else:
            found = tf.gather(column, places)
        return tf.cast(found, tf.int32) if found.dtype == tf.int64 else found

    return each(rows, structure)


class Spans(Protocol):
    """Any lists that lie end to end, such as an `Adjacency`."""

    @property
    def starts(self) -> tf.Tensor: ...


def span(lists: Spans, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return where each node's list starts, and its length. Both have the shape of `nodes`."""
    starts = take(lists.starts, nodes)
    return starts, take(lists.starts, nodes + 1) - starts


def entries(lists: Spans, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return all entries of these nodes: each one's place in `nodes` and position in `lists`."""
    starts, sizes = span(lists, nodes)
    return repeat(tf.range(tf.size(nodes)), sizes), positions(starts, sizes)


def find(lists: Adjacency, owners: tf.Tensor, members: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return whether each owner has that member, and its position in `lists` if so."""
    keys = tf.cast(owners, tf.int64) * KEY_BASE + tf.cast(members, tf.int64)
    position = tf.searchsorted(lists.keys, keys)
    return tf.gather(lists.keys, position) == keys, position


def salts(lists: Adjacency, owners: tf.Tensor) -> tf.Tensor:
    """Return each owner's hash, which `sifted` needs. One serves for all members of that owner."""
    hashes = tf.cast(owners, tf.int64) * SIEVE_HASH
    last_cell = tf.cast(length(lists.sieve) - 1, tf.int64)
    return tf.cast(tf.bitwise.bitwise_and(hashes, last_cell), tf.int32)


def sifted(lists: Adjacency, salts: tf.Tensor, members: tf.Tensor) -> tf.Tensor:
    """Return whether the owners of these `salts` may have these members, without a search.

    It is true for every member that an owner has, and for about a quarter of the others at most.
    Running `find` only on what passes halves the time of `intersect`.
    """
    return tf.gather(lists.sieve, tf.bitwise.bitwise_and(salts + members, length(lists.sieve) - 1))


def intersect(
    left: Adjacency, left_nodes: tf.Tensor, right: Adjacency, right_nodes: tf.Tensor
) -> Found:
    """Return the members that pairs of lists share, as three tensors [shared members].

    They are the pair's place among the nodes, the position in `left` and the position in `right`.
    The shorter list of each pair is walked, so a hub costs no more than what it is paired with.
    """
    left_starts, left_sizes = span(left, left_nodes)
    right_starts, right_sizes = span(right, right_nodes)
    walk_left = tf.cast(left_sizes <= right_sizes, tf.int32)
    from_left = _walk(left, left_starts, left_sizes * walk_left, right, right_nodes)
    from_right = _walk(right, right_starts, right_sizes * (1 - walk_left), left, left_nodes)
    return (
        tf.concat([from_left.pairs, from_right.pairs], 0),
        tf.concat([from_left.walked, from_right.searched], 0),
        tf.concat([from_left.searched, from_right.walked], 0),
    )


class Matches(NamedTuple):
    """The members of walked lists that the searched lists have too. Each field is [matches]."""

    pairs: Array  # which pair of lists
    searched: Array  # the member's position in the searched list
    walked: Array  # and in the walked one


def _walk(
    walked: Adjacency, starts: tf.Tensor, sizes: tf.Tensor, searched: Adjacency, nodes: tf.Tensor
) -> Matches:
    """Look for each member of these ranges of `walked` in the matching node's `searched` list."""
    position = positions(starts, sizes)
    members = take(walked.members, position)
    possible = sifted(searched, repeat(salts(searched, nodes), sizes), members)
    likely = tf.cast(tf.where(possible)[:, 0], tf.int32)
    pair = tf.searchsorted(tf.cumsum(sizes), likely, side="right")
    found, match = find(searched, tf.gather(nodes, pair), tf.gather(members, likely))
    return take(Matches(pair, match, tf.gather(position, likely)), tf.where(found)[:, 0])


def intersect_sorted(lists: Adjacency, searched: np.ndarray, walked: np.ndarray) -> Matches:
    """Return what `intersect` finds for pairs of nodes whose `searched` ends ascend, in numpy.

    It cannot be traced. In return it bisects only the keys of those nodes, and takes about half
    the time for all links of a graph.
    """
    starts, members, keys = map(np.asarray, (lists.starts, lists.members, lists.keys))
    sizes = starts[walked + 1] - starts[walked]
    pair = np.repeat(np.arange(len(walked), dtype=np.int32), sizes)
    position = np.asarray(positions(starts[walked], sizes))
    possible = sifted(lists, np.repeat(salts(lists, searched), sizes), members.take(position))
    likely = np.flatnonzero(possible)
    pair, position = pair[likely], position[likely]
    wanted = pair_keys(searched[pair], members[position])
    first, last = (starts[searched[0]], starts[searched[-1] + 1]) if len(searched) else (0, 0)
    match = first + keys[first:last].searchsorted(wanted)
    found = keys[match] == wanted
    return Matches(pair[found], match[found], position[found])


def positions(starts: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    """Return the ranges with these starts and sizes, end to end, as [sum of the sizes]."""
    return tf.raw_ops.RaggedRange(starts=starts, limits=starts + sizes, deltas=1)[1]


def repeat(values: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    """Return `tf.repeat(values, sizes)` for int32 indices, as the difference of two ranges.

    With `tf.repeat`, `intersect` takes over half as long again. The values and the sum of the
    sizes must each be below MOST_INDICES, so that their sum fits an int32.
    """
    counted = positions(values + tf.cumsum(sizes, exclusive=True), sizes)
    return counted - positions(tf.zeros([1], tf.int32), tf.size(counted)[None])
