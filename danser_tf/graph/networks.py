"""The social network, the item implicit network and the histories, as flat arrays."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.config import Settings
from danser_tf.features import order
from danser_tf.graph.adjacency import KEY_BASE, Adjacency
from danser_tf.graph.rows import grouped
from danser_tf.machine import in_parallel

OUTGOING = 0  # with `followers`, the edge feature that says that the user made the link
NEAR_WEIGHT = 0.05

FOLLOW_WEIGHT = {"period": 0.05, "next": 0.25}
NEAR, FOLLOWS = 2, 3  # columns of an item link's values
BLOCK_WORK = 4_000_000


def recent(owners: np.ndarray, members: np.ndarray, nodes: int, length: int) -> np.ndarray:
    """[nodes, length]: each node's latest members first, then zeros. Rows come oldest first."""
    table = np.zeros((nodes, length), np.int32)
    if length:
        age = later_rows(owners)
        table[owners[age < length], age[age < length]] = members[age < length]
    return table


def social_network(links: pd.DataFrame, nodes: int, followers: bool) -> Adjacency:
    """Each user's friends. The values are edge features e_uv, the last kept for the self-link.

    The features are log(1 + x) of the file's further columns, else the constant 1. With
    `followers`, links count in both directions and two flags say which of them exist.
    """
    links = links[links["user"] != links["friend"]]
    owners, members = links["user"].to_numpy(), links["friend"].to_numpy()
    counts = links.iloc[:, 2:].to_numpy(np.float32)
    features = np.sign(counts) * np.log1p(np.abs(counts))
    if followers or not features.shape[1]:
        features = np.column_stack([np.ones(len(links), np.float32), features])
    if followers:
        ends = np.concatenate([owners, members]), np.concatenate([members, owners])
        keys, place = np.unique(ends[0].astype(np.int64) * KEY_BASE + ends[1], return_inverse=True)
        both = np.zeros((len(keys), features.shape[1] + 1), np.float32)
        both[place[: len(links)], :-1] = features
        both[place[len(links) :], -1] = 1
        owners, members, features = keys // KEY_BASE, keys % KEY_BASE, both
    return Adjacency.of(owners, members, np.pad(features, ((0, 0), (0, 1))), nodes)


def item_network(users: np.ndarray, items: np.ndarray, nodes: int, settings: Settings) -> Adjacency:
    """Each item's related items: those with more than `item_threshold` users in common.

    With `max_related`, an item keeps only the most similar. With `walks`, it chooses the items that
    it is related to instead, which bounds the work that one row adds to a list.

    The values are the common users and the sum of 1 / their rows. With times they go on with how
    near together the two were taken, with `order` how far the item follows the related one, and
    with `repeats` a flag on the link that each item then has to itself.
    """
    usable = later_rows(users) < settings.graph_history
    users, items = users[usable], items[usable]
    counts, activity = np.bincount(items, minlength=nodes), np.bincount(users, minlength=1)
    usable = counts[items] > settings.item_threshold
    users, items, shape = users[usable], items[usable], (len(activity), nodes)
    # One product finds both sums: the users as the real part, their weight as the imaginary.
    by_user = sp.csr_matrix(
        ((1 + 1j / activity[users]).astype(np.complex64), (users, items)), shape
    )
    by_item = by_user.real.T.tocsr()
    timed = settings.walks and settings.recency
    successions = order.Successions(users, items, nodes) if timed else None

    def links(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that these items choose, and their values."""
        product = by_item[start:stop] @ by_user
        if successions:
            around = successions.of(start, stop)
            product += _pull(around, settings)
        owners, members, sums = _chosen(product, start, counts, settings)
        values = [sums.real, sums.imag]
        if successions:
            taken = _cells(around.T, members, owners - start)
            values.append(taken.real + taken.imag)
            if settings.order:
                values.append(taken.imag)
        if settings.repeats:
            values.append(owners == members)
        return owners, members, np.column_stack(values)

    work = by_item @ np.diff(by_user.indptr) + (successions.work if successions else 0)
    parts = in_parallel(links, *zip(*blocks(work, BLOCK_WORK // 2), strict=True))
    owners, members, values = map(np.concatenate, zip(*parts, strict=True))
    if settings.walks:
        turned = transposed(np.bincount(owners, minlength=nodes), members).data
        owners, members, values = members[turned], owners[turned], values[turned]
    return Adjacency.of(owners, members, values, nodes)


def _chosen(
    product: sp.csr_matrix, start: int, counts: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owners, members and sums of the links that the items from `start` on keep."""
    owners = np.repeat(
        np.arange(start, start + product.shape[0], dtype=np.int32), np.diff(product.indptr)
    )
    members, sums = product.indices, product.data
    kept = sums.real > settings.item_threshold
    if not settings.repeats:
        kept &= owners != members
    owners, members, sums = owners[kept], members[kept], sums[kept]
    if not settings.max_related:
        return owners, members, sums
    weakness = _weakness(owners, members, sums, counts, settings.walks)
    weakness[owners == members] = 0  # an item always keeps a link to itself
    kept = lowest(owners - start, weakness, settings.max_related)
    return owners[kept], members[kept], sums[kept]


def _pull(around: sp.csc_array, settings: Settings) -> sp.csr_array:
    """What successions add to the weight of [item, item that it may speak for]."""
    pull = around.tocsr()
    before, after = pull.data.real, pull.data.imag
    if settings.order:
        weights = FOLLOW_WEIGHT[settings.horizon] * (before + 2 * after)
    else:
        weights = NEAR_WEIGHT * (before + after)
    pull.data = np.complex64(1j) * weights
    return pull


def _cells(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`matrix[rows, columns]` by bisection. scipy may scan a whole row for each cell."""
    matrix.sum_duplicates()  # which sorts each row
    stored = matrix.tocoo()
    keys = np.append(stored.row.astype(np.int64) * KEY_BASE + stored.col, np.iinfo(np.int64).max)
    wanted = rows.astype(np.int64) * KEY_BASE + columns
    places = np.searchsorted(keys, wanted)
    return np.append(stored.data, np.float32(0))[np.where(keys[places] == wanted, places, -1)]


def transposed(sizes: np.ndarray, members: np.ndarray) -> sp.csc_matrix:
    """Lists of these sizes turned round, with the position that each entry had as its value."""
    lists = np.arange(len(members), dtype=np.int32), members, np.append(0, np.cumsum(sizes))
    return sp.csr_matrix(lists, (len(sizes), len(sizes))).tocsc()


def _weakness(
    owners: np.ndarray, members: np.ndarray, sums: np.ndarray, counts: np.ndarray, walks: bool
) -> np.ndarray:
    """Keys that order an owner's links by falling cosine; with `walks`, by a weighted one.

    Stored runs rely on how each rounds, which decides what counts as a tie.
    """
    if not walks:
        return owners + 1 / (2 + sums.real / np.sqrt(counts[members]))
    strength = np.sqrt(sums.real * sums.imag / np.maximum(counts, 1).astype(np.float32)[members])
    assert strength.dtype == np.float32
    leading_bits = (2**31 - 1 - strength.view(np.int32)) >> 11  # 20 of them, as it is positive
    tie_break = members * 40503 & 2**20 - 1  # indices follow popularity, hidden rows included
    return leading_bits.astype(np.int64) << 20 | tie_break


def lowest(owners: np.ndarray, keys: np.ndarray, most: int) -> np.ndarray:
    """Which keys are among their owner's `most` lowest; of tied ones, the first. Owners ascend."""
    sizes = np.bincount(owners)
    starts, kept = sizes.cumsum() - sizes, np.ones(len(keys), bool)
    for start, size in zip(starts[sizes > most], sizes[sizes > most], strict=True):
        own, chosen = keys[start : start + size], kept[start : start + size]
        cutoff = np.partition(own, most - 1)[most - 1]
        np.less_equal(own, cutoff, out=chosen)
        if surplus := np.count_nonzero(chosen) - most:
            chosen[np.flatnonzero(own == cutoff)[-surplus:]] = False
    return kept


def blocks(work: np.ndarray, budget: int) -> Iterator[tuple[int, int]]:
    """Consecutive (start, stop) ranges over `work` that each add up to about `budget`."""
    cuts = np.flatnonzero(np.diff(np.cumsum(work) // budget)) + 1
    return zip([0, *cuts], [*cuts, len(work)], strict=True)


def later_rows(owners: np.ndarray) -> np.ndarray:
    """For each row, how many later rows have the same owner."""
    lists, later = grouped(owners, owners.max(initial=0) + 1), np.empty(len(owners), np.int32)
    lasts = np.repeat(lists.indptr[1:] - 1, np.diff(lists.indptr))
    later[lists.indices] = lasts - np.arange(len(owners), dtype=np.int32)
    return later
