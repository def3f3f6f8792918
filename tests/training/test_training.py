import collections
import io
import sys

import numpy as np
import pytest
import tensorflow as tf
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.hparams import api_pb2, metadata

from danser_tf import Recommender
from danser_tf.evaluation import measuring
from danser_tf.progress import Progress
from danser_tf.runs import weights
from danser_tf.training import board
from tests import tiny_job
from tests.tiny_job import EPOCHS, RATINGS, STEPS, fit, weights_of


def test_the_job_learns_and_reports_its_figures(reference):
    metrics = reference[1].metrics
    assert metrics["test"]["rmse"] < 0.9 * RATINGS["rating"].std()
    assert len(metrics["epoch_seconds"]) == EPOCHS
    assert -(-metrics["pairs_per_epoch"] // tiny_job.SETTINGS["batch_size"]) == STEPS
    assert metrics["prepare_seconds"] > 0


@pytest.mark.slow
def test_early_stopping_keeps_the_best_epoch_and_survives_a_resume(tmp_path, monkeypatch, capsys):
    errors, seen = iter([0.9, 0.7, 0.8, None, 0.75]), []

    def scripted(scorer, *_):
        seen.append(weights.values(weights.named(scorer.model)))
        if (error := next(errors)) is None:
            raise KeyboardInterrupt
        return {"rmse": error}

    monkeypatch.setattr(measuring, "validate", scripted)
    options = {"patience": 2, "split": "none", "resume": True, "progress": True}
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, **options)
    model = fit(tmp_path, **options)
    assert (model.metrics["best_epoch"], len(model.metrics["epoch_seconds"])) == (2, 4)
    assert model.metrics["validation"] == {"rmse": 0.7}
    np.testing.assert_equal(weights_of(model), seen[1])
    np.testing.assert_equal(weights_of(Recommender.load(tmp_path)), seen[1])
    assert not np.array_equal(seen[1]["head/kernel"], seen[3]["head/kernel"])
    out, err = capsys.readouterr()
    assert not out and "\r" not in err
    assert [line.endswith("best so far") for line in err.splitlines() if "Epoch " in line] == [
        True,
        True,
        False,
        False,
    ]
    assert err.count("Epoch ") == 4 and "Resuming after epoch 3" in err


def test_a_terminal_gets_a_bar_that_the_next_line_replaces(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    for progress in (Progress(False), Progress(True)):
        progress.bar("Epoch 1/2", 0.5, "loss 1.0")
        progress.say("done")
    _, bar, blank, line = terminal.getvalue().split("\r")
    assert bar == "Epoch 1/2 [############............]  50%  loss 1.0"
    assert (blank, line) == (" " * len(bar), "done\n")


def test_tensorboard_gets_curves_histograms_and_hyper_parameters(reference):
    logged, extras = collections.defaultdict(dict), {}
    for path in (reference[0] / "tensorboard").glob("events.*"):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                logged[value.tag][event.step] = tf.make_ndarray(value.tensor)
                extras[value.tag] = value.metadata.plugin_data.content
    metrics = reference[1].metrics
    ends = {STEPS * epoch for epoch in range(1, EPOCHS + 1)}
    assert set(logged["training/pairs_per_second"]) == ends
    for tag in ("curves/training_loss", "training/regularization"):
        assert set(logged[tag]) > ends and len(logged[tag]) == 12 * EPOCHS
    losses = [value for _, value in sorted(logged["curves/training_loss"].items())]
    assert 0 < np.mean(losses[-12:]) < 0.9 * np.mean(losses[:12])
    assert min(tag for tag in logged if tag[0] != "_").startswith("curves/")
    best = STEPS * metrics["best_epoch"]
    assert logged["curves/validation_rmse"][best] == pytest.approx(metrics["validation"]["rmse"])
    assert logged["result/test_rmse"][0] == pytest.approx(metrics["test"]["rmse"])
    for head in ("policy_head_1", "policy_head_2"):
        arms = [values[STEPS] for tag, values in logged.items() if tag.startswith(f"{head}/social")]
        assert len(arms) == 4 and sum(arms) == pytest.approx(1, abs=1e-5)
        assert 0 < logged[f"{head}/entropy"][STEPS] <= np.log(4) + 1e-6
    for gat in board.GATS:
        buckets = logged[f"weights/attention_{gat}"][max(ends)]  # from, to, count
        assert 0 <= buckets[0, 0] < buckets[-1, 1] <= 1 and buckets[:, 2].sum() > 100
    session = metadata.parse_session_start_info_plugin_data(extras[metadata.SESSION_START_INFO_TAG])
    schema = metadata.parse_experiment_plugin_data(extras[metadata.EXPERIMENT_TAG])
    assert session.hparams["dim"].number_value == 4
    types = {info.name: api_pb2.DataType.Name(info.type) for info in schema.hparam_infos}
    unset = {"like_threshold", "impressions", "encoder_dim", "encoder_steps"}
    assert set(types) - set(session.hparams) == unset
    listed = {info.name: list(info.domain_discrete) for info in schema.hparam_infos}
    assert listed["xla"] == [False, True] and listed["preset"] == ["paper", "tuned"]
    kinds = {"number_value": "FLOAT64", "string_value": "STRING", "bool_value": "BOOL"}
    for name, value in session.hparams.items():
        assert types[name] == f"DATA_TYPE_{kinds[value.WhichOneof('kind')]}", name


@pytest.mark.parametrize(("side", "embeddings"), [("user", "P"), ("item", "Q")])
def test_the_projector_pairs_each_vector_with_its_own_id(reference, side, embeddings):
    folder, model = reference[0] / "tensorboard", reference[1]

    def shown(name):
        assert f'tensor_name: "{name}"' in (folder / "projector_config.pbtxt").read_text()
        ids = np.array((folder / f"{name}_ids.tsv").read_text().splitlines(), dtype=object)
        assert len(set(ids)) > 70 and set(ids) <= set(RATINGS[side])
        return ids, np.loadtxt(folder / f"{name}.tsv")

    ids, points = shown(f"{side}s")
    np.testing.assert_allclose(points, model.vectors(side).loc[ids], atol=1e-4)
    ids, points = shown(f"{side}_embeddings_{embeddings}")
    nodes = tf.constant(getattr(model._corpus, f"{side}s")(ids))
    expected = getattr(model.model, f"{side}_domain").embedding(nodes)
    np.testing.assert_allclose(points, expected, atol=1e-4)
