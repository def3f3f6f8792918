"""The first stage of a list: the items to score. A cheap score may pick them, never order them."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import expectations, messages, order
from danser_tf.graph import rows
from danser_tf.graph.adjacency import each, length, take
from danser_tf.serving import rules, tracing, walks
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.rules import ListRequest
from danser_tf.serving.tables import POPULARITY, Tables
from danser_tf.serving.walks import Walks

LATEST = 3.0  # own rows in which the weight of what follows a row halves
HABIT = 2.0  # the weight of each time that the user took the item itself
SUCCESSORS = {"period": 0.02, "next": 0.2}  # the weight of what follows those rows
POOL = 4096  # popular and new items, among which attributes can point to one without a walk
LEAD = 1.5
FAVOURITES = 200  # of the history encoder, for each user
EXPECTED = 1.0  # the weight of their chances, where all of a user's walks together have 1
GROUPS_A_PLACE = 3  # of a shortlist; see `_best_cells`
REACH = 500  # rows of one friend in the cheap score; each of a busier friend's says little


class Candidates(NamedTuple):
    """The items that are to be scored for some users, and the walks that reached them."""

    items: tf.Tensor  # [users, n], or one row that all share; item 0 fills a short row
    cells: tf.Tensor  # [users, n] their places in the grid of `walks`
    walks: Walks


@tracing.shared
def given(tables: Tables, who: Profiles, items: tf.Tensor) -> Candidates:
    """Return the same distinct `items`, of which there is at least one, for every user."""
    found = walks.walk(tables, who, items)
    return Candidates(items[None], found.wanted, found)


@tracing.shared
def shortlist(
    settings: Settings, tables: Tables, who: Profiles, request: ListRequest
) -> Candidates:
    """Return the items that the rules allow with the best cheap scores, best first.

    Popular items fill a list that the walks leave short.
    """
    index, users = tables.retrieval, tf.shape(who.around.nodes)[0]
    count = tf.minimum(tf.maximum(request.shortlist, request.k), tf.size(request.allowed) + 1)

    def narrowed() -> tuple[tf.Tensor, tf.Tensor]:
        ones = tf.ones_like(request.allowed, tf.float32)
        marks = tf.scatter_nd(request.allowed[:, None], ones, [length(index.boost)])
        popular = tf.boolean_mask(index.popular, tf.gather(marks, index.popular) > 0)
        return index.boost * marks, popular

    boost, popular = tf.cond(
        tf.size(request.allowed) == length(index.popular),
        lambda: (tf.identity(index.boost), tf.identity(index.popular)),
        narrowed,
    )
    described = settings.item_groups or settings.user_groups
    pool = tf.maximum(count + rules.most_hidden(who), POOL if described else 0)
    fillers = tf.pad(popular[:pool], [[0, 1]])
    expected = chances = None
    if who.encodings is not None:
        own, known = each(lambda slots: slots[:, 0], who.encodings), tables.graph.encoded.items
        most = tf.minimum(count + rules.most_hidden(who), FAVOURITES)
        expected, chances = expectations.favourites(own, known, boost > 0, most)
    found = walks.walk(tables, who, fillers, REACH, expected)
    boost, floor = take([boost, index.floor], found.items)
    walked = _cheap_scores(settings, tables, who, found)
    scores = walked + floor
    if described:
        scores += _attribute_bonus(settings, tables, who, found, fillers)
    scores *= boost
    flat, width = tf.reshape(scores, [-1]), tf.shape(scores)[1]
    if index.recurring is not None:
        again = tf.gather(flat, found.taken) * tf.gather(index.recurring, who.rows.items)
        flat = tf.tensor_scatter_nd_update(flat, found.taken[:, None], again)
    if chances is not None:
        gains = EXPECTED * chances * (POPULARITY + tf.reduce_sum(walked, axis=1, keepdims=True))
        flat = tf.tensor_scatter_nd_add(flat, found.expected[:, None], tf.reshape(gains, [-1]))
    flat = rules.hide(flat, found, request)
    best, cells = _best_cells(tf.reshape(flat, (users, width)), tf.minimum(count, width))
    items = tf.gather(tf.reshape(found.items, [-1]), cells % tf.size(found.items))
    return Candidates(tf.where(best > 0, items, 0), cells, found)


def _best_cells(grid: tf.Tensor, count: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the `count` highest scores in each row, best first, and their places in the flat grid.

    The result is that of `tf.math.top_k`, which takes twice as long on a whole row. Each row is cut
    into groups. The `count` best of the groups' maxima give a bar that few other cells reach.
    """
    users, width = tf.unstack(tf.shape(grid), 2)
    depth = tf.maximum(width // GROUPS_A_PLACE // count, 1)
    maxima = tf.reduce_max(tf.reshape(grid[:, : width - width % depth], (users, depth, -1)), 1)
    bars = tf.raw_ops.NthElement(input=maxima, n=count - 1, reverse=True)

    def among_all() -> tuple[tf.Tensor, tf.Tensor]:
        best, columns = tf.math.top_k(grid, count)
        return best, tf.range(users)[:, None] * width + columns

    def among_few() -> tuple[tf.Tensor, tf.Tensor]:
        cells = tf.cast(tf.where(tf.reshape(grid >= bars[:, None], [-1]))[:, 0], tf.int32)
        starts = tf.searchsorted(cells, tf.range(users + 1) * width)
        places = starts[:-1, None] + tf.range(tf.reduce_max(starts[1:] - starts[:-1]))
        cells = tf.gather(cells, tf.minimum(places, tf.size(cells) - 1))
        scores = tf.gather(tf.reshape(grid, [-1]), cells)
        best, columns = tf.math.top_k(tf.where(places < starts[1:, None], scores, 0.0), count)
        return best, tf.gather(cells, columns, batch_dims=1)

    return tf.cond(tf.reduce_all(bars > 0), among_few, among_all)


def _cheap_scores(settings: Settings, tables: Tables, who: Profiles, found: Walks) -> tf.Tensor:
    """Return the sum of the steps' weights in each cell of the grid, [users, columns]."""
    index, users, links = tables.retrieval, tf.shape(who.around.nodes)[0], who.links

    def share(owners: tf.Tensor) -> tf.Tensor:
        counts = tf.math.unsorted_segment_sum(tf.ones_like(owners, tf.float32), owners, users)
        return tf.gather(tf.math.rsqrt(counts + 1), owners)

    by_row = share(who.rows.owners)
    if (own := who.rows.details.weights) is not None:
        squares = tf.math.unsorted_segment_sum(own * own, who.rows.owners, users)
        by_row = own * tf.gather(tf.math.rsqrt(squares + 1), who.rows.owners)
    if who.rows.details.ages is not None:
        by_row *= (1 + sum(rows.decays(who.rows.details.ages))) / 4
    weights = [
        found.social.spread(share(links.owners) * tf.gather(index.friends, links.friends)),
        found.related.spread(by_row) * take(index.strengths, found.related.positions),
    ]
    if own is not None:
        weights[0] *= tf.gather(tables.graph.user.rated.values.weights, found.social.positions)
    if who.rows.details.ago is not None:
        latest = found.related.spread(order.fading(who.rows.details.ago, LATEST))
        weights[1] += (
            SUCCESSORS[settings.horizon] * latest * take(index.successors, found.related.positions)
        )
    cells, width = [found.social.cells, found.related.cells], tf.shape(found.items)[1]
    if who.rows.details.habit is not None:
        cells.append(found.taken)
        weights.append(HABIT * by_row * who.rows.details.habit[:, -1])
    sums = tf.math.unsorted_segment_sum(tf.concat(weights, 0), tf.concat(cells, 0), users * width)
    return tf.reshape(sums, (users, width))


def _attribute_bonus(
    settings: Settings, tables: Tables, who: Profiles, found: Walks, pool: tf.Tensor
) -> tf.Tensor:
    """Return a bonus for the pool's items whose attributes suit a user best, [users, columns]."""

    def standard(values: tf.Tensor) -> tf.Tensor:
        values -= tf.reduce_mean(values, axis=1, keepdims=True)
        return values * tf.math.rsqrt(tf.reduce_mean(values * values, 1, keepdims=True) + 1e-12)

    leads = messages.leads(settings, who.received, tables.graph.item.sent, pool)
    lead = tf.minimum(standard(tf.add_n([standard(one) for one in leads])), 6.0)
    gains = tf.exp(LEAD * (lead - 1)) * tf.gather(tables.retrieval.floor, pool)
    users, width = tf.shape(who.around.nodes)[0], tf.shape(found.items)[1]
    return tf.reshape(
        tf.math.unsorted_segment_sum(gains, found.wanted, users * width), (users, width)
    )
