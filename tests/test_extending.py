"""The five examples of docs/extending.md, run as they stand but on a smaller log."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Recommender
from danser_tf.data.synthetic import planted
from danser_tf.export import signatures
from danser_tf.training import plan
from tests.test_docs import ROOT, examples

pytestmark = pytest.mark.slow

EXAMPLES = list(examples(ROOT / "docs/extending.md"))
PAIRS = pd.DataFrame({"user": ["u0", "u1", "u4"], "item": ["i2", "i3", "i5"]})


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    quick = {"epochs": 2, "folds": 2, "network_decay": 0.0}

    def small(sources, split, task, preset, settings, progress, planned=plan.plan):
        rows, links, _ = planted(30, 40)
        sources = sources._replace(dataset=None, ratings=rows, social=links)
        return planned(sources, split, task, preset, settings | quick, progress)

    def run(number, **settings):
        quick.update(settings)
        exec(EXAMPLES[number], names := {"__name__": "example"})
        return names

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plan, "plan", small)
    return run


def test_there_are_five_examples_of_about_thirty_lines_and_of_public_names():
    assert [len(code.splitlines()) < 35 for code in EXAMPLES] == [True] * 5
    assert not any(
        "._" in code.replace("._replace", "").replace(".__init__", "") for code in EXAMPLES
    )


def test_the_gatv2_score_decides_the_attention(run_example):
    model = run_example(0)["model"]

    def attention():
        weights = model.attention(PAIRS).query("part == 'social_homophily'")["weight"]
        return (weights * weights.groupby(level=0).transform("size")).to_numpy()

    assert np.ptp(attention()) > 1e-3
    kernel = model.model.part("social_homophily").to_score.kernel
    kernel.assign(0 * kernel)
    np.testing.assert_allclose(attention(), 1, rtol=1e-5)


def test_the_fusion_gives_the_shares(run_example):
    names = run_example(1)
    model, shares = names["model"], names["weights"].query("part == 'fusion'")["weight"]
    assert len(names["history"].history["val_loss"]) == 2 and np.ptp(shares) > 1e-3
    assert list(model.explain("u0", "i5").policy.values()) == pytest.approx(list(shares[0]), 1e-4)


def test_the_contrastive_term_is_in_the_training_loss_alone(run_example):
    names = run_example(2)
    net = names["model"].model
    batch, targets = next(iter(names["danser_tf"].prepare(dataset="demo", task="like").train))
    training, other = (
        net.compute_loss(batch, targets, net(batch), training=t) for t in (True, False)
    )
    assert 0.01 < training - other < 0.01 * 2 * np.log(256)


def test_the_fifth_gat_reads_its_links_and_a_removed_item_leaves_them(run_example):
    names = run_example(3)
    model, series = names["model"], names["net"].series

    def linked(model):
        ids = np.array([None, *model._corpus.item_ids])
        links = model.model.series.links.numpy()
        return {(ids[node], ids[links[node, slot]]) for node, slot in np.argwhere(links)}

    assert linked(model) == {("i1", "i2"), ("i2", "i1"), ("i2", "i3"), ("i3", "i2")}
    rows, _, _ = planted(30, 40)
    model.update(remove_ratings=rows.loc[rows["item"] == "i1", ["user", "item"]]).save("less")
    assert linked(Recommender.load("less")) == {("i2", "i3"), ("i3", "i2")}

    before = model.predict(PAIRS)["prediction"]
    series.set_links([0], [0])
    assert list(model.predict(PAIRS)["prediction"] != before) == [True, True, False]


def test_the_gru_encodes_the_history_in_a_loaded_run_and_in_its_export(run_example, monkeypatch):
    tiny = {"epochs": 1, "views": 1, "encoder_steps": 10, "encoder_dim": 8}
    trained = run_example(4, **tiny)["model"]
    trained.save("gru")
    model = Recommender.load("gru")
    before = model.predict(PAIRS)["prediction"]
    np.testing.assert_allclose(before, trained.predict(PAIRS)["prediction"], rtol=1e-4)

    monkeypatch.setattr(signatures, "SIGNATURES", ("predict",))
    served = tf.saved_model.load(model.export("export")).signatures["predict"]
    found = served(**{name: tf.constant(PAIRS[name]) for name in PAIRS})
    np.testing.assert_allclose(found["prediction"], before, rtol=1e-3)

    cell = model.model.part("history_encoder").gru.cell
    assert cell.bias.numpy().any()  # it starts at zero, so the GRU has been trained
    cell.kernel.assign(-9 * cell.kernel)
    assert not np.allclose(model.predict(PAIRS)["prediction"], before, rtol=1e-4, atol=0)
