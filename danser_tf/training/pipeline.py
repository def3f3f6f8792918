"""The tf.data pipeline of training batches."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.graph import adjacency, opinions, overlap, sampling
from danser_tf.graph.adjacency import KEY_BASE, take
from danser_tf.graph.batch import Batch, Opinions, Targets
from danser_tf.graph.opinions import Pairs
from danser_tf.graph.overlap import Remembered
from danser_tf.graph.placement import Resident
from danser_tf.graph.sampling import Request
from danser_tf.graph.sides import Side, in_parallel
from danser_tf.serving.tables import in_blocks
from danser_tf.training.negatives import Negatives
from danser_tf.training.views import Lessons

PROBES = 6


class Pipeline:
    """Batches that depend on the seed, the epoch and the step alone, so any run can be resumed.

    XLA compiles once for each shape. So padding rows have weight zero, and the lists of opinions
    are padded to a capacity that is set well above the largest of a few probe batches.
    """

    def __init__(
        self, lessons: Lessons, settings: Settings, scale: Scale, replicas: int = 1
    ) -> None:
        assert settings.batch_size and settings.epochs, "the settings must be resolved"
        self._graph, self._settings, self._replicas = lessons.graph, settings, replicas
        rows, rated = lessons.rows, settings.task == "rating"
        ratings = rows["rating"].to_numpy()
        if not len(rows):
            raise DanserError(
                f"The rows are too few to learn from: --views={settings.views} holds no target."
            )
        users, items, folds = lessons.columns("user", "item", "fold")
        self._rows = Pairs(
            users,
            items,
            folds,
            tf.fill([len(rows)], 0.0 if settings.views else 1.0),
            tf.constant(scale.standard(ratings) if rated else ratings, tf.float32),
        )
        self._drawer, self._negatives, weights = None, 0, np.ones(len(rows))
        if lessons.drawn:
            self._drawer, self._negatives = Negatives(lessons, settings), settings.negatives
            # Lists are judged user by user, and in time order a few users take much at once.
            clicks = rows.groupby(["fold", "user"])["item"].transform("size").to_numpy()
            weights = clicks ** (-1.0 if settings.recency else -0.5)
        self._weights = tf.constant(weights / weights.mean(), tf.float32)
        self._drawn: tuple | None = None
        self.pairs = len(ratings) * (1 + self._negatives)
        self._share = math.ceil(settings.batch_size / (1 + self._negatives) / replicas)
        steps = math.ceil(len(ratings) / self._share / replicas)
        # Steps can be run several a call only if they divide the epoch, so long ones are rounded.
        grain = min(max(steps // 128, 1), 32)
        self.steps = math.ceil(steps / grain) * grain
        most = min(max(self.steps // 12, 1), 32)
        self.steps_per_execution = max(n for n in range(1, most + 1) if self.steps % n == 0)

        self._capacities = self._probe() if settings.opinions else None
        self._remembered = self._remember() if settings.opinions else []

    def dataset(
        self, first_epoch: int = 0, shard: int = 0, shards: int = 1, sampled: bool = True
    ) -> tf.data.Dataset:
        """(Batch, Targets) for one replica after another, from `first_epoch` to the last.

        With several workers, each takes its `shard`. Unless `sampled`, the first element is a
        `Request`, which the `sampler` turns into a batch on the training device.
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
            if sampled:
                return sampling.sample(self._graph, self._settings, request), targets
            return request, targets

        batches = tf.data.Dataset.range(first_epoch, self._settings.epochs).flat_map(epoch)
        batches = batches.enumerate(first_epoch * self.steps * self._replicas).shard(shards, shard)
        options = tf.data.Options()
        options.autotune.enabled = False
        return batches.map(batch, num_parallel_calls=2).prefetch(4).with_options(options)

    def sampler(self) -> Callable[[Request], Batch]:
        """Sampling for inside the step, from tables on each device of the current strategy."""
        tables = Resident(sampling.needed(self._graph))
        return lambda request: sampling.sample(tables.read(), self._settings, request)

    def _request(self, number: tf.Tensor, rows: tf.Tensor) -> tuple[Request, Targets]:
        seed = tf.stack([tf.constant(self._settings.seed, tf.int64), number])
        seeds = tf.unstack(tf.random.split(seed, 3))
        pairs, targets = self._pairs(rows, seeds[0])
        asked = None
        if self._capacities:
            flat = self._flat(rows)
            found = [known.recall(tf.gather(places, flat)) for known, places in self._remembered]
            asked = opinions.ask(self._graph, pairs, self._settings, found)
            if self._settings.xla:
                asked = (
                    _padded(asked[0], self._capacities[0]),
                    _padded(asked[1], self._capacities[1]),
                )
        return Request(pairs, asked, seeds[1]), targets._replace(seed=seeds[2])

    def _pairs(self, rows: tf.Tensor, seed: tf.Tensor) -> tuple[Pairs, Targets]:
        """The rows' pairs, each followed by any negatives. Rows past the end are padding."""
        total = len(self._rows.users)
        pairs, weights = take((self._rows, self._weights), rows % total)
        weights *= tf.cast(rows < total, tf.float32)
        if not self._drawer:
            return pairs, Targets(pairs.ratings, weights, tf.zeros_like(weights), seed)
        group = 1 + self._negatives
        pairs = Pairs(*(tf.repeat(column, group) for column in pairs))
        if self._drawn:
            items, usable, shifts = take(self._drawn, self._flat(rows))
        else:
            items, usable, shifts = self._drawer.draw(rows % total, seed)
        labels = tf.tile(tf.one_hot(0, group), rows.shape)
        weights = tf.repeat(weights, group) * usable
        return pairs._replace(items=items), Targets(labels, weights, shifts, seed)

    def _flat(self, rows: tf.Tensor) -> tf.Tensor:
        """The places of these rows' pairs among all pairs."""
        group = 1 + self._negatives
        return tf.reshape((rows % len(self._rows.users))[:, None] * group + tf.range(group), [-1])

    def _remember(self) -> list[tuple[Remembered, tf.Tensor]]:
        """For each side, the opinions of all pairs if there is room, and each pair's place there.

        Finding opinions is most of an epoch's work, so negatives are then drawn once for all
        epochs, unless there are id embeddings, which would learn them by heart.
        """
        graph, rows, seed = self._graph, self._rows, tf.constant([self._settings.seed, 1], tf.int64)
        if graph.user.opinions is not None and graph.item.opinions is not None:
            ends = (graph.user, rows.users, rows.items), (graph.item, rows.items, rows.users)
            return in_parallel(_stored, *zip(*ends, strict=True))
        embedded = (
            self._drawer and np.diff(graph.item.rated.starts).max() >= self._settings.min_rows
        )
        expected = max(self._capacities or ()) * self.steps * self._replicas
        if embedded or expected > 2 * overlap.MOST_REMEMBERED:
            return []
        every = tf.range(len(rows.users))
        if drawer := self._drawer:
            self._drawn = in_blocks(
                lambda some: drawer.draw(some, seed + tf.cast(some[0], tf.int64)),
                every,
                size=2048,
            )
        pairs, _ = self._pairs(every, seed)
        keys = (
            graph.user.place(pairs.folds, pairs.users).numpy().astype(np.int64) * KEY_BASE
            + pairs.items.numpy()
        )
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)

        def side(search: tuple) -> tuple[Remembered | None, tf.Tensor]:
            links, nodes, rated, candidates = search
            found = overlap.intersections(links, nodes.numpy(), rated, candidates.numpy())
            return overlap.remembered(found, len(first))[1], tf.constant(places, tf.int32)

        sides = in_parallel(side, opinions.searches(graph, take(pairs, first)))
        return sides if all(known is not None for known, _ in sides) else []

    def _probe(self) -> list[int]:
        rng = np.random.default_rng(self._settings.seed)
        rows = rng.integers(len(self._rows.users), size=PROBES * self._share, dtype=np.int32)
        pairs, _ = self._pairs(tf.constant(rows), tf.constant([self._settings.seed, 0], tf.int64))
        capacities = []
        for found in opinions.ask(self._graph, pairs, self._settings):
            by_row = np.bincount(found.pairs.numpy() // (1 + self._negatives), minlength=len(rows))
            spread = 5 * by_row.std() * math.sqrt(self._share)
            capacities.append(int(by_row.mean() * self._share + spread) + 32)
        return capacities


def _stored(side: Side, owners: tf.Tensor, members: tf.Tensor) -> tuple[Remembered, tf.Tensor]:
    """The opinions that a side keeps for its rows, and these rows' places among them."""
    order = np.argsort(owners.numpy()).astype(np.int32)  # searches in order stay in the cache
    places = adjacency.find(side.rated, *take((owners, members), order))[1]
    return side.opinions, tf.scatter_nd(order[:, None], places, places.shape)


def _padded(found: Opinions, capacity: int) -> Opinions:
    """Pad the list to `capacity` or, in the rare batch that has more, to a multiple of it."""
    size = tf.size(found.pairs)
    room = tf.maximum(-(-size // capacity), 1) * capacity - size
    return Opinions(
        tf.pad(found.pairs, [[0, room]], constant_values=-1),
        tf.pad(found.senders, [[0, room]]),
        tf.ensure_shape(tf.pad(found.features, [[0, room], [0, 0]]), found.features.shape),
    )
