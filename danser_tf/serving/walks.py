"""From some users to every item that a friend took, or that is related to one that they took.

The same steps carry the cheap score that picks a shortlist, and the opinions that the model weighs.
`opinions.ask` finds those pair by pair; here each is pushed to its pair.
For a shortlist, the walk stops short in a very active friend's rows, and the rest are looked up.
"""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.graph import adjacency, opinions, rows
from danser_tf.graph.adjacency import Adjacency, take
from danser_tf.model import Danser
from danser_tf.serving.profiles import Links, Profiles
from danser_tf.serving.tables import Tables, route_messages

MOST_COLUMNS = 32768  # in a larger catalogue, a user has columns only for the items in reach


class Steps(NamedTuple):
    sizes: tf.Tensor  # [links or rows] the steps that start from each
    positions: tf.Tensor  # [steps] in the friends' rows, or in the routes
    cells: tf.Tensor  # [steps] where each ends: user * columns + column


class Walks(NamedTuple):
    """Steps that end in a grid with a row for each user and a column for each of their items."""

    social: Steps
    related: Steps
    items: tf.Tensor  # [users, columns], or one row that all share; 0 in a spare cell
    seen: tf.Tensor  # the cells of the users' own rows, and of what they refused
    wanted: tf.Tensor  # [users, n] the cells of the items that were asked for


def walk(tables: Tables, profiles: Profiles, wanted: tf.Tensor, reach: int = 2**30) -> Walks:
    """Every user has a cell for each of the `wanted` items, whether or not a step reaches it.

    Of a friend's items the first `reach` are walked, which are the most popular.
    """
    rated, routes, (around, mine, links, *_) = tables.graph.user.rated, tables.routes, profiles
    users, size = tf.shape(around.nodes)[0], routes.boost.shape[0]
    starts, sizes = adjacency.span(rated, links.friends)
    spans = (starts, tf.minimum(sizes, reach)), adjacency.span(routes, mine.items)
    social, related = (adjacency.positions(*span) for span in spans)
    cells = [
        tf.reshape(tf.range(users)[:, None] * size + wanted, [-1]),
        mine.owners * size + mine.items,
        profiles.refused[0] * size + profiles.refused[1],
        adjacency.repeat(links.owners * size, spans[0][1]) + take(rated.members, social),
        adjacency.repeat(mine.owners * size, spans[1][1]) + take(routes.items, related),
    ]
    items = tf.range(size)[None]
    if size > MOST_COLUMNS:
        items, cells = _narrowed(cells, users, size)
    asked, taken, refused, by_friends, by_rows = cells
    seen = tf.concat([taken, refused], 0)
    steps = Steps(spans[0][1], social, by_friends), Steps(spans[1][1], related, by_rows)
    return Walks(*steps, items, seen, tf.reshape(asked, (users, -1)))


def most_users(tables: Tables) -> int:
    """How many can walk together, so that their cells' numbers fit in 30 bits."""
    return min(64, 2**30 // tables.routes.boost.shape[0])


def _narrowed(parts: list[tf.Tensor], users: tf.Tensor, size: int) -> tuple[tf.Tensor, list]:
    """The items of a grid that holds only these cells of the whole one, and the cells in it.

    Each part goes user by user, and so do the cells that it is the first to name.
    """
    lengths = tf.stack([tf.size(part) for part in parts])
    cells, which = tf.unique(tf.concat(parts, 0))
    owners = cells // size
    # A user's columns are filled by one stretch of `cells` from each part.
    named = tf.stack([tf.reduce_max(part) for part in tf.split(which, lengths, num=len(parts))]) + 1
    part = tf.searchsorted(
        tf.stack([tf.reduce_max(named[: n + 1]) for n in range(len(parts))]),
        tf.range(tf.size(cells)),
        side="right",
    )
    counts = tf.math.unsorted_segment_sum(
        tf.ones_like(owners), part * users + owners, len(parts) * users
    )
    counts = tf.reshape(counts, (len(parts), users))
    width = tf.reduce_max(tf.reduce_sum(counts, axis=0))
    starts = tf.cumsum(counts, exclusive=True) + tf.range(users) * width
    places = adjacency.positions(tf.reshape(starts, [-1]), tf.reshape(counts, [-1]))
    items = tf.math.unsorted_segment_sum(cells - owners * size, places, users * width)
    moved = tf.split(tf.gather(places, which), lengths, num=len(parts))
    return tf.reshape(items, (users, width)), moved


def cheap_scores(tables: Tables, profiles: Profiles, walks: Walks) -> tf.Tensor:
    """[users, columns]: the steps' weights added up, before each item's own factor."""
    routes, users, links = tables.routes, tf.shape(profiles.around.nodes)[0], profiles.links

    def share(owners: tf.Tensor) -> tf.Tensor:
        counts = tf.math.unsorted_segment_sum(tf.ones_like(owners, tf.float32), owners, users)
        return tf.gather(tf.math.rsqrt(counts + 1), owners)

    def spread(weights: tf.Tensor, steps: Steps) -> tf.Tensor:
        return tf.bitcast(adjacency.repeat(tf.bitcast(weights, tf.int32), steps.sizes), tf.float32)

    by_row = share(profiles.rows.owners)
    if (ages := profiles.rows.details.ages) is not None:
        by_row *= (1 + sum(rows.decays(ages))) / 4
    weights = [
        spread(share(links.owners) * tf.gather(routes.friends, links.friends), walks.social),
        spread(by_row, walks.related) * tf.gather(routes.strengths, walks.related.positions),
    ]
    cells = tf.concat([walks.social.cells, walks.related.cells], 0)
    width = tf.shape(walks.items)[1]
    sums = tf.math.unsorted_segment_sum(tf.concat(weights, 0), cells, users * width)
    return tf.reshape(sums, (users, width))


def message_sums(
    model: Danser,
    tables: Tables,
    profiles: Profiles,
    walks: Walks,
    chosen: tf.Tensor,
    items: tf.Tensor | None = None,
) -> list[tf.Tensor]:
    """The friends' and the related items' weighed opinions of [users, n] distinct cells.

    Each result is [users, n, MESSAGE]. If the walk stopped short, give the cells' `items`.
    """
    settings, graph, (around, mine, links, *_) = model.settings, tables.graph, profiles
    assert around.evidence is not None, "opinions come with evidence"
    users, width, own = tf.shape(chosen)[0], tf.shape(walks.items)[1], around.evidence[:, 0]
    cells = tf.reshape(chosen, [-1])
    pair_at = tf.math.unsorted_segment_sum(tf.range(1, tf.size(cells) + 1), cells, users * width)

    def arriving(steps: Steps) -> tuple[tf.Tensor, tf.Tensor]:
        """The steps that end at a pair, and those pairs."""
        pairs = tf.gather(pair_at, steps.cells)
        kept = tf.where(pairs)[:, 0]
        return kept, tf.gather(pairs, kept) - 1

    def source(steps: Steps, kept: tf.Tensor) -> tf.Tensor:
        return tf.gather(adjacency.repeat(tf.range(tf.size(steps.sizes)), steps.sizes), kept)

    def added(messages: tf.Tensor, pairs: tf.Tensor, which: tf.Tensor | None = None) -> tf.Tensor:
        """A sparse product, which is three times as fast as a segment sum."""
        which = tf.range(tf.size(pairs)) if which is None else which
        sums = tf.raw_ops.SparseTensorDenseMatMul(
            a_indices=tf.transpose(tf.stack([pairs, which])),
            a_values=tf.ones_like(pairs, tf.float32),
            a_shape=tf.cast(tf.stack([tf.size(cells), tf.shape(messages)[0]]), tf.int64),
            b=messages,
        )
        return tf.reshape(sums, (users, tf.shape(chosen)[1], messages.shape[1]))

    weigh, evidence = model.user_domain.influence.weigh, graph.user.evidence[0]
    link = opinions.Link(
        take(own, links.owners), take(evidence, links.friends), links.overlap, links.edges
    )
    kept, pairs = arriving(walks.social)
    found = [pairs, source(walks.social, kept), tf.gather(walks.social.positions, kept)]
    if items is not None:
        more = _unwalked(graph.user.rated, links, walks.social, items)
        found = [tf.concat(both, 0) for both in zip(found, more, strict=True)]
    pairs, senders, positions = found
    if opinions.by_link_alone(settings):
        messages = weigh(opinions.features(settings, link, None, None))
        social = added(messages, pairs, senders)
    else:
        rated = graph.user.rated
        row, taken = take([rated.values, rated.members], positions)
        link, item = take(link, senders), take(graph.item.evidence[0], taken)
        social = added(weigh(opinions.features(settings, link, row, item)), pairs)

    kept, pairs = arriving(walks.related)
    positions = tf.gather(walks.related.positions, kept)
    if tables.messages is not None:
        return [social, added(tables.messages, pairs, positions)]
    owners, senders, row = take(mine, source(walks.related, kept))
    messages = route_messages(model, tables, positions, senders, row, take(own, owners))
    return [social, added(messages, pairs)]


def _unwalked(rated: Adjacency, links: Links, steps: Steps, items: tf.Tensor) -> list[tf.Tensor]:
    """The friends' rows with [users, n] `items` that no step took: pair, link and position."""
    starts, sizes = adjacency.span(rated, links.friends)
    cut = tf.cast(tf.where(sizes > steps.sizes)[:, 0], tf.int32)
    owners, friends, stops = take([links.owners, links.friends, starts + steps.sizes], cut)
    asked = tf.gather(items, owners)  # [cut links, n]
    possible = (asked >= take(rated.members, stops)[:, None]) & adjacency.sifted(
        rated, adjacency.salts(rated, friends)[:, None], asked
    )
    link, column = tf.unstack(tf.cast(places := tf.where(possible), tf.int32), num=2, axis=1)
    found, position = adjacency.find(rated, tf.gather(friends, link), tf.gather_nd(asked, places))
    pair = tf.gather(owners, link) * tf.shape(items)[1] + column
    return take([pair, tf.gather(cut, link), position], tf.where(found)[:, 0])
