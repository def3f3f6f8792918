"""The last stage: what a list may hold, and its top.

A rule for all users narrows `ListRequest.allowed`, and one for each user goes into `hide`. A
shortlist heeds both as it picks, so no rule shortens a list that could be full.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.walks import Walks

Lists = tuple[tf.Tensor, tf.Tensor]  # [users, k] items and scores; item 0 ends a short list


class ListRequest(NamedTuple):
    allowed: tf.Tensor  # distinct items
    k: tf.Tensor
    shortlist: tf.Tensor  # its length; exact lists pass over it
    new: tf.Tensor  # whether to list what the user has not taken,
    taken: tf.Tensor  # what they have,
    refused: tf.Tensor  # and what they returned or disliked


def kinds(settings: Settings, include_seen: Any, only: Any = "") -> tuple[tf.Tensor, ...]:
    """The last three fields of a request. `only` is "new", "again", or empty for the usual."""
    include_seen, only = tf.convert_to_tensor(include_seen), tf.convert_to_tensor(only)
    usual = only == ""
    taken = (only == "again") | (usual & (include_seen | settings.repeats))
    return only != "again", taken, usual & include_seen


def hide(values: tf.Tensor, walks: Walks, request: ListRequest) -> tf.Tensor:
    """Values for the cells of a grid, with zero for the pairs that are not to be listed."""

    def unless(listed: tf.Tensor, cells: tf.Tensor) -> tf.Tensor:
        return cells[: tf.where(listed, 0, tf.size(cells)), None]

    def only_taken() -> tf.Tensor:
        return tf.scatter_nd(walks.taken[:, None], tf.gather(values, walks.taken), tf.shape(values))

    kept = tf.cond(request.new, lambda: values, only_taken)
    hidden = tf.concat(
        [unless(request.taken, walks.taken), unless(request.refused, walks.refused)], 0
    )
    return tf.tensor_scatter_nd_update(kept, hidden, tf.zeros(tf.shape(hidden)[:1]))


def most_hidden(who: Profiles) -> tf.Tensor:
    """How many items may be hidden from any one of these users."""
    owners, users = tf.concat([who.rows.owners, who.refused[0]], 0), tf.shape(who.around.nodes)[0]
    return tf.reduce_max(tf.math.unsorted_segment_sum(tf.ones_like(owners), owners, users))


def listable(items: tf.Tensor, cells: tf.Tensor, walks: Walks, request: ListRequest) -> tf.Tensor:
    """[users, n]: the items at these cells, with item 0 for those that are hidden."""
    grid = tf.ones([tf.shape(cells)[0] * tf.shape(walks.items)[1]])
    return tf.where(tf.gather(hide(grid, walks, request), cells) > 0, items, 0)


def top(scores: tf.Tensor, items: tf.Tensor, request: ListRequest) -> Lists:
    """The best of each row of scored `items`, in which item 0 marks a place to pass over."""
    k = tf.minimum(request.k, tf.size(request.allowed))
    scores, places = tf.math.top_k(tf.where(items > 0, scores, -np.inf), k)
    return tf.gather(items, places, batch_dims=1), tf.where(scores > -np.inf, scores, 0.0)
