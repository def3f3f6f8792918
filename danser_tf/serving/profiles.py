"""What the catalogue scorer needs to know of some users, be they stored or visiting."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.graph import adjacency, evidence, sampling
from danser_tf.graph.batch import Neighborhood
from danser_tf.graph.sides import Graph, overlap_terms
from danser_tf.model import Danser


class Rows(NamedTuple):
    owners: tf.Tensor  # place among the profiles
    items: tf.Tensor
    ratings: tf.Tensor  # standard


class Links(NamedTuple):
    owners: tf.Tensor
    friends: tf.Tensor
    edges: tf.Tensor
    overlap: tf.Tensor | None


class Profiles(NamedTuple):
    around: Neighborhood  # with envelopes
    rows: Rows
    links: Links  # all of them, not only the sampled


def stored(model: Danser, graph: Graph, envelopes: tf.Tensor, users: tf.Tensor) -> Profiles:
    side, count = graph.user, sampling.slot_counts(model.settings)[0]
    around = sampling.neighborhood(side, users, count, tf.zeros_like(users), edges=True)
    raters, entry = adjacency.entries(side.rated, users)
    owners, link = adjacency.entries(side.links, users)
    overlap = tf.gather(side.overlap, link) if model.settings.opinions else None
    return Profiles(
        around._replace(envelopes=tf.gather(envelopes, around.nodes)),
        Rows(raters, tf.gather(side.rated.members, entry), tf.gather(side.rated.values, entry)),
        Links(
            owners, tf.gather(side.links.members, link), tf.gather(side.links.values, link), overlap
        ),
    )


def visiting(
    model: Danser,
    graph: Graph,
    envelopes: tf.Tensor,
    usual_edge: tf.Tensor,
    request: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
) -> Profiles:
    """One user who is not in the graph, from (items, raw ratings, friends), oldest rating first.

    Unknown items and friends are passed over; of an item rated twice, the last rating counts.
    """
    settings, scale = model.settings, model.scale
    items, ratings, friends = request
    items, place = tf.unique(items[::-1])  # latest first
    latest = tf.math.unsorted_segment_min(tf.range(tf.size(place)), place, tf.size(items))
    ratings = tf.gather(ratings[::-1], latest)
    usable = (items > 0) & (ratings > 0) if settings.task == "click" else items > 0
    items, ratings = items[usable], scale.standard(ratings[usable])
    count = sampling.slot_counts(settings)[0]
    friends = tf.sort(tf.unique(friends[(friends > 0) & (count > 0)])[0])
    rows = Rows(tf.zeros_like(items), items, ratings)
    edges = tf.ones_like(friends, tf.float32)[:, None] * usual_edge
    links = Links(tf.zeros_like(friends), friends, edges, None)

    place, real = sampling.choose(tf.size(friends)[None], count)
    slots = tf.where(real, place + 1, 0)
    nodes = tf.gather(tf.pad(friends, [[1, 0]]), tf.pad(slots, [[0, 0], [1, 0]]))
    history = tf.pad(items, [[0, settings.history]])[None, None, : settings.history]
    own = model.user_domain.pooling.envelopes(history)
    around = Neighborhood(
        nodes,
        history,
        tf.zeros_like(nodes),
        sampling.with_self_link(tf.gather(tf.pad(edges, [[1, 0], [0, 0]]), slots)),
        envelopes=tf.concat([own, tf.gather(envelopes, nodes[:, 1:])], axis=1),
    )
    if settings.evidence:
        users = graph.user.evidence[0]
        own = evidence.describe(
            1,
            (rows.owners, ratings, tf.gather(graph.item.evidence[0], items)),
            (links.owners, tf.gather(users, friends)),
            None if settings.task == "click" else scale.knots,
            evidence.USER_PRIOR,
        )
        around = around._replace(evidence=tf.concat([own[None], tf.gather(users, nodes[:, 1:])], 1))
    if settings.opinions:
        links = links._replace(overlap=_overlap(graph, rows, friends))
    return Profiles(around, rows, links)


def _overlap(graph: Graph, rows: Rows, friends: tf.Tensor) -> tf.Tensor:
    link, entry = adjacency.entries(graph.user.rated, friends)
    items, size = tf.gather(graph.user.rated.members, entry), graph.item.means.shape[0]
    own = tf.math.unsorted_segment_sum(rows.ratings, rows.items, size)
    shared = tf.math.unsorted_segment_sum(tf.ones_like(rows.ratings), rows.items, size)
    theirs = tf.gather(graph.user.rated.values, entry)
    terms = overlap_terms(tf.gather(own, items), theirs, tf.gather(graph.item.means, items))
    return tf.math.unsorted_segment_sum(
        terms * tf.gather(shared, items)[:, None], link, tf.size(friends)
    )
