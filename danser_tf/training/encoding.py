"""The history encoder's place in a run.

1. It trains on the rows that every view knows, so it has seen none of the model's targets.
2. Validation rows say when to stop, and whether to keep it.
3. It stays fixed while the GATs learn how far to trust it.
4. It then catches up on the rows that it has not seen, as the served graph has those too.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.evaluation.measuring import DEEP
from danser_tf.features.building import sequences
from danser_tf.graph.sequences import Sequences
from danser_tf.layers import HistoryEncoder
from danser_tf.parts import Blueprint, Parts, Sizes
from danser_tf.progress import Progress
from danser_tf.runs import weights
from danser_tf.runs.weights import Arrays
from danser_tf.serving import encodings
from danser_tf.training import assembly, encoder_steps
from danser_tf.training.encoder_steps import Learner

MOST_ITEMS = 32768  # with an embedding; the rarest go without
CHECKS, PATIENCE = 10, 3
CATCH_UP = 0.25  # of the steps of the first training
JUDGED_ROWS = 2000
START_SPREAD = 0.05
LABEL = "History encoder"
TABLE = "embedding/table"


class Encoding:
    """One run's history encoder. `encoder` has the weights that the views are to be read with."""

    def __init__(self, known: Corpus, settings: Settings, parts: Parts) -> None:
        """Make an encoder for the items of the `known` rows, which are those of every view."""
        self._settings, self._stored = settings, sequences(known, settings)
        self._counts = _counts(self._stored)
        sizes = Sizes(0), Sizes(0, encoded=len(self._counts) - 1)
        own = {name: kind for name, kind in parts.items() if name == "history_encoder"}
        make = Blueprint(settings, *sizes, Scale(), own, {}).history_encoder
        with assembly.seeded(settings.seed):
            self.encoder, self._learner = make(), Learner(make(), settings)
        self.metrics: dict[str, Any] = {}

    def learn(self, corpus: Corpus, validation: pd.DataFrame, progress: Progress) -> bool:
        """Train the encoder, and return whether it pays. `corpus` has the rows before validation."""
        settings, learner = self._settings, self._learner
        assert settings.encoder_steps
        judge = Judge(corpus, validation, settings)
        first = self.weights()
        rng = np.random.default_rng(settings.seed)
        first[TABLE] = rng.normal(0, START_SPREAD, first[TABLE].shape) * (self._counts > 0)[:, None]
        learner.start(self._stored, self._counts, first)
        stretch, curve, best = -(-settings.encoder_steps // CHECKS), [], {}
        for done in range(0, settings.encoder_steps, stretch):
            progress.bar(LABEL, done / settings.encoder_steps, "")
            steps = min(stretch, settings.encoder_steps - done)
            loss = learner.train(steps)
            self.use(learner.average)
            figure = judge.ndcg(self.encoder)
            curve.append({"steps": done + steps, "loss": loss, f"ndcg@{DEEP}": figure})
            progress.say(str(curve[-1]))
            figures = [point[f"ndcg@{DEEP}"] for point in curve]
            if figure >= max(figures):
                best, self.metrics["steps"] = self.weights(), done + steps
            elif len(figures) - 1 - np.argmax(figures) >= PATIENCE:
                break
        self.use(best)
        self.metrics["curve"] = curve
        return True

    def caught_up(self, corpus: Corpus, steps: int) -> Arrays:
        """Return the encoder's weights after some more steps, on all rows of this corpus."""
        stored = sequences(corpus, self._settings)
        counts = np.bincount(stored.items, minlength=len(self._counts))[: len(self._counts)]
        counts *= (counts >= self._counts[self._counts > 0].min()) | (self._counts > 0)
        self._learner.start(stored, counts, self.weights())
        self._learner.train(max(round(CATCH_UP * steps), 1))
        return self._learner.average

    def weights(self) -> Arrays:
        """Return a copy of the encoder's weights."""
        return weights.values(weights.named(self.encoder))

    def use(self, learned: Arrays) -> None:
        """Give the encoder these weights."""
        weights.assign(weights.named(self.encoder), learned)


def _counts(stored: Sequences) -> np.ndarray:
    """Return the rows of each item that gets an embedding, up to the last such item."""
    counts = np.bincount(stored.items)
    if np.count_nonzero(counts) > MOST_ITEMS:  # by count alone, as indices follow hidden rows too
        counts *= counts > np.sort(counts)[-MOST_ITEMS - 1]
    return np.trim_zeros(counts, "b")


class Judge:
    """Ranks the items of some validation rows among all items."""

    def __init__(self, corpus: Corpus, validation: pd.DataFrame, settings: Settings) -> None:
        rows = validation[tasks.of(settings).is_positive(validation["rating"])]
        rows = rows.sample(min(len(rows), JUDGED_ROWS), random_state=0)
        self._settings, self._stored = settings, sequences(corpus, settings)
        self._log = self._stored.log(tf.constant(corpus.users(rows["user"])))
        self._items = corpus.items(rows["item"])

    def ndcg(self, encoder: HistoryEncoder) -> float:
        known = encodings.vocabulary(encoder)
        own = encodings._of_log(encoder, self._settings, known, self._stored, self._log, len(self._items))
        logits = known.logits(own.vectors).numpy()
        if not self._settings.repeats:
            logits[self._log.owners, known.places(self._log.items)] = -np.inf
        logits[:, 0] = -np.inf
        wanted = logits[np.arange(len(logits)), known.places(self._items)]
        ranks = (logits >= wanted[:, None]).sum(axis=1)
        return float(np.mean((ranks <= DEEP) / np.log2(1 + ranks)))
