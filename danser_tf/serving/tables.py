"""All that inference reads besides the weights: the graph, and what follows from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from danser_tf import registry
from danser_tf.features.overlap import FOLLOWS, NEAR
from danser_tf.graph import buffers, networks, rows, sampling
from danser_tf.graph.adjacency import Adjacency, each, transposed
from danser_tf.graph.batch import Static
from danser_tf.graph.sides import Graph, PerSide, Side, as_tensors
from danser_tf.model import Danser

BLOCK = 16384  # nodes or links in one call

# In a larger catalogue, a user's walk has columns only for the items in reach. That keeps a list's
# cost flat, but at Yelp's size it is half as much again as with a column for every item.
MOST_COLUMNS = 32768

FRIENDS, POPULARITY = 0.1, 1.5  # their weights in the cheap score
ALIKE, ALIKE_NEXT = 0.3, 1.0  # those of all items that are like a row, and like a latest row
RARELY = 0.02  # an item of whose takers fewer come back is seldom shortlisted for them


class Catalogue(NamedTuple):
    """What is known of every item, whoever the user."""

    slots: tf.Tensor  # [items, slots] the item itself and its chosen related items
    static: Static | None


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
    narrow: tf.Tensor | None = None  # is set if the catalogue has more than MOST_COLUMNS items


class Tables(NamedTuple):
    """The graph, and what inference has worked out from it ahead of any request."""

    graph: Graph
    # Those of every node's history, [nodes, 2 dim], if the model takes that shortcut.
    envelopes: PerSide = PerSide(None, None)
    # The rest is needed only for lists and visitors.
    retrieval: Any = None
    catalogue: Any = None  # a `Catalogue`
    usual_edge: tf.Tensor | None = None  # the edge features of a visitor's links


def takes_shortcuts(model: Danser) -> bool:
    """Whether inference may fill in static factors and envelopes.

    A subclass could change a batch before the domains read it, so those would then be wrong.
    """
    return not registry.overrides(type(model), "call", "attend")


def envelopes(model: Danser, graph: Graph) -> PerSide:
    """Return the envelopes of all histories, or none if the model would not read them."""
    if not (model.settings.history and takes_shortcuts(model)):
        return PerSide(None, None)
    return PerSide(
        in_blocks(model.user_domain.pooling.envelopes, graph.user.recent, size=2 * BLOCK),
        in_blocks(model.item_domain.pooling.envelopes, graph.item.recent, size=2 * BLOCK),
    )


def completed(model: Danser, known: Tables, earlier: Tables | None) -> Tables:
    """Return the tables with all that lists need. An `earlier` graph's may save some work."""
    graph, index, edge = known.graph, known.retrieval, known.usual_edge
    same_links = None
    if earlier is not None:
        if earlier.graph.user.links.values is graph.user.links.values:
            edge = earlier.usual_edge
        if earlier.graph.item.links.starts is graph.item.links.starts:
            same_links = earlier.retrieval
    return known._replace(
        retrieval=index or retrieval(graph, same_links),
        catalogue=catalogue(model, graph),
        usual_edge=usual_edge(graph, model.settings.followers) if edge is None else edge,
    )


def catalogue(model: Danser, graph: Graph) -> Catalogue:
    """Choose every item's related items, and run GAT III over them."""

    def describe(items: tf.Tensor) -> Catalogue:
        count = sampling.slot_counts(model.settings).item
        around = sampling.neighborhood(graph.item, items, count, tf.zeros_like(items))
        static = model.item_domain.static(around) if takes_shortcuts(model) else None
        return Catalogue(around.nodes, static)

    return in_blocks(describe, tf.range(len(graph.item.recent)), size=BLOCK)


def retrieval(graph: Graph, same_links: Retrieval | None = None) -> Retrieval:
    """Return the index from which shortlists are picked.

    That of a graph with the `same_links` among the same items saves turning them round.
    """
    side, rated = graph.item, graph.item.rated
    clicks, activity, friends = (
        np.diff(lists.starts).astype(np.float32) + 1
        for lists in (rated, graph.user.rated, graph.user.links)
    )
    starts, items, links = same_links[:3] if same_links else _inverted_links(side)
    if rated.values.weights is not None:
        clicks = np.bincount(rated.owners(), rated.values.weights[:-1], len(clicks)) + 1
        clicks = clicks.astype(np.float32)
    per_row = np.repeat(1 / clicks, np.diff(starts))
    strengths, successors = np.asarray(graph.strengths)[links] * per_row, None
    if rated.values.ago is not None:
        overlap = np.asarray(side.overlap)
        successors = (overlap[:, NEAR] + overlap[:, FOLLOWS])[links] * per_row
    if side.likeness is not None:
        likeness = np.asarray(side.likeness)
        alike = np.einsum("lg,lg->l", likeness, likeness)[links]
        totals = sp.csr_array((alike, items, starts), (len(clicks),) * 2).sum(axis=1)
        alike /= np.repeat(totals + 1, np.diff(starts))
        strengths += ALIKE * alike
        successors = None if successors is None else successors + ALIKE_NEXT * alike
    heat = _heat(side, clicks)
    boost = np.sqrt(heat / clicks * (clicks.sum() / heat.sum()))
    boost[0], floor = 0, POPULARITY * heat / heat.sum()
    return as_tensors(
        Retrieval(
            starts,
            items,
            links,
            strengths,
            successors,
            FRIENDS / np.sqrt(activity * friends),
            boost,
            floor,
            _recurring(rated),
            (1 + np.argsort(-(floor * boost)[1:], kind="stable")).astype(np.int32),
            True if len(clicks) > MOST_COLUMNS else None,
        )
    )


def _inverted_links(side: Side) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first three fields of `Retrieval`.

    No item has a link to an item without rows. A visitor may still click such an item, so it leads
    to the items that it has links to itself.
    """
    sizes, members = np.diff(side.links.starts), np.asarray(side.links.members)[:-1]
    turned = transposed(sizes, members)
    if side.likeness is None:
        return turned.indptr.astype(np.int32), turned.indices.astype(np.int32), turned.data
    new = np.diff(side.rated.starts) == 0
    own = np.repeat(new, sizes)
    lengths = np.column_stack([sizes * new, np.diff(turned.indptr)])  # an item's own links first
    is_own = np.repeat(np.tile([True, False], len(sizes)), lengths.ravel())
    items, links = (buffers.empty(is_own.shape, np.int32) for _ in range(2))
    items[is_own], items[~is_own] = members[own], turned.indices
    links[is_own], links[~is_own] = np.arange(len(own), dtype=np.int32)[own], turned.data
    return np.append(0, lengths.sum(axis=1).cumsum()).astype(np.int32), items, links


def _heat(side: Side, clicks: np.ndarray) -> np.ndarray:
    """Return each item's popularity or, if the model reads times, its recent popularity."""
    heat, ages = clicks, side.rated.values.ages
    if ages is not None:
        recent = np.asarray(tf.add_n(rows.decays(ages[:-1])))
        if side.rated.values.weights is not None:
            recent = recent * side.rated.values.weights[:-1].numpy()
        heat = (
            np.bincount(side.rated.owners(), recent, len(clicks)).astype(np.float32) + clicks / 20
        )
    if side.newcomers is None:
        return heat
    has_rows = clicks > 1
    per_row = (heat[has_rows].sum() + 1) / np.float32(len(side.rated.members))
    return np.where(has_rows, heat, side.newcomers.expected.numpy() * per_row)


def _recurring(rated: Adjacency) -> np.ndarray | None:
    if rated.values.habit is None:
        return None
    takers = np.diff(rated.starts).astype(np.float32) + 1
    again = np.bincount(rated.owners(), rated.values.habit[:-1, 0] > 1, len(takers))
    return np.minimum((again + 0.2) / takers / RARELY, 1).astype(np.float32) ** 2


def usual_edge(graph: Graph, followers: bool) -> tf.Tensor:
    """Return the median features of the links that users have made."""
    edges = graph.user.links.values.numpy()
    made = edges[edges[:, networks.OUTGOING] > 0 if followers else edges.any(axis=1)]
    return tf.constant(np.median(made, axis=0) if len(made) else edges[-1])


def in_blocks(function: Callable, *columns: Any, size: int) -> Any:
    """Apply `function` to `size` rows of the columns at a time, and join its results."""
    starts = range(0, max(len(columns[0]), 1), size)
    parts = [function(*(column[at : at + size] for column in columns)) for at in starts]
    return each(lambda *values: tf.concat(values, axis=0), *parts)
