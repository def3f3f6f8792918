import json
import signal
import socket

import numpy as np
import pytest

from danser_tf import DanserError, Recommender
from danser_tf.training import strategies
from tests import tiny_job

pytestmark = pytest.mark.slow


def assert_as_good(folder, reference):
    own, single = Recommender.load(folder).metrics, reference[1].metrics
    assert own["test"]["rmse"] == pytest.approx(single["test"]["rmse"], abs=0.02)
    assert len(own["epoch_seconds"]) == tiny_job.EPOCHS


def assert_two_equal_replicas(*reports):
    saved = [dict(np.load(report)) for report in reports]
    for name in saved[0]:
        first, second = np.concatenate([arrays[name] for arrays in saved])
        np.testing.assert_array_equal(first, second, err_msg=name)
    assert saved[0]["optimizer_0/0"][0] == tiny_job.EPOCHS * tiny_job.STEPS
    assert saved[0]["fusion/policy/bias_2"].any()  # it starts at zero


def start_workers(options):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in (a, b)]}
    return [
        tiny_job.start(
            strategy="multi_worker",
            tf_config={"cluster": cluster, "task": {"type": "worker", "index": index}},
            **own,
        )
        for index, own in enumerate(options)
    ]


def test_two_devices_stay_equal_under_xla_and_learn_as_well_as_one(reference, tmp_path):
    out, report = tmp_path / "run", tmp_path / "replicas.npz"
    job = tiny_job.start(out, strategy="mirrored", devices=2, report=report, xla=True)
    assert tiny_job.exit_code(job) == 0
    assert_two_equal_replicas(report)
    assert_as_good(out, reference)
    with pytest.raises(DanserError, match="the number of replicas was 2 and is now 1"):
        tiny_job.fit(out, resume=True, xla=True)


def test_two_workers_resume_after_one_is_killed(reference, tmp_path):
    out, unused = tmp_path / "run", tmp_path / "unused"
    fault = "step", 2 * tiny_job.STEPS + 5, signal.SIGKILL
    workers = start_workers([{"out": out}, {"out": unused, "fault": fault}])
    assert [tiny_job.exit_code(worker) for worker in workers] == [2, -signal.SIGKILL]
    assert not unused.exists()
    before = Recommender.load(out).metrics["epoch_seconds"]
    assert len(before) == 2

    reports = [tmp_path / "chief.npz", tmp_path / "other.npz"]
    workers = start_workers([{"out": out, "resume": True, "report": r} for r in reports])
    assert [tiny_job.exit_code(worker) for worker in workers] == [0, 0]
    assert Recommender.load(out).metrics["epoch_seconds"][:2] == before
    assert_two_equal_replicas(*reports)
    assert_as_good(out, reference)


def test_workers_with_different_settings_refuse_to_start(tmp_path):
    workers = start_workers([{"out": tmp_path / "run", "seed": seed} for seed in (0, 1)])
    assert [tiny_job.exit_code(worker) for worker in workers] == [2, 2]
    assert not (tmp_path / "run" / "run.json").exists()


@pytest.mark.parametrize(
    "kinds, task, chief",
    [
        (["worker"], ("worker", 0), True),
        (["worker"], ("worker", 1), False),
        (["chief", "worker"], ("chief", 0), True),
        (["chief", "worker"], ("worker", 0), False),
    ],
)
def test_the_chief_is_read_from_tf_config(monkeypatch, kinds, task, chief):
    cluster = {kind: ["127.0.0.1:1", "127.0.0.1:2"] for kind in kinds}
    config = {"cluster": cluster, "task": {"type": task[0], "index": task[1]}}
    monkeypatch.setenv("TF_CONFIG", json.dumps(config))
    assert strategies.is_chief("multi_worker") is chief
    assert strategies.is_chief("mirrored")


@pytest.mark.parametrize("config", ["", "{}", "[1]"])
def test_a_bad_tf_config_is_refused(monkeypatch, config):
    monkeypatch.setenv("TF_CONFIG", config)
    with pytest.raises(DanserError, match="needs TF_CONFIG"):
        tiny_job.fit(strategy="multi_worker")


def test_an_unknown_strategy_is_refused():
    with pytest.raises(DanserError, match="must be one of default, mirrored, multi_worker"):
        tiny_job.fit(strategy="tpu")
