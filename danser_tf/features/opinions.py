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
from danser_tf.features import order, overlap
from danser_tf.features.evidence import COVARIANCE_PRIOR, Statistics
from danser_tf.features.overlap import Agreement, Walks
from danser_tf.features.scaling import Columns, centred, log_age, log_count, log_scale
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import Found, take
from danser_tf.graph.batch import Opinions
from danser_tf.graph.rows import Details
from danser_tf.graph.sides import Graph, Side

# Gains bring features that vary little to a scale near one.
COSINE_GAIN, AGREEMENT_GAIN, LIKENESS_GAIN = 3, 4, 3


class Pairs(NamedTuple):
    """The (user, item) pairs of a batch, as node indices."""

    users: tf.Tensor  # [batch]
    items: tf.Tensor  # [batch]
    views: tf.Tensor  # [batch] which of a stacked graph's views each is read in

    @classmethod
    def served(cls, users: tf.Tensor, items: tf.Tensor) -> "Pairs":
        """Return pairs to be read in a graph of one view, as the served graph is."""
        return cls(users, items, tf.zeros_like(users))


class Link(NamedTuple):
    """What is known of the link that each opinion comes along. Fields are [opinions, columns]."""

    node: tf.Tensor  # the evidence of the node whose GAT receives the opinion
    neighbor: tf.Tensor  # and of the friend or related item that it comes from
    overlap: tf.Tensor  # the link's row of `Side.overlap`
    edges: tf.Tensor | None  # a friendship's edge features
    likeness: tf.Tensor | None = None  # how similar two items are in each group of attributes


def ask(
    graph: Graph, pairs: Pairs, settings: Settings, found: Sequence[Found] = ()
) -> tuple[Opinions, Opinions]:
    """Return the friends' opinions of each pair, and the related items'.

    `found` may hold what `adjacency.intersect` gives for the `searches`, which are then not made.
    """
    of_friends, of_related = found or [adjacency.intersect(*s) for s in searches(graph, pairs)]
    user, item = graph.user, graph.item
    return (
        _described(of_friends, user, pairs.users, item, pairs.items, pairs.views, settings),
        _described(of_related, item, pairs.items, user, pairs.users, pairs.views, settings),
    )


def searches(graph: Graph, pairs: Pairs) -> list[tuple]:
    """Return the arguments of `adjacency.intersect` for friends' and related items' opinions."""
    user, item = graph.user, graph.item
    users, items = user.place(pairs.views, pairs.users), item.place(pairs.views, pairs.items)
    return [(user.links, users, item.rated, items), (item.links, items, user.rated, users)]


def features(
    settings: Settings, link: Link, row: Details | None, candidate: tf.Tensor | None
) -> tf.Tensor:
    """Return the features of opinions as [opinions, features]. See `named_features`."""
    columns = list(named_features(settings, link, row, candidate).values())
    # The layer transposes again and the two cancel out, which is several times as fast as
    # stacking along the second axis.
    return tf.transpose(tf.stack(columns))


def named_features(
    settings: Settings, link: Link, row: Details | None, candidate: tf.Tensor | None
) -> Columns:
    """Return each feature of the opinions by its name, as [opinions].

    The influence layer relies on two places. The first feature is the verdict: the residual rating,
    or 1 for a click. With repeats, the last flags the user's row with the candidate itself.

    Args:
        row: the details of the neighbour's row with the candidate.
        candidate: the evidence of the pair's other end, as [opinions, columns]. Neither it nor
            `row` is read if the settings are `by_link_alone`.
    """
    node, neighbor = Statistics(link.node), Statistics(link.neighbor)
    other, shared = Statistics(candidate), overlap.named(link.overlap, settings)
    if tasks.of(settings).has_ratings:
        assert row is not None
        columns = _of_rating(row.ratings, node, neighbor, other, shared)
    else:
        columns = {"verdict": tf.ones_like(shared.common)}

    log_common = log_count(shared.common)
    log_cosine = 2 * log_common - node.log_count - neighbor.log_count
    columns |= {
        "log_common": log_common - 1,
        "log_cosine": log_cosine / 2 + 1,
        "cosine": COSINE_GAIN * tf.exp(log_cosine),
        "node_log_count": centred(node.log_count),
        "neighbor_log_count": centred(neighbor.log_count),
    }
    if isinstance(shared, Walks):
        columns |= _of_walks(shared, neighbor)
    else:
        columns["candidate_log_count"] = centred(other.log_count)
    columns["node_log_degree"] = centred(node.log_degree)
    columns["neighbor_log_degree"] = centred(neighbor.log_degree)

    if link.edges is not None:
        *edges, _self_link = tf.unstack(link.edges, axis=1)
        columns |= {f"edge_{number}": edge for number, edge in enumerate(edges)}
    if link.likeness is not None:
        for group, likeness in enumerate(tf.unstack(link.likeness, axis=1)):
            columns[f"likeness_{group}"] = LIKENESS_GAIN * likeness
            columns[f"log_likeness_{group}"] = log_scale(likeness, floor=0.05, shift=1)
    if row is not None and row.weights is not None:
        columns["row_weight"] = log_scale(row.weights)
    if row is not None and row.ages is not None:
        columns |= {"age": log_age(row.ages)} | order.opinion_features(row)
    if settings.repeats:
        assert isinstance(shared, Walks)
        columns |= {
            "neighbor_repeated_share": neighbor.log_repeated_share,
            "candidate_repeated_share": other.log_repeated_share,
            "itself": tf.zeros_like(shared.common) if shared.itself is None else shared.itself,
        }
    return columns


def by_link_alone(settings: Settings) -> bool:
    """Return whether all opinions that come along one link have the same features.

    Weighing a friend's once for all their rows then saves about a tenth of a shortlist's time.
    """
    rows_differ = settings.recency or settings.usual_weight or tasks.of(settings).has_ratings
    return settings.walks and not rows_differ


def _of_rating(
    ratings: tf.Tensor,
    node: Statistics,
    neighbor: Statistics,
    candidate: Statistics,
    shared: Walks | Agreement,
) -> Columns:
    """Return the neighbour's rating, and how its way of rating compares with the node's."""
    own, theirs = node.offset, neighbor.offset
    columns = {"verdict": ratings - theirs - candidate.offset, "rating": ratings}
    if isinstance(shared, Agreement):
        # The sum of the products of the two ends' ratings, each less that end's offset.
        products = shared.product - theirs * shared.own - own * shared.theirs
        products += shared.common * own * theirs
        columns["agreement"] = AGREEMENT_GAIN * (products / (shared.common + COVARIANCE_PRIOR))
    return columns | {"offset_gap": own - theirs, "neighbor_log_variance": neighbor.log_variance}


def _of_walks(shared: Walks, neighbor: Statistics) -> Columns:
    """Return how many walks of two steps, and how many transitions, join the link's ends."""
    columns = {"log_weight": log_scale(shared.weight, floor=1e-3, shift=1.5)}
    if shared.near is not None:
        columns["log_near"] = tf.math.log1p(shared.near)
    if shared.follows is not None:
        columns["log_follows"] = tf.math.log1p(shared.follows)
        # Roughly, the share of the neighbour's rows that a row with the node followed.
        columns["follows_share"] = log_scale(shared.follows, floor=0.1) - neighbor.log_count / 2
    return columns


def _described(
    found: Found,
    side: Side,
    nodes: tf.Tensor,
    other: Side,
    candidates: tf.Tensor,
    views: tf.Tensor,
    settings: Settings,
) -> Opinions:
    """Return the opinions that were found for these `nodes` of one side, with their features."""
    pair, link, entry = found
    senders, *facts = take(
        [side.links.members, side.overlap, side.links.values, side.likeness], link
    )
    views, nodes, candidates = take([views, nodes, candidates], pair)
    along = Link(side.evidence_of(views, nodes), side.evidence_of(views, senders), *facts)
    row, candidate = take(other.rated.values, entry), other.evidence_of(views, candidates)
    return Opinions(pair, senders, features(settings, along, row, candidate))
