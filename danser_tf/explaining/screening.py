"""Which rows are worth an effect.

To measure every row of a user takes time in the square of their number. So a long log is first
narrowed to the rows that the data ties most closely to the item. That runs no part of the model.
"""

import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.explaining.effects import Nodes, Pairs
from danser_tf.features import messages
from danser_tf.features.overlap import COMMON
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.graph.rows import Rows
from danser_tf.graph.sides import Graph
from danser_tf.serving import flat


def own_rows(settings: Settings, graph: Graph, asked: Pairs, every: int, leading: int) -> Nodes:
    """Return the items of each pair's user whose rows are to be measured.

    Those in the user's history and the pair's own item are always among them.

    Args:
        every: a user with at most this many rows keeps all that the model reads.
        leading: another keeps this many by each measure of closeness to the pair's item.
    """
    mine = asked.who.rows
    pairs, row = flat.entries(mine.owners, asked.owners)
    owners, items = take([mine.owners, mine.items], row)
    candidates = tf.gather(asked.items, pairs)
    kept = tf.reduce_any(tf.gather(asked.who.latest[:, :-1], owners) == items[:, None], axis=1)
    if settings.evidence or settings.opinions or messages.columns(settings, social=False):
        long = tf.gather(flat.sizes(mine.owners, asked.owners), pairs) > every
        places = tf.where(long)
        some_pairs, some_rows, theirs = take([pairs, row, candidates], places[:, 0])
        measures = _closeness(settings, graph, take(mine, some_rows), theirs)
        leads = tf.reduce_any([flat.ranks(some_pairs, -one) < leading for one in measures], axis=0)
        kept |= tf.tensor_scatter_nd_update(~long, places, leads) | (items == candidates)
    return take(Nodes(pairs, items), tf.where(kept)[:, 0])


def friends_with_rows(graph: Graph, asked: Pairs, most: int) -> Nodes:
    """Return the friends who have a row with each pair's item.

    Of more than `most`, those who have the most items in common with the user are kept.
    """
    pairs, link = flat.entries(asked.who.links.owners, asked.owners)
    friends, candidates = tf.gather(asked.who.links.friends, link), tf.gather(asked.items, pairs)
    has_row, _ = adjacency.find(graph.user.rated, friends, candidates)
    pairs, link = take([pairs, link], tf.where(has_row)[:, 0])
    links = take(asked.who.links, link)
    if links.overlap is None:  # without opinions, only the few that have a slot are read
        return Nodes(pairs, links.friends)
    kept = flat.ranks(pairs, -links.overlap[:, COMMON]) < most
    return take(Nodes(pairs, links.friends), tf.where(kept)[:, 0])


def _closeness(
    settings: Settings, graph: Graph, rows: Rows, candidates: tf.Tensor
) -> list[tf.Tensor]:
    """Measures of how close each row is to its candidate.

    They are the share of its item's users who took the candidate too, the product of the two items'
    vectors in each kind of taste, the same weighed by the rating, the product of their vectors in
    the history encoder, and how recent the row is.
    """
    side = graph.item
    linked, link = adjacency.find(side.links, candidates, rows.items)
    takers = tf.cast(adjacency.span(side.rated, rows.items)[1], tf.float32)
    measures = [tf.where(linked, tf.gather(graph.strengths, link) / (takers + 1), 0.0)]
    for vectors in tf.nest.flatten(side.sent):  # the last column of each is the vector's length
        own, theirs = (tf.gather(vectors, items)[:, :-1] for items in (rows.items, candidates))
        measures.append(tf.reduce_sum(own * theirs, axis=1))
    if tasks.of(settings).has_ratings:
        measures += [measure * rows.details.ratings for measure in measures]
    if graph.encoded is not None:
        known = graph.encoded.items
        own, theirs = (tf.gather(known.vectors, known.places(i)) for i in (rows.items, candidates))
        measures.append(tf.reduce_sum(own * theirs, axis=1))
    if rows.details.ages is not None:
        measures.append(-(rows.details.ages if rows.details.ago is None else rows.details.ago))
    return measures
