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
from danser_tf.serving import tracing
from danser_tf.serving.tables import Tables, with_envelopes


class Visitor(NamedTuple):
    items: tf.Tensor  # oldest first
    ratings: tf.Tensor  # raw
    times: tf.Tensor  # one for each item, or none at all
    friends: tf.Tensor
    users: tf.Tensor  # the stored user whose attributes they have, or none

    def off_scale(self, scale: Scale) -> tf.Tensor:
        """The ratings that a model of this scale cannot take."""
        ratings = tf.convert_to_tensor(self.ratings)
        return ratings[~((ratings >= scale.levels[0]) & (ratings <= scale.levels[-1]))]

    def all_times(self) -> tf.Tensor:
        """A time for each item. Those without one happened just now."""
        size = tf.size(self.items)
        return tf.pad(self.times, [[0, size]], constant_values=float("inf"))[:size]

    def is_stranger(self) -> tf.Tensor:
        """Whether the model knows neither the user, nor any item or friend."""
        return tf.reduce_all(tf.concat([self.items, self.friends, self.users], 0) == UNKNOWN)


class Profiles(NamedTuple):
    around: Neighborhood  # with envelopes
    rows: Rows
    links: Links
    received: tuple  # see `messages`
    refused: tuple[tf.Tensor, tf.Tensor]  # owners, and the items that they returned or disliked
    offered: tuple[tf.Tensor, tf.Tensor]  # the same for a request's candidates by user,
    barred: tuple[tf.Tensor, tf.Tensor]  # and for what it must not list to them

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


def stored(settings: Settings, tables: Tables, users: tf.Tensor) -> Profiles:
    side, count = tables.graph.user, sampling.slot_counts(settings)[0]
    around = sampling.neighborhood(side, users, count, tf.zeros_like(users))
    activity = stored_activity(tables.graph, users)
    refused = nothing = users[:0], users[:0]
    if (refusals := tables.graph.refused) is not None:
        refusers, refusal = adjacency.entries(refusals, users)
        refused = refusers, take(refusals.members, refusal)
    return Profiles(
        with_envelopes(tables, around),
        activity.rows,
        activity.links,
        take(tables.graph.received, users),
        refused,
        nothing,
        nothing,
    )


@tracing.shared
def visiting(model: Danser, tables: Tables, visitor: Visitor) -> Profiles:
    """One user who is not in the graph."""
    settings, who = model.settings, of(model, tables, visitor_activity(model, tables, visitor))
    refused = visitor.items[tasks.of(settings).is_refusal(visitor.ratings)]
    refused = refused[~among(refused, who.rows.items)]
    return who._replace(refused=(tf.zeros_like(refused), refused))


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
    mine, count = _rows(model, graph, visitor), sampling.slot_counts(settings)[0]
    friends = tf.sort(tf.unique(visitor.friends[(visitor.friends > 0) & (count > 0)])[0])
    edges = tf.ones_like(friends, tf.float32)[:, None] * tables.usual_edge
    links = Links(tf.zeros_like(friends), friends, edges, None)
    if settings.opinions:
        links = links._replace(overlap=_overlap(graph, mine, friends, settings.walks))
    length = settings.history + 1
    latest = tf.reshape(tf.pad(mine.items, [[0, length]])[:length], (1, length))
    user = tf.reshape(tf.pad(visitor.users, [[0, 1]])[0], [1])
    return Activity(tf.zeros_like(user), user, take(mine, tf.argsort(mine.items)), links, latest)


def of(model: Danser, tables: Tables, activity: Activity) -> Profiles:
    """Work out the profiles of users who have these rows and links, which need not be stored."""
    settings, graph, mine, links = model.settings, tables.graph, activity.rows, activity.links
    count = activity.embedded_as.shape[0] or tf.size(activity.embedded_as)
    degrees = tf.math.unsorted_segment_sum(tf.ones_like(links.owners), links.owners, count)
    place, real = sampling.choose(degrees, sampling.slot_counts(settings)[0])
    slots = tf.where(real, tf.cumsum(degrees, exclusive=True)[:, None] + place + 1, 0)
    friends = tf.gather(tf.pad(links.friends, [[1, 0]]), slots)
    nodes = tf.concat([activity.embedded_as[:, None], friends], axis=1)

    def by_slot(own: tf.Tensor, of_stored_users: tf.Tensor) -> tf.Tensor:
        return tf.concat([own[:, None], take(of_stored_users, friends)], axis=1)

    histories = activity.latest[:, :-1]
    around = Neighborhood(
        nodes,
        by_slot(histories, graph.user.recent),
        tf.zeros_like(nodes),
        sampling.with_self_link(tf.gather(tf.pad(links.edges, [[1, 0], [0, 0]]), slots)),
    )
    if settings.history:
        own = model.user_domain.pooling.envelopes(histories)
        around = around._replace(envelopes=by_slot(own, tables.envelopes[0]))
    if settings.evidence:
        own = evidence.describe(
            count,
            (mine.owners, mine.details, tf.gather(graph.item.evidence[0], mine.items)),
            (links.owners, tf.gather(graph.user.evidence[0], links.friends)),
            tasks.of(settings).knots(model.scale),
            evidence.USER_PRIOR,
        )
        around = around._replace(evidence=by_slot(own, graph.user.evidence[0]))
    sent = graph.user.sent, graph.item.sent
    received = messages.received(settings, *sent, mine, links, activity.described_as)
    nothing = nodes[:0, 0], nodes[:0, 0]
    return Profiles(around, mine, links, received, nothing, nothing, nothing)


def among(items: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Which of the `items`, of any shape, are among the `others`."""
    distinct = tf.unique(others)[0]
    places = tf.unique(tf.concat([distinct, tf.reshape(items, [-1])], 0))[1][tf.size(distinct) :]
    return tf.reshape(places < tf.size(distinct), tf.shape(items))


def _rows(model: Danser, graph: Graph, visitor: Visitor) -> Rows:
    """The visitor's usable rows, latest first."""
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
    link, entry = adjacency.entries(graph.user.rated, friends)
    items = take(graph.user.rated.members, entry)
    row = tf.unique(tf.concat([mine.items, items], 0))[1][tf.size(mine.items) :]
    link, entry, items, row = take(
        [link, entry, items, row], tf.where(row < tf.size(mine.items))[:, 0]
    )
    own, theirs = tf.gather(mine.details.ratings, row), take(graph.user.rated.values.ratings, entry)
    terms = overlap.terms(own, theirs, items, graph.item, walks)
    return tf.math.unsorted_segment_sum(terms, link, tf.size(friends))
