"""Expectations: how likely the history encoder finds a candidate, after someone's latest rows.

GAT IV gets the user's own, and GAT II attends over the user's and their sampled friends'. They take
the place of the paper's pooled histories m: each is one person's rows, read for one candidate.

An encoding does not depend on the candidate, so it is worked out once for each user.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from danser_tf.graph.adjacency import length
from danser_tf.graph.batch import Neighborhood

COLUMNS = ("known", "log_chance", "root_chance", "log_lift", "similarity")
LEAST_LOG_CHANCE, TYPICAL_LOG_CHANCE = -16.0, -7.0
MOST_LOG_LIFT = 8.0
LOG_UNIT = 3.0  # brings logarithms to a scale near one
NEVER = -1e4  # the log share of an item that the encoder was not trained on


class Vocabulary(NamedTuple):
    """What the encoder knows of the items. Those with a higher index than it has are item 0."""

    vectors: tf.Tensor  # [items, width]
    log_shares: tf.Tensor  # [items] of the rows that it was trained on, or NEVER

    def places(self, items: tf.Tensor) -> tf.Tensor:
        """Return the row of these tables for each item."""
        return tf.where(items < length(self.vectors), items, 0)

    def logits(self, encodings: tf.Tensor) -> tf.Tensor:
        """Return the log chance of every item after each encoding, but for a constant."""
        return tf.matmul(encodings, self.vectors, transpose_b=True) + self.log_shares


class Encodings(NamedTuple):
    """What the encoder makes of some users' latest rows."""

    vectors: tf.Tensor  # [..., width]
    log_totals: tf.Tensor  # [...] the constant that `Vocabulary.logits` leaves out
    known: tf.Tensor  # [...] 1 if it was trained on an item of their latest basket, else 0


class Encoded(NamedTuple):
    """The encoder's results for a graph. Unlike the rest of a graph, they follow from weights."""

    users: Any  # the `Encodings` of all stored users
    items: Vocabulary


def of_candidates(slots: Encodings, vocabulary: Vocabulary, items: tf.Tensor) -> tf.Tensor:
    """Return the COLUMNS for each user, candidate and slot: [users, n, slots, columns].

    They are all zero where the encoder knows either too little of that person or nothing of the
    item. The GATs then go by opinions and tastes alone, which an update keeps current.

    Args:
        slots: [users, slots, ...] the encodings of each user and of their sampled friends.
        items: [users or 1, n] the candidates.
    """
    places = vocabulary.places(items)
    vectors, log_shares = (tf.gather(table, places) for table in vocabulary)
    products = tf.matmul(vectors, slots.vectors, transpose_b=True)  # [users, n, slots]
    log_lift = products - slots.log_totals[:, None]
    log_chance = tf.maximum(log_lift + log_shares[..., None], LEAST_LOG_CHANCE)
    known = slots.known[:, None] * tf.cast(log_shares > NEVER, tf.float32)[..., None]
    directions = tf.math.l2_normalize(slots.vectors, axis=-1)
    named = {
        "known": 1.0,
        "log_chance": (log_chance - TYPICAL_LOG_CHANCE) / LOG_UNIT,
        "root_chance": LOG_UNIT * tf.exp(log_chance / 2),
        "log_lift": tf.clip_by_value(log_lift, -MOST_LOG_LIFT, MOST_LOG_LIFT) / LOG_UNIT,
        "similarity": tf.reduce_sum(directions[:, :1] * directions, axis=-1)[:, None],
    }
    return tf.stack([known * named[name] for name in COLUMNS], axis=-1)


def attached(
    user: Neighborhood, item: Neighborhood, expectations: tf.Tensor | None
) -> tuple[Neighborhood, Neighborhood]:
    """Return both sides of some pairs with these [pairs, slots, columns], if there are any."""
    if expectations is None:
        return user, item
    return user._replace(expectations=expectations), item._replace(expectations=expectations[:, :1])


def favourites(
    own: Encodings, vocabulary: Vocabulary, allowed: tf.Tensor, count: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the `count` likeliest items of each user and their chances, each [users, count].

    `allowed` is a mask over all items of the graph.
    """
    size = length(vocabulary.vectors)
    log_shares = tf.where(tf.pad(allowed, [[0, size]])[:size], vocabulary.log_shares, NEVER)
    logits = vocabulary._replace(log_shares=log_shares).logits(own.vectors)
    best, items = tf.math.top_k(logits, tf.minimum(count, tf.minimum(size, tf.size(allowed))))
    return items, own.known[:, None] * tf.exp(best - own.log_totals[:, None])
