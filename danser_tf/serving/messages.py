"""The second stage of a list: the opinions and affinities of each user's candidates.

Opinions are found in one of two ways, which give the same. Looking them up pair by pair, as
training does, needs no walk and suits a few pairs a user. Here they are pushed along a user's
walks, which scores a catalogue ten times as fast and also serves visitors, who are in no graph.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import expectations, messages, opinions
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import Adjacency, each, take
from danser_tf.graph.batch import Opinions
from danser_tf.graph.rows import Links
from danser_tf.layers.extensions.opinions import IndexedOpinions
from danser_tf.serving import tracing
from danser_tf.serving.candidates import Candidates
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables
from danser_tf.serving.walks import Steps


class Arrivals(NamedTuple):
    """The steps of a walk that end at a candidate. Each of them is an opinion."""

    pairs: tf.Tensor
    sources: tf.Tensor  # the user's link or row that each started from
    positions: tf.Tensor  # as in `Steps`


class ListedPairs(NamedTuple):
    """Some users' candidates as one flat list of pairs, user by user."""

    owners: tf.Tensor  # [pairs] the place of each pair's user among the profiles
    items: tf.Tensor  # [pairs]
    social_affinity: tf.Tensor | None  # [pairs, columns] for GAT II
    item_affinity: tf.Tensor | None  # and for GAT IV
    expectations: tf.Tensor | None  # [pairs, slots, columns]
    by_friends: Arrivals | None
    by_rows: Arrivals | None

    def between(self, start: tf.Tensor, stop: tf.Tensor, width: tf.Tensor) -> "ListedPairs":
        """Return the pairs from `start` to before `stop`, where each user has `width` of them.

        Arrivals must come user by user, as those of an exact list do.
        """
        whole_users = tf.stack([start // width, (stop - 1) // width + 1]) * width

        def inside(found: Arrivals | None) -> Arrivals | None:
            if found is None:
                return None
            first, last = tf.unstack(tf.searchsorted(found.pairs, whole_users), 2)
            near = found.pairs[first:last]
            kept = take(
                found, tf.cast(first, tf.int64) + tf.where((near >= start) & (near < stop))[:, 0]
            )
            return kept._replace(pairs=kept.pairs - start)

        messages = self.social_affinity, self.item_affinity, self.expectations
        by_pair = each(lambda column: column[start:stop], (self.owners, self.items, *messages))
        return ListedPairs._make([*by_pair, inside(self.by_friends), inside(self.by_rows)])

    def muted(self) -> "ListedPairs":
        """Return the same pairs without any opinion, and with other messages of zero."""
        zeros = each(tf.zeros_like, (self.social_affinity, self.item_affinity, self.expectations))
        arrivals = each(lambda column: column[:0], (self.by_friends, self.by_rows))
        return ListedPairs._make([self.owners, self.items, *zeros, *arrivals])


@tracing.shared
def pushed(settings: Settings, tables: Tables, who: Profiles, chosen: Candidates) -> ListedPairs:
    """Return the pairs of these users and their candidates, with all that reaches each pair."""
    users, width = tf.unstack(tf.shape(chosen.cells), 2)
    owners = tf.reshape(tf.broadcast_to(tf.range(users)[:, None], (users, width)), [-1])
    items = tf.reshape(tf.broadcast_to(chosen.items, (users, width)), [-1])
    affinities = messages.affinities(settings, who.received, tables.graph.item.sent, chosen.items)
    expected = None
    if who.encodings is not None:
        vocabulary = tables.graph.encoded.items
        expected = expectations.of_candidates(who.encodings, vocabulary, chosen.items)
    social, related, expected = each(
        lambda columns: tf.reshape(columns, (users * width, *columns.shape[2:])),
        (*affinities, expected),
    )
    if not settings.opinions:
        return ListedPairs(owners, items, social, related, expected, None, None)
    cells = tf.reshape(chosen.cells, [-1])
    grid = users * tf.shape(chosen.walks.items)[1]
    pair_at = tf.math.unsorted_segment_sum(tf.range(1, tf.size(cells) + 1), cells, grid)
    by_friends = each(
        lambda *both: tf.concat(both, 0),
        _arriving(chosen.walks.social, pair_at),
        _unwalked(tables.graph.user.rated, who.links, chosen),
    )
    by_rows = _arriving(chosen.walks.related, pair_at)
    return ListedPairs(owners, items, social, related, expected, by_friends, by_rows)


def of_friends(
    settings: Settings, tables: Tables, who: Profiles, pairs: ListedPairs, indexed: bool
) -> Any:
    """Return the friends' rows with the candidates as `Opinions`, or as `IndexedOpinions`."""
    graph, links, found = tables.graph, who.links, pairs.by_friends
    assert found is not None
    ends = take(who.evidence, links.owners), take(graph.user.evidence[0], links.friends)
    link = opinions.Link(*ends, links.overlap, links.edges)
    if indexed and opinions.by_link_alone(settings):
        by_link = opinions.features(settings, link, None, None)
        return IndexedOpinions(found.pairs, found.sources, by_link, tf.size(pairs.items))
    row, items = take([graph.user.rated.values, graph.user.rated.members], found.positions)
    candidate = take(graph.item.evidence[0], items)
    features = opinions.features(settings, take(link, found.sources), row, candidate)
    return _in_form(
        Opinions(found.pairs, take(links.friends, found.sources), features), pairs, indexed
    )


def of_rows(
    settings: Settings, tables: Tables, who: Profiles, pairs: ListedPairs, indexed: bool
) -> Any:
    """Return the users' rows with related items as `Opinions`, or as `IndexedOpinions`."""
    side, index, found = tables.graph.item, tables.retrieval, pairs.by_rows
    assert found is not None
    items, links = take([index.items, index.links], found.positions)
    owners, senders, row = take(who.rows, found.sources)
    link = opinions.Link(
        take(side.evidence[0], items),
        take(side.evidence[0], senders),
        take(side.overlap, links),
        None,
        take(side.likeness, links),
    )
    features = opinions.features(settings, link, row, take(who.evidence, owners))
    return _in_form(Opinions(found.pairs, senders, features), pairs, indexed)


def _in_form(found: Opinions, pairs: ListedPairs, indexed: bool) -> Opinions | IndexedOpinions:
    if not indexed:
        return found
    own_rows = tf.range(tf.size(found.pairs))
    return IndexedOpinions(found.pairs, own_rows, found.features, tf.size(pairs.items))


def _arriving(steps: Steps, pair_at: tf.Tensor) -> Arrivals:
    """Return the steps that end at a candidate. `pair_at` has each cell's pair from 1, else 0."""
    pairs = take(pair_at, steps.cells)
    found = take(Arrivals(pairs, steps.sources(), steps.positions), tf.where(pairs)[:, 0])
    return found._replace(pairs=found.pairs - 1)


def _unwalked(rated: Adjacency, links: Links, chosen: Candidates) -> Arrivals:
    """Return the friends' rows with candidates that a shortlist's walk stopped short of."""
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
    return take(Arrivals(pair, tf.gather(cut, link), position), tf.where(found)[:, 0])
