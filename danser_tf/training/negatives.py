"""The items that a click is set against."""

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.training.views import TrainingSet


class Negatives:
    """Draws items of a click's own view: some from the user's shortlist, the rest by popularity.

    Every logit is shifted by minus the log of how often its item is drawn. That undoes the choice
    of negatives, and the model learns the chance that an item is the user's next click.
    """

    def __init__(self, data: TrainingSet, settings: Settings) -> None:
        self._users, self._power = data.graph.user, settings.negative_power
        self._repeats = settings.repeats
        self._hard = (
            0 if data.shortlists is None else int(settings.shortlist_negatives * settings.negatives)
        )
        self._easy = settings.negatives - self._hard
        clicks = np.diff(data.graph.item.rated.starts).astype(float)
        if data.graph.item.newcomers:
            clicks += data.graph.item.newcomers.expected.numpy()
        clicks = clicks.reshape(settings.views, -1)
        chances = np.where(clicks, clicks**self._power, 1e-30)
        chances /= chances.sum(axis=1, keepdims=True)
        self._clicks = data.columns("user", "item", "view")
        self._items = clicks.shape[1]
        self._chances = tf.constant(chances.ravel(), tf.float32)
        self._cumulative = tf.constant(np.cumsum(chances))  # view n covers n to n + 1
        if self._hard:
            self._shortlists = tf.constant(data.shortlists)
            (self._owners,) = data.columns("shortlist")

    def draw(self, rows: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return each row's item and its negatives, whether each is usable, and its shift."""
        size, (users, clicked, views) = tf.size(rows), take(self._clicks, rows[:, None])
        draws = tf.random.stateless_uniform((size, self._easy + self._hard), seed, dtype=tf.float64)
        places = tf.reshape(draws[:, : self._easy] + tf.cast(views, tf.float64), [-1])
        easy = tf.reshape(tf.searchsorted(self._cumulative, places, "right"), (size, self._easy))
        items = tf.concat(
            [
                clicked,
                tf.clip_by_value(easy - views * self._items, 0, self._items - 1),
            ],
            1,
        )
        rates = 0.0
        if self._hard:  # the chance of a rank falls as one over its root
            lists = tf.gather(self._shortlists, tf.gather(self._owners, rows))
            length = lists.shape[1]
            ranks = tf.cast(draws[:, self._easy :] ** 2 * length, tf.int32)
            found = tf.cast(items[..., None] == lists[:, None], tf.int32)
            known = tf.reduce_sum(found * tf.range(1, length + 1), axis=2) - 1
            items = tf.concat([items, tf.gather(lists, ranks, batch_dims=1)], 1)
            ranks = tf.cast(tf.concat([known, ranks], 1), tf.float32)
            rates = self._hard * (tf.sqrt(ranks + 1) - tf.sqrt(tf.maximum(ranks, 0))) / length**0.5
        rates += self._easy * tf.gather(self._chances, views * self._items + items)
        owners = tf.reshape(self._users.place(views, users) + 0 * items, [-1])
        items = tf.reshape(items, [-1])
        listable = self._repeats or ~adjacency.find(self._users.rated, owners, items)[0]
        usable = tf.cast(listable & (items > 0), tf.float32)
        return items, usable, -tf.math.log(tf.reshape(rates, [-1])) * usable
