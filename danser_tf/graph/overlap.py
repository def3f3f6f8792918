"""What lists have in common: a pair's opinions, and a link's commonly rated nodes."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import adjacency, networks
from danser_tf.graph.adjacency import Adjacency

Found = tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # as from `adjacency.intersect`
MOST_REMEMBERED = 25_000_000  # opinions of one side, 200 MB; more are searched for in every epoch


class Remembered(NamedTuple):
    """What `adjacency.intersect` gave for a fixed list of pairs, so that it is found only once."""

    starts: tf.Tensor  # [pairs + 1]
    links: tf.Tensor
    entries: tf.Tensor

    @classmethod
    def of(cls, blocks: Iterable[Found], pairs: int) -> "Remembered":
        """From blocks whose pairs ascend from one to the next."""
        counts, links, entries = np.zeros(pairs + 1, np.int64), [], []
        for pair, link, entry in ([part.numpy() for part in block] for block in blocks):
            order = np.argsort(pair, kind="stable")
            np.add.at(counts, pair + 1, 1)
            links.append(link[order])
            entries.append(entry[order])
        starts = tf.constant(counts.cumsum(), tf.int32)
        return cls(starts, tf.concat(links, 0), tf.concat(entries, 0))

    def recall(self, pairs: tf.Tensor) -> Found:
        which, position = adjacency.entries(self, pairs)
        return which, tf.gather(self.links, position), tf.gather(self.entries, position)


def remembered(blocks: Iterable[Found], pairs: int) -> tuple[Iterable[Found], Remembered | None]:
    """The blocks again, and what they hold, unless that is too much to keep."""
    blocks, kept, total = iter(blocks), [], 0
    for block in blocks:
        kept.append(block)
        total += len(block[0])
        if total > MOST_REMEMBERED:
            return itertools.chain(kept, blocks), None
    return kept, Remembered.of(kept, pairs)


def intersections(
    links: Adjacency, nodes: np.ndarray, rated: Adjacency, candidates: np.ndarray
) -> Iterator[Found]:
    """`adjacency.intersect` for very many pairs, in blocks of bounded work."""
    work = np.minimum(np.diff(links.starts)[nodes], np.diff(rated.starts)[candidates])
    for start, stop in networks.blocks(work, networks.BLOCK_WORK // 8):
        pair, link, entry = adjacency.intersect(
            links, nodes[start:stop], rated, candidates[start:stop]
        )
        yield pair + start, link, entry


def terms(own: tf.Tensor, theirs: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
    """[rows, 4]: what one commonly rated node, of that mean, adds to a link's agreement."""
    own, theirs = own - mean, theirs - mean
    return tf.stack([tf.ones_like(own), own, theirs, own * theirs], axis=1)


def walk_terms(rows: tf.Tensor) -> tf.Tensor:
    """[rows, 2]: what a common node with that many rows adds to the walks between two nodes."""
    rows = tf.cast(rows, tf.float32)
    return tf.stack([tf.ones_like(rows), 1 / tf.maximum(rows, 1)], axis=1)


def by_link(
    found: Iterable[Found], links: int, rated: Adjacency, raters: Adjacency, means: tf.Tensor | None
) -> tf.Tensor:
    """Sum `terms` by link, or without `means` `walk_terms`, from the intersections of all rows."""
    total = np.zeros((links, 2 if means is None else 4), np.float32)
    for row, link, entry in found:
        common = tf.gather(rated.members, row)
        if means is None:
            added = walk_terms(adjacency.span(raters, common)[1])
        else:
            own, theirs = (
                tf.gather(rated.values.ratings, row),
                tf.gather(raters.values.ratings, entry),
            )
            added = terms(own, theirs, tf.gather(means, common))
        if len(link):  # rows are sorted by owner, so a block touches one stretch of the links
            first, last = int(tf.reduce_min(link)), int(tf.reduce_max(link)) + 1
            total[first:last] += tf.math.unsorted_segment_sum(added, link - first, last - first)
    return tf.constant(total)
