"""From some users to every item that a friend took, or that is related to one that they took.

The same steps carry the cheap score that picks a shortlist, and the opinions that the model weighs.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables

MOST_USERS = 64
BELOW_TWO = 1.999999


class Steps(NamedTuple):
    """The steps from some users' friends, or from their rows, to items."""

    sizes: tf.Tensor  # [links or rows] the steps that start from each
    positions: tf.Tensor  # [steps] in the friends' rows, or in the retrieval index
    cells: tf.Tensor  # [steps] where each ends: user * columns + column

    def sources(self) -> tf.Tensor:
        """Return the link or the row that each step starts from."""
        return adjacency.repeat(tf.range(tf.size(self.sizes)), self.sizes)

    def spread(self, weights: tf.Tensor) -> tf.Tensor:
        """Return for each step the weight of its source. Weights must lie from 0 to below 2.

        The bits of such a float are an integer below 2**30, which `adjacency.repeat` takes. That
        is about three times as fast as gathering the weights by `sources`.
        """
        bits = tf.bitcast(tf.clip_by_value(weights, 0.0, BELOW_TWO), tf.int32)
        return tf.bitcast(adjacency.repeat(bits, self.sizes), tf.float32)


class Walks(NamedTuple):
    """Steps that end in a grid with a row for each user and a column for each of their items."""

    social: Steps
    related: Steps
    items: tf.Tensor  # [users, columns], or one row that all share; 0 in a spare cell
    taken: tf.Tensor  # the cells of the users' own rows
    refused: tf.Tensor  # and of what they returned or disliked
    offered: tf.Tensor  # and of the items that a request names for each
    barred: tf.Tensor
    wanted: tf.Tensor  # [users, n] the cells of the items that were asked for
    expected: tf.Tensor  # and of those that the history encoder expects of each user


def walk(
    tables: Tables,
    profiles: Profiles,
    wanted: tf.Tensor,
    reach: int = 2**30,
    expected: tf.Tensor | None = None,
) -> Walks:
    """Walk from these users. Of a friend's items the first `reach` are walked: the most popular.

    Each user gets a cell for all [n] `wanted` items, and for their own row of the [users, n]
    `expected` ones, even if no step is there.
    """
    rated, index = tables.graph.user.rated, tables.retrieval
    mine, links = profiles.rows, profiles.links
    users, size = tf.shape(profiles.around.nodes)[0], adjacency.length(index.boost)
    starts, sizes = adjacency.span(rated, links.friends)
    social = _steps(starts, tf.minimum(sizes, reach), links.owners * size, rated.members)
    related = _steps(*adjacency.span(index, mine.items), mine.owners * size, index.items)
    firsts = tf.range(users)[:, None] * size
    cells = [
        tf.reshape(firsts + wanted, [-1]),
        tf.reshape(firsts + (wanted[:0] if expected is None else expected), [-1]),
        mine.owners * size + mine.items,
        *(
            owners * size + items
            for owners, items in (profiles.refused, profiles.offered, profiles.barred)
        ),
        social.cells,
        related.cells,
    ]
    items = tf.range(size)[None]
    if index.narrow is not None:
        items, cells = _narrowed(cells, users, size)
    asked, own, taken, refused, offered, barred, by_friends, by_rows = cells
    steps = social._replace(cells=by_friends), related._replace(cells=by_rows)
    asked = tf.reshape(asked, (users, -1))
    return Walks(*steps, items, taken, refused, offered, barred, asked, own)


def _steps(starts: tf.Tensor, sizes: tf.Tensor, rows: tf.Tensor, items: tf.Tensor) -> Steps:
    """Return a step to each of the `items` in these spans. `rows` has each span's first cell."""
    positions = adjacency.positions(starts, sizes)
    return Steps(sizes, positions, adjacency.repeat(rows, sizes) + take(items, positions))


def most_users(tables: Tables) -> Any:
    """Return how many users can walk together, so that their cells' numbers fit in 30 bits."""
    fitting = 2**30 // adjacency.length(tables.retrieval.boost)
    return min(MOST_USERS, fitting) if isinstance(fitting, int) else tf.minimum(MOST_USERS, fitting)


def _narrowed(parts: list[tf.Tensor], users: tf.Tensor, size: int) -> tuple[tf.Tensor, list]:
    """Return the items of a grid with only these cells of the whole one, and the cells in it.

    Each part goes user by user, and so do the cells that it is the first to name.
    """
    lengths = tf.stack([tf.size(part) for part in parts])
    cells, which = tf.unique(tf.concat(parts, 0))
    owners = cells // size
    # A user's columns are filled by one stretch of `cells` from each part.
    named = tf.stack([tf.reduce_max(part) for part in tf.split(which, lengths, num=len(parts))]) + 1
    part = tf.searchsorted(
        tf.stack([tf.reduce_max(named[: n + 1]) for n in range(len(parts))]),
        tf.range(tf.size(cells)),
        side="right",
    )
    counts = tf.math.unsorted_segment_sum(
        tf.ones_like(owners), part * users + owners, len(parts) * users
    )
    counts = tf.reshape(counts, (len(parts), users))
    width = tf.reduce_max(tf.reduce_sum(counts, axis=0))
    starts = tf.cumsum(counts, exclusive=True) + tf.range(users) * width
    places = adjacency.positions(tf.reshape(starts, [-1]), tf.reshape(counts, [-1]))
    items = tf.math.unsorted_segment_sum(cells - owners * size, places, users * width)
    moved = tf.split(tf.gather(places, which), lengths, num=len(parts))
    return tf.reshape(items, (users, width)), moved
