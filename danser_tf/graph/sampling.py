"""Neighbour sampling: stateless functions of plain ops, which XLA can compile on any device."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph import adjacency, noise, taste
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Batch, Neighborhood, Opinions
from danser_tf.graph.opinions import Pairs
from danser_tf.graph.sides import Graph, Side


class Request(NamedTuple):
    """All that the sampler needs besides the graph: small enough to send to a GPU each step."""

    pairs: Pairs
    opinions: tuple[Opinions, Opinions] | None
    seed: tf.Tensor | None  # None picks the same neighbours every time


def sample(graph: Graph, settings: Settings, request: Request) -> Batch:
    """Both neighbourhoods of each pair, with the pair hidden from its own histories."""
    pairs = request.pairs
    phases = [None, None]
    if request.seed is not None:
        phases = tf.unstack(noise.uniform((2, 2, tf.size(pairs.users)), request.seed))
    asked = request.opinions or (None, None)
    user_slots, item_slots = slot_counts(settings)
    user = neighborhood(graph.user, pairs.users, user_slots, pairs.folds, phases[0], edges=True)
    item = neighborhood(graph.item, pairs.items, item_slots, pairs.folds, phases[1])
    if settings.taste_dim:
        tastes = tf.gather(graph.tastes, graph.user.place(pairs.folds, pairs.users))
        vectors = tf.gather(graph.item.vectors, graph.item.place(pairs.folds, pairs.items))
        products = tf.reduce_sum(tastes * vectors[:, None], axis=2)
        social, own = tf.unstack(
            taste.affinity(products, tf.norm(vectors, axis=1)[:, None]), axis=1
        )
        user, item = user._replace(affinity=social), item._replace(affinity=own)
    hidden = tf.cast(pairs.hidden, tf.int32)
    return Batch(
        user._replace(histories=_hide(user.histories, pairs.items * hidden), opinions=asked[0]),
        item._replace(histories=_hide(item.histories, pairs.users * hidden), opinions=asked[1]),
    )


def needed(graph: Graph) -> Graph:
    """The graph without the tables that `sample` does not read."""

    def side(whole: Side, edges: tf.Tensor | None, vectors: tf.Tensor | None) -> Side:
        links = whole.links._replace(values=edges, keys=None, sieve=None)
        unread = dict.fromkeys(("rated", "means", "overlap", "opinions"))
        return whole._replace(links=links, vectors=vectors, **unread)  # type: ignore[arg-type]

    user, item = graph.user, graph.item
    return Graph(side(user, user.links.values, None), side(item, None, item.vectors), graph.tastes)


def slot_counts(settings: Settings) -> list[int]:
    """How many friends and how many related items a pair samples."""
    friends = related = settings.neighbors
    if settings.max_related and not settings.walks:  # further slots would always be empty
        related = min(related, settings.max_related)
    return [friends * (settings.user_graph != "none"), related * (settings.item_graph != "none")]


def neighborhood(
    side: Side,
    centres: tf.Tensor,
    count: int | tf.Tensor,
    folds: tf.Tensor,
    phases: tf.Tensor | None = None,
    edges: bool = False,
) -> Neighborhood:
    """The centres and up to `count` neighbours of each. Histories keep their spare entry."""
    starts, degrees = adjacency.span(side.links, side.place(folds, centres))
    place, real = choose(degrees, count, phases)
    position = tf.where(real, starts[:, None] + place, side.links.members.shape[0] - 1)
    nodes = tf.concat([centres[:, None], take(side.links.members, position)], axis=1)
    places = side.place(folds[:, None], nodes)
    return Neighborhood(
        nodes,
        take(side.recent, places),
        adjacency.span(side.links, places)[1],
        with_self_link(tf.gather(side.links.values, position)) if edges else None,
        side.evidence_of(folds[:, None], nodes) if side.evidence.shape[-1] else None,
    )


def choose(
    sizes: tf.Tensor, count: int | tf.Tensor, phases: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """`count` distinct places in lists of these sizes, and which of them are real.

    The places are evenly spaced round the list from a random start, so every neighbour has the
    same chance and a node costs O(count) whatever its degree. `phases` is [2, nodes] in [0, 1).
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


def _hide(histories: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Drop the target from slot 0's history, and the spare entry from every other history."""
    own = histories[:, :1]
    passed = tf.cumsum(tf.cast(own == targets[:, None, None], tf.int32), axis=2)[..., :-1] > 0
    return tf.concat([tf.where(passed, own[..., 1:], own[..., :-1]), histories[:, 1:, :-1]], axis=1)
