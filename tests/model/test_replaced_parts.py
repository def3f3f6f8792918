"""What is trained is what is served, whichever part of the model a user has replaced."""

import functools
import json
import pickle
import sys

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import danser_tf
from danser_tf import DanserError, Recommender, layers
from danser_tf.data.synthetic import planted
from danser_tf.export import signatures
from tests.model import own
from tests.serving.test_contract import assert_all_agree, recommender
from tests.worlds import World, awkward

pytestmark = pytest.mark.slow

# A similar item's score is a difference, from which GAT I cancels where `paper` predicts ratings.
TASKS = {"paper": "click", "tuned": "rating"}
PARTS = {"paper": own.FOR_CLICKS, "tuned": own.FOR_RATINGS}
USERS = ["u3", "u10"]
PAIRS = pd.DataFrame({"user": USERS * 3, "item": ["i1", "i2", "i3", "i5", "i8", "i13"]})
each_preset = pytest.mark.parametrize("preset", TASKS)


@functools.cache
def fitted(preset):
    """A model in which all seven parts are replaced."""
    rows, links, _ = planted(30, 40, task=TASKS[preset])
    quick = {"epochs": 1, "batch_size": 64, "xla": False, "folds": 2, "split": "none"}
    quick["network_decay"] = 0.0  # so that only a gradient moves a weight
    return Recommender.fit(
        rows, links, task=TASKS[preset], preset=preset, parts=PARTS[preset], followers=True, **quick
    )


def answers(model):
    """Every kind of answer, as numbers."""
    visit = {"ratings": dict.fromkeys(["i1", "i2"], model.model.scale.levels[-1]), "friends": USERS}
    why = model.explain("u3", "i5")
    return {
        "predict": model.predict(PAIRS)["prediction"],
        "exact lists": model.recommend(USERS, k=5)["score"],
        "shortlists": model.recommend(USERS, k=5, shortlist=9)["score"],
        "visitors": model.recommend_visitor(5, **visit)["score"],
        "similar items": model.similar(["i1"], k=5)["score"],
        "explanations": [why.prediction, *(entry["effect"] for entry in why.related_items)],
    }


@functools.cache
def first_answers(preset):
    return answers(fitted(preset))


@each_preset
@pytest.mark.parametrize("name", own.NAMES)
def test_a_parts_own_weight_trains_and_changes_every_answer(preset, name):
    model = fitted(preset)
    gain, before = model.model.part(name).gain, first_answers(preset)
    trained = gain.numpy()
    assert isinstance(model.model.part(name), PARTS[preset][name]) and trained != 1
    gain.assign(-2 * trained)
    try:
        after = answers(model)
    finally:
        gain.assign(trained)
    cancels = (preset, name) == ("tuned", "item_homophily")  # under an output that is linear
    for kind in before.keys() - ({"similar items"} if cancels else set()):
        assert not np.allclose(after[kind][:2], before[kind][:2], rtol=1e-5, atol=0), kind


@each_preset
def test_such_a_run_saves_loads_updates_pickles_and_exports(preset, tmp_path, monkeypatch):
    # The other signatures call the model through the same two functions, and take long to trace.
    monkeypatch.setattr(signatures, "SIGNATURES", ("recommend", "predict"))
    model = fitted(preset)
    expected = model.predict(PAIRS)
    model.save(tmp_path / "run")
    loaded = Recommender.load(tmp_path / "run")
    model.model.save(tmp_path / "model.keras")
    copy = keras.models.load_model(tmp_path / "model.keras")
    np.testing.assert_equal(copy.get_weights(), model.model.get_weights())
    for other in (loaded, pickle.loads(pickle.dumps(model)), model.update(retire_items=["i7"])):
        pd.testing.assert_frame_equal(other.predict(PAIRS), expected, rtol=1e-5)

    day = pd.DataFrame(
        {"user": "ann", "item": ["i1", "i2"], "rating": model.model.scale.levels[-1]}
    )
    later = loaded.update(day, forget_users=["u0"])
    assert later.model.part("towers").gain.numpy() == model.model.part("towers").gain.numpy()
    served = tf.saved_model.load(later.export(tmp_path / "export")).signatures
    pairs = {name: tf.constant(PAIRS[name]) for name in PAIRS}
    found = served["predict"](**pairs)["prediction"]
    np.testing.assert_allclose(found, later.predict(PAIRS)["prediction"], rtol=1e-4)
    found = served["recommend"](user=tf.constant(["ann"]), k=tf.constant(5))["score"][0]
    np.testing.assert_allclose(found, later.recommend(["ann"], k=5)["score"], rtol=1e-4)


@each_preset
@pytest.mark.parametrize(
    "design",
    [{"parts": {"item_influence": own.Layered}}, {"network": own.Blinkered}],
    ids=["layers", "network"],
)
def test_every_way_of_asking_gives_the_score_of_the_trained_model(preset, design):
    assert_all_agree(*recommender(preset, "click", **design))


def test_a_weight_after_the_fusion_trains_though_the_loss_is_on_drawn_arms():
    world = World(*awkward(), "paper", network=own.Blinkered, parts={"item_influence": own.Layered})
    model, stack = world.model, world.model.part("item_influence").stack
    watched = [model.lift, stack[0].kernel, stack[1].moving_mean]
    before = [weight.numpy().copy() for weight in watched]
    model.compile()
    model.train_step(next(iter(world.pipeline().dataset())))
    assert all((weight.numpy() != old).any() for weight, old in zip(watched, before, strict=True))


def test_a_layer_that_a_subclass_puts_in_place_of_another_is_the_one_that_trains():
    class Swapped(danser_tf.Danser):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.fusion = layers.PolicyFusion(heads=1, hidden=2)

    world = World(*awkward(), "paper", network=Swapped, policy_period=1)
    kernel = world.model.part("fusion").policy.kernel_2
    before = kernel.numpy().copy()
    world.model.compile()
    world.model.train_step(next(iter(world.pipeline().dataset())))
    assert (kernel.numpy() != before).any()


def test_layers_without_names_are_found_again_and_no_module_is_imported(tmp_path, monkeypatch):
    model, _, _ = recommender("tuned", "click", parts={"item_influence": own.Layered})
    model._trained.record["state"] = "finished"
    model.save(tmp_path)
    expected = model.predict(PAIRS)
    pd.testing.assert_frame_equal(Recommender.load(tmp_path).predict(PAIRS), expected)

    with (
        keras.saving.custom_object_scope({"tests>Layered": own.FOR_CLICKS["item_influence"]}),
        pytest.raises(DanserError, match="does not fit GainedItemInfluence as defined now"),
    ):
        Recommender.load(tmp_path)
    monkeypatch.delitem(keras.saving.get_custom_objects(), "tests>Layered")
    with pytest.raises(DanserError, match=r"'tests>Layered'.*Import.*'tests\.model\.own'"):
        Recommender.load(tmp_path)

    (tmp_path / "planted_module.py").write_text("class Layered: pass")
    monkeypatch.syspath_prepend(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    record["model"]["parts"]["item_influence"] = {"name": "Layered", "module": "planted_module"}
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(DanserError, match="not registered"):
        Recommender.load(tmp_path)
    assert "planted_module" not in sys.modules


def test_an_unregistered_class_gets_a_warning_and_loads_in_a_scope(tmp_path):
    class Unlisted(own.Gained, layers.Fusion):
        pass

    model, _, _ = recommender("paper", "rating", parts={"fusion": Unlisted})
    model._trained.record["state"] = "finished"
    with pytest.warns(UserWarning, match="Unlisted is not registered"):
        model.save(tmp_path)
    with pytest.raises(DanserError, match="custom_object_scope"):
        Recommender.load(tmp_path)
    with keras.saving.custom_object_scope({"Unlisted": Unlisted}):
        pd.testing.assert_frame_equal(
            Recommender.load(tmp_path).predict(PAIRS), model.predict(PAIRS)
        )


class Doubled(danser_tf.Danser):
    def call(self, batch):
        return 2 * super().call(batch)


class Renamed(danser_tf.Danser):
    def outputs(self, logits):
        return {"prediction": logits}


class Rescored(layers.SocialInfluence):
    def attention_scores(self, nodes, edges):
        return nodes[..., 0]


class Demanding(layers.InteractionTowers):
    def __init__(self, widths, dropout, depth, **kwargs):
        super().__init__(widths, dropout, **kwargs)


class Bare(layers.ItemHomophily):
    def call(self, *args):
        return super().call(*args).factor


class Shareless(layers.Fusion):
    def call(self, features, user, item):
        return features[0]


class Wide(layers.PolicyFusion):
    def call(self, features, user, item):
        fused, shares = super().call(features, user, item)
        return tf.concat([fused, user], -1), shares


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"parts": {"influence": own.Layered}}, "no part 'influence'. The parts are social_h"),
        ({"parts": [own.Layered]}, "must map names of parts"),
        ({"parts": {"social_influence": own.Layered}}, "subclass of danser_tf.layers.SocialInfl"),
        ({"parts": {"fusion": layers.Fusion()}}, "given as the class itself"),
        ({"parts": {"output": layers.ClickOutput}}, "task rating needs a subclass of RatingOutput"),
        ({"parts": {"fusion": layers.Fusion}, "fusion": "max"}, "give only one"),
        ({"parts": {"social_influence": Rescored}}, "attention over slots is never run"),
        ({"parts": {"towers": Demanding}}, "Demanding cannot be made as the part towers.*depth"),
        ({"parts": {"item_homophily": Bare}}, "Bare.call must return an `Attended`"),
        ({"parts": {"fusion": Shareless}}, "Shareless.call must return two tensors"),
        ({"parts": {"fusion": Wide}}, "as wide as a tower's"),
        ({"network": keras.Model}, "must be a subclass of Danser"),
        ({"network": Doubled}, "Doubled.call must return the result of `super"),
        ({"network": Renamed}, "Renamed overrides `outputs`"),
    ],
)
def test_what_cannot_work_is_refused_by_name(design, message):
    with pytest.raises(DanserError, match=message):
        World(*awkward(), "tuned", views=1, **design)


def test_forgetting_refuses_a_table_that_it_cannot_renumber():
    class Embedded(danser_tf.Danser):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.vectors = keras.layers.Embedding(self.node_counts["user"] + 1, 2)

    model, _, _ = recommender("tuned", "click", network=Embedded)
    with pytest.raises(DanserError, match="the Embedding vectors may have a row for each node"):
        model.update(forget_users=["u0"])
