"""Messages that reach a pair without a search, as the influence GATs' `affinity`.

Every node sends a row of a table. A user receives a summary of what their friends and their items
send, and a pair's message compares that summary with the candidate's own row. Training, every way
of asking and the SavedModel run whatever `MESSAGES` lists.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph import taste
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.rows import Links, Rows


class Message(NamedTuple):
    """One kind of message. `taste` shows the functions' arguments."""

    columns: Callable[[Settings], tuple[int, int]]  # that it adds for GATs II and IV; none if off
    sent: Callable
    received: Callable
    affinity: Callable


MESSAGES = [  # A stored model's kernels follow this order, so a new kind goes last.
    Message(taste.columns, taste.sent, taste.received, taste.affinity),
]


def columns(settings: Settings, social: bool) -> int:
    return sum(kind.columns(settings)[0 if social else 1] for kind in MESSAGES)


def sent(settings: Settings, rated: Adjacency, friends: Adjacency, items: int) -> tuple[Any, Any]:
    """The users' tables, one for each kind of message, and the items'."""
    tables = [kind.sent(settings, rated, friends, items) for kind in _chosen(settings)]
    return tuple(user for user, _ in tables), tuple(item for _, item in tables)


def received(
    settings: Settings, by_users: tuple, by_items: tuple, rows: Rows, links: Links, count: int
) -> tuple:
    """For each kind, the summaries of `count` users who have these rows and links."""
    kinds = zip(_chosen(settings), by_users, by_items, strict=True)
    return tuple(kind.received(user, item, rows, links, count) for kind, user, item in kinds)


def affinities(
    settings: Settings, summaries: tuple, by_items: tuple, items: tf.Tensor
) -> tuple[tf.Tensor | None, ...]:
    """[users, n, columns] for GAT II and for GAT IV. `items` is [users or 1, n]."""
    kinds = zip(_chosen(settings), summaries, take(by_items, items), strict=True)
    parts = [kind.affinity(summary, rows) for kind, summary, rows in kinds]
    return tuple(tf.concat(side, -1) for side in zip(*parts, strict=True)) or (None, None)


def _chosen(settings: Settings) -> list[Message]:
    return [kind for kind in MESSAGES if any(kind.columns(settings))]
