"""The history encoder's own training: after each row of a user, predict their next one."""

from collections.abc import Iterator
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph.sequences import Sequences
from danser_tf.layers import HistoryEncoder
from danser_tf.runs import weights
from danser_tf.runs.weights import Arrays

HALF_ROWS = 1024  # a step has two halves of up to so many rows, which two cores can work on at once
FEWEST_HALF_ROWS = 64
NEGATIVES = 256  # drawn for a half, and shared by its rows
LEARNING_RATE, WEIGHT_DECAY = 0.01, 0.05
AVERAGED_EVERY, AVERAGE_MEMORY = 5, 30  # steps between two snapshots, and how many of those count


class Half(NamedTuple):
    """Stretches of some users' logs, each followed by padding, and items to set against them."""

    items: np.ndarray  # [stretches, length]
    gaps: np.ndarray
    targets: np.ndarray  # [stretches, length] the item that came next; 0 if none is to be learned
    negatives: np.ndarray  # [n] distinct items
    log_draws: np.ndarray  # [n] the logarithm of how often each was drawn
    seed: np.ndarray


_HALF = Half(
    tf.TensorSpec([None, None], tf.int32),
    tf.TensorSpec([None, None]),
    tf.TensorSpec([None, None], tf.int32),
    tf.TensorSpec([None], tf.int32),
    tf.TensorSpec([None]),
    tf.TensorSpec([2], tf.int64),
)


def half_rows(rows: int) -> int:
    """Return the size of half a step for a log of so many rows."""
    return min(max(rows // 16, FEWEST_HALF_ROWS), HALF_ROWS)


class Learner:
    """Trains an encoder with Adam at a constant rate, and keeps a running average of its weights.

    The average is better than any one step's weights, and lets training stop at any time.
    """

    def __init__(self, encoder: HistoryEncoder, settings: Settings) -> None:
        self.encoder, self._settings, self._steps = encoder, settings, 0
        self._variables = weights.named(encoder)
        self._optimizer = keras.optimizers.Adam(
            LEARNING_RATE, beta_2=0.99, weight_decay=WEIGHT_DECAY
        )
        self._optimizer.build(encoder.trainable_weights)
        self._half = tf.function(self._half_gradients, [_HALF], autograph=False)
        self._step = tf.function(self._whole_step, [_HALF, _HALF], autograph=False)
        self._halves: Iterator[Half] = iter(())
        self.average: Arrays = {}

    def start(self, stored: Sequences, counts: np.ndarray, learned: Arrays) -> None:
        """Go on from these weights with these sequences. Items without `counts` are passed over."""
        weights.assign(self._variables, learned)
        self.encoder.counts.assign(counts)
        for variable in self._optimizer.variables:
            if variable is not self._optimizer.learning_rate:
                variable.assign(tf.zeros(variable.shape, variable.dtype))
        self._halves, self._steps = _halves(stored, counts, self._settings), 0
        self.average = weights.values(self._variables)

    def train(self, steps: int) -> float:
        """Take so many steps, and return their mean loss."""
        total = 0.0
        for _ in range(steps):
            total += float(self._step(next(self._halves), next(self._halves)))
            self._steps += 1
            if self._steps % AVERAGED_EVERY == 0 or self._steps < AVERAGED_EVERY:
                snapshots = self._steps / AVERAGED_EVERY
                share = 1 / min(1 + snapshots / 6, AVERAGE_MEMORY)  # early steps are soon forgotten
                for name, variable in self._variables.items():
                    if variable.trainable:
                        self.average[name] += share * (variable.numpy() - self.average[name])
        return total / steps

    def _whole_step(self, first: Half, second: Half) -> tf.Tensor:
        (loss, rows, gradients), (more_loss, more_rows, more) = map(self._half, (first, second))
        rows = tf.maximum(rows + more_rows, 1.0)
        self._optimizer.apply([(a + b) / rows for a, b in zip(gradients, more, strict=True)])
        return (loss + more_loss) / rows

    def _half_gradients(self, half: Half) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Return the summed loss of a softmax over all items, its count of rows, and gradients.

        The sum over the other items is estimated from the negatives. As those are drawn by
        popularity, their popularity cancels out of their logits.
        """
        encoder, places = self.encoder, tf.where(half.targets > 0)
        targets, counts = tf.gather_nd(half.targets, places), encoder.counts.value
        expected_draws = NEGATIVES * tf.gather(counts, targets) / tf.reduce_sum(counts)
        of_draws = tf.where(targets[:, None] == half.negatives, -1e9, half.log_draws)
        with tf.GradientTape() as tape:
            encodings = encoder(encoder.embedding(half.items), half.gaps, seed=half.seed)
            encodings = tf.gather_nd(encodings, places)
            own = tf.reduce_sum(encodings * encoder.embedding(targets), axis=1)
            others = tf.matmul(encodings, encoder.embedding(half.negatives), transpose_b=True)
            logits = tf.concat([(own + tf.math.log(expected_draws))[:, None], others + of_draws], 1)
            losses = tf.nn.sparse_softmax_cross_entropy_with_logits(0 * targets, logits)
            rows = tf.cast(tf.size(targets), tf.float32)
            loss = tf.add_n([tf.reduce_sum(losses), *(rows * added for added in encoder.losses)])
        variables = [weight.value for weight in encoder.trainable_weights]
        gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
        return loss, rows, list(map(tf.convert_to_tensor, gradients))


def _halves(stored: Sequences, counts: np.ndarray, settings: Settings) -> Iterator[Half]:
    """Yield halves of steps for ever. Stretches of like length go together, to spare padding."""
    log = stored.log(tf.range(len(stored.starts) - 1))
    users, gaps = log.owners.numpy(), stored.gaps(log, settings.ordered_baskets).numpy()
    items = log.items.numpy()
    items = np.where(np.append(counts, 0)[np.minimum(items, len(counts))] > 0, items, 0)
    baskets, shares = np.cumsum(gaps > 0), np.cumsum(counts, dtype=float) / counts.sum(dtype=float)
    in_baskets = np.flatnonzero(np.bincount(baskets)[baskets] > 1)
    rng = np.random.default_rng([settings.seed, len(items)])
    while True:
        # A basket has no order, so each pass reads it in another.
        shuffled = np.argsort(baskets[in_baskets] + rng.random(len(in_baskets)) / 2)
        items[in_baskets] = items[in_baskets[shuffled]]
        starts, lengths = _stretches(users, np.asarray(stored.starts), settings.encoder_rows, rng)
        cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // half_rows(len(items)))) + 1
        groups = np.split(np.arange(len(starts)), cuts)
        for number in rng.permutation(len(groups)):
            group = groups[number]
            columns = np.arange(lengths[group].max(initial=1))
            real = columns < lengths[group, None]
            rows = np.where(real, starts[group, None] + columns, 0)
            draws = np.searchsorted(
                shares, (np.arange(NEGATIVES) + rng.random(NEGATIVES)) / NEGATIVES
            )
            negatives, times = np.unique(draws.clip(1, len(counts) - 1), return_counts=True)
            yield Half(
                items[rows] * real,
                gaps[rows],
                items[rows + real] * real,
                negatives.astype(np.int32),
                np.log(times, dtype=np.float32),
                rng.integers(2**31, size=2),
            )


def _stretches(
    users: np.ndarray, firsts: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the rows that have a successor into stretches. Return starts and lengths, shortest first.

    A log that is too long for one stretch is cut at other places each time.
    """
    sizes = np.diff(firsts)
    place = np.arange(len(users)) - firsts[users]
    phases = np.where(sizes > most + 1, rng.integers(most, size=len(sizes)), 0)
    begins = (place == 0) | ((place + phases[users]) % most == 0)
    starts = np.flatnonzero(begins & (place < sizes[users] - 1))
    stops = np.minimum(np.append(starts[1:], len(users)), firsts[users[starts] + 1] - 1)
    order = np.argsort(stops - starts + rng.random(len(starts)) / 2)
    return starts[order], (stops - starts)[order]
