"""All that inference reads besides the weights: the graph, and what follows from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import networks, opinions, rows, sampling
from danser_tf.graph.adjacency import take
from danser_tf.graph.sides import Graph, as_tensors
from danser_tf.model import Danser

BLOCK = 16384  # nodes or links in one call
FRIENDS, POPULARITY = 0.1, 1.5  # their weights in the cheap score


class Catalogue(NamedTuple):
    """A row for each item."""

    slots: tf.Tensor  # [items, slots] itself and its chosen related items
    inherent: tf.Tensor
    static: tf.Tensor
    offset: tf.Tensor
    length: tf.Tensor  # of its vector for tastes


class Routes(NamedTuple):
    """The ways from a user to items, weighed for the cheap score. No learned weight is in them."""

    starts: tf.Tensor  # [items + 1] for each item, the list of the items that it is related to
    items: tf.Tensor  # [links]
    links: tf.Tensor  # [links] the position of that link in the item network
    strengths: tf.Tensor  # [links]
    friends: tf.Tensor  # [users] what one row of this friend is worth
    boost: tf.Tensor  # [items] the factor on an item's sum, for its trend; 0 for the unknown item
    floor: tf.Tensor  # [items] what an item gets for its popularity alone
    popular: tf.Tensor  # the items by falling `floor` times `boost`


class Tables(NamedTuple):
    graph: Graph
    envelopes: tuple[tf.Tensor, ...] = ()  # of every user's and every item's history
    # The rest is needed only for lists and visitors.
    routes: Any = None
    catalogue: Any = None
    usual_edge: tf.Tensor | None = None  # the edge features of a visitor's links
    messages: tf.Tensor | None = None  # [links, MESSAGE] along the routes, if worked out ahead


def envelopes(model: Danser, graph: Graph) -> tuple[tf.Tensor, ...]:
    return tuple(
        in_blocks(domain.pooling.envelopes, side.recent[:, :-1], size=2 * BLOCK)
        for domain, side in ((model.user_domain, graph.user), (model.item_domain, graph.item))
    )


def catalogue(model: Danser, graph: Graph) -> Catalogue:
    def describe(items: tf.Tensor) -> Catalogue:
        count = sampling.slot_counts(model.settings)[1]
        around = sampling.neighborhood(graph.item, items, count, tf.zeros_like(items))
        inherent, static, offset = model.item_domain.static(around)
        vectors = take(graph.item.vectors, items)
        length = offset * 0 if vectors is None else tf.norm(vectors, axis=1)
        return Catalogue(around.nodes, inherent, static.factor, offset, length)

    return in_blocks(describe, tf.range(len(graph.item.recent)), size=BLOCK)


def routes(graph: Graph) -> Routes:
    related, rated = graph.item.links, graph.item.rated
    turned = networks.transposed(np.diff(related.starts), related.members.numpy()[:-1])
    clicks, activity, friends = (
        np.diff(lists.starts).astype(np.float32) + 1
        for lists in (rated, graph.user.rated, graph.user.links)
    )
    strengths = related.values.weight.numpy()[turned.data] * np.repeat(
        1 / clicks, np.diff(turned.indptr)
    )
    heat = clicks
    if rated.values.ages is not None:
        recent = tf.add_n(rows.decays(rated.values.ages[:-1])).numpy()
        heat = np.bincount(rated.owners(), recent, len(clicks)).astype(np.float32) + clicks / 20
    boost = np.sqrt(heat / clicks * (clicks.sum() / heat.sum()))
    boost[0], floor = 0, POPULARITY * heat / heat.sum()
    return as_tensors(
        Routes(
            turned.indptr.astype(np.int32),
            turned.indices.astype(np.int32),
            turned.data,
            strengths,
            FRIENDS / np.sqrt(activity * friends),
            boost,
            floor,
            (1 + np.argsort(-(floor * boost)[1:], kind="stable")).astype(np.int32),
        )
    )


def usual_edge(graph: Graph, followers: bool) -> tf.Tensor:
    """The median features of the links that users have made."""
    edges = graph.user.links.values.numpy()
    made = edges[edges[:, networks.OUTGOING] > 0 if followers else edges.any(axis=1)]
    return tf.constant(np.median(made, axis=0) if len(made) else edges[-1])


def route_messages(
    model: Danser, tables: Tables, positions: tf.Tensor, senders: tf.Tensor, row: Any, user: Any
) -> tf.Tensor:
    """The messages along these routes, from rows with these details of users with this evidence."""
    side = tables.graph.item
    items, links = take([tables.routes.items, tables.routes.links], positions)
    ends = take(side.evidence[0], items), take(side.evidence[0], senders)
    link = opinions.Link(*ends, opinions.overlap_of(side, links), None)
    return model.item_domain.influence.weigh(opinions.features(model.settings, link, row, user))


def in_blocks(function: Callable, *columns: Any, size: int) -> Any:
    starts = range(0, max(len(columns[0]), 1), size)
    parts = [function(*(column[at : at + size] for column in columns)) for at in starts]
    return tf.nest.map_structure(lambda *values: tf.concat(values, axis=0), *parts)
