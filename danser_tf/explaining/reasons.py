"""The reasons for listed items: the user's row, and the friend's, with the largest effects."""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.explaining import effects, screening
from danser_tf.explaining.effects import Nodes, Pairs
from danser_tf.graph import adjacency, networks
from danser_tf.graph.adjacency import take
from danser_tf.model import Danser
from danser_tf.serving import flat, profiles
from danser_tf.serving.tables import Tables
from danser_tf.serving.visits import Visits

EVERY_ROW = 30  # up to so many of a user's rows are all measured, and so many of their friends'
LEADING_ROWS = 4  # of a longer log, by each measure of `screening.own_rows`


class Strongest(NamedTuple):
    """For each pair, the row of one side that raises the prediction most."""

    nodes: tf.Tensor  # its friend or item, or 0 if no row raises it
    effects: tf.Tensor
    ratings: tf.Tensor  # on the scale of the log


class Reasons(NamedTuple):
    """For each pair, the friend's row and the user's own row that raise its score most."""

    friend: Strongest
    item: Strongest
    follower: tf.Tensor  # whether only the friend made the link between the two


def of_users(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> Reasons:
    """Return the reasons for pairs of a stored user and an item."""
    return _reasons(model, tables, Pairs.stored(tables.graph, users, items))


def of_visits(
    model: Danser, tables: Tables, visits: Visits, owners: tf.Tensor, items: tf.Tensor
) -> Reasons:
    """Return the reasons for listing each item to its owner, who is one of these visits."""
    who = profiles.visit_activity(model, tables, visits)
    return _reasons(model, tables, Pairs(who, owners, items))


def _reasons(model: Danser, tables: Tables, asked: Pairs) -> Reasons:
    graph, mine, links = tables.graph, asked.who.rows, asked.who.links
    friends = screening.friends_with_rows(graph, asked, EVERY_ROW)
    related = screening.own_rows(model.settings, graph, asked, EVERY_ROW, LEADING_ROWS)
    of_friends, of_related = effects.measure(model, tables, asked, friends, related)
    friend, by_friend = _largest(friends, of_friends, tf.size(asked.items))
    item, by_item = _largest(related, of_related, tf.size(asked.items))

    _, their_row = adjacency.find(graph.user.rated, friend, asked.items)
    _, own_row = flat.find((mine.owners, mine.items), (asked.owners, item))
    theirs = take(graph.user.rated.values.ratings, their_row)
    own = tf.gather(tf.pad(mine.details.ratings, [[0, 1]]), own_row)
    theirs, own = (standard * model.scale.unit + model.scale.mean for standard in (theirs, own))
    follower = tf.zeros_like(friend, tf.bool)
    if model.settings.followers:
        _, link = flat.find((links.owners, links.friends), (asked.owners, friend))
        follower = tf.gather(tf.pad(links.edges[:, networks.OUTGOING], [[0, 1]]), link) == 0
    return Reasons(Strongest(friend, by_friend, theirs), Strongest(item, by_item, own), follower)


def _largest(found: Nodes, effect: tf.Tensor, count: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return each pair's node with the largest effect, and that effect; 0 if none is positive."""
    largest = tf.maximum(tf.math.unsorted_segment_max(effect, found.pairs, count), 0.0)
    wins = (effect > 0) & (effect == tf.gather(largest, found.pairs))
    nodes = tf.math.unsorted_segment_max(tf.where(wins, found.nodes, 0), found.pairs, count)
    return tf.maximum(nodes, 0), largest
