"""Links between items with similar attributes, and the statistics that an item borrows along them.

An item receives messages from the most similar items that have rows, so a new one has links too.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from danser_tf import top_k
from danser_tf.features.attributes.groups import Described
from danser_tf.features.evidence import MEAN_GAIN, RECENT_GAIN
from danser_tf.features.scaling import Columns
from danser_tf.graph import buffers, rows
from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.rows import Details

LINKS = 50  # of an item, in all groups together
FEWEST_LINKS = 20  # that a group may have, however many groups share the LINKS
LEAST_LIKENESS = 1e-3
MOST_RECEIVERS = 1000  # of one item in one group, which bounds the work that a row adds to a list
REGRESSION_RIDGE = 5


class Likeness(NamedTuple):
    """The similarity of items by their attributes, among the items of one graph."""

    described: Described
    links: list[sp.csr_array]  # for each group [receiving item, sending item], with sorted lists
    borrowing: sp.csr_array | None  # the same for all groups, with rows that add up to one


def of(described: Described, has_rows: np.ndarray, listed: np.ndarray) -> Likeness:
    """Return the links from items that have rows to similar items in the catalogue.

    `has_rows` and `listed` are masks [items] that say which those are.
    """
    size, links = len(has_rows), []
    for nearest in described.alike:
        senders, likeness = nearest.items[:size], nearest.likeness[:size]
        kept = np.append(has_rows, False)[np.minimum(senders, size)] & (likeness > LEAST_LIKENESS)
        kept &= listed[:, None] & (senders != np.arange(size)[:, None])
        kept &= kept.cumsum(axis=1, dtype=np.int16) <= max(
            LINKS // len(described.alike), FEWEST_LINKS
        )
        starts = np.append(0, kept.sum(axis=1).cumsum()).astype(np.int32)  # or all become int64
        links.append(_bounded(sp.csr_array((likeness[kept], senders[kept], starts), (size, size))))
    return of_links(described, links)


def of_links(described: Described, links: list[sp.csr_array]) -> Likeness:
    """Return the likeness that has these links for each group of attributes."""
    if not links:
        return Likeness(described, [], None)
    weights = sum((group * group for group in links), sp.csr_array(links[0].shape, dtype="f4"))
    totals = weights.sum(axis=1)
    return Likeness(described, links, sp.diags_array(1 / np.maximum(totals, 1e-9)) @ weights)


def joined(related: Adjacency, likeness: Likeness) -> tuple[Adjacency, np.ndarray]:
    """Return the item network with links between similar items too, and each link's likeness.

    The likeness is [links + 1, groups]. A link that only attributes make has values of zero.
    """
    size, members = len(related.starts) - 1, np.asarray(related.members)[:-1]
    lists = [(members, np.asarray(related.starts))]
    lists += [(group.indices, group.indptr) for group in likeness.links]
    # Each source adds a bit of its own, so the sum says which of them have each link.
    union = sp.csr_array((size, size), dtype=np.uint8)
    for bit, (senders, starts) in enumerate(lists):
        union += sp.csr_array(
            (np.full(len(senders), 1 << bit, np.uint8), senders, starts), union.shape
        )
    sources = np.append(union.data, np.uint8(0))

    values = buffers.zeros((len(sources), related.values.shape[1]), np.float32)
    values[sources & 1 > 0] = related.values[:-1]
    alike = buffers.zeros((len(sources), len(likeness.links)), np.float32)
    for column, group in enumerate(likeness.links):
        alike[:, column][sources & (2 << column) > 0] = group.data
    return Adjacency.indexed(union.indptr, np.pad(union.indices, (0, 1)), values), alike


def borrowed_evidence(
    likeness: Likeness, evidence: Columns, items: np.ndarray, details: Details
) -> dict[str, np.ndarray]:
    """Return further columns [items] of evidence: how popular and well rated similar items are.

    Each statistic is estimated as a mean over an item's links, and for each group of attributes by
    a regression on its vectors. `items` and `details` are those of the rows.
    """
    if likeness.borrowing is None:
        return {}
    known = {"log_count": np.asarray(evidence["log_count"])}
    if "offset" in evidence:
        known["offset"] = np.asarray(evidence["offset"])
    size, has_rows = len(known["log_count"]), known["log_count"] > 0
    if details.ages is not None:
        _, middle_decay, _ = rows.decays(details.ages)
        recent = np.bincount(items, middle_decay, size)
        known["recent_count"] = np.log1p(RECENT_GAIN * recent, dtype=np.float32) / 2
    table = np.column_stack(list(known.values()))
    table = (table - table[has_rows].mean(axis=0)) * has_rows[:, None] if len(items) else 0 * table

    def named(prefix: str, estimates: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{prefix}_{name}": MEAN_GAIN * estimates[:, n] for n, name in enumerate(known)}

    columns = named("similar", likeness.borrowing @ table)
    for group, links in enumerate(likeness.links):
        vectors = np.asarray(likeness.described.items[group])[:size, :-1]  # which are uncorrelated
        spread = np.einsum("nd,nd,n->d", vectors, vectors, has_rows.astype(np.float32))
        slopes = vectors.T @ table / (spread[:, None] + REGRESSION_RIDGE)
        columns |= named(f"group_{group}", vectors @ slopes)
        columns[f"group_{group}_likeness"] = np.sqrt((links * links).sum(axis=1) / LINKS)
    return columns


def _bounded(links: sp.csr_array) -> sp.csr_array:
    """Return the links with each sender's MOST_RECEIVERS strongest. Tied ones go together."""
    by_sender = links.tocsc()
    by_sender.data *= top_k.mask(by_sender.indptr, by_sender.data, MOST_RECEIVERS, split_ties=False)
    by_sender.eliminate_zeros()
    return by_sender.tocsr()
