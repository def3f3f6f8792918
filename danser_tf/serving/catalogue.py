"""Scoring users against many items at once, with all that is not about the pair computed once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency, opinions, sampling
from danser_tf.graph.adjacency import KEY_BASE, Adjacency
from danser_tf.graph.batch import Factors
from danser_tf.graph.sides import Graph
from danser_tf.layers.dual import real
from danser_tf.layers.influence import MESSAGE
from danser_tf.model import Danser
from danser_tf.serving.profiles import Profiles

TILE_PAIRS = 8192


class Catalogue(NamedTuple):
    """A row for each item."""

    slots: tf.Tensor  # [items, slots] itself and its chosen related items
    inherent: tf.Tensor
    static: tf.Tensor
    offset: tf.Tensor


def describe_items(model: Danser, graph: Graph, items: tf.Tensor) -> Catalogue:
    count = sampling.slot_counts(model.settings)[1]
    around = sampling.neighborhood(graph.item, items, count, tf.zeros_like(items))
    inherent, static, offset = model.item_domain.static(around)
    return Catalogue(around.nodes, inherent, static.factor, offset)


def backlinks(graph: Graph) -> Adjacency:
    """For each item, the items that it is related to, with the position of each such link."""
    keys = graph.item.links.keys.numpy()[:-1]
    positions = np.arange(len(keys), dtype=np.int32)
    arrays = Adjacency.of(keys % KEY_BASE, keys // KEY_BASE, positions, len(graph.item.recent))
    return tf.nest.map_structure(tf.constant, arrays)


class Tables(NamedTuple):
    graph: Graph
    envelopes: tuple[tf.Tensor, ...]  # of every user's and every item's history
    catalogue: Any = None  # a Catalogue; like the rest, needed only for lists and visitors
    backlinks: Any = None
    usual_edge: tf.Tensor | None = None  # the edge features of a visitor's links


def logits(model: Danser, tables: Tables, profiles: Profiles, items: tf.Tensor) -> tf.Tensor:
    """[items, users, units] for distinct `items`, at least one, worked out in cache-sized tiles."""
    around, social, related = profiles.around, model.user_domain, model.item_domain
    inherent, static, offset = social.static(around)
    as_candidates = related.pooling.signed(around.nodes[:, 0])
    sums = _message_sums(model, tables, profiles, items) if model.settings.opinions else None
    users, skip = tf.shape(around.nodes)[0], model.settings.skip
    step = tf.maximum(TILE_PAIRS // users, 1)

    def tile(number: tf.Tensor) -> tf.Tensor:
        part = slice(number * step, (number + 1) * step)
        rows = Catalogue(*(tf.gather(column, items[part]) for column in tables.catalogue))
        # Most of a catalogue has few related items or none, so the empty slots are cut off.
        used = 1 + tf.reduce_max(tf.reduce_sum(tf.sign(rows.slots[:, 1:]), axis=1))
        slots = rows.slots[:, :used]
        preference = social.influence.across(
            around.envelopes,
            social.pooling.signed(items[part]),
            real(around.nodes),
            around.edges,
            inherent if skip else None,
            sums and sums[0][:, part],
        )
        attribute = related.influence.across(
            tf.gather(tables.envelopes[1], slots),
            as_candidates,
            real(slots),
            None,
            rows.inherent if skip else None,
            sums and sums[1][part],
        )
        user = Factors(inherent, static.factor, tf.transpose(preference, (1, 0, 2)), offset)
        item = Factors(
            rows.inherent[:, None], rows.static[:, None], attribute, rows.offset[:, None]
        )
        return model.interact(user, item).logits

    flat = concatenated(tile, -(-tf.size(items) // step), tf.TensorSpec([None, model.head.units]))
    return tf.reshape(flat, (-1, users, model.head.units))


def concatenated(part: Callable, count: tf.Tensor, spec: Any) -> Any:
    """`part(0)` to `part(count - 1)`, end to end, in a graph loop. `spec` describes one part."""
    specs = tf.nest.flatten(spec)
    start = [
        tf.TensorArray(s.dtype, count, infer_shape=False, element_shape=s.shape) for s in specs
    ]

    def body(n: tf.Tensor, arrays: list) -> tuple:
        values = tf.nest.flatten(part(n))
        return n + 1, [array.write(n, value) for array, value in zip(arrays, values, strict=True)]

    _, arrays = tf.while_loop(lambda n, _: n < count, body, (0, start), parallel_iterations=2)
    return tf.nest.pack_sequence_as(spec, [array.concat() for array in arrays])


def places(tables: Tables, items: tf.Tensor) -> tf.Tensor:
    """For every item of the catalogue, its place in `items`, or -1."""
    size = tables.catalogue.offset.shape[0]
    return tf.math.unsorted_segment_sum(tf.range(1, tf.size(items) + 1), items, size) - 1


def _message_sums(
    model: Danser, tables: Tables, profiles: Profiles, items: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The sums of weighed opinions: friends' [users, items, :], related items' [items, users, :].

    `opinions.ask` intersects lists pair by pair; here each opinion is pushed to its pairs.
    """
    graph, (around, rows, links) = tables.graph, profiles
    rated, place = model.settings.task == "rating", places(tables, items)
    users, count = tf.shape(around.nodes)[0], tf.size(items)
    assert around.evidence is not None, "opinions come with evidence"
    own, item_evidence = around.evidence[:, 0], graph.item.evidence[0]

    def reach(source: Adjacency, nodes: tf.Tensor) -> list[tf.Tensor]:
        """(which of `nodes`, position in `source`, item) for entries that are among `items`."""
        which, position = adjacency.entries(source, nodes)
        item = tf.gather(source.members, position)
        wanted = tf.where(tf.gather(place, item) >= 0)[:, 0]
        return [tf.gather(column, wanted) for column in (which, position, item)]

    link, entry, item = reach(graph.user.rated, links.friends)
    user, friend, edges, overlap = (tf.gather(column, link) for column in links)
    ends = (
        tf.gather(own, user),
        tf.gather(graph.user.evidence[0], friend),
        tf.gather(item_evidence, item),
    )
    ratings = tf.gather(graph.user.rated.values, entry) if rated else None
    messages = model.user_domain.influence.weigh(opinions.features(ratings, edges, overlap, ends))
    social = tf.math.unsorted_segment_sum(
        messages, user * count + tf.gather(place, item), users * count
    )

    row, back, item = reach(tables.backlinks, rows.items)
    user, sender, ratings = (tf.gather(column, row) for column in rows)
    overlap = tf.gather(graph.item.overlap, tf.gather(tables.backlinks.values, back))
    ends = tf.gather(item_evidence, item), tf.gather(item_evidence, sender), tf.gather(own, user)
    messages = model.item_domain.influence.weigh(
        opinions.features(ratings if rated else None, None, overlap, ends)
    )
    related = tf.math.unsorted_segment_sum(
        messages, tf.gather(place, item) * users + user, users * count
    )
    return tf.reshape(social, (users, count, MESSAGE)), tf.reshape(related, (count, users, MESSAGE))
