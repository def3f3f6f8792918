"""The model's input for pairs whose users are given as profiles, and need not be in the graph."""

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import expectations, messages, opinions
from danser_tf.features.expectations import Encodings
from danser_tf.graph import adjacency, sampling
from danser_tf.graph.adjacency import each, take
from danser_tf.graph.batch import Batch, Opinions
from danser_tf.graph.sides import Graph
from danser_tf.serving import flat
from danser_tf.serving.profiles import Profiles


def of_profiles(
    settings: Settings, graph: Graph, who: Profiles, owners: tf.Tensor, items: tf.Tensor, slots: Encodings | None
) -> Batch:
    """Return what `queries.stored_batch` would if the graph held these profiles.

    Args:
        owners: [pairs] the place of each pair's user in `who`, whose rows ascend by item.
        items: [pairs] each pair's item.
        slots: [pairs, slots] the encodings of each pair's user and friends, if there are any.
    """
    user, received = take((who.around, who.received), owners)
    count = sampling.slot_counts(settings).item
    item = sampling.neighborhood(graph.item, items, count, tf.zeros_like(items))
    affinities = messages.affinities(settings, received, graph.item.sent, items[:, None])
    social, related = each(lambda columns: columns[:, 0], affinities)
    by_friends = by_rows = None
    if settings.opinions:
        by_friends = _opinions_of_friends(settings, graph, who, owners, items)
        by_rows = _opinions_of_rows(settings, graph, who, owners, items)
    expected = None
    if slots is not None:
        expected = expectations.of_candidates(slots, graph.encoded.items, items[:, None])[:, 0]
    user = user._replace(opinions=by_friends, affinity=social)
    item = item._replace(opinions=by_rows, affinity=related)
    return Batch(*expectations.attached(user, item, expected))


def _opinions_of_friends(
    settings: Settings, graph: Graph, who: Profiles, owners: tf.Tensor, items: tf.Tensor
) -> Opinions:
    pair, link = flat.entries(who.links.owners, owners)
    friends, candidates = tf.gather(who.links.friends, link), tf.gather(items, pair)
    has_row, row = adjacency.find(graph.user.rated, friends, candidates)
    pair, link, row, candidates = take([pair, link, row, candidates], tf.where(has_row)[:, 0])
    links = take(who.links, link)
    ends = take(who.evidence, links.owners), take(graph.user.evidence[0], links.friends)
    features = opinions.features(
        settings,
        opinions.Link(*ends, links.overlap, links.edges),
        take(graph.user.rated.values, row),
        take(graph.item.evidence[0], candidates),
    )
    return Opinions(pair, links.friends, features)


def _opinions_of_rows(
    settings: Settings, graph: Graph, who: Profiles, owners: tf.Tensor, items: tf.Tensor
) -> Opinions:
    side = graph.item
    pair, link = adjacency.entries(side.links, items)
    wanted = tf.gather(owners, pair), take(side.links.members, link)
    has_row, row = flat.find((who.rows.owners, who.rows.items), wanted)
    pair, link, row = take([pair, link, row], tf.where(has_row)[:, 0])
    mine = take(who.rows, row)
    ends = take(side.evidence[0], tf.gather(items, pair)), take(side.evidence[0], mine.items)
    along = opinions.Link(*ends, take(side.overlap, link), None, take(side.likeness, link))
    features = opinions.features(settings, along, mine.details, take(who.evidence, mine.owners))
    return Opinions(pair, mine.items, features)
