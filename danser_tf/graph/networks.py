"""The social network, the item implicit network and the histories, as flat arrays."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.config import Settings
from danser_tf.graph.adjacency import KEY_BASE, Adjacency

BLOCK_WORK = 4_000_000


def recent(owners: np.ndarray, members: np.ndarray, nodes: int, length: int) -> np.ndarray:
    """[nodes, length]: each node's latest members first, then zeros. Rows come oldest first."""
    table = np.zeros((nodes, length), np.int32)
    age = _ages(owners)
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

    With `max_related`, only the most similar (by cosine) are kept. A link's value is 1 if the
    link would exist with one common user fewer: a training row may not use a link it created.
    """
    usable = _ages(users) < settings.graph_history
    users, items = users[usable], items[usable]
    counts = np.bincount(items, minlength=nodes)
    usable = counts[items] > settings.item_threshold
    shape = (users.max(initial=0) + 1, nodes)
    by_user = sp.csr_matrix(
        (np.ones(usable.sum(), np.int32), (users[usable], items[usable])), shape
    )
    by_item = by_user.T.tocsr()
    parts = []
    for start, stop in blocks(by_item @ np.diff(by_user.indptr).astype(np.int64), BLOCK_WORK):
        product = by_item[start:stop] @ by_user
        strong = np.flatnonzero(product.data > settings.item_threshold)
        owners = np.repeat(np.arange(start, stop), np.diff(np.searchsorted(strong, product.indptr)))
        members, common = product.indices[strong], product.data[strong]
        other = owners != members
        owners, members, common = owners[other], members[other], common[other]
        independent = common - 1 > settings.item_threshold
        if settings.max_related:
            kept, bar = _most_similar(owners, common / np.sqrt(counts[members]), settings, nodes)
            independent &= common - 1 >= bar[owners] * np.sqrt(counts[members] - 1)
            owners, members, independent = owners[kept], members[kept], independent[kept]
        parts.append((owners, members, independent))
    owners, members, independent = map(np.concatenate, zip(*parts, strict=True))
    return Adjacency.of(owners, members, independent.astype(np.float32)[:, None], nodes)


def blocks(work: np.ndarray, budget: int) -> Iterator[tuple[int, int]]:
    """Consecutive (start, stop) ranges over `work` that each add up to about `budget`."""
    cuts = np.flatnonzero(np.diff(np.cumsum(work) // budget)) + 1
    return zip([0, *cuts], [*cuts, len(work)], strict=True)


def _most_similar(
    owners: np.ndarray, similarity: np.ndarray, settings: Settings, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each owner's best links, and the similarity of its best loser."""
    order = np.argsort(owners + 1 / (2 + similarity), kind="stable")
    rank = np.arange(len(owners)) - np.searchsorted(owners, np.arange(nodes))[owners]
    losers = order[rank == settings.max_related]
    bar = np.zeros(nodes)
    bar[owners[losers]] = similarity[losers]
    return order[rank < settings.max_related], bar


def _ages(owners: np.ndarray) -> np.ndarray:
    """For each row, how many later rows have the same owner."""
    return pd.Series(owners).groupby(owners).cumcount(ascending=False).to_numpy()
