"""Building the graph of a corpus: the paper's graph, and then each feature that is asked for."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import machine, tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features import evidence, item_links, messages, order, overlap
from danser_tf.features.attributes import alike, groups, newcomers
from danser_tf.features.attributes.alike import Likeness
from danser_tf.features.attributes.groups import Described
from danser_tf.graph import networks, rows
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import in_parallel, on_host
from danser_tf.graph.rows import Details, Links, Rows
from danser_tf.graph.sequences import Sequences
from danser_tf.graph.sides import Graph, PerSide, Side, as_tensors


class _Log(NamedTuple):
    """The rows that enter the graph, oldest first."""

    ends: PerSide[np.ndarray]  # [rows] each row's user and item
    nodes: PerSide[int]  # how many users and items there are, with node 0
    details: Details
    clock: tf.Tensor | None  # the rows' times, if the model reads them

    def item_counts(self) -> np.ndarray:
        """Return each item's number of rows."""
        return np.bincount(self.ends.item, minlength=self.nodes.item)


@on_host
def build_graph(
    corpus: Corpus, settings: Settings, scale: Scale, coming: np.ndarray | None = None
) -> Graph:
    """Return the corpus as the graph that a model with these settings reads.

    Args:
        coming: for a view, those items without rows that are in its catalogue. By default all are.
    """
    machine.release_memory()
    log, social = _at_once(
        lambda: _log(corpus, settings, scale), lambda: _social_network(corpus, settings)
    )
    rated = _rated_lists(log)
    listed = _catalogue(log, coming)
    likeness = alike.of(corpus.described or describe(corpus), log.item_counts() > 0, listed)
    related, vectors = _at_once(
        lambda: _item_network(log, settings),
        lambda: messages.node_vectors(
            settings, each(np.asarray, rated.user), social, log.nodes.item, likeness
        ),
    )
    machine.release_memory()
    graph = _paper_graph(log, PerSide(social, related), rated, settings)

    # Each further step leaves the graph as it is unless the settings or the data call for it.
    graph = _with_evidence(graph, log, likeness, settings, scale)
    graph = _with_attribute_links(graph, likeness, settings)
    graph = _with_newcomers(graph, log, listed, settings)
    graph = _with_refusals(graph, corpus, settings)
    if settings.history_encoder:
        graph = graph._replace(sequences=sequences(corpus, settings))
    graph = as_tensors(_with_link_values_apart(graph, settings))
    graph = _with_overlaps(graph, settings)
    return _with_messages(graph, as_tensors(vectors), settings)


@on_host
def describe(corpus: Corpus) -> Described:
    """Return the vectors and the similar items that follow from the corpus's attributes.

    A corpus that has only the first of these nodes can use the same result.
    """
    items, nearest = groups.of_items(corpus.features.item, corpus.item_ids, corpus.has_rows)
    users = groups.vectors(corpus.features.user, corpus.user_ids)
    return Described(as_tensors(users), as_tensors(items), nearest)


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


def _log(corpus: Corpus, settings: Settings, scale: Scale) -> _Log:
    kept = tasks.of(settings).is_interaction(corpus.rows["rating"].to_numpy())
    table = corpus.rows if kept.all() else corpus.rows[kept]
    ends = PerSide(table["user"].to_numpy(), table["item"].to_numpy())
    nodes = PerSide(len(corpus.user_ids) + 1, len(corpus.item_ids) + 1)
    # A rating that came after training may lie off the scale.
    ratings = table["rating"].to_numpy().clip(scale.levels[0], scale.levels[-1])
    log = _Log(ends, nodes, Details(scale.standard(ratings).astype(np.float32)), clock=None)
    if settings.usual_weight:
        weights = rows.relative_weights(table["weight"].to_numpy(), settings.usual_weight)
        log = log._replace(details=log.details._replace(weights=weights.numpy()))
    return _with_times(log, table, corpus, settings)


def _social_network(corpus: Corpus, settings: Settings) -> Adjacency:
    links = corpus.links.iloc[:0] if settings.user_graph == "none" else corpus.links
    return networks.social_network(links, len(corpus.user_ids) + 1, settings.followers)


def _item_network(log: _Log, settings: Settings) -> Adjacency:
    columns = (*log.ends, log.details.weights)
    if settings.item_graph == "none":
        columns = each(lambda column: column[:0], columns)
    users, items, weights = columns
    build = item_links.network if settings.walks else networks.item_network
    return build(users, items, log.nodes.item, settings, weights)


def _rated_lists(log: _Log) -> PerSide[Adjacency]:
    """Return each user's items and each item's users, with the rows' details as values."""

    def lists(owners: np.ndarray, members: np.ndarray, nodes: int) -> Adjacency:
        return as_tensors(Adjacency.of(owners, members, log.details, nodes))

    partners = PerSide(user=log.ends.item, item=log.ends.user)
    return PerSide(*in_parallel(lists, log.ends, partners, log.nodes))


def _paper_graph(
    log: _Log, links: PerSide[Adjacency], rated: PerSide[Adjacency], settings: Settings
) -> Graph:
    """Return the two networks with each node's rows, history and mean, and no evidence."""

    def side(
        links: Adjacency, rated: Adjacency, owners: np.ndarray, members: np.ndarray, nodes: int
    ) -> Side:
        recent = networks.histories(owners, members, nodes, settings.history)
        totals = np.bincount(owners, log.details.ratings, nodes)
        means = totals / (np.bincount(owners, minlength=nodes) + evidence.PRIOR)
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


def _with_times(log: _Log, table: pd.DataFrame, corpus: Corpus, settings: Settings) -> _Log:
    """Add the age of each row of `table`, its place among its user's rows, and its repeats."""
    if not settings.recency:
        return log
    clock, users = tf.constant(table["timestamp"].to_numpy(float)), log.ends.user
    details = log.details._replace(ages=rows.own_ages(np.asarray(clock), settings.recency))
    if settings.order:
        ago = rows.later_rows(users)
        if not settings.ordered_baskets:
            ago = order.shared_in_baskets(ago, order.basket_numbers(users, np.asarray(clock)))
        details = order.with_order(details, users, ago, log.nodes.user)
    if settings.repeats:
        assert corpus.clicks is not None
        clicks = corpus.clicks.merge(table[["user", "item"]].assign(row=np.arange(len(table))))
        ages = rows.ages(clock, clicks["timestamp"].to_numpy(float), settings.recency)
        details = order.with_habit(details, ages, clicks["row"].to_numpy())
    return log._replace(details=each(np.asarray, details), clock=clock)


def _catalogue(log: _Log, coming: np.ndarray | None) -> np.ndarray:
    """Return which items are in the catalogue, as [items]."""
    if coming is None:
        return np.arange(log.nodes.item) > 0
    return (log.item_counts() > 0) | (np.bincount(coming, minlength=log.nodes.item) > 0)


def _with_evidence(
    graph: Graph, log: _Log, likeness: Likeness, settings: Settings, scale: Scale
) -> Graph:
    """Add each node's statistics. An item without rows borrows some, or gets a stand-in's."""
    if not settings.evidence:
        return graph
    task, counts = tasks.of(settings), log.item_counts()
    links = PerSide(graph.user.links, graph.item.links)
    columns = evidence.of_all_nodes(log.ends, log.details, links, task.knots(scale))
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


def _with_newcomers(graph: Graph, log: _Log, listed: np.ndarray, settings: Settings) -> Graph:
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
    return graph._replace(item=item, strengths=values[:, networks.WEIGHT])


def _with_overlaps(graph: Graph, settings: Settings) -> Graph:
    """Add what the two ends of each link have in common, by which opinions are weighed."""
    if not settings.opinions:
        return graph

    def summed(side: Side, other: Side) -> Side:
        if side.overlap is not None:
            return side
        return side._replace(overlap=overlap.of_links(side, other, settings.walks))

    user, item = in_parallel(summed, (graph.user, graph.item), (graph.item, graph.user))
    return graph._replace(user=user, item=item)


def _with_messages(graph: Graph, vectors: PerSide[tuple], settings: Settings) -> Graph:
    """Add the nodes' vectors for each kind of message, and every user's summary of them."""

    def entries(*columns: Any) -> tuple:
        return each(lambda column: column[:-1], columns)  # without the appended one

    user, item = graph.user._replace(sent=vectors.user), graph.item._replace(sent=vectors.item)
    own_rows = Rows(user.rated.owners(), *entries(user.rated.members, user.rated.values))
    links = Links(
        user.links.owners(), *entries(user.links.members, user.links.values, user.overlap)
    )
    everyone = tf.range(len(user.means))
    received = messages.received(settings, user.sent, item.sent, own_rows, links, everyone)
    return graph._replace(user=user, item=item, received=received)
