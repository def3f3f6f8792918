"""Training on one or several devices or machines, with the model's own `train_step`."""

import contextlib
import functools
import json
import os
from collections.abc import Callable, Iterator

import keras
import tensorflow as tf

from danser_tf.errors import DanserError
from danser_tf.model import Danser
from danser_tf.training import devices
from danser_tf.training.pipeline import Pipeline

STRATEGIES = ("default", "mirrored", "multi_worker")


def is_chief(name: str) -> bool:
    """Whether this process writes files: all but the further workers of `multi_worker` do."""
    if name != "multi_worker":
        return True
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        cluster, kind, index = config["cluster"], config["task"]["type"], config["task"]["index"]
        if kind in ("chief", "worker") and 0 <= index < len(cluster[kind]):
            return index == 0 and (kind == "chief" or "chief" not in cluster)
    except (KeyError, TypeError, ValueError):
        pass
    raise DanserError(
        "--strategy=multi_worker needs TF_CONFIG to name the workers and this one among them: "
        '{"cluster": {"worker": ["HOST:PORT", ...]}, "task": {"type": "worker", "index": 0}}'
    )


@functools.cache
def create(name: str) -> tf.distribute.Strategy:
    """Return the `tf.distribute` strategy of this name, for this machine's devices."""
    if name not in STRATEGIES:
        raise DanserError(f"--strategy must be one of {', '.join(STRATEGIES)}; got {name!r}.")
    strategy = tf.distribute.get_strategy()
    if name == "mirrored":
        cpus = [device.name for device in tf.config.list_logical_devices("CPU")]
        strategy = tf.distribute.MirroredStrategy(devices.gpus() or cpus)
    elif name == "multi_worker":
        try:
            strategy = tf.distribute.MultiWorkerMirroredStrategy()
        except (RuntimeError, ValueError, tf.errors.OpError) as error:
            raise DanserError(
                "Cannot join the workers of TF_CONFIG, which must come before any other use of "
                f"TensorFlow in a process: {str(error).splitlines()[0]}"
            ) from None
    if strategy.num_replicas_in_sync > 1:
        return strategy
    if gpus := devices.gpus():  # unlike the default strategy, this one prefetches to its device
        return tf.distribute.OneDeviceStrategy(gpus[0])
    return tf.distribute.get_strategy()


@contextlib.contextmanager
def together(name: str) -> Iterator[None]:
    """Turn the loss of a worker into a message."""
    try:
        yield
    except (tf.errors.UnavailableError, tf.errors.AbortedError, tf.errors.CancelledError):
        if name != "multi_worker":
            raise
        raise DanserError(
            "Another worker has stopped. Start all of them again, with --resume."
        ) from None


def gather(strategy: tf.distribute.Strategy, value: float) -> list[float]:
    """Return every worker's `value`, once for each of its replicas. The chief's comes first."""
    if not isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy):
        return [value]
    own = strategy.experimental_distribute_values_from_function(
        lambda _: tf.constant([value], tf.float64)
    )
    return strategy.gather(own, axis=0).numpy().tolist()


def fit(
    model: Danser,
    pipeline: Pipeline,
    first_epoch: int,
    callbacks: keras.callbacks.CallbackList,
    sampled: bool,
) -> None:
    """Train the compiled model from `first_epoch` on. Unless `sampled`, it needs a sampler."""
    advance = _stepper(model, pipeline, first_epoch, sampled)
    model.stop_training, logs = False, {}
    callbacks.on_train_begin()
    for epoch in range(first_epoch, model.settings.epochs or 0):
        model.reset_metrics()
        callbacks.on_epoch_begin(epoch)
        for done in range(0, pipeline.steps, pipeline.steps_per_execution):
            callbacks.on_train_batch_begin(done)
            logs = {name: float(value) for name, value in advance().items()}
            callbacks.on_train_batch_end(done + pipeline.steps_per_execution - 1, logs)
            if model.stop_training:
                break
        for callback in callbacks.callbacks:  # the first adds the validation figures for the rest
            callback.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    callbacks.on_train_end(logs)


def _stepper(model: Danser, pipeline: Pipeline, first_epoch: int, sampled: bool) -> Callable:
    """Return a function that takes a few steps. Keras 3's `fit` fails with several workers."""
    strategy = model.distribute_strategy

    def shard(place: tf.distribute.InputContext) -> tf.data.Dataset:
        # Endless, or the workers would poll each other for the end, which fails on None fields.
        own = place.input_pipeline_id, place.num_input_pipelines
        return pipeline.dataset(first_epoch, *own, sampled=sampled).repeat()

    batches = iter(strategy.distribute_datasets_from_function(shard))

    train_step = model.train_step
    if model.jit_compile:
        train_step = tf.function(train_step, jit_compile=True, autograph=False)

    def step(done: tf.Tensor) -> list[tf.Tensor]:
        strategy.run(train_step, (next(batches),))
        return [done + 1]

    @tf.function(autograph=False)
    def advance() -> dict:
        steps = pipeline.steps_per_execution
        tf.while_loop(lambda done: done < steps, step, [0], parallel_iterations=1)
        return model.get_metrics_result()

    return advance


def samples_in_step(strategy: tf.distribute.Strategy) -> bool:
    """Whether each device samples its own batches inside the step.

    On a lone CPU the pipeline's threads do, which makes an epoch of `paper` 7% quicker and needs no
    second copy of the tables.
    """
    return strategy.num_replicas_in_sync > 1 or isinstance(
        strategy, tf.distribute.OneDeviceStrategy
    )
