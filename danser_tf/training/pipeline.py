"""The tf.data pipeline of training batches."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from danser_tf import machine, tasks
from danser_tf.config import Settings, has_embeddings, view_count
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.features import batches, opinions
from danser_tf.features.batches import Request
from danser_tf.features.opinions import Pairs
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Batch, Opinions, Targets
from danser_tf.graph.placement import Resident
from danser_tf.graph.rows import relative_weights
from danser_tf.graph.sides import Graph, PerSide
from danser_tf.serving.tables import in_blocks
from danser_tf.training import opinion_cache, shared
from danser_tf.training.negatives import Negatives
from danser_tf.training.opinion_cache import OpinionCache
from danser_tf.training.views import TrainingSet

PROBES = 6
BLOCK = 16384  # pairs whose affinities are worked out at once


class Pipeline:
    """Batches that depend on the seed, the epoch and the step alone, so any run can be resumed.

    XLA compiles once for each shape. So padding rows have weight zero, and the lists of opinions
    are padded to a capacity that is set well above the largest of a few probe batches.
    """

    def __init__(
        self, data: TrainingSet, settings: Settings, scale: Scale, replicas: int = 1
    ) -> None:
        assert settings.batch_size and settings.epochs, "the settings must be resolved"
        self._settings, self._replicas = settings, replicas
        self._graph = self._asked = data.graph  # for neighbours, and for opinions
        rows, task = data.rows, tasks.of(settings)
        ratings = rows["rating"].to_numpy()
        if not len(rows):
            raise DanserError(
                f"The rows are too few to learn from: --views={settings.views} holds no target."
            )
        self._rows = Pairs(*data.columns("user", "item", "view"))
        self._ratings = tf.constant(task.targets(ratings, scale))
        self._drawer, self._negatives, weights = None, 0, np.ones(len(rows))
        if task.draws_negatives:
            self._drawer, self._negatives = Negatives(data, settings), settings.negatives
            # Lists are judged user by user, and in time order a few users take much at once.
            clicks = rows.groupby(["view", "user"])["item"].transform("size").to_numpy()
            weights = clicks ** (-1.0 if settings.recency else -0.5)
        if settings.usual_weight:
            weights = weights * relative_weights(rows["weight"], settings.usual_weight).numpy()
        self._weights = tf.constant(weights / weights.mean(), tf.float32)
        self._drawn: tuple | None = None
        self._affinities: PerSide | None = None
        self.pairs = len(ratings) * (1 + self._negatives)
        self._share = math.ceil(settings.batch_size / (1 + self._negatives) / replicas)
        steps = math.ceil(len(ratings) / self._share / replicas)
        # Steps can be run several a call only if they divide the epoch, so long ones are rounded.
        grain = min(max(steps // 128, 1), 32)
        self.steps = math.ceil(steps / grain) * grain
        most = min(max(self.steps // 12, 1), 32)
        self.steps_per_execution = max(n for n in range(1, most + 1) if self.steps % n == 0)

        self._capacities = self._probe() if settings.opinions else None
        self._cache: OpinionCache | None = None
        if settings.opinions:
            self._work_ahead()

    def dataset(
        self, first_epoch: int = 0, shard: int = 0, shards: int = 1, sampled: bool = True
    ) -> tf.data.Dataset:
        """Return (Batch, Targets) for one replica after another, from `first_epoch` to the last.

        With several workers, each takes its `shard`. Unless `sampled`, the first element is a
        `Request`, which the `sampler` turns into a batch on the training device.
        """

        epochs = tf.data.Dataset.range(first_epoch, self._settings.epochs)
        return self._batches(epochs, shard, shards, sampled)

    def any_epoch(self) -> tf.data.Dataset:
        """Return one epoch of (Batch, Targets), and another one each time that it is read."""
        numbers = tf.data.Dataset.random(self._settings.seed, rerandomize_each_iteration=True)
        return self._batches(numbers.take(1), 0, 1, sampled=True)

    def _batches(
        self, epochs: tf.data.Dataset, shard: int, shards: int, sampled: bool
    ) -> tf.data.Dataset:
        """Return the batches of the epochs with these numbers."""
        each = self.steps * self._replicas

        @tf.autograph.experimental.do_not_convert
        def epoch(number: tf.Tensor) -> tf.data.Dataset:
            order = tf.random.experimental.stateless_shuffle(
                tf.range(each * self._share),
                tf.stack([tf.constant(self._settings.seed, tf.int64), -1 - number]),
            )
            steps = number * each + tf.range(each, dtype=tf.int64)
            return tf.data.Dataset.from_tensor_slices((steps, tf.reshape(order, (-1, self._share))))

        @tf.autograph.experimental.do_not_convert
        def batch(number: tf.Tensor, rows: tf.Tensor) -> tuple[Batch | Request, Targets]:
            request, targets = self._request(number, rows)
            if sampled:
                return self._sample(self._graph, request), targets
            return request, targets

        counted = tf.data.experimental.assert_cardinality(len(epochs) * each)
        rows = epochs.flat_map(epoch).apply(counted).shard(shards, shard)
        options = tf.data.Options()
        options.autotune.enabled = False
        return rows.map(batch, num_parallel_calls=machine.cores()).prefetch(4).with_options(options)

    def sampler(self) -> Callable[[Request], Batch]:
        """Return a sampler for inside the step, with its tables on each device of the strategy."""
        tables = Resident(batches.needed(self._graph))
        return lambda request: self._sample(tables.read(), request)

    def _sample(self, graph: Graph, request: Request) -> Batch:
        batch = batches.sample(graph, self._settings, request)
        return batch if view_count(self._settings) else shared.without_targets(batch)

    def _request(self, number: tf.Tensor, rows: tf.Tensor) -> tuple[Request, Targets]:
        seed = tf.stack([tf.constant(self._settings.seed, tf.int64), number])
        seeds = tf.unstack(tf.random.split(seed, 3))
        pairs, targets = self._pairs(rows, seeds[0])
        asked = None
        if self._capacities:
            found = self._cache.recall(self._flat(rows)) if self._cache else ()
            asked = opinions.ask(self._asked, pairs, self._settings, found)
            if self._settings.xla:
                asked = (
                    _padded(asked[0], self._capacities[0]),
                    _padded(asked[1], self._capacities[1]),
                )
        request = Request(pairs, asked, seeds[1], take(self._affinities, self._flat(rows)))
        return request, targets._replace(seed=seeds[2])

    def _pairs(self, rows: tf.Tensor, seed: tf.Tensor) -> tuple[Pairs, Targets]:
        """Return the rows' pairs, each followed by any negatives. Rows past the end are padding."""
        total = len(self._rows.users)
        pairs, ratings, weights = take((self._rows, self._ratings, self._weights), rows % total)
        weights *= tf.cast(rows < total, tf.float32)
        if not self._negatives:
            return pairs, Targets(ratings, weights, tf.zeros_like(weights), seed)
        group = 1 + self._negatives
        pairs = Pairs(*(tf.repeat(column, group) for column in pairs))
        if self._drawer and not self._drawn:
            items, usable, shifts = self._drawer.draw(rows % total, seed)
        else:
            items, usable, shifts = take(self._drawn, self._flat(rows))
        labels = tf.tile(tf.one_hot(0, group), rows.shape)
        weights = tf.repeat(weights, group) * usable
        return pairs._replace(items=items), Targets(labels, weights, shifts, seed)

    def _flat(self, rows: tf.Tensor) -> tf.Tensor:
        """Return the places of these rows' pairs among all pairs."""
        group = 1 + self._negatives
        return tf.reshape((rows % len(self._rows.users))[:, None] * group + tf.range(group), [-1])

    def _work_ahead(self) -> None:
        """Find the opinions and affinities of all pairs, if there is room, and drop their sources.

        Negatives are then drawn once for all epochs, so this is not done where id embeddings
        would learn them by heart.
        """
        seed = tf.constant([self._settings.seed, 1], tf.int64)
        busiest = np.diff(self._graph.item.rated.starts).max()
        if self._drawer and has_embeddings(self._settings, busiest):
            return
        capacity = max(self._capacities or ()) * self.steps * self._replicas
        if capacity > 2 * opinion_cache.MOST_OPINIONS:
            return
        every = tf.range(len(self._rows.users))
        if drawer := self._drawer:
            self._drawn = in_blocks(
                lambda some: drawer.draw(some, seed + tf.cast(some[0], tf.int64)),
                every,
                size=2048,
            )
        graph, (pairs, _) = self._graph, self._pairs(every, seed)
        if (cache := OpinionCache.of(graph, pairs)) is None:
            return
        self._cache, self._asked = cache.alone(graph)
        self._affinities = in_blocks(
            lambda *some: batches.affinities(graph, self._settings, Pairs(*some)),
            *pairs,
            size=BLOCK,
        )
        graph = graph._replace(item=graph.item._replace(sent=()), received=())
        self._graph, self._drawer = batches.needed(graph), None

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


def _padded(found: Opinions, capacity: int) -> Opinions:
    """Pad the list to `capacity` or, in the rare batch that has more, to a multiple of it."""
    size = tf.size(found.pairs)
    room = tf.maximum(-(-size // capacity), 1) * capacity - size
    return Opinions(
        tf.pad(found.pairs, [[0, room]], constant_values=-1),
        tf.pad(found.senders, [[0, room]]),
        tf.ensure_shape(tf.pad(found.features, [[0, room], [0, 0]]), found.features.shape),
    )
