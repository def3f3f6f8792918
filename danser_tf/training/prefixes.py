"""Prefixes: a user as they were just before a target, added to a view as a user of their own.

To learn the very next row, a view hides several of a user's latest rows, and each of them is a
target. Its user must then have all rows before it, the hidden ones too. So each target gets a node
with those rows and the user's friends. Like a visitor, it adds nothing to what items know.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.scale import Scale
from danser_tf.graph import adjacency, chunking
from danser_tf.graph.adjacency import Adjacency, each, take
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.rows import Links
from danser_tf.graph.sequences import Log
from danser_tf.graph.sides import Graph, as_tensors
from danser_tf.layers import HistoryEncoder
from danser_tf.serving import encodings, profiles, visits
from danser_tf.serving.profiles import Activity, Summary
from danser_tf.serving.visits import Visits

BLOCK_ROWS = 200_000  # in the prefixes that are worked out at once
PREFIX_COST = 400  # the memory of a prefix besides its rows, in rows


class Prefixes(NamedTuple):
    """Stretches of a log that is sorted by user, and then by time."""

    users: np.ndarray  # [prefixes]
    starts: np.ndarray  # the user's first row
    stops: np.ndarray  # the target, which is not part of the prefix

    def padded(self, count: int) -> "Prefixes":
        """Return so many prefixes, of which the further ones are empty and nobody's."""
        return Prefixes(*(np.pad(part, (0, count - len(part))).astype(np.int32) for part in self))


def added(
    graph: Graph,
    log: pd.DataFrame,
    prefixes: Prefixes,
    settings: Settings,
    scale: Scale,
    encoder: HistoryEncoder | None,
) -> Graph:
    """Return the graph with a user for each of these prefixes of the log, after its own users."""
    types = {"item": np.int32, "timestamp": np.float64, "rating": np.float32}
    columns = as_tensors([log[name].to_numpy(kind) for name, kind in types.items()])
    weights = tf.constant(log["weight"].to_numpy(np.float32)) if settings.usual_weight else None
    sizes = prefixes.stops - prefixes.starts

    def block(start: int, stop: int) -> tuple[Activity, Summary]:
        users, counts = tf.constant(prefixes.users[start:stop]), tf.constant(sizes[start:stop])
        rows = adjacency.positions(tf.constant(prefixes.starts[start:stop]), counts)
        items, times, ratings = take(columns, rows)
        own_log = Log(adjacency.repeat(tf.range(len(users)), counts), items, times)
        some = Visits(users, own_log, ratings, users[:0], users[:0], take(weights, rows))
        mine = visits.own_rows(settings, scale, graph, some)
        activity = Activity(users, users, mine.rows, _links(graph, users), mine.latest)
        summary = profiles.summarized(settings, scale, graph, activity)
        if encoder is not None:
            own = encodings.of_log(encoder, settings, graph, mine.log, len(users))
            summary = summary._replace(encodings=own)
        rows = activity.rows._replace(owners=activity.rows.owners + start)
        links = activity.links._replace(owners=activity.links.owners + start)
        return activity._replace(rows=rows, links=links), summary

    parts = in_parallel(block, *zip(*chunking.blocks(sizes + PREFIX_COST, BLOCK_ROWS), strict=True))
    return _with_users(graph, *each(_joined, *parts))


def _links(graph: Graph, users: tf.Tensor) -> Links:
    """Return the users' links as the graph has them."""
    side = graph.user
    owners, link = adjacency.entries(side.links, users)
    return Links(owners, *take([side.links.members, side.links.values, side.overlap], link))


def _joined(*parts: tf.Tensor) -> tf.Tensor:
    return tf.concat(parts, axis=0)


def _with_users(graph: Graph, activity: Activity, summary: Summary) -> Graph:
    """Return the graph with these further users, who are in no item's list and nobody's friends."""
    side, count = graph.user, len(activity.embedded_as)

    def before_spare(stored: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
        return _joined(stored[:-1], new, stored[-1:])  # see `Adjacency`

    def longer(lists: Adjacency, owners: tf.Tensor, *contents: tf.Tensor) -> Adjacency:
        sizes = np.append(np.diff(lists.starts), np.bincount(owners, minlength=count))
        members, values = each(before_spare, (lists.members, lists.values), contents)
        return Adjacency.indexed(np.append(0, np.cumsum(sizes)), members.numpy(), values)

    links = activity.links
    evidence = tf.zeros((count, 0)) if summary.evidence is None else summary.evidence
    user = side._replace(
        links=longer(side.links, links.owners, links.friends, links.edges),
        rated=longer(side.rated, *activity.rows),
        recent=_joined(side.recent, activity.latest[:, :-1]),
        evidence=_joined(side.evidence[0], evidence)[None],
        means=_joined(side.means, tf.gather(side.means, activity.embedded_as)),
        overlap=each(before_spare, side.overlap, links.overlap),
    )
    encoded = graph.encoded
    if encoded is not None:
        encoded = encoded._replace(users=each(_joined, encoded.users, summary.encodings))
    return Graph(
        as_tensors(user),
        graph.item,
        each(_joined, graph.received, summary.received),
        graph.strengths,
        encoded=encoded,
        originals=_joined(tf.range(len(side.means)), activity.embedded_as),
    )
