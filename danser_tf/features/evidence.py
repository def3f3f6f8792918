"""Evidence: statistics of each user's and item's rows, which join or replace its embedding.

Ratings are in standard form (`Scale.standard`). A prior is a number of imagined rows at the mean,
which shrink a statistic of few rows; the model sees the count and can correct for them.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.features.order import HABIT_COLUMNS
from danser_tf.features.scaling import Columns, log_age, log_count, log_scale
from danser_tf.graph import chunking
from danser_tf.graph.adjacency import Adjacency, Array, each
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.rows import HALF_LIVES, Details, decays
from danser_tf.graph.sides import PerSide, as_tensors

USER_PRIOR, ITEM_PRIOR = 5.0, 2.0  # of the offsets
PRIOR = 3.0  # of the other means
COVARIANCE_PRIOR = 3 * PRIOR  # of means of products, which are noisier
REPEATED_PRIOR = 0.2  # the share of pairs that are repeated, for a node without rows
OFFSET_SWEEPS = 6  # how often the users' and the items' offsets are fitted in turn
# Gains bring statistics that vary little to a scale near one.
MEAN_GAIN, FAINT_GAIN, RECENT_GAIN = 2, 4, 4

Sum = Callable[[tf.Tensor], tf.Tensor]  # adds up a value of each row for each node


class Statistics(NamedTuple):
    """Reads by name those columns of an evidence table that have a fixed place."""

    table: Array  # [nodes, columns]

    @property
    def log_count(self) -> Array:
        """The `scaling.log_count` of the node's rows."""
        return self.table[:, 0]

    @property
    def log_degree(self) -> Array:
        """The `scaling.log_count` of its neighbours."""
        return self.table[:, 1]

    @property
    def offset(self) -> Array:
        """With ratings: how far its ratings lie above the mean, given who gave or got them."""
        return self.table[:, 2]

    @property
    def log_variance(self) -> Array:
        """With ratings: how much its ratings vary about that."""
        return self.table[:, 3]

    @property
    def log_repeated_share(self) -> Array:
        """With `repeats`: the share of its pairs that occurred more than once."""
        return self.table[:, -1]


class NeighborSums(NamedTuple):
    """Sums over each node's neighbours, of which each field is [nodes]."""

    degree: Array
    activity: Array  # of their `log_count`
    offsets: Array = None  # with ratings: of their `offset`, times that

    @classmethod
    def of_each(cls, neighbors: Statistics, has_ratings: bool) -> "NeighborSums":
        """Return what each of these nodes adds to the sums of a node that it is a neighbour of."""
        offsets = neighbors.log_count * neighbors.offset if has_ratings else None
        return cls(tf.ones_like(neighbors.log_count), neighbors.log_count, offsets)


def describe(
    nodes: int,
    rated: tuple[tf.Tensor, Details, tf.Tensor],
    linked: tuple[tf.Tensor, tf.Tensor],
    knots: np.ndarray | None,
    prior: float,
) -> tf.Tensor:
    """Return the evidence of some visitors, as [nodes, columns]. See `named`.

    `linked` has for each link its node and the evidence of the neighbour.
    """
    owners, neighbors = linked
    terms = NeighborSums.of_each(Statistics(neighbors), knots is not None)
    sums = each(lambda values: tf.math.unsorted_segment_sum(values, owners, nodes), terms)
    return stacked(named(nodes, rated, sums, knots, prior))


def stacked(columns: Columns) -> tf.Tensor:
    """Return named columns as one table [nodes, columns]."""
    return tf.stack(list(columns.values()), axis=1)


def named(
    nodes: int,
    rated: tuple[tf.Tensor, Details, tf.Tensor],
    neighbors: NeighborSums,
    knots: np.ndarray | None,
    prior: float,
) -> Columns:
    """Return each column of the evidence by its name, as [nodes].

    A partner is the other end of a row: a user's item, or an item's user.

    Args:
        nodes: how many nodes there are.
        rated: for each row, its node, its details, and the evidence of the partner.
        knots: the rating levels, or None if rows have no ratings.
        prior: of the nodes' offsets.
    """
    owners, details, partners = rated
    partner, (degree, neighbor_activity, weighted_offsets) = Statistics(partners), neighbors
    owners = tf.convert_to_tensor(owners)  # once, and not by every sum

    def over_rows(values: tf.Tensor) -> tf.Tensor:
        return tf.math.unsorted_segment_sum(values, owners, nodes)

    count = over_rows(tf.ones_like(details.ratings))
    partner_activity = over_rows(partner.log_count)

    columns = {"log_count": log_count(count), "log_degree": log_count(degree)}
    if knots is not None:
        residuals = details.ratings - partner.offset
        total = over_rows(residuals)
        offset = total / (count + prior)
        variance = (over_rows(residuals**2) - total * offset + PRIOR) / (count + PRIOR)
        by_chance = total * partner_activity / tf.maximum(count, 1)
        covariance = over_rows(residuals * partner.log_count) - by_chance
        columns |= {
            "offset": offset,
            "log_variance": tf.math.log(variance),
            "partner_offset": MEAN_GAIN * over_rows(partner.offset) / (count + PRIOR),
            "neighbor_offset": FAINT_GAIN * weighted_offsets / (neighbor_activity + PRIOR),
            "favors_popular": FAINT_GAIN * (covariance / (count + COVARIANCE_PRIOR)),
        }
        columns |= _histogram(details.ratings, knots, over_rows, count)
    columns |= {
        "partner_log_count": partner_activity / (count + 1),
        "neighbor_log_count": neighbor_activity / (degree + 1),
        "inverse_count": 1 / (count + 1),
    }
    if details.weights is not None:
        total_weight = over_rows(details.weights)
        columns["log_weight"] = log_count(total_weight)
        columns["log_mean_weight"] = log_scale((total_weight + 1) / (count + 1))
    if details.ages is not None:
        for half_life, weights in zip(HALF_LIVES, decays(details.ages), strict=True):
            columns[f"recent_count_{half_life}"] = log_count(RECENT_GAIN * over_rows(weights))
        latest = tf.minimum(tf.math.unsorted_segment_min(details.ages, owners, nodes), 1.0)
        first = tf.math.unsorted_segment_max(details.ages, owners, nodes)
        columns["latest_age"] = log_age(latest)
        columns["first_age"] = log_age(tf.clip_by_value(first, latest, 1.0))
    if details.lag is not None:  # for a user, the size of the latest basket
        columns["in_latest_basket"] = log_count(over_rows(tf.cast(details.lag == 0, tf.float32)))
    if details.habit is not None:
        columns |= _repeats(details.habit, over_rows, count)
    return columns


def _histogram(ratings: tf.Tensor, knots: np.ndarray, over_rows: Sum, count: tf.Tensor) -> Columns:
    """Return the share of ratings above each level, less 1 for the levels below the mean."""
    columns = {}
    for level, (low, high) in enumerate(itertools.pairwise(knots), 1):
        above = tf.clip_by_value((ratings - low) / (high - low), 0.0, 1.0) - float(high <= 0)
        columns[f"above_level_{level}"] = MEAN_GAIN * over_rows(above) / (count + PRIOR)
    return columns


def _repeats(habit: tf.Tensor, over_rows: Sum, count: tf.Tensor) -> Columns:
    """Return how often the nodes' pairs occurred, from `Details.habit`."""
    of_rows = dict(zip(HABIT_COLUMNS, tf.unstack(habit, axis=1), strict=True))
    clicks = of_rows.pop("clicks")
    repeated = over_rows(tf.cast(clicks > 1, tf.float32))
    return {name: log_count(over_rows(recent)) for name, recent in of_rows.items()} | {
        "log_clicks_per_pair": tf.math.log((over_rows(clicks) + 1) / (count + 1)),
        "log_repeated_share": log_scale((repeated + REPEATED_PRIOR) / (count + 1), shift=1),
    }


def of_all_nodes(
    rated: PerSide[Adjacency], links: PerSide[Adjacency], knots: np.ndarray | None
) -> PerSide[Columns]:
    """Return the named evidence of every user and every item.

    Args:
        rated: each user's rows and each item's.
        links: the social network and the item network.
        knots: the rating levels, or None if rows have no ratings.
    """
    rated, links = each(np.asarray, (rated, links))
    counts = PerSide(np.diff(rated.user.starts), np.diff(rated.item.starts))
    fitted = PerSide(np.zeros(len(counts.user)), np.zeros(len(counts.item)))
    if knots is not None:
        mine = rated.user
        fitted = offsets(mine.owners(), mine.members[:-1], mine.values.ratings[:-1], *counts)

    def first_columns(counts: np.ndarray, network: Adjacency, offset: np.ndarray) -> np.ndarray:
        """Return those that `named` reads of partners and neighbours."""
        if knots is None:
            return np.stack([log_count(counts)], axis=1)
        degrees = np.diff(network.starts)
        return np.stack([log_count(counts), log_count(degrees), np.float32(offset)], axis=1)

    users, items = map(first_columns, counts, links, fitted)
    return PerSide(
        user=_of_side(rated.user, items, _linked(links.user, users, knots), knots, USER_PRIOR),
        item=_of_side(rated.item, users, _linked(links.item, items, knots), knots, ITEM_PRIOR),
    )


def _linked(network: Adjacency, table: np.ndarray, knots: np.ndarray | None) -> NeighborSums:
    """Return each node's sums over its neighbours, from the first columns of the evidence."""
    members = network.members[:-1]
    lists = np.ones(len(members), np.float32), members, network.starts
    links = sp.csr_array(lists, (len(table), len(table)))
    terms = NeighborSums.of_each(Statistics(table), knots is not None)
    return each(lambda values: links @ np.asarray(values), terms)


def _of_side(
    rated: Adjacency,
    partners: np.ndarray,
    neighbors: NeighborSums,
    knots: np.ndarray | None,
    prior: float,
) -> Columns:
    """Return `named` for all nodes of one side. `partners` has the other side's first columns.

    Nodes are taken a block at a time, so that no step needs a copy of all rows.
    """
    sizes = np.diff(rated.starts)

    def of_block(start: int, stop: int) -> Columns:
        rows = slice(rated.starts[start], rated.starts[stop])
        owners = np.repeat(np.arange(stop - start, dtype=np.int32), sizes[start:stop])
        details = each(lambda column: column[rows], rated.values)
        own = as_tensors((owners, details, partners.take(rated.members[rows], axis=0)))
        linked = as_tensors(each(lambda sums: sums[start:stop], neighbors))
        return named(int(stop - start), own, linked, knots, prior)

    blocks = chunking.blocks(sizes, chunking.BLOCK_WORK // 16)
    parts = in_parallel(of_block, *zip(*blocks, strict=True))
    return {name: tf.concat([part[name] for part in parts], 0) for name in parts[0]}


def offsets(
    users: np.ndarray,
    items: np.ndarray,
    ratings: np.ndarray,
    user_counts: np.ndarray,
    item_counts: np.ndarray,
) -> PerSide[np.ndarray]:
    """Return each user's and each item's shrunk offset from the mean rating, fitted together."""
    user = np.zeros(len(user_counts))
    for _ in range(OFFSET_SWEEPS):
        item_totals = np.bincount(items, ratings - user[users], len(item_counts))
        item = item_totals / (item_counts + ITEM_PRIOR)
        user_totals = np.bincount(users, ratings - item[items], len(user_counts))
        user = user_totals / (user_counts + USER_PRIOR)
    return PerSide(user, item)


def with_stand_in(table: tf.Tensor, counts: np.ndarray) -> tf.Tensor:
    """Return the items' table with those that have no rows described as little-known items.

    A log of clicks holds no item without one, so only with attributes can a model learn to score
    such items. The stand-in is the median item at the lower quartile of popularity.
    """
    if not counts.any():
        return table
    typical = counts == np.quantile(counts[counts > 0], 0.25, method="lower")
    return tf.where(counts[:, None] > 0, table, np.median(table.numpy()[typical], axis=0))


def widened(columns: Columns, further: dict[str, np.ndarray]) -> Columns:
    """Return the columns with further ones before the last, so `Statistics` still finds its own."""
    *leading, last = columns.items()
    return dict([*leading, *((name, np.float32(new)) for name, new in further.items()), last])
