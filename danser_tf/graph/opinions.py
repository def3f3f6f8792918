"""What a node's neighbours thought of the candidate: the influence GATs' second kind of message.

On the user side, an opinion is a friend's rating of the candidate item. On the item side it is
the user's rating of a related item. Every neighbour is asked, not only the sampled ones, so
opinions travel as one flat list for the whole batch.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency
from danser_tf.graph.batch import Opinions
from danser_tf.graph.evidence import COUNT, DEGREE, OFFSET, PRIOR, SPREAD, squash
from danser_tf.graph.sides import Graph, Side, in_parallel, overlap_terms

BLOCK = 16384


class Pairs(NamedTuple):
    """Pairs to score. At inference the last three are zeros."""

    users: tf.Tensor  # [batch]
    items: tf.Tensor  # [batch]
    folds: tf.Tensor  # [batch] the evidence table to read
    hidden: tf.Tensor  # [batch] 1.0 where the graph holds this very pair, which must not be seen
    ratings: tf.Tensor  # [batch] its standard rating, needed to take it out of the link overlaps

    @classmethod
    def unseen(cls, users: tf.Tensor, items: tf.Tensor) -> "Pairs":
        zeros = tf.zeros_like(users, tf.float32)
        return cls(users, items, tf.zeros_like(users), zeros, zeros)


def ask(graph: Graph, pairs: Pairs, rated: bool) -> tuple[Opinions, Opinions]:
    """The friends' and the related items' opinions of each pair; `rated` is false for clicks."""
    return (
        _ask(graph.user, pairs.users, graph.item, pairs.items, pairs, rated, derived=False),
        _ask(graph.item, pairs.items, graph.user, pairs.users, pairs, rated, derived=True),
    )


class Remembered(NamedTuple):
    """One side's opinions of a fixed list of pairs, in CSR form, so they are found only once."""

    starts: tf.Tensor  # [pairs + 1]
    senders: tf.Tensor
    features: tf.Tensor

    def recall(self, rows: tf.Tensor) -> Opinions:
        """What `ask` gives for the pairs at these places in the list."""
        pairs, position = adjacency.entries(self, rows)
        return Opinions(pairs, *(tf.gather(column, position) for column in self[1:]))


def remember(graph: Graph, pairs: Pairs, rated: bool) -> list[Remembered]:
    """Both sides' opinions of all these pairs."""

    def block(start: int) -> list[tuple]:
        some = Pairs(*(column[start : start + BLOCK] for column in pairs))
        sides = []
        for pair, *columns in ask(graph, some, rated):
            order, counts = (
                np.argsort(pair, kind="stable"),
                np.bincount(pair, minlength=len(some.users)),
            )
            sides.append((counts, *(tf.gather(column, order) for column in columns)))
        return sides

    remembered = []
    for blocks in zip(*in_parallel(block, range(0, len(pairs.users), BLOCK)), strict=True):
        counts, senders, found = (tf.concat(part, 0) for part in zip(*blocks, strict=True))
        starts = tf.cumsum(tf.pad(tf.cast(counts, tf.int32), [[1, 0]]))
        remembered.append(Remembered(starts, senders, found))
    return remembered


def features(
    ratings: tf.Tensor | None,
    edges: tf.Tensor | None,
    overlap: tf.Tensor,
    ends: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
) -> tf.Tensor:
    """[opinions, features]. The first is the verdict: the residual rating, or 1 for a click.

    Args:
        ratings: the neighbour's rating of the candidate; None for clicks.
        edges: the link's edge features, if it has any.
        overlap: the link's row of `Side.overlap`.
        ends: the evidence of the asking node, the neighbour and the candidate.
    """
    node, neighbor, candidate = ends
    common, own, theirs, product = tf.unstack(overlap, 4, axis=1)
    sizes = [node[:, COUNT], neighbor[:, COUNT], candidate[:, COUNT], node[:, DEGREE]]
    log_common = squash(common)
    log_cosine = 2 * log_common - node[:, COUNT] - neighbor[:, COUNT]
    columns = [log_common - 1, log_cosine / 2 + 1, 3 * tf.exp(log_cosine)]
    columns += [size - 1.5 for size in (*sizes, neighbor[:, DEGREE])]
    if ratings is None:
        columns.insert(0, tf.ones_like(common))
    else:
        a, b = node[:, OFFSET], neighbor[:, OFFSET]
        agreement = (product - b * own - a * theirs + common * a * b) / (common + 3 * PRIOR)
        residual = ratings - b - candidate[:, OFFSET]
        columns = [residual, ratings, 4 * agreement, a - b, neighbor[:, SPREAD], *columns]
    stacked = tf.stack(columns, axis=1)
    return stacked if edges is None else tf.concat([stacked, edges[:, :-1]], axis=1)


def _ask(
    side: Side,
    nodes: tf.Tensor,
    other: Side,
    candidates: tf.Tensor,
    pairs: Pairs,
    rated: bool,
    derived: bool,
) -> Opinions:
    """`derived` links were made from the rows, so a hidden row may not use those it made."""
    pair, link, entry = adjacency.intersect(side.links, nodes, other.rated, candidates)
    if derived:
        fair = tf.where(tf.gather(side.links.values, link)[:, 0] >= tf.gather(pairs.hidden, pair))
        pair, link, entry = (tf.gather(part, fair[:, 0]) for part in (pair, link, entry))
    senders, candidates = tf.gather(side.links.members, link), tf.gather(candidates, pair)
    ratings, folds = tf.gather(other.rated.values, entry), tf.gather(pairs.folds, pair)
    own = overlap_terms(tf.gather(pairs.ratings, pair), ratings, tf.gather(other.means, candidates))
    overlap = tf.gather(side.overlap, link) - own * tf.gather(pairs.hidden, pair)[:, None]
    ends = (
        evidence_of(side, folds, tf.gather(nodes, pair)),
        evidence_of(side, folds, senders),
        evidence_of(other, folds, candidates),
    )
    edges = None if derived else tf.gather(side.links.values, link)
    return Opinions(pair, senders, features(ratings if rated else None, edges, overlap, ends))


def evidence_of(side: Side, folds: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
    """The nodes' rows of their folds' evidence tables."""
    tables, size, columns = side.evidence.shape
    return tf.gather(tf.reshape(side.evidence, (tables * size, columns)), folds * size + nodes)
