"""What happens between steps: validation, early stopping, checkpoints and reports."""

import math
import time
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.evaluation import measuring
from danser_tf.model import Danser
from danser_tf.progress import Progress
from danser_tf.runs import store, weights
from danser_tf.runs.checkpoint import Checkpoint
from danser_tf.runs.training_folder import TrainingFolder
from danser_tf.serving.scorer import Scorer
from danser_tf.training import strategies, summary
from danser_tf.training.board import Board
from danser_tf.training.pipeline import Pipeline
from danser_tf.training.plan import Job
from danser_tf.training.signals import HeldSignals

POINTS = 12  # of the training curves in an epoch
RUNAWAY_LOSS = 100.0  # a model that knows nothing has a loss near 1 on every scale


class Monitor(keras.callbacks.Callback):
    """Keeps `state` up to date while `learner` trains; `scorer` validates a plain copy of it."""

    def __init__(
        self,
        job: Job,
        corpus: Corpus,
        learner: Danser,
        pipeline: Pipeline,
        scorer: Callable[[], Scorer],
        state: Checkpoint,
        folder: TrainingFolder | None,
        progress: Progress,
    ) -> None:
        super().__init__()
        self._job, self._corpus, self._learner, self._pipeline = job, corpus, learner, pipeline
        self._scorer, self._state, self._folder, self._progress = scorer, state, folder, progress
        self._board = Board(folder, job, corpus) if folder else None
        self._label, self._started, self._stepped = "", 0.0, False
        self._steps = 0  # of this epoch, at the last point of the curves
        self._sums: dict[str, float] = {}
        self.signals = HeldSignals()

    @property
    def finished(self) -> bool:
        waited = self._state.epochs - self._state.metrics.get("best_epoch", 0)
        settings = self._job.settings
        return self._state.epochs == settings.epochs or waited >= settings.patience

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._label = f"Epoch {epoch + 1}/{self._job.settings.epochs}"
        self._progress.bar(self._label, 0, "" if self._stepped else "compiling")
        self._started, self._steps, self._sums = time.perf_counter(), 0, {}

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._stepped, loss = True, float(logs["loss"])
        if not math.isfinite(loss):
            raise self._diverged(loss)
        self.signals.release()
        self._plot(batch + 1, logs)
        self._progress.bar(self._label, (batch + 1) / self._pipeline.steps, f"loss {loss:.4f}")

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        seconds, state = time.perf_counter() - self._started, self._state
        losses = {name: float(value) for name, value in logs.items()}
        learned = weights.values(weights.named(self._learner))
        if not (losses["loss"] < RUNAWAY_LOSS and _finite(learned)):
            raise self._diverged(losses["loss"])
        with self._progress.stage(f"{self._label}: validating"):
            self._use(learned)
            figures = measuring.validate(self._scorer(), self._corpus, self._job.validation)
        own = measuring.criterion(figures)
        criterion = strategies.gather(self._learner.distribute_strategy, own)[0]  # all stop alike
        if not math.isfinite(criterion):
            raise self._diverged(losses["loss"])

        metrics = state.metrics | {"epoch_seconds": [*state.metrics["epoch_seconds"], seconds]}
        # Validation rows that give no figure cannot choose an epoch, so the last one stands.
        best = criterion if state.criterion is None else state.criterion
        first = state.criterion is None or not figures
        if better := first or measuring.improves(figures, criterion, best):
            metrics |= {"validation": figures, "best_epoch": epoch + 1}
            state.best, state.criterion = learned, min(criterion, best)
        standing = ""
        if better and figures:
            near = f"  kept: within {measuring.NOISE:.0%} of the best"
            standing = "  best so far" if criterion <= best else near
        state.epochs, state.metrics = epoch + 1, metrics
        if self._board:
            speed = {"pairs_per_second": self._pipeline.pairs / seconds}
            self._board.epoch(state.epochs * self._pipeline.steps, speed, figures, self._scorer())
        self._save(better)
        self._progress.say(
            f"{self._label}  loss {losses['loss']:.4f}  validation {summary.brief(figures)}  "
            f"{seconds:.1f} s{standing}"
        )
        logs.update({f"val_{name}": value for name, value in figures.items()})
        self._learner.stop_training |= self.finished

    def keep(self, epoch: int) -> None:
        """Make the learner's present weights the run's, which are those of this epoch, from 0."""
        self._state.best = weights.values(weights.named(self._learner))
        self._use(self._state.best)
        figures = measuring.validate(self._scorer(), self._corpus, self._job.validation)
        self._state.metrics |= {"validation": figures, "best_epoch": epoch + 1}

    def conclude(self) -> None:
        """Leave the best weights in the scorer's model."""
        self._use(self._state.best)

    def rescue(self) -> None:
        """After an interruption: save the best epoch's weights or, before one, the latest.

        Less than an epoch of training does not replace a model that the folder held before.
        """
        learned = self._state.best or weights.values(weights.named(self._learner))
        if self._folder and not self._folder.waiting and self._stepped and _finite(learned):
            self._folder.save({store.METRICS: self._state.metrics, store.WEIGHTS: learned})

    def _plot(self, steps: int, means: dict[str, float]) -> None:
        """Add a point to the curves if one is due. The `means` are those of the epoch so far."""
        whole = self._pipeline.steps
        if self._board and steps * POINTS // whole > self._steps * POINTS // whole:
            sums, since = {name: mean * steps for name, mean in means.items()}, steps - self._steps
            latest = {
                name: (total - self._sums.get(name, 0)) / since for name, total in sums.items()
            }
            self._board.stretch(self._state.epochs * whole + steps, latest)
            self._steps, self._sums = steps, sums

    def _use(self, learned: weights.Arrays) -> None:
        weights.assign(weights.named(self._scorer().model), learned)
        self._scorer().refresh(same_encoder=True)

    def _save(self, better: bool) -> None:
        if self._folder:
            self._state.current = weights.values(weights.with_optimizers(self._learner))
            model = {store.WEIGHTS: self._state.best} if better else {}
            checkpoint = {store.CHECKPOINT: self._state.to_arrays()}
            self._folder.save({store.METRICS: self._state.metrics} | model | checkpoint)
            self._state.current = {}

    def _diverged(self, loss: float) -> DanserError:
        settings, kept = self._job.settings, ""
        if self._folder and self._state.best:
            epoch = self._state.metrics["best_epoch"]
            kept = f" The model of epoch {epoch} is in {self._folder.path}."
        return DanserError(
            f"Training diverged in epoch {self._state.epochs + 1} (loss {loss:.3g}). Lower "
            f"--learning_rate (now {settings.learning_rate:g}) or --embedding_rate (now "
            f"{settings.embedding_rate:g}).{kept}"
        )


def _finite(arrays: weights.Arrays) -> bool:
    return all(np.isfinite(array).all() for array in arrays.values())
