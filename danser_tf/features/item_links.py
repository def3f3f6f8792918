"""The item network of a list model (`walks`), which takes the place of the paper's.

In the paper's network an item chooses the items that it receives messages from, so a popular item
may send to the whole catalogue. Here an item chooses those that it sends to. One row of a user then
reaches at most `max_related` candidates, which bounds the work of a list.
"""

import numpy as np
import scipy.sparse as sp

from danser_tf.config import Settings
from danser_tf.features.overlap import Walks
from danser_tf.graph import adjacency, common_users, paired
from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.common_users import CommonUsers, ItemPairs
from danser_tf.graph.rows import grouped

NEAR_ROWS = 10  # two rows of a user are a transition if they are at most this far apart
NEAR_WEIGHT = 0.05  # of a transition in a link's weight, if order is not read
FOLLOW_WEIGHT = {"period": 0.05, "next": 0.25}  # and if it is, for each horizon
FORWARD_FACTOR = 2  # a transition from the sender to the receiver counts this many times

ROUNDED_BITS = 11  # of a float32's 24, so strengths that agree to about four digits are tied
TIE_BREAKS = 2**20  # the hash tells apart any items whose indices differ by less than this
TIE_SHUFFLE = 40503  # it is odd, so multiplying by it permutes the numbers below TIE_BREAKS


def network(
    users: np.ndarray,
    items: np.ndarray,
    nodes: int,
    settings: Settings,
    weights: np.ndarray | None = None,
    only: np.ndarray | None = None,
) -> Adjacency:
    """Return for each item the items that send it messages. Rows come oldest first.

    The values are [links, columns]: the fields of `overlap.Walks` that the settings ask for.
    If `only` some items are marked, [nodes], the others send none.
    """
    common = CommonUsers(users, items, nodes, settings, weights, only)
    transitions = None
    if settings.recency:
        transitions = Transitions(common.users, common.items, nodes, common.roots, only)

    def links_from(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nearby = transitions.of(start, stop) if transitions else None
        bonus = None if nearby is None else transition_bonus(nearby, settings)
        pairs = common.pairs(start, stop, with_itself=settings.repeats, bonus=bonus)
        if settings.max_related:
            pairs = pairs.best(_strength_order(pairs, common.counts), settings.max_related)
        values = Walks(pairs.common, pairs.weight)
        if nearby is not None:
            before, after = paired.unpack(_cells(nearby, pairs.owners - start, pairs.members))
            values = values._replace(near=before + after, follows=after if settings.order else None)
        if settings.repeats:
            values = values._replace(itself=pairs.owners == pairs.members)
        columns = [column for column in values if column is not None]
        return pairs.owners, pairs.members, np.column_stack(columns)

    work = common.work + transitions.work if transitions else common.work
    senders, receivers, values = common_users.in_blocks(links_from, work)
    by_receiver = adjacency.transposed(np.bincount(senders, minlength=nodes), receivers).data
    senders, receivers, values = senders[by_receiver], receivers[by_receiver], values[by_receiver]
    return Adjacency.of(receivers, senders, values, nodes)


class Transitions:
    """Counts how often users have two items within NEAR_ROWS rows. Rows come oldest first.

    With the `roots` of the rows' weights, a transition counts as the product of its two.

    Attributes:
        work: [nodes] how many entries are read to count each item's transitions.
    """

    def __init__(
        self,
        users: np.ndarray,
        items: np.ndarray,
        nodes: int,
        roots: np.ndarray | None = None,
        only: np.ndarray | None = None,
    ) -> None:
        by_user = grouped(users, users.max(initial=0) + 1).indices
        users, items = users[by_user], items[by_user]
        window = 2 * NEAR_ROWS + 1

        def around_each_row(column: np.ndarray, padding: int) -> np.ndarray:
            # A whole window of padding at the end lets a log be empty.
            padded = np.pad(column, (NEAR_ROWS, window), constant_values=padding)
            return np.lib.stride_tricks.sliding_window_view(padded, window)

        self._users, self._items = around_each_row(users, -1), around_each_row(items, 0)
        self._roots = None if roots is None else around_each_row(roots[by_user], 0)
        self._rows_of_item = grouped(items, nodes)
        if only is not None:
            self._rows_of_item = common_users.only_rows(self._rows_of_item, only)
        self.work = window * np.diff(self._rows_of_item.indptr).astype(np.int64)

    def of(self, start: int, stop: int) -> sp.csr_array:
        """Return the transitions of the items from `start` up to `stop`, as [these items, nodes].

        A cell has two sums, packed by `paired`: for the users who had the column's item before the
        row's, and for those who had it after. A user adds 1 / sqrt(how many rows apart they are).
        """
        rows = self._rows_of_item[start:stop]
        closeness = np.arange(1, NEAR_ROWS + 1) ** -0.5
        before, after = paired.pack(closeness[::-1], 0), paired.pack(0, closeness)
        by_place = np.concatenate([before, np.zeros(1, before.dtype), after])
        users = self._users[rows.indices]  # [rows, window]
        terms = (users == users[:, NEAR_ROWS, None]) * by_place
        if self._roots is not None:
            roots = self._roots[rows.indices]
            terms *= roots * roots[:, NEAR_ROWS, None]
        entries = terms.ravel(), self._items[rows.indices].ravel(), len(by_place) * rows.indptr
        sums = sp.csr_array(entries, (stop - start, len(self.work))).tocsc()  # which sorts it
        sums.sum_duplicates()
        sums.eliminate_zeros()
        return sums.tocsr()


def transition_bonus(transitions: sp.csr_array, settings: Settings) -> sp.csr_array:
    """Return what is added to the weight of links whose items users have one after the other.

    `transitions` comes from `Transitions.of`, and the result has its shape: [senders, receivers].
    """
    before, after = paired.unpack(transitions.data)
    if settings.order:
        bonus = FOLLOW_WEIGHT[settings.horizon] * (before + FORWARD_FACTOR * after)
    else:
        bonus = NEAR_WEIGHT * (before + after)
    return sp.csr_array((bonus, transitions.indices, transitions.indptr), transitions.shape)


def rounded_order(strengths: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Return scores that order by strength, rounded down, and then by a hash of the item.

    The strengths must be above zero. The index itself must not break ties, as indices follow
    popularity, hidden rows included. A model is trained on the links that win, so neither the
    rounding nor the hash may change.
    """
    # The bits of positive floats order as the floats do. Shifting off the last ones rounds down in
    # a fifth of the time that `frexp` and `ldexp` take.
    steps = strengths.astype(np.float32, copy=False).view(np.int32) >> ROUNDED_BITS
    within_step = TIE_BREAKS - 1 - ((items * TIE_SHUFFLE) & (TIE_BREAKS - 1))
    return steps * float(TIE_BREAKS) + within_step  # the lowest hash comes first


def _strength_order(pairs: ItemPairs, counts: np.ndarray) -> np.ndarray:
    """Return scores that order a sender's links by a cosine in which active users count less."""
    receivers_users = np.where(counts > 0, counts, 1).astype(np.float32)[pairs.members]
    scores = rounded_order(np.sqrt(pairs.common * pairs.weight / receivers_users), pairs.members)
    scores[pairs.owners == pairs.members] = np.inf  # a self-link always stays
    return scores


def _cells(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return `matrix[rows, columns]` as an array, which scipy does not if there are no cells."""
    return matrix[rows, columns] if len(rows) else matrix.data[:0]
