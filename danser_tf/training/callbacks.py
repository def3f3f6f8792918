"""A user's Keras callbacks in a run of `Recommender.fit`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras

from danser_tf.config import Settings
from danser_tf.errors import DanserError
from danser_tf.model import Danser
from danser_tf.runs import weights
from danser_tf.serving.scorer import Scorer
from danser_tf.training.monitor import Monitor
from danser_tf.training.preparation import Preparation

_SET_RATES = keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau


def checked(callbacks: Any) -> list[keras.callbacks.Callback]:
    """Return a user's `callbacks=` as a list, or refuse it."""
    listed = [] if callbacks is None else callbacks
    if not isinstance(listed, list | tuple) or not all(
        isinstance(callback, keras.callbacks.Callback) for callback in listed
    ):
        raise DanserError(f"`callbacks` must be a list of Keras callbacks; got {callbacks!r}.")
    for callback in listed:
        if isinstance(callback, keras.callbacks.BackupAndRestore):
            raise DanserError("In place of BackupAndRestore, give `out` and `resume=True`.")
    return list(listed)


def check_rates(callbacks: Sequence[keras.callbacks.Callback], settings: Settings) -> None:
    """Refuse a callback that sets the learning rate, if a schedule sets it too."""
    for callback in callbacks:
        if isinstance(callback, _SET_RATES) and settings.schedule != "constant":
            raise DanserError(
                f"{type(callback).__name__} sets the learning rate, and so does the "
                f'{settings.schedule} schedule. Give schedule="constant".'
            )


def around(
    monitor: Monitor,
    callbacks: Sequence[keras.callbacks.Callback],
    learner: Danser,
    prepared: Preparation,
    scorer: Callable[[], Scorer],
) -> keras.callbacks.CallbackList:
    """Return the run's own `monitor`, followed by the user's callbacks and what those need."""
    every: list[keras.callbacks.Callback] = [monitor]
    if callbacks:
        every += [_ValidationLoss(prepared, scorer), *callbacks, _Restored(monitor, callbacks)]
    sizes = {"epochs": learner.settings.epochs, "steps": prepared.pipeline.steps, "verbose": 0}
    return keras.callbacks.CallbackList(every, model=learner, **sizes)


class _ValidationLoss(keras.callbacks.Callback):
    """Adds `val_loss` to an epoch's logs."""

    def __init__(self, prepared: Preparation, scorer: Callable[[], Scorer]) -> None:
        super().__init__()
        self._prepared, self._scorer = prepared, scorer

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        weights.assign(weights.named(self._judge), weights.values(weights.named(self.model)))
        found = self._judge.evaluate(self._batches, verbose=0, return_dict=True)
        logs.update({f"val_{name}": value for name, value in found.items()})

    @functools.cached_property
    def _judge(self) -> Danser:
        """A copy of the model on the host, as the one that trains may be spread over devices."""
        model = weights.twin(self.model)
        model.compile(jit_compile=False)
        return model

    @functools.cached_property
    def _batches(self) -> Any:
        return self._prepared.validation_batches(self._scorer().tables(whole=False).graph)


class _Restored(keras.callbacks.Callback):
    """Has the run keep the epoch that an `EarlyStopping` has restored, in place of its own best."""

    def __init__(self, monitor: Monitor, callbacks: Sequence[keras.callbacks.Callback]) -> None:
        super().__init__()
        self._monitor, self._callbacks = monitor, callbacks

    def on_train_end(self, logs: Any = None) -> None:
        for callback in self._callbacks:
            if isinstance(callback, keras.callbacks.EarlyStopping) and callback.best_weights:
                self._monitor.keep(callback.best_epoch)
