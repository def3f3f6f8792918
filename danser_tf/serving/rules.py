"""The last stage: what a list may hold, and its top.

Rules for all users narrow `ListRequest.allowed`. Those for each user go into their profile, and
`hide` heeds them. A shortlist picks among what both leave. `top` applies the cap last.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph import adjacency
from danser_tf.serving.profiles import Owned, Profiles
from danser_tf.serving.walks import Walks

Lists = tuple[tf.Tensor, tf.Tensor]  # [users, k] items and scores; item 0 ends a short list


class Personal(NamedTuple):
    """Some items for each user of a request."""

    starts: tf.Tensor  # [users] in `items`
    sizes: tf.Tensor
    items: tf.Tensor


class Cap(NamedTuple):
    """A limit on how many items of a list may share a value, such as a brand or a genre."""

    groups: tf.Tensor  # [items] each item's value, or one of its tags; group 0 is free
    most: tf.Tensor  # of one group in a list
    starts: tf.Tensor  # [items + 1] in `tags`; empty unless the column holds tags
    tags: tf.Tensor  # the items' tags as numbers, end to end


class ListRequest(NamedTuple):
    """How long some lists are to be, and which items they may hold."""

    allowed: tf.Tensor  # distinct items
    k: tf.Tensor
    shortlist: tf.Tensor  # its length; exact lists pass over it
    new: tf.Tensor  # whether to list what the user has not taken,
    taken: tf.Tensor  # what they have,
    refused: tf.Tensor  # and what they returned or disliked
    personal: tf.Tensor  # whether each user is held to their `offered` items
    offered: tuple[Personal, ...] = ()
    barred: tuple[Personal, ...] = ()
    cap: Cap | None = None

    def common(self) -> "ListRequest":
        """Return the request without rules for single users, so that one trace serves all."""
        return self._replace(offered=(), barred=(), cap=None)


def kinds(settings: Settings, include_seen: Any, only: Any = "") -> tuple[Any, ...]:
    """Return a request's fields `new` to `personal`, from plain values or from tensors.

    `only` is "new", "again" or empty.
    """
    usual = only == ""
    taken = (only == "again") | (usual & (include_seen | settings.repeats))
    return only != "again", taken, usual & include_seen, False


def with_personal(who: Profiles, request: ListRequest, first: tf.Tensor | int) -> Profiles:
    """Give the profiles their offered and barred items. They are the users from `first` on."""
    count, nothing = tf.shape(who.around.nodes)[0], tf.zeros([0], tf.int32)

    def pairs(parts: tuple[Personal, ...]) -> Owned:
        owners, items = [nothing], [nothing]
        for part in parts:
            starts, sizes = part.starts[first : first + count], part.sizes[first : first + count]
            owners.append(adjacency.repeat(tf.range(tf.size(sizes)), sizes))
            items.append(adjacency.take(part.items, adjacency.positions(starts, sizes)))
        both = Owned(tf.concat(owners, 0), tf.concat(items, 0))
        return both if len(parts) < 2 else adjacency.take(both, tf.argsort(both.owners))

    return who._replace(offered=pairs(request.offered), barred=pairs(request.barred))


def hide(values: tf.Tensor, walks: Walks, request: ListRequest) -> tf.Tensor:
    """Return the values of a grid's cells, with zero for the pairs that are not to be listed."""

    def unless(listed: tf.Tensor, cells: tf.Tensor) -> tf.Tensor:
        return cells[: tf.where(listed, 0, tf.size(cells))]

    def only(cells: tf.Tensor, among: tf.Tensor) -> tf.Tensor:
        blank = tf.zeros_like(among)
        return tf.tensor_scatter_nd_update(blank, cells[:, None], tf.gather(among, cells))

    kept = tf.cond(request.new, lambda: values, lambda: only(walks.taken, values))
    offered = tf.cond(request.personal, lambda: only(walks.offered, kept), lambda: kept)
    seen = unless(request.taken, walks.taken), unless(request.refused, walks.refused)
    hidden = tf.concat([*seen, walks.barred], 0)
    return tf.tensor_scatter_nd_update(offered, hidden[:, None], tf.zeros(tf.shape(hidden)))


def most_hidden(who: Profiles) -> tf.Tensor:
    """Return how many items may be hidden from any one of these users."""
    owners = tf.concat([who.rows.owners, who.refused.owners, who.barred.owners], 0)
    counts = tf.math.unsorted_segment_sum(
        tf.ones_like(owners), owners, tf.shape(who.around.nodes)[0]
    )
    return tf.reduce_max(counts)


def listable(items: tf.Tensor, cells: tf.Tensor, walks: Walks, request: ListRequest) -> tf.Tensor:
    """Return the items at these cells, [users, n], with item 0 for those that are hidden."""
    grid = tf.ones([tf.shape(cells)[0] * tf.shape(walks.items)[1]])
    return tf.where(tf.gather(hide(grid, walks, request), cells) > 0, items, 0)


def top(scores: tf.Tensor, items: tf.Tensor, request: ListRequest) -> Lists:
    """Return the best of each row of scored `items`. Item 0 marks a place to pass over."""
    scores = tf.where(items > 0, scores, -np.inf)
    if (cap := request.cap) is not None:
        ways = [
            (tf.size(cap.starts) > 0, lambda: _capped_by_tags(scores, items, cap, request.k)),
            (tf.size(cap.groups) > 0, lambda: _capped(scores, items, cap)),
        ]
        capped = tf.case(ways, default=lambda: scores)
        scores = tf.ensure_shape(capped, scores.shape)
    scores, places = tf.math.top_k(scores, tf.minimum(request.k, tf.size(request.allowed)))
    listed = scores > -np.inf
    return tf.where(listed, tf.gather(items, places, batch_dims=1), 0), tf.where(
        listed, scores, 0.0
    )


def longest(request: ListRequest) -> tf.Tensor:
    """Return a bound on the length of a list under the request's cap, or 0 if it has no cap."""
    cap = request.cap
    assert cap is not None

    def under_cap() -> tf.Tensor:
        groups, _, sizes = tf.unique_with_counts(tf.gather(cap.groups, request.allowed))
        room = tf.where(groups > 0, tf.minimum(sizes, cap.most), sizes)
        return tf.minimum(tf.reduce_sum(room), request.k)

    return tf.cond(tf.size(cap.groups) > 0, under_cap, lambda: tf.constant(0))


def _capped(scores: tf.Tensor, items: tf.Tensor, cap: Cap) -> tf.Tensor:
    """Return the scores, with minus infinity for an item with `most` better ones in its group."""
    by_score = tf.argsort(scores, direction="DESCENDING", stable=True)
    groups = tf.gather(cap.groups, tf.gather(items, by_score, batch_dims=1))
    groups, by_group = tf.math.top_k(groups, tf.shape(groups)[1])  # which keeps the order of ties
    earlier = tf.pad(groups, [[0, 0], [tf.minimum(cap.most, tf.shape(groups)[1]), 0]])
    surplus = (groups > 0) & (groups == earlier[:, : tf.shape(groups)[1]])
    places = tf.gather(by_score, by_group, batch_dims=1)
    cells = (places + tf.range(tf.shape(scores)[0])[:, None] * tf.shape(scores)[1])[surplus]
    flat = tf.tensor_scatter_nd_update(
        tf.reshape(scores, [-1]), cells[:, None], tf.fill(tf.shape(cells), -np.inf)
    )
    return tf.reshape(flat, tf.shape(scores))


def _capped_by_tags(scores: tf.Tensor, items: tf.Tensor, cap: Cap, k: tf.Tensor) -> tf.Tensor:
    """Return the scores of each user's k best items under a cap on tags, and else minus infinity.

    An item that is passed over for one tag must not count against its other tags, so one sort
    cannot settle the list. Each round lists every user's best open item, and then closes the items
    that have a tag which is used up.
    """
    users, width = tf.shape(scores)[0], tf.shape(scores)[1]
    items = tf.reshape(tf.broadcast_to(items, tf.shape(scores)), [-1])
    cells, positions = adjacency.entries(cap, items)  # an entry for each tag of each scored item
    owners = cells // width
    pairs = tf.cast(owners, tf.int64) * adjacency.KEY_BASE
    pairs += tf.cast(adjacency.take(cap.tags, positions), tf.int64)
    distinct, counters = tf.unique(pairs)  # one counter for each user and tag

    def unfinished(rank: tf.Tensor, open_scores: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
        return (rank < k) & tf.reduce_any(open_scores > -np.inf)

    def list_next(rank: tf.Tensor, open_scores: tf.Tensor, listed: tf.Tensor) -> tuple:
        best = tf.argmax(open_scores, axis=1, output_type=tf.int32)
        listed |= (tf.range(width) == best[:, None]) & (open_scores > -np.inf)
        in_list = tf.gather(tf.reshape(tf.cast(listed, tf.int32), [-1]), cells)
        counts = tf.math.unsorted_segment_sum(in_list, counters, tf.size(distinct))
        fullest = tf.math.unsorted_segment_max(tf.gather(counts, counters), cells, users * width)
        closed = listed | tf.reshape(fullest >= cap.most, (users, width))
        return rank + 1, tf.where(closed, -np.inf, scores), listed

    start = tf.constant(0), scores, tf.zeros_like(scores, tf.bool)
    grid = tf.TensorShape([None, None])
    listed = tf.while_loop(unfinished, list_next, start, (tf.TensorShape([]), grid, grid))[2]
    return tf.where(listed, scores, -np.inf)
