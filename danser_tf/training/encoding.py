"""The history encoder's place in a run.

1. It trains on the rows that every view knows, so it has seen none of the model's targets.
2. Validation rows say when to stop, and whether to keep it.
3. It stays fixed while the GATs learn how far to trust it.
4. It then catches up on the rows that it has not seen, as the served graph has those too.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.evaluation.measuring import DEEP
from danser_tf.features.building import sequences
from danser_tf.graph.sequences import Sequences
from danser_tf.parts import ENCODER, USUAL_ENCODER_DIM, Blueprint, Sizes
from danser_tf.progress import Progress
from danser_tf.runs import weights
from danser_tf.runs.checkpoint import Checkpoint
from danser_tf.runs.weights import Arrays
from danser_tf.training import assembly, cuts, encoder_steps
from danser_tf.training.assembly import Design
from danser_tf.training.encoder_steps import Learner
from danser_tf.training.encoder_trial import Trial
from danser_tf.training.plan import Job

MOST_ITEMS = 32768  # with an embedding; the rarest go without
WIDE_FROM = 20  # rows for each item, from which an encoder of twice the width learns more
PASSES, FEWEST_STEPS, MOST_STEPS = 12, 200, 1000
CHECKS, PATIENCE = 10, 2
CATCH_UP = 0.25  # of the steps of the first training
LEAST_WORTH = 0.75  # of the NDCG of counted successions; a weaker encoder is dropped
FIGURE = f"ndcg@{DEEP}"


class Outcome(NamedTuple):
    """What became of a job's history encoder."""

    settings: Settings  # which now say whether there is one, and how wide it is
    encoding: "Encoding | None"
    metrics: dict[str, Any]  # entries of `metrics.json`


def of(
    job: Job, corpus: Corpus, design: Design, progress: Progress, resumed: Checkpoint | None
) -> Outcome:
    """Train a history encoder on the job's training `corpus`, if one is wanted and pays."""
    settings, optional = job.settings, job.settings.history_encoder is None
    if settings.history_encoder is False:
        return Outcome(settings, None, {})

    def without(cause: str, **figures: Any) -> Outcome:
        progress.say(f"There is no history encoder, as {cause}.")
        off = dataclasses.replace(settings, history_encoder=False)
        return Outcome(off, None, {ENCODER: figures | {"left_out": cause}})

    trial = Trial(corpus, job.validation, settings)
    if optional and (cause := trial.objection()):
        return without(cause)
    encoding = Encoding(cuts.without_targets(corpus, job.train, settings), settings, design)
    if resumed:
        encoding.resume(resumed)
        return Outcome(encoding.settings, encoding, {ENCODER: encoding.metrics})
    encoding.learn(trial, progress)
    own, counted = encoding.metrics[FIGURE], trial.ndcg_of_successions()
    encoding.metrics[f"{FIGURE}_of_successions"] = counted
    figures = f"{FIGURE} {own:.4f} by itself, and counted successions have {counted:.4f}"
    if optional and own < LEAST_WORTH * counted:
        return without(f"it has validation {figures}", **encoding.metrics)
    progress.say(f"The history encoder has validation {figures}.")
    return Outcome(encoding.settings, encoding, {ENCODER: encoding.metrics})


class Encoding:
    """One run's history encoder. `encoder` has the weights that the views are read with."""

    def __init__(self, known: Corpus, settings: Settings, design: Design) -> None:
        """Make an encoder for the `known` rows, which are those that every view has."""
        self._stored = sequences(known, settings)
        if np.diff(self._stored.starts).max() < 2:
            raise DanserError("--history_encoder needs users with several rows to learn from.")
        self._counts = _counts(self._stored)
        dense = self._counts.sum() >= WIDE_FROM * np.count_nonzero(self._counts)
        width = settings.encoder_dim or USUAL_ENCODER_DIM * (2 if dense else 1)
        self.settings = dataclasses.replace(settings, history_encoder=True, encoder_dim=width)
        sizes = Sizes(0), Sizes(0, encoded=len(self._counts) - 1)
        own = {name: kind for name, kind in design.parts.items() if name == ENCODER}
        make = Blueprint(self.settings, *sizes, Scale(), own, {}).history_encoder
        with assembly.seeded(settings.seed):
            self.encoder, self._learner = make(), Learner(make(), self.settings)
        self.encoder.counts.assign(self._counts)
        self.metrics: dict[str, Any] = {}

    def learn(self, trial: Trial, progress: Progress) -> None:
        """Train the encoder, and keep the weights that rank the trial's rows best."""
        most = self.settings.encoder_steps or _usual_steps(len(self._stored.items))
        self._learner.start(self._stored, self._counts, self.weights())
        stretch, best, waited = -(-most // CHECKS), self.weights(), 0
        curve = self.metrics["curve"] = []
        for done in range(0, most, stretch):
            progress.bar("History encoder", done / most, "")
            steps = min(stretch, most - done)
            loss = self._learner.train(steps)
            if not np.isfinite(loss):
                raise DanserError(f"The history encoder's training diverged (loss {loss}).")
            self._use(self._learner.average)
            figure = trial.ndcg(self.encoder)
            curve.append({"steps": done + steps, "loss": loss, FIGURE: figure})
            waited = 0 if figure >= self.metrics.get(FIGURE, 0) else waited + 1
            if not waited:
                best = self.weights()
                self.metrics |= {"steps": done + steps, FIGURE: figure}
            elif waited > PATIENCE:
                break
        self._use(best)

    def resume(self, state: Checkpoint) -> None:
        """Take the encoder from a checkpoint, in place of training it again."""
        prefix = f"{ENCODER}/"
        self._use(
            {n.removeprefix(prefix): a for n, a in state.current.items() if n.startswith(prefix)}
        )
        self.metrics = state.metrics[ENCODER]

    def caught_up(self, corpus: Corpus) -> Arrays:
        """Return the weights after some more steps on all rows of this corpus. `encoder` stays."""
        stored, size = sequences(corpus, self.settings), len(self._counts)
        counts = np.bincount(stored.items, minlength=size)[:size]
        counts *= counts >= self._counts[self._counts > 0].min()
        self._learner.start(stored, counts, self.weights())
        self._learner.train(max(round(CATCH_UP * self.metrics["steps"]), 1))
        return self._learner.average

    def weights(self) -> Arrays:
        """Return a copy of the encoder's weights."""
        return weights.values(weights.named(self.encoder))

    def _use(self, learned: Arrays) -> None:
        weights.assign(weights.named(self.encoder), learned)


def _usual_steps(rows: int) -> int:
    steps = PASSES * rows // (2 * encoder_steps.half_rows(rows))
    return min(max(steps, FEWEST_STEPS), MOST_STEPS)


def _counts(stored: Sequences) -> np.ndarray:
    """Return the rows of each item that gets an embedding, up to the last such item."""
    counts = np.bincount(stored.items)
    if np.count_nonzero(counts) > MOST_ITEMS:  # by count alone, as indices follow hidden rows too
        counts *= counts >= min(np.sort(counts)[-MOST_ITEMS - 1] + 1, counts.max())
    return np.trim_zeros(counts, "b")
