"""SASRec (Kang and McAuley, ICDM 2018), trained with a softmax over the whole catalogue."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from experiments.competitors.base import LIST_USERS, Competitor
from experiments.competitors.self_attention import PADDING, SelfAttentionNetwork

WIDTH, BLOCKS = 64, 2
LENGTH = 50  # how many of the latest rows are read
BATCH_ROWS = 512  # that one step predicts, about
MOST_EPOCHS, PATIENCE = 40, 2
_ITEMS = tf.TensorSpec((None, None), tf.int32)  # [sequences, rows]


class SasRec(Competitor):
    """Predicts the next item by causal self-attention over a user's latest rows.

    Each user's last row is held out to choose the number of epochs, and one more epoch then trains
    on all rows. Lists use a running average of the weights, which is steadier than the last step's.
    """

    tasks, seeded, timed = ("click",), True, True
    ladders: ClassVar = {"dropout": (0.1, 0.2, 0.3, 0.4, 0.5), "learning_rate": (1e-3, 3e-3, 1e-2)}

    def fit(self) -> None:
        data = self.data
        by_user = data.items[np.argsort(data.users, kind="stable")]
        ends = np.cumsum(np.bincount(data.users, minlength=data.n_users))
        self.histories = np.split(by_user, ends[:-1])
        tested = [history for history in self.histories if len(history) > 2]
        if not tested:
            raise ValueError("SASRec needs a user with three rows or more, to hold out the last.")
        earlier = [history[:-1] if len(history) > 2 else history for history in self.histories]

        keras.utils.set_random_seed(self.seed)
        learner, self.network = (
            SelfAttentionNetwork(data.n_items - 1, WIDTH, LENGTH, BLOCKS, self.settings["dropout"])
            for _ in range(2)
        )
        self.network.set_weights(learner.get_weights())
        self._next_scores = tf.function(self.network.next_scores, input_signature=[_ITEMS])
        step, rng = self._training_step(learner), np.random.default_rng(self.seed)

        self.validation: list[float] = []  # the NDCG of the held-out rows after each epoch
        for epoch in range(MOST_EPOCHS):
            for batch in _batches(earlier, rng):
                step(batch)
            self.validation.append(self._ndcg_of_last_rows(tested))
            best_epoch = int(np.argmax(self.validation))
            if epoch == best_epoch:
                best_weights = self.network.get_weights()
            elif epoch - best_epoch >= PATIENCE:
                break
        for network in (learner, self.network):
            network.set_weights(best_weights)
        for batch in _batches(self.histories, rng):
            step(batch)

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        return self._scores_after([self.histories[user] for user in users])

    def score(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Return each pair's logit. An unknown item gets the lowest of its user's."""
        distinct = np.unique(users)
        scores = self.catalogue(distinct)
        scores = np.column_stack([scores, scores.min(axis=1)])
        return scores[np.searchsorted(distinct, users), items]

    def recommend_visits(self, visits: pd.DataFrame, k: int, repeats: bool = False) -> pd.DataFrame:
        """Return the best `k` items for each visit, after its user's rows and then its own.

        `visits` has the columns visit, user and item, with each visit's rows in order. Unknown
        items are passed over, and the visit of an unknown user has only its own rows.
        """
        users, items = self.data.number(visits)
        known = items < self.data.n_items - 1
        places = visits.groupby("visit", sort=False).indices
        names, parts = np.array(list(places), object), []
        for ids in np.array_split(names, math.ceil(len(names) / LIST_USERS)):
            sequences = [
                np.concatenate([self.histories[users[rows[0]]], items[rows[known[rows]]]])
                for rows in (places[name] for name in ids)
            ]
            costs = -self._scores_after(sequences)
            if not repeats:
                for row, sequence in enumerate(sequences):
                    costs[row, sequence] = np.inf
            parts.append(self.cheapest(ids, costs, k))
        return pd.concat(parts, ignore_index=True).rename(columns={"user": "visit"})

    def _training_step(self, learner: SelfAttentionNetwork) -> Callable[[np.ndarray], None]:
        """Return a function that trains `learner` on a batch, and moves the average towards it."""
        optimizer = keras.optimizers.Adam(self.settings["learning_rate"], beta_2=0.98)
        optimizer.build(learner.trainable_weights)
        newest_share = min(1.0, 2 * BATCH_ROWS / len(self.data.items))  # averages half an epoch

        def step(batch: tf.Tensor) -> None:
            inputs, targets = batch[:, :-1], batch[:, 1:]
            real = tf.where(inputs != PADDING)
            with tf.GradientTape() as tape:
                states = tf.gather_nd(learner(inputs, training=True), real)
                embeddings = tf.identity(learner.embeddings)
            gradients = cross_entropy_gradients(states, embeddings, tf.gather_nd(targets, real))
            # Dividing by a constant gives a row of a small batch no more weight than any other.
            gradients = [gradient / BATCH_ROWS for gradient in gradients]
            weights = learner.trainable_weights
            optimizer.apply(tape.gradient([states, embeddings], weights, gradients), weights)
            for average, weight in zip(self.network.trainable_weights, weights, strict=True):
                average.assign_add(newest_share * (weight - average))

        return tf.function(step, input_signature=[_ITEMS])

    def _scores_after(self, sequences: list[np.ndarray]) -> np.ndarray:
        """Return the score of every item as the next of each sequence, [sequences, items]."""
        return self._next_scores(_padded([sequence[-LENGTH:] for sequence in sequences])).numpy()

    def _ndcg_of_last_rows(self, histories: list[np.ndarray]) -> float:
        """Return the NDCG of each history's last item. It has no cutoff, and so is less noisy."""
        histories, ranks = sorted(histories, key=len), []
        for start in range(0, len(histories), LIST_USERS):
            block = histories[start : start + LIST_USERS]
            scores = self._scores_after([history[:-1] for history in block])
            wanted = scores[np.arange(len(block)), [history[-1] for history in block]]
            ranks.append((scores >= wanted[:, None]).sum(axis=1))
        return float(np.mean(1 / np.log2(1 + np.concatenate(ranks))))


def cross_entropy_gradients(
    states: tf.Tensor, embeddings: tf.Tensor, targets: tf.Tensor
) -> list[tf.Tensor]:
    """Return the gradients of the summed softmax loss by the states and by the item embeddings.

    Written out, they take half the time of TensorFlow's, which passes over the logits more often.
    """
    chances = tf.nn.softmax(tf.matmul(states, embeddings, transpose_b=True))  # [rows, items]
    by_states = tf.matmul(chances, embeddings) - tf.gather(embeddings, targets)
    expected = tf.matmul(chances, states, transpose_a=True)
    return [by_states, tf.tensor_scatter_nd_sub(expected, targets[:, None], states)]


def _windows(history: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Cut a history at a random offset, so that each row but the first is predicted once."""
    last = len(history) - 1
    offset = rng.integers(1, LENGTH + 1) if last > LENGTH else last
    cuts = [0, *range(offset, last, LENGTH), last]
    return [history[start : end + 1] for start, end in itertools.pairwise(cuts)]


def _batches(histories: list[np.ndarray], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield one epoch in random order. A batch has windows of like length, to spare padding."""
    windows = [one for history in histories if len(history) > 1 for one in _windows(history, rng)]
    targets = np.array([len(window) - 1 for window in windows])
    order = np.lexsort((rng.random(len(windows)), targets))
    batch_of = (np.cumsum(targets[order]) - 1) // BATCH_ROWS
    batches = np.split(order, np.flatnonzero(np.diff(batch_of)) + 1)
    for number in rng.permutation(len(batches)):
        yield _padded([windows[place] for place in batches[number]])


def _padded(sequences: list[np.ndarray]) -> np.ndarray:
    """Return the sequences as rows that are padded on the left, so that all end together."""
    length = max([1, *map(len, sequences)])
    rows = np.full((len(sequences), length), PADDING, np.int32)
    for row, sequence in zip(rows, sequences, strict=True):
        row[length - len(sequence) :] = sequence
    return rows
