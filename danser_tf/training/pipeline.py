"""The tf.data pipeline of training batches."""

import math

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.graph import adjacency, opinions, sampling
from danser_tf.graph.batch import Batch, Opinions, Targets
from danser_tf.graph.opinions import Pairs
from danser_tf.graph.sampling import Request
from danser_tf.graph.sides import Graph, row_folds

REDRAWS = 3
PROBES = 6
REMEMBERED_OPINIONS = 4_000_000  # about 250 MB; more are searched for again in every epoch


class Pipeline:
    """Batches that depend on the seed, the epoch and the step alone, so any run can be resumed.

    Every batch has one shape, so XLA compiles once: padding rows have weight zero and the lists
    of opinions a fixed capacity, set well above the largest of a few probe batches.
    """

    def __init__(
        self, corpus: Corpus, graph: Graph, settings: Settings, scale: Scale, replicas: int = 1
    ) -> None:
        assert settings.batch_size and settings.epochs, "the settings must be resolved"
        self._graph, self._settings, self._replicas = graph, settings, replicas
        ratings = corpus.rows["rating"].to_numpy()
        self._clicks = settings.task == "click"
        self._negatives = settings.negatives if self._clicks and ratings.all() else 0
        self._rows = Pairs(
            tf.constant(corpus.rows["user"].to_numpy()),
            tf.constant(corpus.rows["item"].to_numpy()),
            tf.constant(row_folds(corpus, settings)),
            tf.constant(ratings if self._clicks else np.ones_like(ratings), tf.float32),
            tf.constant(scale.standard(ratings), tf.float32),
        )
        self.pairs = len(ratings) * (1 + self._negatives)
        self._share = math.ceil(settings.batch_size / (1 + self._negatives) / replicas)
        steps = math.ceil(len(ratings) / self._share / replicas)
        # Steps can be run several a call only if they divide the epoch, so long ones are rounded.
        grain = min(max(steps // 128, 1), 32)
        self.steps = math.ceil(steps / grain) * grain
        most = min(max(self.steps // 12, 1), 32)
        self.steps_per_execution = max(n for n in range(1, most + 1) if self.steps % n == 0)

        chance = np.diff(graph.item.rated.starts)[1:].astype(float) ** settings.negative_power
        self._cumulative = tf.constant(np.cumsum(chance) / chance.sum(), tf.float32)
        self._shifts = tf.constant(-np.log(np.append(1, chance / chance.mean()) + 1e-9), tf.float32)
        self._capacities = self._probe() if settings.opinions else None
        self._remembered: list[opinions.Remembered] = []
        each_epoch = sum(self._capacities or ()) * self.steps * replicas
        if not self._negatives and 0 < each_epoch < REMEMBERED_OPINIONS:  # the pairs never change
            self._remembered = opinions.remember(graph, self._rows, rated=not self._clicks)

    def dataset(
        self, first_epoch: int = 0, shard: int = 0, shards: int = 1, sampled: bool = True
    ) -> tf.data.Dataset:
        """(Batch, Targets) for one replica after another, from `first_epoch` to the last.

        With several workers, each takes its `shard`. Unless `sampled`, the first element is a
        `Request`, which `Pipeline.sample` turns into a batch on the training device.
        """

        @tf.autograph.experimental.do_not_convert
        def epoch(number: tf.Tensor) -> tf.data.Dataset:
            order = tf.random.experimental.stateless_shuffle(
                tf.range(self.steps * self._replicas * self._share),
                tf.stack([tf.constant(self._settings.seed, tf.int64), -1 - number]),
            )
            return tf.data.Dataset.from_tensor_slices(tf.reshape(order, (-1, self._share)))

        @tf.autograph.experimental.do_not_convert
        def batch(number: tf.Tensor, rows: tf.Tensor) -> tuple[Batch | Request, Targets]:
            request, targets = self._request(number, rows)
            return self.sample(request) if sampled else request, targets

        batches = tf.data.Dataset.range(first_epoch, self._settings.epochs).flat_map(epoch)
        batches = batches.enumerate(first_epoch * self.steps * self._replicas).shard(shards, shard)
        options = tf.data.Options()
        options.autotune.enabled = False
        return batches.map(batch, num_parallel_calls=2).prefetch(4).with_options(options)

    def sample(self, request: Request) -> Batch:
        return sampling.sample(self._graph, self._settings, request)

    def _request(self, number: tf.Tensor, rows: tf.Tensor) -> tuple[Request, Targets]:
        seed = tf.stack([tf.constant(self._settings.seed, tf.int64), number])
        seeds = tf.unstack(tf.random.split(seed, 3))
        pairs, weights = self._pairs(rows, seeds[0])
        asked = None
        if self._capacities:
            found = [side.recall(rows % len(self._rows.users)) for side in self._remembered]
            found = found or list(opinions.ask(self._graph, pairs, rated=not self._clicks))
            asked = _fit(found[0], self._capacities[0]), _fit(found[1], self._capacities[1])
        shifts = tf.gather(self._shifts, pairs.items) if self._negatives else tf.zeros_like(weights)
        labels = pairs.hidden if self._clicks else pairs.ratings
        return Request(pairs, asked, seeds[1]), Targets(labels, weights, shifts, seeds[2])

    def _pairs(self, rows: tf.Tensor, seed: tf.Tensor) -> tuple[Pairs, tf.Tensor]:
        """The rows' pairs, then their negatives, and the weight of each."""
        total = len(self._rows.users)
        weights = tf.cast(rows < total, tf.float32)
        pairs = Pairs(*(tf.gather(column, rows % total) for column in self._rows))
        if not self._negatives:
            return pairs, weights
        copies = Pairs(*(tf.tile(column, [self._negatives]) for column in pairs))
        items, unseen = self._unseen_items(copies.users, seed)
        negatives = copies._replace(items=items, hidden=tf.zeros_like(copies.hidden))
        weights = tf.concat([weights, tf.tile(weights, [self._negatives]) * unseen], 0)
        return Pairs(*(tf.concat(both, 0) for both in zip(pairs, negatives, strict=True))), weights

    def _unseen_items(self, users: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """An item for each user, and 0.0 where every draw hit one that the user has clicked."""
        draws = tf.random.stateless_uniform((users.shape[0] * REDRAWS,), seed)
        items = 1 + tf.searchsorted(self._cumulative[:-1], draws, side="right")
        seen, _ = adjacency.find(self._graph.user.rated, tf.repeat(users, REDRAWS), items)
        unseen = tf.reshape(tf.cast(~seen, tf.float32), (-1, REDRAWS))
        first = tf.argmax(unseen, axis=1, output_type=tf.int32)
        chosen = tf.gather(tf.reshape(items, (-1, REDRAWS)), first, batch_dims=1)
        return chosen, tf.reduce_max(unseen, axis=1)

    def _probe(self) -> list[int]:
        rng = np.random.default_rng(self._settings.seed)
        rows = rng.integers(len(self._rows.users), size=PROBES * self._share, dtype=np.int32)
        pairs, _ = self._pairs(tf.constant(rows), tf.constant([self._settings.seed, 0], tf.int64))
        capacities = []
        for found in opinions.ask(self._graph, pairs, rated=not self._clicks):
            by_row = np.bincount(found.pairs.numpy() % len(rows), minlength=len(rows))
            spread = 5 * by_row.std() * math.sqrt(self._share)
            capacities.append(int(by_row.mean() * self._share + spread) + 32)
        return capacities


def _fit(found: Opinions, capacity: int) -> Opinions:
    """Pad the list to exactly `capacity`; in the rare batch that has more, the rest are cut."""

    def fitted(values: tf.Tensor, fill: int) -> tf.Tensor:
        values = values[:capacity]
        room = [[0, capacity - tf.shape(values)[0]]] + [[0, 0]] * (len(values.shape) - 1)
        padded = tf.pad(values, room, constant_values=fill)
        return tf.ensure_shape(padded, (capacity, *values.shape[1:]))

    return Opinions(fitted(found.pairs, -1), fitted(found.senders, 0), fitted(found.features, 0))
