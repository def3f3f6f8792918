"""The model's input for pairs of stored nodes: sampled neighbours, joined by their features."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import expectations, messages
from danser_tf.features.opinions import Pairs
from danser_tf.graph import adjacency, noise, sampling
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Batch, Opinions
from danser_tf.graph.sides import Graph, PerSide, Side


class Request(NamedTuple):
    """All that the sampler needs besides the graph: small enough to send to a GPU each step."""

    pairs: Pairs
    opinions: tuple[Opinions, Opinions] | None
    seed: tf.Tensor | None  # None picks the same neighbours every time
    affinities: PerSide | None = None  # the pairs' `affinities`, if those are known already


def sample(graph: Graph, settings: Settings, request: Request) -> Batch:
    """Both neighbourhoods of each pair."""
    pairs = request.pairs
    phases = [None, None]
    if request.seed is not None:
        phases = tf.unstack(noise.uniform((2, 2, tf.size(pairs.users)), request.seed))
    asked = request.opinions or (None, None)
    user_slots, item_slots = sampling.slot_counts(settings)
    user = sampling.neighborhood(graph.user, pairs.users, user_slots, pairs.views, phases[0])
    item = sampling.neighborhood(graph.item, pairs.items, item_slots, pairs.views, phases[1])
    social, related = request.affinities or affinities(graph, settings, pairs)
    expected = None
    if graph.encoded is not None:
        slots = take(graph.encoded.users, graph.user.place(pairs.views[:, None], user.nodes))
        expected = expectations.of_candidates(slots, graph.encoded.items, pairs.items[:, None])[
            :, 0
        ]
    if graph.originals is not None:
        nodes = take(graph.originals, graph.user.place(pairs.views[:, None], user.nodes))
        user = user._replace(nodes=nodes)
    user = user._replace(opinions=asked[0], affinity=social)
    item = item._replace(opinions=asked[1], affinity=related)
    return Batch(*expectations.attached(user, item, expected))


def affinities(graph: Graph, settings: Settings, pairs: Pairs) -> PerSide[tf.Tensor | None]:
    """Return the pairs' messages to GAT II and to GAT IV, each [pairs, columns] or None."""
    received = take(graph.received, graph.user.place(pairs.views, pairs.users))
    items, places = pairs.items[:, None], graph.item.place(pairs.views, pairs.items)[:, None]
    found = messages.affinities(settings, received, graph.item.sent, items, places)
    return adjacency.each(lambda columns: columns[:, 0], found)


def needed(graph: Graph) -> Graph:
    """The graph without the tables that `sample` does not read."""

    def side(whole: Side) -> Side:
        links = whole.links._replace(keys=None, sieve=None)
        return whole._replace(links=links, rated=None, means=None, overlap=None, likeness=None)  # type: ignore[arg-type]

    user, item = side(graph.user)._replace(sent=()), side(graph.item)
    return Graph(user, item, graph.received, encoded=graph.encoded, originals=graph.originals)
