"""Building the graph of a corpus, with every feature that the settings ask for."""

import operator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import machine, tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features import evidence, messages, order, overlap
from danser_tf.features.attributes import alike, groups, newcomers
from danser_tf.features.attributes.groups import Described
from danser_tf.graph import networks, rows
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import in_parallel, on_host
from danser_tf.graph.rows import Details, Links, Rows
from danser_tf.graph.sides import Graph, Side, as_tensors


@on_host
def describe(corpus: Corpus) -> Described:
    """What the corpus's attributes come to. A corpus with fewer of its nodes can share that."""
    items, nearest = groups.of_items(corpus.features.item, corpus.item_ids, corpus.has_rows)
    users = groups.of_users(corpus.features.user, corpus.user_ids)
    return Described(as_tensors(users), as_tensors(items), nearest)


@on_host
def build_graph(
    corpus: Corpus, settings: Settings, scale: Scale, coming: np.ndarray | None = None
) -> Graph:
    """Of the items without rows, only those that are `coming` are in the catalogue of a view."""
    machine.release_memory()
    task = tasks.of(settings)
    kept = task.is_interaction(corpus.rows["rating"].to_numpy())
    table, non_clicks = corpus.rows if kept.all() else corpus.rows[kept], corpus.rows[~kept]
    users, items = table["user"].to_numpy(), table["item"].to_numpy()
    clock = tf.constant(table["timestamp"].to_numpy(float)) if settings.recency else None
    user_count, item_count = len(corpus.user_ids) + 1, len(corpus.item_ids) + 1
    friends = corpus.links.iloc[:0] if settings.user_graph == "none" else corpus.links
    details, social = in_parallel(
        operator.call,
        [
            partial(_details, corpus, table, clock, settings, scale),
            partial(networks.social_network, friends, user_count, settings.followers),
        ],
    )
    relating = (users[:0], items[:0]) if settings.item_graph == "none" else (users, items)
    taken, raters = in_parallel(
        lambda owners, members, nodes: as_tensors(Adjacency.of(owners, members, details, nodes)),
        (users, items),
        (items, users),
        (user_count, item_count),
    )
    counts = np.bincount(items, minlength=item_count)
    listed = np.arange(item_count) > 0
    if coming is not None:
        listed = (counts > 0) | (np.bincount(coming, minlength=item_count) > 0)
    likeness = alike.of(corpus.described or describe(corpus), counts > 0, listed)
    related, (by_users, by_items) = in_parallel(
        operator.call,
        [
            partial(networks.item_network, *relating, item_count, settings),
            partial(messages.sent, settings, each(np.asarray, taken), social, item_count, likeness),
        ],
    )
    machine.release_memory()
    of_users, of_items = tf.zeros((user_count, 0)), tf.zeros((item_count, 0))
    if settings.evidence:
        knots = task.knots(scale)
        of_users, of_items = evidence.tables(users, items, details, (social, related), knots)
    further = alike.borrowed_evidence(
        likeness, np.asarray(of_items), items, details, task.has_ratings
    )
    if settings.new_items:
        of_items = evidence.widened(of_items, [counts == 0, *further])
    elif settings.evidence and settings.walks and not settings.impressions:
        of_items = evidence.with_stand_in(of_items, counts)
    how_alike = None
    if likeness.links and settings.item_graph != "none":
        related, how_alike = alike.joined(related, likeness)

    def side(links: Adjacency, rated: Adjacency, ends: tuple, table: tf.Tensor, sent: Any) -> Side:
        (owners, members), size = ends, len(table)
        counts, totals = (np.bincount(owners, w, size) for w in (None, details.ratings))
        means = (totals / (counts + evidence.PRIOR)).astype(np.float32)
        recent = networks.recent(owners, members, size, settings.history)
        return Side(links, rated, recent, table[None], means, sent=sent)

    user = side(social, taken, (users, items), of_users, by_users)
    item = side(related._replace(values=None), raters, (items, users), of_items, by_items)
    item = item._replace(likeness=how_alike)
    if settings.new_items:
        item = item._replace(newcomers=newcomers.of(items, listed, settings))
    refused = None
    if len(non_clicks) and not settings.impressions:
        ends = non_clicks["user"].to_numpy(), non_clicks["item"].to_numpy()
        refused = Adjacency.of(*ends, None, user_count)
    if settings.walks:
        item = item._replace(overlap=related.values)
    overflow = None
    if settings.history:
        overflow = networks.recent(users, items, user_count, settings.history + 1)[:, -1]
    graph = Graph(user, item, (), related.values[:, 1], clock, refused, overflow)
    return _completed(as_tensors(graph), settings)


def _details(
    corpus: Corpus, table: pd.DataFrame, clock: tf.Tensor | None, settings: Settings, scale: Scale
) -> Details:
    """Those of the rows in `table`."""
    # A rating that came after training may lie off the scale.
    ratings = table["rating"].to_numpy().clip(scale.levels[0], scale.levels[-1])
    details, users = Details(scale.standard(ratings).astype(np.float32)), table["user"].to_numpy()
    if settings.recency:
        details = details._replace(ages=rows.own_ages(np.asarray(clock), settings.recency))
    if settings.order:
        ago = networks.later_rows(users)
        if not settings.ordered_baskets:
            ago = order.shared_in_baskets(ago, order.basket_numbers(users, np.asarray(clock)))
        details = order.with_order(details, users, ago, len(corpus.user_ids) + 1)
    if settings.repeats:
        assert corpus.clicks is not None and settings.recency
        clicks = corpus.clicks.merge(table[["user", "item"]].assign(row=np.arange(len(table))))
        ages = rows.ages(clock, clicks["timestamp"].to_numpy(float), settings.recency)
        details = order.with_habit(details, ages, clicks["row"].to_numpy())
    return each(np.asarray, details)


def _completed(graph: Graph, settings: Settings) -> Graph:
    """With the sums that TensorFlow's look-ups find."""
    user, item = graph.user, graph.item

    def summed(side: Side, other: Side) -> Side:
        if side.overlap is not None:  # for `walks`, finding the item links gave it at no cost
            return side
        return side._replace(overlap=overlap.by_link(side, other, settings.walks))

    if settings.opinions:
        user, item = in_parallel(summed, (user, item), (item, user))
    taken = Rows(user.rated.owners(), *each(_entries, (user.rated.members, user.rated.values)))
    links = Links(
        user.links.owners(), *each(_entries, (user.links.members, user.links.values, user.overlap))
    )
    everyone = tf.range(len(user.means))
    received = messages.received(settings, user.sent, item.sent, taken, links, everyone)
    return graph._replace(user=user, item=item, received=received)


def _entries(column: tf.Tensor) -> tf.Tensor:
    """Without the entry that an `Adjacency` appends."""
    return column[:-1]
