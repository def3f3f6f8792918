import errno
import os
import random
import signal

import numpy as np
import pytest

from danser_tf import DanserError, Recommender, files
from danser_tf.runs.checkpoint import Checkpoint
from danser_tf.training import plan
from tests import tiny_job
from tests.tiny_job import EPOCHS, LINKS, RATINGS, STEPS, assert_same_weights, fit, hooked

pytestmark = pytest.mark.slow


def test_a_run_killed_at_random_moments_ends_as_an_uninterrupted_one(reference, tmp_path):
    rng, reached = random.Random(0), []
    for hook, first, last in (("fsync", 16, 20), ("step", STEPS + 1, 2 * STEPS), ("rename", 5, 8)):
        fault = hook, rng.randint(first, last), signal.SIGKILL
        job = tiny_job.start(tmp_path, resume=True, fault=fault)
        assert tiny_job.exit_code(job) == -signal.SIGKILL
        reached.append(Checkpoint.read(tmp_path).epochs)
        Recommender.load(tmp_path)
    assert 0 < reached[0] < reached[1] < reached[2] < EPOCHS
    resumed = fit(tmp_path, resume=True)
    assert_same_weights(resumed, reference[1])
    assert_same_weights(Recommender.load(tmp_path), reference[1])
    assert resumed.metrics["test"] == reference[1].metrics["test"]
    assert len(resumed.metrics["epoch_seconds"]) == EPOCHS
    assert not list(tmp_path.glob(files.PARTIAL + "*"))


def test_ctrl_c_sigterm_and_a_full_disk_each_leave_a_run_that_goes_on(reference, tmp_path):
    def interrupted(hook, count, action, error, message):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(error, match=message):
            patch.setattr(*hooked(hook, count, action))
            fit(tmp_path, resume=True)
        return len(Recommender.load(tmp_path).metrics["epoch_seconds"])

    def send(number):
        return lambda *_: signal.raise_signal(number)

    def fill(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    assert interrupted("step", 5, send(signal.SIGINT), KeyboardInterrupt, "usable model") == 0
    signal.signal(signal.SIGINT, handler)
    assert interrupted("step", STEPS + 5, send(signal.SIGTERM), SystemExit, "--resume") == 1
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert interrupted("fsync", 3, fill, DanserError, "the disk is full") == 1
    assert not list(tmp_path.glob(files.PARTIAL + "*"))
    assert_same_weights(fit(tmp_path, resume=True), reference[1])


def test_too_high_a_rate_stops_with_the_setting_named():
    with pytest.raises(DanserError, match=r"diverged in epoch 1.*--learning_rate \(now 1000\)"):
        fit(optimizer="sgd", learning_rate=1000.0)


def test_divergence_keeps_the_last_good_model(tmp_path, monkeypatch):
    def spoil(monitor, *_):
        bias = monitor._learner.head.bias
        bias.assign(bias * np.nan)

    monkeypatch.setattr(*hooked("step", STEPS + 3, spoil))
    with pytest.raises(DanserError, match=r"diverged in epoch 2.*The model of epoch 1 is in"):
        fit(tmp_path)
    kept = tiny_job.weights_of(Recommender.load(tmp_path))
    np.testing.assert_equal(kept, Checkpoint.read(tmp_path).best)
    assert all(np.isfinite(values).all() for values in kept.values())

    (tmp_path / "checkpoint.npz").write_bytes(b"PK")
    with pytest.raises(DanserError, match=r"damaged: checkpoint\.npz"):
        fit(tmp_path, resume=True)


@pytest.mark.parametrize(
    "change, named",
    [
        ({"dim": 5}, "--dim was 4 and is now 5"),
        ({"seed": 1}, "--seed was 0 and is now 1"),
        ({"split": "time"}, "--split was random and is now time"),
        ({"ratings": RATINGS.assign(rating=6 - RATINGS["rating"])}, "the ratings differ"),
        ({"links": LINKS[1:]}, "the links differ"),
        ({"overwrite": True}, "cannot go with --overwrite"),
    ],
)
def test_resuming_another_job_is_refused_with_the_difference(run, change, named):
    with pytest.raises(DanserError, match=named):
        fit(run, resume=True, **change)


def test_a_run_resumes_on_a_machine_that_would_compile(run, monkeypatch):
    monkeypatch.setattr(plan, "_usual_compiling", lambda *_: {"xla": True})
    monkeypatch.delitem(tiny_job.SETTINGS, "xla")
    assert not fit(run, resume=True).settings.xla


def test_resuming_a_finished_run_trains_no_further(run, reference):
    assert fit(run, resume=True).metrics == reference[1].metrics


def test_two_processes_cannot_write_one_run(run, reference):
    with files.locked(run):
        assert tiny_job.exit_code(tiny_job.start(run, overwrite=True)) == 2
        with pytest.raises(DanserError, match="Another process is writing"):
            reference[1].save(run, overwrite=True)
        assert_same_weights(Recommender.load(run), reference[1])
