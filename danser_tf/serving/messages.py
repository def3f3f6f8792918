"""The second stage: what each pair's influence GATs are sent, besides their slots.

Opinions are found in one of two ways, which give the same. Looking them up pair by pair, as
training does, needs no walk and suits a few pairs a user. Pushing them along a user's walks scores
a catalogue ten times as fast, and serves visitors, who are in no list to look up.
"""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.features import messages, opinions
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.graph.batch import Batch, Neighborhood
from danser_tf.graph.rows import Links
from danser_tf.layers.dual import DualGAT
from danser_tf.model import Danser
from danser_tf.serving import tracing
from danser_tf.serving.candidates import Candidates
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables
from danser_tf.serving.walks import Steps


class Messages(NamedTuple):
    """For one side of [users, n] pairs."""

    opinions: tf.Tensor | None  # [users, n, MESSAGE] weighed and added up
    affinity: tf.Tensor | None  # [users, n, columns]


Sides = tuple[Messages, Messages]  # the user's, then the item's


def looked_up(model: Danser, batch: Batch) -> Sides:
    """Those of a batch, in which each user has one item."""

    def side(domain: DualGAT, around: Neighborhood) -> Messages:
        sums = None
        if around.opinions is not None:
            weighed, pairs = domain.influence.weigh(around.opinions.features), around.opinions.pairs
            sums = tf.math.unsorted_segment_sum(weighed, pairs, tf.shape(around.nodes)[0])
        return adjacency.each(lambda values: values[:, None], Messages(sums, around.affinity))

    return side(model.user_domain, batch.user), side(model.item_domain, batch.item)


@tracing.shared
def pushed(model: Danser, tables: Tables, who: Profiles, chosen: Candidates) -> Sides:
    """Those of the users' candidates."""
    social, related = messages.affinities(
        model.settings, who.received, tables.graph.item.sent, chosen.items
    )
    if not model.settings.opinions:
        return Messages(None, social), Messages(None, related)
    cells = tf.reshape(chosen.cells, [-1])
    grid = tf.shape(chosen.cells)[0] * tf.shape(chosen.walks.items)[1]
    pair_at = tf.math.unsorted_segment_sum(tf.range(1, tf.size(cells) + 1), cells, grid)
    by_friends = _of_friends(model, tables, who, chosen, _arriving(chosen.walks.social, pair_at))
    by_rows = _of_rows(model, tables, who, chosen, _arriving(chosen.walks.related, pair_at))
    return Messages(by_friends, social), Messages(by_rows, related)


class _Arrivals(NamedTuple):
    """The steps that end at a candidate."""

    pairs: tf.Tensor
    sources: tf.Tensor  # the user's link or row that each started from
    positions: tf.Tensor


def _arriving(steps: Steps, pair_at: tf.Tensor) -> _Arrivals:
    """`pair_at` has each cell's pair, counted from 1."""
    pairs = tf.gather(pair_at, steps.cells)
    sources = adjacency.repeat(tf.range(tf.size(steps.sizes)), steps.sizes)
    pairs, sources, positions = take([pairs, sources, steps.positions], tf.where(pairs)[:, 0])
    return _Arrivals(pairs - 1, sources, positions)


def _of_friends(
    model: Danser, tables: Tables, who: Profiles, chosen: Candidates, found: _Arrivals
) -> tf.Tensor:
    settings, graph, links = model.settings, tables.graph, who.links
    more = _unwalked(graph.user.rated, links, chosen)
    found = adjacency.each(lambda *both: tf.concat(both, 0), found, more)
    ends = take(who.evidence, links.owners), take(graph.user.evidence[0], links.friends)
    link = opinions.Link(*ends, links.overlap, links.edges)
    weigh = model.user_domain.influence.weigh
    if opinions.by_link_alone(settings):
        by_link = weigh(opinions.features(settings, link, None, None))
        return _added(by_link, found.pairs, chosen, found.sources)
    row, items = take([graph.user.rated.values, graph.user.rated.members], found.positions)
    link, candidate = take(link, found.sources), take(graph.item.evidence[0], items)
    return _added(weigh(opinions.features(settings, link, row, candidate)), found.pairs, chosen)


def _of_rows(
    model: Danser, tables: Tables, who: Profiles, chosen: Candidates, found: _Arrivals
) -> tf.Tensor:
    side, index = tables.graph.item, tables.retrieval
    items, links = take([index.items, index.links], found.positions)
    owners, senders, row = take(who.rows, found.sources)
    link = opinions.Link(
        take(side.evidence[0], items),
        take(side.evidence[0], senders),
        take(side.overlap, links),
        None,
        take(side.likeness, links),
    )
    features = opinions.features(model.settings, link, row, take(who.evidence, owners))
    return _added(model.item_domain.influence.weigh(features), found.pairs, chosen)


def _added(
    weighed: tf.Tensor, pairs: tf.Tensor, chosen: Candidates, which: tf.Tensor | None = None
) -> tf.Tensor:
    """Sums by pair of `which` rows, by a sparse product: three times as fast as a segment sum."""
    which = tf.range(tf.size(pairs)) if which is None else which
    sums = tf.raw_ops.SparseTensorDenseMatMul(
        a_indices=tf.transpose(tf.stack([pairs, which])),
        a_values=tf.ones_like(pairs, tf.float32),
        a_shape=tf.cast(tf.stack([tf.size(chosen.cells), tf.shape(weighed)[0]]), tf.int64),
        b=weighed,
    )
    users, count = tf.unstack(tf.shape(chosen.cells), 2)
    return tf.reshape(sums, (users, count, weighed.shape[1]))


def _unwalked(rated: Adjacency, links: Links, chosen: Candidates) -> _Arrivals:
    """The friends' rows with candidates that a shortlist's walk stopped short of."""
    (starts, sizes), walked = adjacency.span(rated, links.friends), chosen.walks.social.sizes
    cut = tf.cast(tf.where(sizes > walked)[:, 0], tf.int32)
    owners, friends, stops = take([links.owners, links.friends, starts + walked], cut)
    asked = tf.gather(chosen.items, owners)  # [cut links, n]
    possible = asked >= take(rated.members, stops)[:, None]
    possible &= adjacency.sifted(rated, adjacency.salts(rated, friends)[:, None], asked)
    places = tf.where(possible)
    link, column = tf.unstack(tf.cast(places, tf.int32), num=2, axis=1)
    found, position = adjacency.find(rated, tf.gather(friends, link), tf.gather_nd(asked, places))
    pair = tf.gather(owners, link) * tf.shape(asked)[1] + column
    return take(_Arrivals(pair, tf.gather(cut, link), position), tf.where(found)[:, 0])
