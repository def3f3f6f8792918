"""How many users two items have in common: the paper's s_ij, for a block of items at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from danser_tf import top_k
from danser_tf.errors import DanserError
from danser_tf.graph import chunking, paired
from danser_tf.graph.rows import later_rows
from danser_tf.graph.settings import GraphSettings
from danser_tf.machine import in_parallel


class ItemPairs(NamedTuple):
    """Pairs of items that have users in common. Each field is [pairs], and the owners ascend."""

    owners: np.ndarray
    members: np.ndarray
    sums: np.ndarray  # `common` and `weight`, packed by `paired`

    @property
    def common(self) -> np.ndarray:
        """The number of users who have a row with both items."""
        return paired.unpack(self.sums)[0]

    @property
    def weight(self) -> np.ndarray:
        """The same, with each user counting 1 / their number of rows."""
        return paired.unpack(self.sums)[1]

    def where(self, kept: np.ndarray) -> "ItemPairs":
        """Return the pairs that the mask marks."""
        return ItemPairs(self.owners[kept], self.members[kept], self.sums[kept])

    def best(self, scores: np.ndarray, count: int) -> "ItemPairs":
        """Return each owner's `count` pairs with the highest scores; of tied ones, the first."""
        if not len(scores):
            return self
        owners = np.arange(self.owners[0], self.owners[-1] + 2, dtype=self.owners.dtype)
        return self.where(top_k.mask(np.searchsorted(self.owners, owners), scores, count))


class CommonUsers:
    """Finds the pairs of items that have more than `item_threshold` (tau) users in common.

    Only each user's `graph_history` latest rows count, because the work grows with their square.
    If rows have weights, a user counts as the geometric mean of the weights of their two rows.

    Attributes:
        users, items: [rows] the rows that count, oldest first.
        roots: [rows] the root of each one's weight, or None if rows have no weights.
        counts: [nodes] each item's number of users.
        work: [nodes] how many entries are read to find each item's pairs.
    """

    def __init__(
        self,
        users: np.ndarray,
        items: np.ndarray,
        nodes: int,
        settings: GraphSettings,
        weights: np.ndarray | None = None,
        only: np.ndarray | None = None,
    ) -> None:
        """If `only` some items are marked, [nodes], the others own no pairs."""
        latest = later_rows(users) < settings.graph_history
        users, items = users[latest], items[latest]
        weights = None if weights is None else weights[latest]
        self.counts, activity = np.bincount(items, weights, nodes), np.bincount(users, weights, 1)
        if weights is None and self.counts.max() > paired.LARGEST_EXACT_COUNT:
            raise DanserError(
                f"An item can have at most {paired.LARGEST_EXACT_COUNT:,} users; one has "
                f"{self.counts.max():,}. Train on a sample of the users."
            )
        self._threshold = settings.item_threshold
        can_be_related = self.counts[items] > self._threshold
        self.users, self.items = users[can_be_related], items[can_be_related]
        terms = paired.pack(1, 1 / activity[self.users])
        self.roots = None if weights is None else np.sqrt(weights[can_be_related])
        if self.roots is not None:
            terms *= self.roots
        self._by_user = sp.csr_matrix((terms, (self.users, self.items)), (len(activity), nodes))
        self._by_item = self._by_user.real.T.tocsr()  # ones, or the roots
        if only is not None:
            self._by_item = only_rows(self._by_item, only)
        self.work = self._by_item.sign() @ np.diff(self._by_user.indptr)

    def pairs(
        self, start: int, stop: int, with_itself: bool = False, bonus: sp.csr_array | None = None
    ) -> ItemPairs:
        """Return the pairs whose owners are the items from `start` up to `stop`.

        Args:
            with_itself: whether an item is paired with itself too.
            bonus: [stop - start, nodes] is added to the pairs' weights.
        """
        sums = self._by_item[start:stop] @ self._by_user
        if bonus is not None:
            entries = paired.pack(0, bonus.data), bonus.indices, bonus.indptr
            sums += sp.csr_array(entries, bonus.shape)
        owners = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(sums.indptr))
        pairs = ItemPairs(owners, sums.indices, sums.data)
        related = pairs.common > self._threshold
        if not with_itself:
            related &= pairs.owners != pairs.members
        return pairs.where(related)


def only_rows(matrix: sp.csr_matrix, kept: np.ndarray) -> sp.csr_matrix:
    """Return the matrix with no entries in the rows that the mask does not mark."""
    some, starts = (
        matrix[np.flatnonzero(kept)],
        np.append(0, np.cumsum(np.diff(matrix.indptr) * kept)),
    )
    return type(matrix)((some.data, some.indices, starts), matrix.shape)


def in_blocks(find: Callable[[int, int], tuple], work: np.ndarray) -> list[np.ndarray]:
    """Call `find(start, stop)` for blocks of items on all cores, and join the arrays it returns."""
    blocks = chunking.blocks(work, chunking.BLOCK_WORK // 2)
    parts = in_parallel(find, *zip(*blocks, strict=True))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
