"""From some users to every item that a friend took, or that is related to one that they took.

The same steps carry the cheap score that picks a shortlist, and the opinions that the model weighs.
`opinions.ask` finds those pair by pair; here each is pushed to its pair.
"""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.graph import adjacency, opinions, rows
from danser_tf.graph.adjacency import take
from danser_tf.model import Danser
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables, route_messages

MOST_COLUMNS = 32768  # a larger catalogue is narrowed to the items that the steps reach


class Steps(NamedTuple):
    sizes: tf.Tensor  # [links or rows] the steps that start from each
    positions: tf.Tensor  # [steps] in the friends' rows, or in the routes
    cells: tf.Tensor  # [steps] where each ends: user * columns + column


class Walks(NamedTuple):
    """Steps that end in a grid with a row for each user and a column for each item."""

    social: Steps
    related: Steps
    items: tf.Tensor  # [columns]
    seen: tf.Tensor  # the cells of the users' own rows
    wanted: tf.Tensor  # the columns of the items that were asked for


def walk(tables: Tables, profiles: Profiles, wanted: tf.Tensor) -> Walks:
    """The grid has a column for each of the `wanted` items, whether or not a step reaches it."""
    rated, routes, mine, links = (
        tables.graph.user.rated,
        tables.routes,
        profiles.rows,
        profiles.links,
    )
    spans = adjacency.span(rated, links.friends), adjacency.span(routes, mine.items)
    social, related = (adjacency.positions(*span) for span in spans)
    ends = [wanted, mine.items, take(rated.members, social), take(routes.items, related)]
    if routes.boost.shape[0] <= MOST_COLUMNS:
        items = tf.range(routes.boost.shape[0])
    else:
        items, columns = tf.unique(tf.concat(ends, 0))
        ends = tf.split(columns, tf.stack([tf.size(part) for part in ends]), num=len(ends))

    def steps(owners: tf.Tensor, sizes: tf.Tensor, positions: tf.Tensor, to: tf.Tensor) -> Steps:
        return Steps(sizes, positions, adjacency.repeat(owners * tf.size(items), sizes) + to)

    wanted, seen, by_friends, by_rows = ends
    return Walks(
        steps(links.owners, spans[0][1], social, by_friends),
        steps(mine.owners, spans[1][1], related, by_rows),
        items,
        mine.owners * tf.size(items) + seen,
        wanted,
    )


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
    sums = tf.math.unsorted_segment_sum(tf.concat(weights, 0), cells, users * tf.size(walks.items))
    return tf.reshape(sums, (users, tf.size(walks.items)))


def message_sums(
    model: Danser, tables: Tables, profiles: Profiles, walks: Walks, columns: tf.Tensor
) -> list[tf.Tensor]:
    """The friends' and the related items' weighed opinions of [users, n] distinct columns.

    Each result is [users, n, MESSAGE].
    """
    settings, graph, (around, mine, links, _) = model.settings, tables.graph, profiles
    assert around.evidence is not None, "opinions come with evidence"
    users, width, own = tf.shape(columns)[0], tf.size(walks.items), around.evidence[:, 0]
    cells = tf.reshape(tf.range(users)[:, None] * width + columns, [-1])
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
        return tf.reshape(sums, (users, tf.shape(columns)[1], messages.shape[1]))

    weigh, evidence = model.user_domain.influence.weigh, graph.user.evidence[0]
    link = opinions.Link(
        take(own, links.owners), take(evidence, links.friends), links.overlap, links.edges
    )
    kept, pairs = arriving(walks.social)
    if opinions.by_link_alone(settings):
        messages = weigh(opinions.features(settings, link, None, None))
        social = added(messages, pairs, source(walks.social, kept))
    else:
        rated = graph.user.rated
        row, items = take([rated.values, rated.members], tf.gather(walks.social.positions, kept))
        link, item = take(link, source(walks.social, kept)), take(graph.item.evidence[0], items)
        social = added(weigh(opinions.features(settings, link, row, item)), pairs)

    kept, pairs = arriving(walks.related)
    positions = tf.gather(walks.related.positions, kept)
    if tables.messages is not None:
        return [social, added(tables.messages, pairs, positions)]
    owners, senders, row = take(mine, source(walks.related, kept))
    messages = route_messages(model, tables, positions, senders, row, take(own, owners))
    return [social, added(messages, pairs)]
