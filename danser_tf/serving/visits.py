"""People who are described by a request, and not by the graph, and what their rows come to."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import UNKNOWN
from danser_tf.data.scale import Scale
from danser_tf.features import order, overlap
from danser_tf.graph import adjacency, rows
from danser_tf.graph.adjacency import KEY_BASE, each, take
from danser_tf.graph.rows import Details, Links, Rows
from danser_tf.graph.sequences import Log
from danser_tf.graph.sides import Graph
from danser_tf.serving import flat


class Visitor(NamedTuple):
    """One person who is described by a request."""

    items: tf.Tensor  # oldest first
    ratings: tf.Tensor  # raw
    times: tf.Tensor  # one for each item, or none at all
    friends: tf.Tensor
    users: tf.Tensor  # the stored user whose attributes they have, or none
    weights: tf.Tensor | None = None  # one for each item, with NaN for the usual one

    def off_scale(self, scale: Scale) -> tf.Tensor:
        """Return the ratings that a model of this scale cannot take."""
        ratings = tf.convert_to_tensor(self.ratings)
        return ratings[~((ratings >= scale.levels[0]) & (ratings <= scale.levels[-1]))]

    def all_times(self) -> tf.Tensor:
        """Return a time for each item. Those without one happened just now."""
        size = tf.size(self.items)
        return tf.pad(self.times, [[0, size]], constant_values=float("inf"))[:size]

    def is_stranger(self) -> tf.Tensor:
        """Whether the model knows neither the user, nor any item or friend."""
        return tf.reduce_all(tf.concat([self.items, self.friends, self.users], 0) == UNKNOWN)

    def as_visits(self) -> "Visits":
        """Return the same as a batch of one."""
        times = self.all_times()
        log = Log(tf.zeros_like(self.items), self.items, times)
        columns = log, self.ratings, self.weights
        log, ratings, weights = take(columns, tf.argsort(times, stable=True))
        friends = tf.sort(tf.unique(self.friends[self.friends > 0])[0])
        user = tf.reshape(tf.pad(self.users, [[0, 1]])[0], [1])
        return Visits(user, log, ratings, tf.zeros_like(friends), friends, weights)


class Visits(NamedTuple):
    """Several visitors. Their rows and their friends are each one flat list."""

    users: tf.Tensor  # [visits] the stored user whose attributes each has, or 0
    log: Log
    ratings: tf.Tensor  # [rows] raw
    friend_owners: tf.Tensor  # [links] ascending
    friends: tf.Tensor  # [links] known and distinct, and ascending within a visit
    weights: tf.Tensor | None = None  # [rows] raw, with NaN for the usual one

    def between(self, start: tf.Tensor, stop: tf.Tensor) -> "Visits":
        """Return the visits from `start` to before `stop`."""

        def part(owners: tf.Tensor, *columns: tf.Tensor | None) -> tuple:
            first, last = tf.unstack(tf.searchsorted(owners, tf.stack([start, stop])), 2)
            return owners[first:last] - start, *each(lambda column: column[first:last], columns)

        owners, items, times, ratings, weights = part(*self.log, self.ratings, self.weights)
        friend_owners, friends = part(self.friend_owners, self.friends)
        log = Log(owners, items, times)
        return Visits(self.users[start:stop], log, ratings, friend_owners, friends, weights)

    def are_strangers(self) -> tf.Tensor:
        """Return of which visits the model knows neither the user, nor any item or friend."""
        owners = tf.concat([self.log.owners, self.friend_owners], 0)
        nodes = tf.concat([self.log.items, self.friends], 0)
        known = tf.math.unsorted_segment_max(nodes, owners, tf.size(self.users))
        return tf.maximum(known, self.users) == UNKNOWN


class OwnRows(NamedTuple):
    """The usable rows of some visits, in each of the forms that a profile needs."""

    rows: Rows  # one for each pair, by ascending item
    latest: tf.Tensor  # [visits, history + 1] the latest distinct items, latest first
    log: Log  # in order; with repeats only if the model learns those


def own_rows(settings: Settings, scale: Scale, graph: Graph, visits: Visits) -> OwnRows:
    """Return the visits' rows without unknown items. Repeats are merged as a corpus does."""
    count = visits.users.shape[0] or tf.size(visits.users)
    usable = (visits.log.items > 0) & tasks.of(settings).is_interaction(visits.ratings)
    columns = visits.log, visits.ratings, visits.weights
    log, ratings, weights = take(columns, tf.where(usable)[:, 0])

    # Pairs are numbered from the end of the log, so each visit's go from its latest to its oldest.
    keys = tf.cast(log.owners, tf.int64) * KEY_BASE + tf.cast(log.items, tf.int64)
    keys, pair = tf.unique(keys[::-1])
    pair = pair[::-1]
    last_row = tf.math.unsorted_segment_max(tf.range(tf.size(pair)), pair, tf.size(keys))
    owners, items, times = take(log, last_row)
    sizes = tf.math.unsorted_segment_sum(tf.ones_like(owners), owners, count)
    starts = tf.cumsum(sizes, exclusive=True, reverse=True)

    details = Details(scale.standard(tf.gather(ratings, last_row)))
    if settings.usual_weight:
        given = tf.zeros_like(ratings) if weights is None else weights
        given = tf.where(given > 0, given, 0.0)
        if tasks.of(settings).reads_clicks:  # a pair weighs as much as its heaviest click
            given = tf.math.unsorted_segment_max(given, pair, tf.size(keys))
        else:
            given = tf.gather(given, last_row)
        details = details._replace(weights=rows.relative_weights(given, settings.usual_weight))
    if settings.recency:
        ages = _ages(settings, graph, log)
        details = details._replace(ages=tf.gather(ages, last_row))
    if settings.order:
        ago = tf.range(tf.size(items)) - tf.gather(starts, owners)
        if not settings.ordered_baskets:
            ago = order.shared_in_baskets(ago, _baskets(Log(owners, items, times)))
        details = order.with_order(details, owners, ago, count)
    if settings.repeats:
        details = order.with_habit(details, ages, pair)

    places = tf.range(settings.history + 1)
    places = tf.where(places < sizes[:, None], starts[:, None] + places + 1, 0)
    return OwnRows(
        take(Rows(owners, items, details), tf.argsort(keys)),
        tf.gather(tf.pad(items, [[1, 0]]), places),
        log if settings.repeats else each(lambda c: c[::-1], Log(owners, items, times)),
    )


def _baskets(log: Log) -> tf.Tensor:
    """Number the baskets of a log from 0. A row without a time is a basket of its own."""

    def changes(column: tf.Tensor) -> tf.Tensor:
        return column != tf.concat([column[:1], column], 0)[:-1]

    begins = changes(log.owners) | changes(log.times) | tf.math.is_inf(log.times)
    numbers = tf.cumsum(tf.cast(begins, tf.int32))
    return numbers - tf.reduce_sum(numbers[:1])


def _ages(settings: Settings, graph: Graph, log: Log) -> tf.Tensor:
    """Return the age of each row of a log.

    No row of the graph is later than a fresh one. So that fresh rows do not all pass for one
    basket, the visit's own later baskets count towards their age.
    """
    assert settings.recency
    ages = rows.ages(graph.clock, log.times, settings.recency)
    if settings.ordered_baskets:
        return ages
    baskets = _baskets(log)
    last = tf.searchsorted(log.owners, log.owners, "right") - 1
    later = tf.cast(tf.gather(baskets, last) - baskets, tf.float32)
    return tf.where(ages > 0, ages, later / settings.recency)


def links(
    settings: Settings, graph: Graph, visits: Visits, mine: Rows, usual_edge: tf.Tensor
) -> Links:
    """Return the visits' links to their friends. `mine` are their rows, as `own_rows` has them."""
    owners, friends = visits.friend_owners, visits.friends
    if settings.user_graph == "none":
        owners, friends = owners[:0], friends[:0]
    found = Links(owners, friends, tf.ones_like(friends, tf.float32)[:, None] * usual_edge, None)
    if not settings.opinions:
        return found
    rated = graph.user.rated
    link, entry = adjacency.entries(rated, friends)
    items = take(rated.members, entry)
    in_common, row = flat.find((mine.owners, mine.items), (tf.gather(owners, link), items))
    link, entry, items, row = take([link, entry, items, row], tf.where(in_common)[:, 0])
    own, theirs = tf.gather(mine.details.ratings, row), take(rated.values.ratings, entry)
    terms = overlap.terms(own, theirs, items, graph.item, settings.walks)
    return found._replace(overlap=tf.math.unsorted_segment_sum(terms, link, tf.size(friends)))
