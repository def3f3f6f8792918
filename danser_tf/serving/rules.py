"""The last stage: what a list may hold, and its top.

A rule for all users narrows `ListRequest.allowed`, and one for each user adds to `hidden_cells`. A
shortlist heeds both as it picks, so no rule shortens a list that could be full.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.serving.profiles import Profiles
from danser_tf.serving.walks import Walks

Lists = tuple[tf.Tensor, tf.Tensor]  # [users, k] items and scores; item 0 ends a short list


class ListRequest(NamedTuple):
    allowed: tf.Tensor  # distinct items
    k: tf.Tensor
    shortlist: tf.Tensor  # its length; exact lists pass over it
    include_seen: tf.Tensor


def hidden_cells(walks: Walks, request: ListRequest) -> tf.Tensor:
    """The cells of the pairs that are not to be listed."""
    return tf.cond(request.include_seen, lambda: walks.seen[:0], lambda: tf.identity(walks.seen))


def most_hidden(who: Profiles) -> tf.Tensor:
    """How many items may be hidden from any one of these users."""
    owners, users = tf.concat([who.rows.owners, who.refused[0]], 0), tf.shape(who.around.nodes)[0]
    return tf.reduce_max(tf.math.unsorted_segment_sum(tf.ones_like(owners), owners, users))


def listable(items: tf.Tensor, cells: tf.Tensor, walks: Walks, request: ListRequest) -> tf.Tensor:
    """[users, n]: the items at these cells, with item 0 for those that are hidden."""
    hidden, grid = hidden_cells(walks, request), tf.shape(cells)[0] * tf.shape(walks.items)[1]
    marks = tf.math.unsorted_segment_sum(tf.ones_like(hidden), hidden, grid)
    return tf.where(tf.gather(marks, cells) > 0, 0, items)


def top(scores: tf.Tensor, items: tf.Tensor, request: ListRequest) -> Lists:
    """The best of each row of scored `items`, in which item 0 marks a place to pass over."""
    k = tf.minimum(request.k, tf.size(request.allowed))
    scores, places = tf.math.top_k(tf.where(items > 0, scores, -np.inf), k)
    return tf.gather(items, places, batch_dims=1), tf.where(scores > -np.inf, scores, 0.0)
