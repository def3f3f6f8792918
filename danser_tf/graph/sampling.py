"""Sampling F neighbours for each user and item of a batch (section 3.2, "Mini-Batch Training").

These are stateless functions of plain ops, which XLA can compile on any device.
"""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Neighborhood
from danser_tf.graph.sides import Side


class SlotCounts(NamedTuple):
    user: int  # friends
    item: int  # related items


def slot_counts(settings: Settings) -> SlotCounts:
    """Return how many friends and how many related items a pair samples."""
    friends = related = settings.neighbors
    if settings.max_related and not settings.walks:  # further slots would always be empty
        related = min(related, settings.max_related)
    return SlotCounts(
        user=0 if settings.user_graph == "none" else friends,
        item=0 if settings.item_graph == "none" else related,
    )


def neighborhood(
    side: Side,
    centres: tf.Tensor,
    count: int | tf.Tensor,
    views: tf.Tensor,
    phases: tf.Tensor | None = None,
) -> Neighborhood:
    """Return the `centres` with up to `count` neighbours each, as `choose` picks them.

    Args:
        views: [centres] which of a stacked graph's views each centre is read in.
    """
    starts, degrees = adjacency.span(side.links, side.place(views, centres))
    place, real = choose(degrees, count, phases)
    position = tf.where(real, starts[:, None] + place, adjacency.length(side.links.members) - 1)
    nodes = tf.concat([centres[:, None], take(side.links.members, position)], axis=1)
    edges = adjacency.each(with_self_link, take(side.links.values, position))
    return of_slots(side, nodes, views, edges)


def of_slots(
    side: Side, nodes: tf.Tensor, views: tf.Tensor, edges: tf.Tensor | None = None
) -> Neighborhood:
    """Return all that the graph knows of these chosen nodes, [centres, slots]."""
    places = side.place(views[:, None], nodes)
    return Neighborhood(
        nodes,
        take(side.recent, places),
        adjacency.span(side.links, places)[1],
        edges,
        side.evidence_of(views[:, None], nodes) if side.evidence.shape[-1] else None,
        shift=take(side.newcomers.shifts, places[:, 0]) if side.newcomers else None,
    )


def choose(
    sizes: tf.Tensor, count: int | tf.Tensor, phases: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `count` distinct places in lists of these sizes, and which of them are real.

    The places are evenly spaced round the list from a random start, so every neighbour has the
    same chance and a node costs O(count) whatever its degree. `phases` is [2, nodes] in [0, 1);
    without it the choice is always the same.
    """
    sizes = tf.cast(sizes, tf.int64)[:, None]
    slot = tf.range(tf.cast(count, tf.int64), dtype=tf.int64)
    jitter, start = 0, 0
    if phases is not None:
        jitter, start = tf.unstack(
            tf.cast(phases[..., None] * tf.cast(sizes, tf.float32), tf.int64)
        )
    spaced = (slot * sizes + jitter) // tf.cast(tf.maximum(count, 1), tf.int64) + start
    place = tf.where(sizes > tf.cast(count, tf.int64), spaced % tf.maximum(sizes, 1), slot)
    return tf.cast(place, tf.int32), slot < sizes


def with_self_link(edges: tf.Tensor) -> tf.Tensor:
    """Put the self-link, which has the last feature to itself, before [nodes, count, features]."""
    width = edges.shape[-1]
    own = tf.broadcast_to(tf.one_hot(width - 1, width), (tf.shape(edges)[0], 1, width))
    return tf.concat([own, edges], axis=1)
