"""What lists need to know of some users, be they stored or visiting."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import UNKNOWN
from danser_tf.data.scale import Scale
from danser_tf.features import evidence, messages, order, overlap
from danser_tf.graph import adjacency, rows, sampling
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Neighborhood
from danser_tf.graph.rows import Details, Links, Rows
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.serving import flat, tracing
from danser_tf.serving.tables import Tables


class Visitor(NamedTuple):
    """One user who is described by a request, and not by the graph."""

    items: tf.Tensor  # oldest first
    ratings: tf.Tensor  # raw
    times: tf.Tensor  # one for each item, or none at all
    friends: tf.Tensor
    users: tf.Tensor  # the stored user whose attributes they have, or none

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


class Owned(NamedTuple):
    """A few items for each of some users."""

    owners: tf.Tensor  # each item's user, by place among them; ascending
    items: tf.Tensor


class Profiles(NamedTuple):
    """All that scoring and the rules read of some users, be they stored or visiting."""

    around: Neighborhood  # with a row for each user
    rows: Rows
    links: Links
    received: tuple  # their tastes; see `features.messages`
    refused: Owned  # what they returned or disliked
    offered: Owned  # a request's candidates for each of them
    barred: Owned  # and what it must not list to them

    @property
    def evidence(self) -> tf.Tensor:
        assert self.around.evidence is not None
        return self.around.evidence[:, 0]


class Activity(NamedTuple):
    """All that some users' profiles are made from. Their rows and links ascend by node."""

    embedded_as: tf.Tensor  # [users] the stored user whose id embedding each has, or 0
    described_as: tf.Tensor  # [users] the stored user whose attributes each has, or 0
    rows: Rows
    links: Links
    latest: tf.Tensor  # [users, history + 1] latest first; the last is one too old for a history

    @property
    def user_count(self) -> int | tf.Tensor:
        return self.embedded_as.shape[0] or tf.size(self.embedded_as)


class Summary(NamedTuple):
    """What follows from all of some users' rows and links. The graph holds it for stored users."""

    evidence: tf.Tensor | None  # [users, columns]
    received: tuple  # their tastes; see `features.messages`


def stored(settings: Settings, tables: Tables, users: tf.Tensor) -> Profiles:
    """Return the profiles of users who are in the graph."""
    graph = tables.graph
    own = take(graph.user.evidence[0], users) if settings.evidence else None
    summary = Summary(own, take(graph.received, users))
    who = _assembled(settings, graph, stored_activity(graph, users), summary)
    if graph.refused is None:
        return who
    owners, refusal = adjacency.entries(graph.refused, users)
    return who._replace(refused=Owned(owners, take(graph.refused.members, refusal)))


@tracing.shared
def visiting(model: Danser, tables: Tables, visitor: Visitor) -> Profiles:
    """Return the profile of one user who is not in the graph."""
    who = of(model, tables, visitor_activity(model, tables, visitor))
    refused = visitor.items[tasks.of(model.settings).is_refusal(visitor.ratings)]
    refused = refused[~among(refused, who.rows.items)]
    return who._replace(refused=Owned(tf.zeros_like(refused), refused))


def stored_activity(graph: Graph, users: tf.Tensor) -> Activity:
    """Return the rows and links that the graph has of these users."""
    side = graph.user
    raters, entry = adjacency.entries(side.rated, users)
    owners, link = adjacency.entries(side.links, users)
    return Activity(
        users,
        users,
        Rows(raters, *take([side.rated.members, side.rated.values], entry)),
        Links(owners, *take([side.links.members, side.links.values, side.overlap], link)),
        latest_items(graph, users),
    )


def latest_items(graph: Graph, users: tf.Tensor) -> tf.Tensor:
    """Return `Activity.latest` for stored users."""
    overflow = tf.zeros_like(users) if graph.overflow is None else take(graph.overflow, users)
    return tf.concat([take(graph.user.recent, users), overflow[:, None]], axis=1)


def visitor_activity(model: Danser, tables: Tables, visitor: Visitor) -> Activity:
    """Return a visitor's rows and links in the form of a stored user's.

    Unknown items and friends are passed over; repeats are merged as a corpus merges them.
    """
    settings, graph = model.settings, tables.graph
    mine, count = _rows(model, graph, visitor), sampling.slot_counts(settings).user
    friends = tf.sort(tf.unique(visitor.friends[(visitor.friends > 0) & (count > 0)])[0])
    edges = tf.ones_like(friends, tf.float32)[:, None] * tables.usual_edge
    links = Links(tf.zeros_like(friends), friends, edges, None)
    by_item = take(mine, tf.argsort(mine.items))
    if settings.opinions:
        links = links._replace(overlap=_overlap(graph, by_item, friends, settings.walks))
    length = settings.history + 1
    latest = tf.reshape(tf.pad(mine.items, [[0, length]])[:length], (1, length))
    user = tf.reshape(tf.pad(visitor.users, [[0, 1]])[0], [1])
    return Activity(tf.zeros_like(user), user, by_item, links, latest)


def of(model: Danser, tables: Tables, activity: Activity) -> Profiles:
    """Return the profiles of users who have these rows and links, which need not be stored."""
    settings, graph, mine, links = model.settings, tables.graph, activity.rows, activity.links
    own = None
    if settings.evidence:
        own = evidence.describe(
            activity.user_count,
            (mine.owners, mine.details, tf.gather(graph.item.evidence[0], mine.items)),
            (links.owners, tf.gather(graph.user.evidence[0], links.friends)),
            tasks.of(settings).knots(model.scale),
            evidence.USER_PRIOR,
        )
    sent = graph.user.sent, graph.item.sent
    received = messages.received(settings, *sent, mine, links, activity.described_as)
    return _assembled(settings, graph, activity, Summary(own, received))


def _assembled(settings: Settings, graph: Graph, activity: Activity, summary: Summary) -> Profiles:
    """Choose each user's friends for the slots, and put the user in slot 0 before them."""
    links = activity.links
    degrees = tf.math.unsorted_segment_sum(
        tf.ones_like(links.owners), links.owners, activity.user_count
    )
    place, real = sampling.choose(degrees, sampling.slot_counts(settings).user)
    chosen = tf.where(real, tf.cumsum(degrees, exclusive=True)[:, None] + place + 1, 0)
    friends = tf.gather(tf.pad(links.friends, [[1, 0]]), chosen)

    def by_slot(own: tf.Tensor, of_friends: tf.Tensor) -> tf.Tensor:
        return tf.concat([own[:, None], of_friends], axis=1)

    around = Neighborhood(
        by_slot(activity.embedded_as, friends),
        by_slot(activity.latest[:, :-1], take(graph.user.recent, friends)),
        by_slot(degrees, adjacency.span(graph.user.links, friends)[1]),
        sampling.with_self_link(tf.gather(tf.pad(links.edges, [[1, 0], [0, 0]]), chosen)),
    )
    if summary.evidence is not None:
        of_friends = take(graph.user.evidence[0], friends)
        around = around._replace(evidence=by_slot(summary.evidence, of_friends))
    nothing = Owned(degrees[:0], degrees[:0])
    return Profiles(around, activity.rows, links, summary.received, nothing, nothing, nothing)


def among(items: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Return which of the `items`, of any shape, are among the `others`."""
    distinct = tf.unique(others)[0]
    places = tf.unique(tf.concat([distinct, tf.reshape(items, [-1])], 0))[1][tf.size(distinct) :]
    return tf.reshape(places < tf.size(distinct), tf.shape(items))


def _rows(model: Danser, graph: Graph, visitor: Visitor) -> Rows:
    """Return the visitor's usable rows, latest first."""
    settings, times = model.settings, visitor.all_times()
    log = take([visitor.items, visitor.ratings, times], tf.argsort(times, stable=True)[::-1])
    usable = (log[0] > 0) & tasks.of(settings).is_interaction(log[1])
    every, ratings, times = take(log, tf.where(usable)[:, 0])
    items, pair = tf.unique(every)
    latest = tf.math.unsorted_segment_min(tf.range(tf.size(every)), pair, tf.size(items))
    owners, details = (
        tf.zeros_like(items),
        Details(model.scale.standard(tf.gather(ratings, latest))),
    )
    if settings.recency:
        ages = rows.ages(graph.clock, times, settings.recency)
        details = details._replace(ages=tf.gather(ages, latest))
    if settings.order:
        ago = tf.range(tf.size(items))
        if not settings.ordered_baskets:  # rows without a time are in the order that was given
            own_times = tf.gather(times, latest)
            first_at_time = tf.searchsorted(-own_times, -own_times)
            baskets = tf.where(tf.math.is_inf(own_times), ago, first_at_time)
            ago = order.shared_in_baskets(ago, baskets)
        details = order.with_order(details, owners, ago, 1)
    if settings.repeats:
        details = order.with_habit(details, ages, pair)
    return Rows(owners, items, details)


def _overlap(graph: Graph, mine: Rows, friends: tf.Tensor, walks: bool) -> tf.Tensor:
    """Return `Side.overlap` for the links of one user, whose rows ascend by item."""
    link, entry = adjacency.entries(graph.user.rated, friends)
    items = take(graph.user.rated.members, entry)
    in_common, row = flat.find((mine.owners, mine.items), (tf.zeros_like(items), items))
    link, entry, items, row = take([link, entry, items, row], tf.where(in_common)[:, 0])
    own, theirs = tf.gather(mine.details.ratings, row), take(graph.user.rated.values.ratings, entry)
    terms = overlap.terms(own, theirs, items, graph.item, walks)
    return tf.math.unsorted_segment_sum(terms, link, tf.size(friends))
