"""The paper's graphs: the social network G_U, the item implicit network G_I and the histories.

Rows are given as two arrays of node indices, oldest first.
"""

import numpy as np
import pandas as pd

from danser_tf.graph import common_users
from danser_tf.graph.adjacency import Adjacency, pair_keys, split_keys
from danser_tf.graph.common_users import CommonUsers, ItemPairs
from danser_tf.graph.rows import later_rows
from danser_tf.graph.settings import GraphSettings

OUTGOING = 0  # with `followers`, the edge feature that says that the user made the link
COMMON, WEIGHT = 0, 1  # the columns of an item link's values: see `ItemPairs`


def social_network(links: pd.DataFrame, nodes: int, followers: bool) -> Adjacency:
    """Return each user's friends, with the edge features e_uv as values.

    The features are log(1 + x) of the table's further columns, or else the constant 1. A last
    column of zeros is kept for the self-link. With `followers`, links count in both directions.
    """
    links = links[links["user"] != links["friend"]]
    users, friends = links["user"].to_numpy(), links["friend"].to_numpy()
    counts = links.iloc[:, 2:].to_numpy(np.float32)
    features = np.sign(counts) * np.log1p(np.abs(counts))
    if followers or not features.shape[1]:
        features = np.column_stack([np.ones(len(links), np.float32), features])
    if followers:
        users, friends, features = _in_both_directions(users, friends, features)
    return Adjacency.of(users, friends, np.pad(features, ((0, 0), (0, 1))), nodes)


def item_network(
    users: np.ndarray,
    items: np.ndarray,
    nodes: int,
    settings: GraphSettings,
    weights: np.ndarray | None = None,
    only: np.ndarray | None = None,
) -> Adjacency:
    """Return each item's related items: those with s_ij > tau, where s_ij counts common users.

    With `max_related`, an item keeps only that many, by cosine similarity. The values are
    [links, 2], in the columns COMMON and WEIGHT.
    If `only` some items are marked, [nodes], the others get none.
    """
    common = CommonUsers(users, items, nodes, settings, weights, only)

    def links_of(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pairs = common.pairs(start, stop)
        if settings.max_related:
            pairs = pairs.best(_cosine_order(pairs, common.counts), settings.max_related)
        return pairs.owners, pairs.members, np.column_stack([pairs.common, pairs.weight])

    owners, members, values = common_users.in_blocks(links_of, common.work)
    return Adjacency.of(owners, members, values, nodes)


def histories(owners: np.ndarray, members: np.ndarray, nodes: int, length: int) -> np.ndarray:
    """Return R_I(u) or R_U(i): each node's `length` (C_t) latest members, as [nodes, length].

    The latest comes first, and zeros fill a short history.
    """
    table = np.zeros((nodes, length), np.int32)
    if length:
        place = later_rows(owners)
        fits = place < length
        table[owners[fits], place[fits]] = members[fits]
    return table


def _in_both_directions(
    users: np.ndarray, friends: np.ndarray, features: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the links and their reverses, with a further feature that flags an incoming link."""
    keys = np.concatenate([pair_keys(users, friends), pair_keys(friends, users)])
    keys, places = np.unique(keys, return_inverse=True)
    outgoing, incoming = np.split(places, 2)
    both = np.zeros((len(keys), features.shape[1] + 1), np.float32)
    both[outgoing, :-1] = features
    both[incoming, -1] = 1
    return *split_keys(keys), both


def _cosine_order(pairs: ItemPairs, counts: np.ndarray) -> np.ndarray:
    """Return scores that rise with the cosine among the pairs of one owner.

    Adding the owner's index rounds off the last bits, so that cosines such as 1 / sqrt(2) and
    3 / sqrt(18) tie. A model is trained on the links that win, so this rounding must not change.
    """
    cosine = pairs.common / np.sqrt(counts[pairs.members])  # times a factor that is the owner's
    return -(pairs.owners + 1 / (2 + cosine))
