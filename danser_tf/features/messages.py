"""Messages that reach a pair without a search, as the influence GATs' `affinity`.

Every node sends a row of a table. A user receives a summary of what their friends and their items
send, and a pair's message compares that summary with the candidate's own row. Training, every way
of asking and the SavedModel run whatever `MESSAGES` lists.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import taste
from danser_tf.features.attributes import audience, content
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows


class Message(NamedTuple):
    """One kind of message. `taste` shows the functions' arguments."""

    columns: Callable[[Settings], tuple[int, int]]  # that it adds for GATs II and IV; none if off
    sent: Callable
    received: Callable
    affinity: Callable
    leads: Callable = lambda summary, rows: []  # pairs of vectors whose product a shortlist heeds
    by_view: bool = True  # whether the items' table differs between views


MESSAGES = [  # A stored model's kernels follow this order, so a new kind goes last.
    Message(taste.columns, taste.sent, taste.received, taste.affinity, taste.leads),
    Message(
        content.columns, content.sent, content.received, content.affinity, content.leads, False
    ),
    Message(audience.columns, audience.sent, audience.received, audience.affinity, audience.leads),
]


def columns(settings: Settings, social: bool) -> int:
    return sum(kind.columns(settings)[0 if social else 1] for kind in MESSAGES)


def sent(
    settings: Settings, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
) -> tuple[Any, Any]:
    """The users' tables, one for each kind of message, and the items'."""
    tables = [kind.sent(settings, rated, friends, items, likeness) for kind in _chosen(settings)]
    return tuple(user for user, _ in tables), tuple(item for _, item in tables)


def received(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, users: tf.Tensor
) -> tuple:
    """For each kind, the summaries of `users` with these rows and links. A visitor is user 0."""
    kinds = zip(_chosen(settings), by_users, by_items, strict=True)
    return tuple(
        kind.received(settings, user, item, rows, links, users) for kind, user, item in kinds
    )


def affinities(
    settings: Settings,
    summaries: tuple,
    by_items: tuple,
    items: tf.Tensor,
    places: tf.Tensor | None = None,
) -> tuple[tf.Tensor | None, ...]:
    """[users, n, columns] for GAT II and for GAT IV, or None where there are no columns.

    `items` is [users or 1, n], and `places` says where they lie among stacked views.
    """
    parts = [
        kind.affinity(
            summary, take(table, places if kind.by_view and places is not None else items)
        )
        for kind, summary, table in zip(_chosen(settings), summaries, by_items, strict=True)
    ]
    return tuple(
        tf.concat([part[side] for part in parts], -1) if columns(settings, social) else None
        for side, social in enumerate((True, False))
    )


def leads(
    settings: Settings, summaries: tuple, by_items: tuple, items: tf.Tensor
) -> list[tf.Tensor]:
    """[users, n] for each way in which attributes may point a user to these [n] items."""
    kinds = zip(_chosen(settings), summaries, take(by_items, items), strict=True)
    pairs = [pair for kind, summary, rows in kinds for pair in kind.leads(summary, rows)]
    return [tf.matmul(*pair, transpose_b=True) for pair in pairs]


def _chosen(settings: Settings) -> list[Message]:
    return [kind for kind in MESSAGES if any(kind.columns(settings))]
