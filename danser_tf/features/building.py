"""Building the graph of a corpus: the paper's graph, and then each feature that is asked for."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf import machine, tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features import evidence
from danser_tf.features.attributes import alike, newcomers
from danser_tf.features.attributes.alike import Likeness
from danser_tf.features.costly import CostlySteps
from danser_tf.features.rated import Interactions
from danser_tf.graph import networks
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import in_parallel, on_host
from danser_tf.graph.sequences import Sequences
from danser_tf.graph.sides import Graph, PerSide, Side, as_tensors

MANY_ROWS = 2_000_000  # an update of fewer needs little memory, and is quicker for keeping it


@on_host
def build_graph(
    corpus: Corpus,
    settings: Settings,
    scale: Scale,
    coming: np.ndarray | None = None,
    steps: CostlySteps | None = None,
) -> Graph:
    """Return the corpus as the graph that a model with these settings reads.

    Args:
        coming: for a view, those items without rows that are in its catalogue. By default all are.
        steps: what takes the costly steps; by default they are taken from scratch.
    """
    large = steps is None or len(corpus.rows) >= MANY_ROWS
    release_memory = machine.release_memory if large else lambda: None
    release_memory()
    steps = steps or CostlySteps(corpus, settings)
    log, social = _at_once(lambda: Interactions.of(corpus, settings, scale), steps.social_network)
    rated = log.lists()
    listed = _catalogue(log, coming)
    likeness = steps.likeness(log, listed)
    own_items, friends = each(np.asarray, (rated.user, social))
    related, vectors = _at_once(
        lambda: steps.item_network(log),
        lambda: steps.node_vectors(own_items, friends, log.nodes.item, likeness),
    )
    release_memory()
    graph = _paper_graph(log, PerSide(social, related), rated, settings)

    # Each further step leaves the graph as it is unless the settings or the data call for it.
    graph = _with_evidence(graph, log, likeness, settings, scale)
    graph = _with_attribute_links(graph, likeness, settings)
    graph = _with_newcomers(graph, log, listed, settings)
    graph = _with_refusals(graph, corpus, settings)
    if settings.history_encoder:
        graph = graph._replace(sequences=sequences(corpus, settings))
    graph = as_tensors(_with_link_values_apart(graph, settings))
    graph = _with_overlaps(graph, steps, settings)
    return _with_messages(graph, as_tensors(vectors), steps)


@on_host
def sequences(corpus: Corpus, settings: Settings) -> Sequences:
    """Return each user's rows in order. They have repeats only if the model learns those."""
    table = corpus.clicks
    if table is None:
        table = corpus.rows[tasks.of(settings).is_interaction(corpus.rows["rating"].to_numpy())]
    users, items = table["user"].to_numpy(), table["item"].to_numpy()
    times = table["timestamp"].to_numpy(float)
    return as_tensors(Sequences.of(users, items, times, len(corpus.user_ids) + 1))


def _at_once(*steps: Callable[[], Any]) -> list:
    """Return the results of steps that do not depend on each other, each from its own thread."""
    return in_parallel(operator.call, steps)


def _paper_graph(
    log: Interactions, links: PerSide[Adjacency], rated: PerSide[Adjacency], settings: Settings
) -> Graph:
    """Return the two networks with each node's rows, history and mean, and no evidence."""

    def side(
        links: Adjacency, rated: Adjacency, owners: np.ndarray, members: np.ndarray, nodes: int
    ) -> Side:
        recent = networks.histories(owners, members, nodes, settings.history)
        means = rated.sums(rated.values.ratings) / (np.diff(rated.starts) + evidence.PRIOR)
        return Side(links, rated, recent, tf.zeros((1, nodes, 0)), means.astype(np.float32))

    users, items = log.ends
    overflow = None
    if settings.history:
        overflow = networks.histories(users, items, log.nodes.user, settings.history + 1)[:, -1]
    return Graph(
        user=side(links.user, rated.user, users, items, log.nodes.user),
        item=side(links.item, rated.item, items, users, log.nodes.item),
        clock=log.clock,
        overflow=overflow,
    )


def _catalogue(log: Interactions, coming: np.ndarray | None) -> np.ndarray:
    """Return which items are in the catalogue, as [items]."""
    if coming is None:
        return np.arange(log.nodes.item) > 0
    return (log.item_counts() > 0) | (np.bincount(coming, minlength=log.nodes.item) > 0)


def _with_evidence(
    graph: Graph, log: Interactions, likeness: Likeness, settings: Settings, scale: Scale
) -> Graph:
    """Add each node's statistics. An item without rows borrows some, or gets a stand-in's."""
    if not settings.evidence:
        return graph
    task, counts = tasks.of(settings), log.item_counts()
    links = PerSide(graph.user.links, graph.item.links)
    rated = PerSide(graph.user.rated, graph.item.rated)
    columns = evidence.of_all_nodes(rated, links, task.knots(scale))
    if settings.new_items:
        borrowed = alike.borrowed_evidence(likeness, columns.item, log.ends.item, log.details)
        widened = evidence.widened(columns.item, {"is_new": counts == 0} | borrowed)
        columns = columns._replace(item=widened)
    of_users, of_items = map(evidence.stacked, columns)
    if settings.walks and not (settings.new_items or settings.impressions):
        of_items = evidence.with_stand_in(of_items, counts)
    return graph._replace(
        user=graph.user._replace(evidence=of_users[None]),
        item=graph.item._replace(evidence=of_items[None]),
    )


def _with_attribute_links(graph: Graph, likeness: Likeness, settings: Settings) -> Graph:
    """Add links between items with similar attributes to the item network."""
    if not likeness.links or settings.item_graph == "none":
        return graph
    links, how_alike = alike.joined(graph.item.links, likeness)
    return graph._replace(item=graph.item._replace(links=links, likeness=how_alike))


def _with_newcomers(
    graph: Graph, log: Interactions, listed: np.ndarray, settings: Settings
) -> Graph:
    """Add how many rows each item without any is expected to get."""
    if not settings.new_items:
        return graph
    expected = newcomers.of(log.ends.item, listed, settings)
    return graph._replace(item=graph.item._replace(newcomers=expected))


def _with_refusals(graph: Graph, corpus: Corpus, settings: Settings) -> Graph:
    """Add the items that each user returned or disliked."""
    refusals = corpus.rows[tasks.of(settings).is_refusal(corpus.rows["rating"].to_numpy())]
    if refusals.empty:
        return graph
    users, items = refusals["user"].to_numpy(), refusals["item"].to_numpy()
    return graph._replace(refused=Adjacency.of(users, items, None, len(corpus.user_ids) + 1))


def _with_link_values_apart(graph: Graph, settings: Settings) -> Graph:
    """Move the item links' values to their own fields, as a GAT would read them as edge features.

    With `walks` they are the links' overlap already, which need not be summed again.
    """
    values = graph.item.links.values
    item = graph.item._replace(
        links=graph.item.links._replace(values=None), overlap=values if settings.walks else None
    )
    return graph._replace(item=item, strengths=np.asarray(values)[:, networks.WEIGHT])


def _with_overlaps(graph: Graph, steps: CostlySteps, settings: Settings) -> Graph:
    """Add what the two ends of each link have in common, by which opinions are weighed."""
    if not settings.opinions:
        return graph

    def summed(name: str, side: Side) -> Side:
        known = side.overlap is not None
        return side if known else side._replace(overlap=steps.overlap(graph, name))

    user, item = in_parallel(summed, PerSide._fields, (graph.user, graph.item))
    return graph._replace(user=user, item=item)


def _with_messages(graph: Graph, vectors: PerSide[tuple], steps: CostlySteps) -> Graph:
    """Add the nodes' vectors for each kind of message, and every user's summary of them."""
    user, item = graph.user._replace(sent=vectors.user), graph.item._replace(sent=vectors.item)
    graph = graph._replace(user=user, item=item)
    return graph._replace(received=steps.received(graph))
