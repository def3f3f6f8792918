"""Links between items that are alike, and what an item borrows along them.

An item hears the most alike of those that have rows, so that a new one has links as any other does.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from danser_tf.features import evidence
from danser_tf.features.attributes.groups import Described
from danser_tf.graph import rows
from danser_tf.graph.adjacency import KEY_BASE, Adjacency
from danser_tf.graph.rows import Details

LINKS = 50  # of an item, in all groups together
MOST_LISTENERS = 1000  # of one item in one group, which bounds the work that a row adds to a list


class Likeness(NamedTuple):
    """The attributes as one graph sees them."""

    described: Described
    links: list[sp.csr_array]  # for each group [item, the item that it hears]
    borrowing: sp.csr_array | None  # the same for all groups, with lines that add up to one


def of(described: Described, has_rows: np.ndarray, listed: np.ndarray) -> Likeness:
    """For a graph in which these items have rows, and those are in the catalogue."""
    size, links = len(has_rows), []
    for nearest in described.alike:
        heard, likeness = nearest.items[:size], nearest.likeness[:size]
        kept = np.append(has_rows, False)[np.minimum(heard, size)] & (likeness > 1e-3)
        kept &= listed[:, None] & (heard != np.arange(size)[:, None])
        kept &= kept.cumsum(axis=1, dtype=np.int16) <= max(LINKS // len(described.alike), 20)
        starts = np.append(0, kept.sum(axis=1).cumsum())
        links.append(_bounded(sp.csr_array((likeness[kept], heard[kept], starts), (size, size))))
    if not links:
        return Likeness(described, [], None)
    weights = sum((group * group for group in links), sp.csr_array((size, size), dtype="f4"))
    totals = weights.sum(axis=1)
    return Likeness(described, links, sp.diags_array(1 / np.maximum(totals, 1e-9)) @ weights)


def joined(related: Adjacency, likeness: Likeness) -> tuple[Adjacency, np.ndarray]:
    """The item network with alike items too, and [links, groups] how alike each link's ends are.

    Where the rows do not relate the two, the link's values are zero.
    """
    keys = [related.keys[:-1]]
    for group in likeness.links:
        owners = np.repeat(np.arange(group.shape[0], dtype=np.int64), np.diff(group.indptr))
        keys.append(owners * KEY_BASE + group.indices)
    every = np.sort(np.concatenate(keys), kind="stable")  # which merges sorted runs
    every = every[np.diff(every, prepend=-1) > 0]
    values = np.zeros((len(every) + 1, related.values.shape[1]), np.float32)
    values[np.searchsorted(every, keys[0])] = related.values[:-1]
    alike = np.zeros((len(every) + 1, len(likeness.links)), np.float32)
    for column, group in enumerate(likeness.links):
        alike[np.searchsorted(every, keys[1 + column]), column] = group.data
    starts = np.searchsorted(every, np.arange(len(related.starts)) * KEY_BASE)
    return Adjacency.indexed(starts, np.append(every % KEY_BASE, 0), values), alike


def borrowed_evidence(
    likeness: Likeness, table: np.ndarray, items: np.ndarray, details: Details, rated: bool
) -> list[np.ndarray]:
    """Further columns of the items' evidence: how the alike items have done.

    That is a mean over an item's links, and for each group a regression on its vectors.
    """
    if likeness.borrowing is None:
        return []
    size, has_rows = len(table), table[:, evidence.COUNT] > 0
    standings = [table[:, evidence.COUNT]]
    if rated:
        standings.append(table[:, evidence.OFFSET])
    if details.ages is not None:
        heat = np.bincount(items, rows.decays(details.ages)[1], size)
        standings.append(np.log1p(4 * heat, dtype=np.float32) / 2)
    known = np.column_stack(standings)
    known = (known - known[has_rows].mean(axis=0)) * has_rows[:, None] if len(items) else 0 * known
    columns = list(2 * (likeness.borrowing @ known).T)
    for group, vectors in zip(likeness.links, likeness.described.items, strict=True):
        vectors = np.asarray(vectors)[:size, :-1]
        spread = np.einsum("nd,nd,n->d", vectors, vectors, has_rows.astype(np.float32))
        columns += list(2 * (vectors @ (vectors.T @ known / (spread[:, None] + 5))).T)
        columns.append(np.sqrt((group * group).sum(axis=1) / LINKS))
    return columns


def _bounded(links: sp.csr_array) -> sp.csr_array:
    """Without the weakest links to items that too many hear. Tied links stay or go together."""
    by_sender = links.tocsc()
    for sender in np.flatnonzero(np.diff(by_sender.indptr) > MOST_LISTENERS):
        own = by_sender.data[by_sender.indptr[sender] : by_sender.indptr[sender + 1]]
        own[own <= np.partition(own, -MOST_LISTENERS - 1)[-MOST_LISTENERS - 1]] = 0
    by_sender.eliminate_zeros()
    return by_sender.tocsr()
