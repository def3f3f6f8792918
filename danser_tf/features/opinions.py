"""What a node's neighbours thought of the candidate: the influence GATs' second kind of message.

On the user side, an opinion is a friend's rating of the candidate item. On the item side it is
the user's rating of a related item. Every neighbour is asked, not only the sampled ones, so
opinions travel as one flat list for the whole batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.features import order
from danser_tf.features.evidence import AGAIN, COUNT, DEGREE, OFFSET, PRIOR, SPREAD, squash
from danser_tf.graph import adjacency, rows
from danser_tf.graph.adjacency import Found, take
from danser_tf.graph.batch import Opinions
from danser_tf.graph.rows import Details
from danser_tf.graph.sides import Graph, Side


class Pairs(NamedTuple):
    users: tf.Tensor  # [batch]
    items: tf.Tensor  # [batch]
    views: tf.Tensor  # [batch] which of a stacked graph's views each is read in

    @classmethod
    def served(cls, users: tf.Tensor, items: tf.Tensor) -> "Pairs":
        return cls(users, items, tf.zeros_like(users))


class Link(NamedTuple):
    """What is known of the link that each opinion comes along."""

    node: tf.Tensor  # the evidence of the node that asks
    neighbor: tf.Tensor  # and of the one that answers
    overlap: tf.Tensor  # the link's row of `Side.overlap`
    edges: tf.Tensor | None  # a friendship's edge features
    likeness: tf.Tensor | None = None  # how alike two items are, in each group of attributes


def ask(
    graph: Graph, pairs: Pairs, settings: Settings, found: Sequence[Found] = ()
) -> tuple[Opinions, Opinions]:
    """The friends' and the related items' opinions of each pair. They may be `found` already."""
    found = found or [adjacency.intersect(*search) for search in searches(graph, pairs)]
    user, item = graph.user, graph.item
    return (
        _described(found[0], user, pairs.users, item, pairs.items, pairs.views, settings),
        _described(found[1], item, pairs.items, user, pairs.users, pairs.views, settings),
    )


def searches(graph: Graph, pairs: Pairs) -> list[tuple]:
    """The lists whose common members have an opinion: on the user's side, then on the item's."""
    user, item = graph.user, graph.item
    users, items = user.place(pairs.views, pairs.users), item.place(pairs.views, pairs.items)
    return [(user.links, users, item.rated, items), (item.links, items, user.rated, users)]


def features(
    settings: Settings, link: Link, row: Details | None, candidate: tf.Tensor | None
) -> tf.Tensor:
    """[opinions, features]. The first is the verdict: the residual rating, or 1 for a click.

    With repeats, the last flags the user's row with the candidate itself.

    Args:
        row: the details of the neighbour's row with the candidate.
        candidate: the candidate's evidence. Neither is read if the settings are `by_link_alone`.
    """
    node, neighbor = link.node, link.neighbor
    common, *sums = tf.unstack(link.overlap, axis=1)
    itself = sums.pop() if settings.repeats and link.edges is None else tf.zeros_like(common)
    log_common = squash(common)
    log_cosine = 2 * log_common - node[:, COUNT] - neighbor[:, COUNT]
    columns = [log_common - 1, log_cosine / 2 + 1, 3 * tf.exp(log_cosine)]
    columns += [node[:, COUNT] - 1.5, neighbor[:, COUNT] - 1.5]
    if settings.walks:
        weight, *nearness = sums
        columns += [tf.math.log(weight + 1e-3) / 2 + 1.5, *map(tf.math.log1p, nearness)]
        if settings.order and nearness:  # the share of the sender's rows that the node followed
            columns.append(tf.math.log(nearness[1] + 0.1) / 2 - neighbor[:, COUNT] / 2)
    else:
        assert candidate is not None
        columns.append(candidate[:, COUNT] - 1.5)
    columns += [node[:, DEGREE] - 1.5, neighbor[:, DEGREE] - 1.5]
    if tasks.of(settings).reads_clicks:
        columns.insert(0, tf.ones_like(common))
    else:
        assert row is not None and candidate is not None
        a, b = node[:, OFFSET], neighbor[:, OFFSET]
        verdict = [row.ratings - b - candidate[:, OFFSET], row.ratings]
        if not settings.walks:
            own, theirs, product = sums
            agreement = (product - b * own - a * theirs + common * a * b) / (common + 3 * PRIOR)
            verdict.append(4 * agreement)
        columns = [*verdict, a - b, neighbor[:, SPREAD], *columns]
    if link.edges is not None:
        columns += tf.unstack(link.edges, axis=1)[:-1]  # the last is the self-link's
    if link.likeness is not None:
        for alike in tf.unstack(link.likeness, axis=1):
            columns += [3 * alike, tf.math.log(alike + 0.05) / 2 + 1]
    if row is not None and row.ages is not None:
        columns += [rows.log_age(row.ages), *order.columns(row)]
    if settings.repeats:
        assert candidate is not None
        columns += [neighbor[:, AGAIN], candidate[:, AGAIN], itself]
    return tf.transpose(tf.stack(columns))


def by_link_alone(settings: Settings) -> bool:
    """Whether all opinions that come along one link have the same features.

    Weighing a friend's once for all their rows then saves about a tenth of a shortlist's time.
    """
    return settings.walks and tasks.of(settings).reads_clicks and not settings.recency


def _described(
    found: Found,
    side: Side,
    nodes: tf.Tensor,
    other: Side,
    candidates: tf.Tensor,
    views: tf.Tensor,
    settings: Settings,
) -> Opinions:
    pair, link, entry = found
    senders, *facts = take(
        [side.links.members, side.overlap, side.links.values, side.likeness], link
    )
    views, nodes, candidates = take([views, nodes, candidates], pair)
    along = Link(side.evidence_of(views, nodes), side.evidence_of(views, senders), *facts)
    row, candidate = take(other.rated.values, entry), other.evidence_of(views, candidates)
    return Opinions(pair, senders, features(settings, along, row, candidate))
