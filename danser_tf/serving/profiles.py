"""What lists need to know of some users, be they stored or visiting."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.scale import Scale
from danser_tf.features import evidence, messages
from danser_tf.features.expectations import Encodings
from danser_tf.graph import adjacency, sampling
from danser_tf.graph.adjacency import each, take
from danser_tf.graph.batch import Neighborhood
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sequences import Log
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.parts import ENCODER
from danser_tf.serving import encodings, flat, tracing, visits
from danser_tf.serving.tables import Tables
from danser_tf.serving.visits import Visits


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
    encodings: Encodings | None = None  # [users, slots] if there is a history encoder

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
    log: Log | None = None  # their rows in order, if there is a history encoder

    @property
    def user_count(self) -> int | tf.Tensor:
        return self.embedded_as.shape[0] or tf.size(self.embedded_as)


class Summary(NamedTuple):
    """What follows from all of some users' rows and links. The graph holds it for stored users."""

    evidence: tf.Tensor | None  # [users, columns]
    received: tuple  # their tastes; see `features.messages`
    encodings: Encodings | None = None


def stored(settings: Settings, tables: Tables, users: tf.Tensor) -> Profiles:
    """Return the profiles of users who are in the graph."""
    graph = tables.graph
    own = take(graph.user.evidence[0], users) if settings.evidence else None
    encoded = None if graph.encoded is None else graph.encoded.users
    summary = Summary(own, *take((graph.received, encoded), users))
    who = _assembled(settings, graph, stored_activity(graph, users), summary)
    if graph.refused is None:
        return who
    owners, refusal = adjacency.entries(graph.refused, users)
    return who._replace(refused=Owned(owners, take(graph.refused.members, refusal)))


@tracing.shared
def visiting(model: Danser, tables: Tables, some: Visits) -> Profiles:
    """Return the profiles of people who are not in the graph."""
    who = of(model, tables, visit_activity(model, tables, some))
    named = Owned(some.log.owners, some.log.items)
    refusals = tasks.of(model.settings).is_refusal(some.ratings)
    refusals &= ~flat.find((who.rows.owners, who.rows.items), named)[0]
    return who._replace(refused=take(named, tf.where(refusals)[:, 0]))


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
        None if graph.sequences is None else graph.sequences.log(users),
    )


def latest_items(graph: Graph, users: tf.Tensor) -> tf.Tensor:
    """Return `Activity.latest` for stored users."""
    overflow = tf.zeros_like(users) if graph.overflow is None else take(graph.overflow, users)
    return tf.concat([take(graph.user.recent, users), overflow[:, None]], axis=1)


def visit_activity(model: Danser, tables: Tables, some: Visits) -> Activity:
    """Return the rows and links of some visits in the form of stored users'."""
    settings, graph = model.settings, tables.graph
    mine = visits.own_rows(settings, model.scale, graph, some)
    links = visits.links(settings, graph, some, mine.rows, tables.usual_edge)
    log = mine.log if settings.history_encoder else None
    return Activity(tf.zeros_like(some.users), some.users, mine.rows, links, mine.latest, log)


@tracing.shared
def of(model: Danser, tables: Tables, activity: Activity) -> Profiles:
    """Return the profiles of users who have these rows and links, which need not be stored."""
    settings, graph = model.settings, tables.graph
    summary = summarized(settings, model.scale, graph, activity)
    if activity.log is not None:
        encoder = model.part(ENCODER)
        own = encodings.of_log(encoder, settings, graph, activity.log, activity.user_count)
        summary = summary._replace(encodings=own)
    return _assembled(settings, graph, activity, summary)


def summarized(settings: Settings, scale: Scale, graph: Graph, activity: Activity) -> Summary:
    """Return the evidence and the tastes of users who have these rows and links."""
    mine, links, own = activity.rows, activity.links, None
    if settings.evidence:
        own = evidence.describe(
            activity.user_count,
            (mine.owners, mine.details, tf.gather(graph.item.evidence[0], mine.items)),
            (links.owners, tf.gather(graph.user.evidence[0], links.friends)),
            tasks.of(settings).knots(scale),
            evidence.USER_PRIOR,
        )
    sent = graph.user.sent, graph.item.sent
    return Summary(own, messages.received(settings, *sent, mine, links, activity.described_as))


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
    who = Profiles(around, activity.rows, links, summary.received, nothing, nothing, nothing)
    if summary.encodings is None:
        return who
    of_friends = take(graph.encoded.users, friends)
    return who._replace(encodings=each(by_slot, summary.encodings, of_friends))


def among(items: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Return which of the `items`, of any shape, are among the `others`."""
    distinct = tf.unique(others)[0]
    places = tf.unique(tf.concat([distinct, tf.reshape(items, [-1])], 0))[1][tf.size(distinct) :]
    return tf.reshape(places < tf.size(distinct), tf.shape(items))
