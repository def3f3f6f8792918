"""What lists need to know of some users, be they stored or visiting."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import UNKNOWN
from danser_tf.data.scale import Scale
from danser_tf.graph import adjacency, evidence, messages, order, overlap, rows, sampling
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


def stored(settings: Settings, tables: Tables, users: tf.Tensor) -> Profiles:
    side, count = tables.graph.user, sampling.slot_counts(settings)[0]
    around = sampling.neighborhood(side, users, count, tf.zeros_like(users))
    raters, entry = adjacency.entries(side.rated, users)
    owners, link = adjacency.entries(side.links, users)
    refused = nothing = users[:0], users[:0]
    if (refusals := tables.graph.refused) is not None:
        refusers, refusal = adjacency.entries(refusals, users)
        refused = refusers, take(refusals.members, refusal)
    return Profiles(
        with_envelopes(tables, around),
        Rows(raters, *take([side.rated.members, side.rated.values], entry)),
        Links(owners, *take([side.links.members, side.links.values, side.overlap], link)),
        take(tables.graph.received, users),
        refused,
        nothing,
        nothing,
    )


@tracing.shared
def visiting(model: Danser, tables: Tables, visitor: Visitor) -> Profiles:
    """One user who is not in the graph.

    Unknown items and friends are passed over; repeats are merged as a corpus merges them.
    """
    settings, graph = model.settings, tables.graph
    mine, count = _rows(model, graph, visitor), sampling.slot_counts(settings)[0]
    friends = tf.sort(tf.unique(visitor.friends[(visitor.friends > 0) & (count > 0)])[0])
    edges = tf.ones_like(friends, tf.float32)[:, None] * tables.usual_edge
    links = Links(tf.zeros_like(friends), friends, edges, None)

    place, real = sampling.choose(tf.size(friends)[None], count)
    slots = tf.where(real, place + 1, 0)
    nodes = tf.gather(tf.pad(friends, [[1, 0]]), tf.pad(slots, [[0, 0], [1, 0]]))
    latest = tf.pad(mine.items, [[0, settings.history]])[: settings.history]
    history = tf.reshape(latest, (1, 1, settings.history))
    around = Neighborhood(
        nodes,
        tf.concat([history, take(graph.user.recent, nodes[:, 1:])], axis=1),
        tf.zeros_like(nodes),
        sampling.with_self_link(tf.gather(tf.pad(edges, [[1, 0], [0, 0]]), slots)),
    )
    if settings.history:
        own, theirs = model.user_domain.pooling.envelopes(history), tables.envelopes[0]
        around = around._replace(envelopes=tf.concat([own, tf.gather(theirs, nodes[:, 1:])], 1))
    if settings.evidence:
        users = graph.user.evidence[0]
        own = evidence.describe(
            1,
            (mine.owners, mine.details, tf.gather(graph.item.evidence[0], mine.items)),
            (links.owners, tf.gather(users, friends)),
            None if settings.task == "click" else model.scale.knots,
            evidence.USER_PRIOR,
        )
        around = around._replace(evidence=tf.concat([own[None], tf.gather(users, nodes[:, 1:])], 1))
    if settings.opinions:
        links = links._replace(overlap=_overlap(graph, mine, friends, settings.walks))
    user = tf.reshape(tf.pad(visitor.users, [[0, 1]])[0], [1])
    received = messages.received(settings, graph.user.sent, graph.item.sent, mine, links, user)
    refuses = settings.task == "click" and not settings.impressions
    refused = visitor.items[(visitor.ratings <= 0) & refuses]
    refused = refused[~among(refused, mine.items)]
    nothing = refused[:0], refused[:0]
    return Profiles(
        around, mine, links, received, (tf.zeros_like(refused), refused), nothing, nothing
    )


def among(items: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Which of the `items`, of any shape, are among the `others`."""
    distinct = tf.unique(others)[0]
    places = tf.unique(tf.concat([distinct, tf.reshape(items, [-1])], 0))[1][tf.size(distinct) :]
    return tf.reshape(places < tf.size(distinct), tf.shape(items))


def _rows(model: Danser, graph: Graph, visitor: Visitor) -> Rows:
    """The visitor's usable rows, latest first."""
    settings, times = model.settings, visitor.all_times()
    log = take([visitor.items, visitor.ratings, times], tf.argsort(times, stable=True)[::-1])
    usable = (log[0] > 0) & (log[1] > 0) if settings.task == "click" else log[0] > 0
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
