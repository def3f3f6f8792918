"""One small training job, to run here or in a process of its own, with a fault if asked."""

import contextlib
import gc
import itertools
import json
import math
import multiprocessing
import os
import sys

import keras
import numpy as np
import tensorflow as tf

from danser_tf import DanserError, Recommender
from danser_tf.data.synthetic import planted
from danser_tf.runs import weights
from danser_tf.training import board
from danser_tf.training.monitor import Monitor

EPOCHS = 5
# Dropout, arm draws, Adam's moments, the schedule and the policy's counter all have to resume.
SETTINGS = {
    "preset": "paper",
    "dim": 4,
    "neighbors": 3,
    "history": 3,
    "towers": (4,),
    "heads": 2,
    "optimizer": "adam",
    "schedule": "cosine",
    "learning_rate": 0.02,
    "embedding_rate": 0.02,
    "dropout": 0.1,
    "policy_period": 5,
    "batch_size": 128,
    "validation_share": 0.05,
    "epochs": EPOCHS,
    "patience": EPOCHS,
    "xla": False,
}
RATINGS, LINKS, _ = planted(120, 80)
STEPS = 17  # in an epoch
board.WRITE_SECONDS = math.inf  # faults count the writes, which must not follow the clock
HOOKS = {
    "step": (Monitor, "on_train_batch_end"),
    "fsync": (os, "fsync"),
    "rename": (os, "replace"),
}

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["tests.tiny_job"])  # imported once for all


@contextlib.contextmanager
def optimized():
    """Optimising a tiny job's graphs takes far longer than its steps, so few tests ask for it."""
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})
    try:
        yield
    finally:
        tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})


def fit(out=None, ratings=RATINGS, links=LINKS, **options):
    return Recommender.fit(ratings, links, out=out, **SETTINGS | options)


def set_up(cpus):
    """Prepare a process for tests, whose time goes mostly into tracing graphs."""
    gc.set_threshold(1_000_000)  # tracing makes many lasting objects, which need no sweeping
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    tf.debugging.disable_traceback_filtering()
    keras.config.disable_traceback_filtering()
    tf.config.set_visible_devices([], "GPU")
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * cpus)


def weights_of(recommender):
    return weights.values(weights.named(recommender.model))


def assert_same_weights(one, other):
    np.testing.assert_equal(weights_of(one), weights_of(other))


def hooked(hook, count, action):
    """Arguments for `setattr`, so that `action` runs just before the hook's call number `count`."""
    owner, name = HOOKS[hook]
    original, calls = getattr(owner, name), itertools.count(1)

    def replacement(*arguments, **named):
        if next(calls) == count:
            action(*arguments)
        return original(*arguments, **named)

    return owner, name, replacement


def start(out, **options):
    process = _PROCESSES.Process(target=_child, args=(out,), kwargs=options, daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join(900)
    code = process.exitcode
    process.kill()
    return code


def _child(out, fault=None, tf_config=None, devices=1, report=None, **options):
    """`fault` is (hook, count, signal). `report` is a file for every replica's last weights."""
    if tf_config:
        os.environ["TF_CONFIG"] = json.dumps(tf_config)
    set_up(devices)
    if fault:
        setattr(*hooked(*fault[:2], lambda *_: os.kill(os.getpid(), fault[2])))
    if report:
        conclude = Monitor.conclude

        def reporting(monitor):
            copies = monitor._learner.distribute_strategy.experimental_local_results
            variables = weights.with_optimizers(monitor._learner)
            np.savez(report, **{name: copies(v.value) for name, v in variables.items()})
            conclude(monitor)

        Monitor.conclude = reporting
    try:
        fit(out, **options)
    except DanserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except SystemExit:
        sys.exit(143)
