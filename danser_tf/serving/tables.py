"""All that inference reads besides the weights: the graph, and what follows from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import networks, rows, sampling
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.batch import Neighborhood
from danser_tf.graph.sides import Graph, as_tensors
from danser_tf.model import Danser

BLOCK = 16384  # nodes or links in one call

FRIENDS, POPULARITY = 0.1, 1.5  # their weights in the cheap score
RARELY = 0.05  # an item of whose takers fewer come back is seldom shortlisted for them


class Items(NamedTuple):
    """What the model makes of items, whoever the user."""

    slots: tf.Tensor  # [..., slots] the item itself and its chosen related items
    homophily: tf.Tensor  # [..., slots] their weights
    inherent: tf.Tensor
    static: tf.Tensor
    offset: tf.Tensor


class Retrieval(NamedTuple):
    """The item links turned round, and the cheap score's weights. Nothing in it is learned."""

    starts: tf.Tensor  # [items + 1] for each item, the list of the items that it is related to
    items: tf.Tensor  # [links]
    links: tf.Tensor  # [links] the position of that link in the item network
    strengths: tf.Tensor  # [links]
    successors: tf.Tensor | None  # [links] the same from a user's latest rows, if order is read
    friends: tf.Tensor  # [users] what one row of this friend is worth
    boost: tf.Tensor  # [items] the factor on an item's sum, for its trend; 0 for the unknown item
    floor: tf.Tensor  # [items] what an item gets for its popularity alone
    recurring: tf.Tensor | None  # [items] with repeats, a further factor where the user took it
    popular: tf.Tensor  # the items by falling `floor` times `boost`


class Tables(NamedTuple):
    graph: Graph
    envelopes: tuple = (None, None)  # of every user's and every item's history, if there are any
    # The rest is needed only for lists and visitors.
    retrieval: Any = None
    catalogue: Any = None  # `Items`, a row for each
    usual_edge: tf.Tensor | None = None  # the edge features of a visitor's links


def envelopes(model: Danser, graph: Graph) -> tuple:
    if not model.settings.history:
        return None, None
    return tuple(
        in_blocks(domain.pooling.envelopes, side.recent, size=2 * BLOCK)
        for domain, side in ((model.user_domain, graph.user), (model.item_domain, graph.item))
    )


def with_envelopes(tables: Tables, users: Neighborhood) -> Neighborhood:
    return users._replace(envelopes=take(tables.envelopes[0], users.nodes))


def describe_items(model: Danser, around: Neighborhood) -> Items:
    inherent, homophily, offset = model.item_domain.static(around)
    return Items(around.nodes, homophily.weights, inherent, homophily.factor, offset)


def catalogue(model: Danser, graph: Graph) -> Items:
    def describe(items: tf.Tensor) -> Items:
        count = sampling.slot_counts(model.settings)[1]
        around = sampling.neighborhood(graph.item, items, count, tf.zeros_like(items))
        return describe_items(model, around)

    return in_blocks(describe, tf.range(len(graph.item.recent)), size=BLOCK)


def retrieval(graph: Graph) -> Retrieval:
    related, rated = graph.item.links, graph.item.rated
    turned = networks.transposed(np.diff(related.starts), related.members.numpy()[:-1])
    clicks, activity, friends = (
        np.diff(lists.starts).astype(np.float32) + 1
        for lists in (rated, graph.user.rated, graph.user.links)
    )
    per_row = np.repeat(1 / clicks, np.diff(turned.indptr))
    strengths, successors = graph.strengths.numpy()[turned.data] * per_row, None
    if rated.values.ago is not None:
        links = graph.item.overlap.numpy()[turned.data]
        successors = (links[:, networks.NEAR] + links[:, networks.FOLLOWS]) * per_row
    heat = clicks
    if rated.values.ages is not None:
        recent = tf.add_n(rows.decays(rated.values.ages[:-1])).numpy()
        heat = np.bincount(rated.owners(), recent, len(clicks)).astype(np.float32) + clicks / 20
    boost = np.sqrt(heat / clicks * (clicks.sum() / heat.sum()))
    boost[0], floor = 0, POPULARITY * heat / heat.sum()
    return as_tensors(
        Retrieval(
            turned.indptr.astype(np.int32),
            turned.indices.astype(np.int32),
            turned.data,
            strengths,
            successors,
            FRIENDS / np.sqrt(activity * friends),
            boost,
            floor,
            _recurring(rated, clicks),
            (1 + np.argsort(-(floor * boost)[1:], kind="stable")).astype(np.int32),
        )
    )


def _recurring(rated: Adjacency, takers: np.ndarray) -> np.ndarray | None:
    if rated.values.habit is None:
        return None
    again = np.bincount(rated.owners(), rated.values.habit[:-1, 0] > 1, len(takers))
    return np.minimum((again + 0.2) / takers / RARELY, 1).astype(np.float32) ** 2


def usual_edge(graph: Graph, followers: bool) -> tf.Tensor:
    """The median features of the links that users have made."""
    edges = graph.user.links.values.numpy()
    made = edges[edges[:, networks.OUTGOING] > 0 if followers else edges.any(axis=1)]
    return tf.constant(np.median(made, axis=0) if len(made) else edges[-1])


def in_blocks(function: Callable, *columns: Any, size: int) -> Any:
    starts = range(0, max(len(columns[0]), 1), size)
    parts = [function(*(column[at : at + size] for column in columns)) for at in starts]
    return tf.nest.map_structure(lambda *values: tf.concat(values, axis=0), *parts)
