"""What the two ends of a link have in common, and how far they agree on it.

For a friendship that is the items that both users have, and for an item link the users of both
items. `Side.overlap` has a row for each link: a `Walks` with `walks`, and else an `Agreement`.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph import adjacency, chunking
from danser_tf.graph.adjacency import Array, pair_keys, split_keys
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.sides import Side


class Walks(NamedTuple):
    """The columns of a link's overlap in a list model. Only item links have the last three."""

    common: Array  # how many nodes the two ends share
    weight: Array  # the same, with each node counting 1 / its rows
    near: Array = None  # with times: how often users had the two items within a few rows
    follows: Array = None  # with `order`: the part of `near` in which the sender came first
    itself: Array = None  # with `repeats`: 1 on an item's link to itself


class Agreement(NamedTuple):
    """The columns of a link's overlap otherwise. Ratings are taken less the shared node's mean."""

    common: Array  # how many nodes the two ends share
    own: Array  # the sum of the owner's ratings with those nodes
    theirs: Array  # and of the neighbour's
    product: Array  # the sum of the products of the two


COMMON, NEAR, FOLLOWS = map(Walks._fields.index, ("common", "near", "follows"))


def named(table: tf.Tensor, settings: Settings) -> Walks | Agreement:
    """Return the columns of [links, columns] rows of `Side.overlap` by their names."""
    kind = Walks if settings.walks else Agreement
    return kind(*tf.unstack(table, axis=1))  # `repeats` needs `order`, and `order` needs times


def terms(
    own: tf.Tensor, theirs: tf.Tensor, common: tf.Tensor, other: Side, walks: bool
) -> tf.Tensor:
    """Return what each shared node adds to the overlap of a link, as [shared nodes, columns].

    Args:
        own, theirs: [shared nodes] the ratings that the link's two ends have with the node.
        common: [shared nodes] the nodes, which belong to the `other` side.
        walks: whether the columns are those of `Walks` or of `Agreement`.
    """
    if walks:
        rows = tf.cast(adjacency.span(other.rated, common)[1], tf.float32)
        walk = Walks(common=tf.ones_like(rows), weight=1 / tf.maximum(rows, 1))
        return tf.stack([column for column in walk if column is not None], axis=1)
    mean = tf.gather(other.means, common)
    own, theirs = own - mean, theirs - mean
    return tf.stack(Agreement(tf.ones_like(own), own, theirs, product=own * theirs), axis=1)


def of_links(side: Side, other: Side, walks: bool, links: np.ndarray | None = None) -> tf.Tensor:
    """Return the overlap of all or these links of a side: [links + 1, columns], zeros last."""
    keys = np.asarray(side.links.keys)[:-1]
    ends = np.stack(split_keys(keys if links is None else keys[links]))
    if walks:  # the terms are then the same from either end, so each pair is summed once
        ends.sort(axis=0)
    keys, pair_of_link = np.unique(pair_keys(*ends), return_inverse=True)
    owners, members = split_keys(keys)
    rated, sizes = side.rated, np.diff(side.rated.starts)
    # The shorter list of a pair is walked, and pairs that search the same list go together.
    walks_owner = sizes[owners] < sizes[members]
    searched = np.where(walks_owner, members, owners)
    walked = np.where(walks_owner, owners, members)
    order = np.argsort(searched, kind="stable")

    def sums(start: int, stop: int) -> tf.Tensor:
        block = order[start:stop]
        pair, in_searched, in_walked = adjacency.intersect_sorted(
            rated, searched[block], walked[block]
        )
        own, theirs = np.where(
            walks_owner[block][pair], [in_walked, in_searched], [in_searched, in_walked]
        )
        common, ratings = tf.gather(rated.members, own), rated.values.ratings
        added = terms(tf.gather(ratings, own), tf.gather(ratings, theirs), common, other, walks)
        return tf.math.unsorted_segment_sum(added, pair, stop - start)

    blocks = chunking.blocks(sizes[walked[order]], chunking.BLOCK_WORK // 16)
    by_pair = tf.concat(in_parallel(sums, *zip(*blocks, strict=True)), 0)
    return tf.pad(tf.gather(by_pair, np.argsort(order)[pair_of_link]), [[0, 1], [0, 0]])
