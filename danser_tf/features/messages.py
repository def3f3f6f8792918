"""Messages that reach a pair without a search, as the influence GATs' `affinity`.

Each kind gives every node a vector. A user's summary adds up the vectors of their friends or of
their items, and a pair's message compares that summary with the candidate's own vector. Training,
every way of asking and the SavedModel run whatever `MESSAGES` lists.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import taste
from danser_tf.features.attributes import audience, content
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sides import PerSide


class Message(NamedTuple):
    """One kind of message, as five functions. `features.taste` shows their arguments.

    What they return for both sides may be a `PerSide` or a plain (user, item) tuple.
    """

    columns: Callable  # how many it adds to GAT II and to GAT IV; none if it is off
    node_vectors: Callable  # the users' and the items' vectors, when a graph is built
    summary: Callable  # of each user's rows and friends, from those vectors
    affinity: Callable  # the columns for GATs II and IV, from summaries and candidates' vectors
    shortlist_vectors: Callable = lambda summary, candidates: []  # see `leads`
    by_view: bool = True  # whether the items' vectors differ between views


TASTE = Message(
    taste.columns,
    taste.singular_vectors,
    taste.user_tastes,
    taste.affinity,
    taste.shortlist_vectors,
)
CONTENT = Message(
    content.columns,
    content.item_vectors,
    content.tastes,
    content.affinity,
    content.shortlist_vectors,
    by_view=False,
)
AUDIENCE = Message(
    audience.columns,
    audience.node_vectors,
    audience.own_directions,
    audience.affinity,
    audience.shortlist_vectors,
)
MESSAGES = [TASTE, CONTENT, AUDIENCE]  # trained kernels follow this order, so a new kind goes last


def columns(settings: Settings, social: bool) -> int:
    """Return how many columns `affinities` has for GAT II if `social`, and else for GAT IV."""
    counts = [PerSide(*kind.columns(settings)) for kind in MESSAGES]
    return sum(count.user if social else count.item for count in counts)


def node_vectors(
    settings: Settings,
    rated: Adjacency,
    friends: Adjacency,
    items: int,
    likeness: Likeness,
    known: Mapping[Message, PerSide] | None = None,
) -> PerSide[tuple]:
    """Return `Side.sent` for the users and the items: their vectors for each kind that is on.

    Those of the `known` kinds are taken as they are.
    """
    tables = [
        (known or {}).get(kind)
        or PerSide(*kind.node_vectors(settings, rated, friends, items, likeness))
        for kind in _chosen(settings)
    ]
    return PerSide(tuple(table.user for table in tables), tuple(table.item for table in tables))


def vectors_of(kind: Message, settings: Settings, sent: tuple) -> Any:
    """Return one kind's part of a `Side.sent`, or an empty tuple if that kind is off."""
    return dict(zip(_chosen(settings), sent, strict=True)).get(kind, ())


def received(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, users: tf.Tensor
) -> tuple:
    """Return for each kind the summaries [users, ...] of `users` who have these rows and links.

    `by_users` and `by_items` are the two sides' `Side.sent`. A visitor is user 0.
    """
    kinds = zip(_chosen(settings), by_users, by_items, strict=True)
    return tuple(
        kind.summary(settings, user, item, rows, links, users) for kind, user, item in kinds
    )


def affinities(
    settings: Settings,
    summaries: tuple,
    by_items: tuple,
    items: tf.Tensor,
    places: tf.Tensor | None = None,
) -> PerSide[tf.Tensor | None]:
    """Return the messages to GAT II (`user`) and to GAT IV (`item`), each [users, n, columns].

    A side without columns gets None.

    Args:
        summaries: what `received` returns for the users.
        by_items: the items' `Side.sent`.
        items: [users or 1, n] the candidates.
        places: where those lie among stacked views, if there are several.
    """
    parts = []
    for kind, summary, table in zip(_chosen(settings), summaries, by_items, strict=True):
        candidates = take(table, places if kind.by_view and places is not None else items)
        parts.append(PerSide(*kind.affinity(summary, candidates)))
    user = item = None
    if columns(settings, social=True):
        user = tf.concat([part.user for part in parts], -1)
    if columns(settings, social=False):
        item = tf.concat([part.item for part in parts], -1)
    return PerSide(user, item)


def leads(
    settings: Settings, summaries: tuple, by_items: tuple, items: tf.Tensor
) -> list[tf.Tensor]:
    """Return scores [users, n] of these [n] items, one for each way in which attributes match.

    A shortlist adds the best items by each, as no walk leads to an item without rows.
    """
    kinds = zip(_chosen(settings), summaries, take(by_items, items), strict=True)
    return [
        tf.matmul(user, item, transpose_b=True)
        for kind, summary, candidates in kinds
        for user, item in kind.shortlist_vectors(summary, candidates)
    ]


def _chosen(settings: Settings) -> list[Message]:
    return [kind for kind in MESSAGES if any(kind.columns(settings))]
