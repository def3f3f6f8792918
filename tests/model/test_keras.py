"""The model is ordinary Keras: `compile`, `fit`, `evaluate`, callbacks, losses and freezing."""

import functools

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import danser_tf
from danser_tf import DanserError, Recommender, layers
from danser_tf.data.synthetic import planted
from danser_tf.runs import weights
from tests import tiny_job

pytestmark = pytest.mark.slow

SMALL = {"batch_size": 128, "xla": False, "folds": 2, "validation_share": 0.2}


@functools.cache
def prepared(preset="paper", task="rating"):
    rows, links, _ = planted(30, 40, task=task)
    return danser_tf.prepare(rows, links, preset=preset, task=task, epochs=2, **SMALL)


@functools.cache
def first_batch():
    return next(iter(prepared().train))


def stepped(net, **options):
    """The logs of one step, and the names of the weights that it moved."""
    before = weights.values(weights.named(net))
    net.compile(**options)
    logs = net.train_step(first_batch())
    after = weights.values(weights.named(net))
    return logs, {name for name in before if (before[name] != after[name]).any()}


def test_fit_evaluate_and_early_stopping_lead_to_a_recommender(tmp_path):
    data = prepared("tuned", "click")
    net = data.network()
    net.compile(optimizer=keras.optimizers.Adam(0.02), metrics=[keras.metrics.AUC(name="auc")])
    never_enough = keras.callbacks.EarlyStopping(min_delta=99, patience=2)
    history = net.fit(
        data.train,
        validation_data=data.validation,
        epochs=9,
        callbacks=[never_enough],
        verbose=0,
        shuffle=False,
    ).history
    assert len(history["loss"]) == 3 and int(net.optimizer.iterations) == 3 * len(data.train)
    assert history["val_loss"][-1] < history["val_loss"][0]
    found = net.evaluate(data.validation, verbose=0, return_dict=True)
    assert found == pytest.approx({"loss": history["val_loss"][-1], "auc": history["val_auc"][-1]})

    model = Recommender.from_network(net, data)
    assert model.model is net and {"validation", "test", "baselines"} <= set(model.metrics)
    model.save(tmp_path)
    lists = model.recommend(["u1"], k=3)
    pd.testing.assert_frame_equal(Recommender.load(tmp_path).recommend(["u1"], k=3), lists)
    assert "How good is this model" in model.report()
    net.head.bias.assign_add([1.0])
    assert (model.recommend(["u1"], k=3)["score"] > lists["score"]).all()


def test_the_validation_loss_is_the_squared_error_of_the_validation_rows():
    rows, links, _ = planted(30, 40)
    whole = {"neighbors": 99, "max_related": 3}  # so that no neighbour is left to chance
    data = danser_tf.prepare(rows, links, preset="paper", **SMALL | whole)
    net = data.network()
    net.compile(metrics=[keras.metrics.RootMeanSquaredError(name="rmse")], run_eagerly=True)
    found = net.evaluate(data.validation, verbose=0, return_dict=True)
    rmse = Recommender.from_network(net, data).metrics["validation"]["rmse"]
    assert found == pytest.approx({"loss": (rmse / net.scale.unit) ** 2, "rmse": rmse}, rel=1e-4)


def test_each_epoch_has_the_same_rows_in_another_order_and_validation_never_changes():
    def users(dataset):
        return np.concatenate([batch.user.nodes[y.weights > 0][:, 0] for batch, y in dataset])

    first, second = users(prepared().train), users(prepared().train)
    assert (first != second).any() and sorted(first) == sorted(second)
    np.testing.assert_array_equal(users(prepared().validation), users(prepared().validation))


def test_a_given_optimizer_trains_the_embeddings_too():
    _, moved = stepped(prepared().network(), optimizer="sgd")
    assert {"user_domain/embedding/table", "towers/kernel_0"} <= moved
    assert not stepped(prepared().network(), optimizer=keras.optimizers.SGD(0.0))[1]


@pytest.mark.parametrize("frozen", ["user_domain", "towers", "fusion"])
def test_a_layer_that_is_not_trainable_stays_as_it_is(frozen):
    config = prepared().network().get_config()
    config["settings"]["policy_period"] = 1
    net = danser_tf.Danser.from_config(config)
    getattr(net, frozen).trainable = False
    moved = {name.split("/")[0] for name in stepped(net)[1]}
    assert moved == {"user_domain", "item_domain", "towers", "fusion", "head"} - {frozen}


def test_a_model_that_is_frozen_whole_still_counts_its_steps():
    net = prepared().network()
    net.trainable = False
    assert not stepped(net)[1] and int(net.optimizer.iterations) == 1


class Pulled:
    """Has a weight that only the extra loss moves. That loss starts at 9."""

    def pull(self, **options):
        self.pulled = self.add_weight(shape=(), initializer="ones", name="pulled", **options)


class Added(Pulled, layers.RatingOutput):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.pull()

    def call(self, *args):
        self.add_loss(9 * self.pulled**2)
        return super().call(*args)


class Regularized(Pulled, layers.SocialHomophily):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.pull(regularizer=keras.regularizers.L2(9.0))


class AddedInCall(Pulled, danser_tf.Danser):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.pull()

    def call(self, batch):
        self.add_loss(9 * self.pulled**2)
        return super().call(batch)


class Computed(AddedInCall):
    call = danser_tf.Danser.call

    def compute_loss(self, x, y, y_pred, sample_weight=None):
        table = tf.reduce_sum(self.user_domain.embedding.table)  # which has a dense gradient
        return super().compute_loss(x, y, y_pred, sample_weight) + 9 * self.pulled**2 + 0 * table


@pytest.mark.parametrize(
    "design",
    [
        {"parts": {"output": Added}},
        {"parts": {"social_homophily": Regularized}},
        {"network": AddedInCall},
        {"network": Computed},
    ],
    ids=str,
)
def test_a_further_loss_is_counted_once_and_is_trained_on(design):
    plain, _ = stepped(prepared().network())
    logs, moved = stepped(prepared().network(**design))
    assert float(logs["loss"] - plain["loss"]) == pytest.approx(9, abs=1e-4)
    assert any(name.endswith("pulled") for name in moved)


def test_dropout_reaches_towers_whose_call_takes_any_arguments():
    class Passing(layers.InteractionTowers):
        def call(self, *args, **kwargs):
            return super().call(*args, **kwargs)

    config, (batch, _) = prepared().network().get_config(), first_batch()
    config["settings"]["dropout"] = 0.5
    net = danser_tf.Danser.from_config(config | {"parts": {"towers": Passing}})
    np.testing.assert_array_equal(net(batch), net(batch))
    assert not np.allclose(net(batch, training=True), net(batch))


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_the_summary_counts_every_weight(preset):
    net, lines = prepared(preset, "click" if preset == "tuned" else "rating").network(), []
    net.summary(print_fn=lambda text, **_: lines.append(text))
    text, total = "".join(lines), sum(np.prod(weight.shape) for weight in net.weights)
    assert f"Total params: {total:,}" in text and "user_domain" in text and "unbuilt" not in text


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda net: net.compile(loss="mse"), "takes no `loss`. Override"),
        (lambda net: net.compile(100, optimizer="adam"), "`total_steps` is for the settings' own"),
        (lambda net: net.train_step((*first_batch(), 1)), "`sample_weight` and `class_weight`"),
        (lambda net: net.part("head"), "no part 'head'"),
        (lambda net: danser_tf.prepare(dataset="demo", out="runs"), "takes no `out`"),
        (lambda net: Recommender.from_network(prepared(), net), "takes a Danser and then"),
        (lambda net: Recommender.from_network(net, prepared("tuned", "click")), "not made for"),
        (lambda net: tiny_job.fit(callbacks=print), "must be a list of Keras callbacks"),
        (
            lambda net: tiny_job.fit(callbacks=[keras.callbacks.ReduceLROnPlateau()]),
            'Give schedule="constant"',
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(attempt, message):
    with pytest.raises(DanserError, match=message):
        attempt(prepared().network())


def test_callbacks_watch_a_run_stop_it_and_choose_its_epoch(tmp_path):
    history, weights_by_epoch = keras.callbacks.History(), []
    keeping = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: weights_by_epoch.append(history.model.get_weights())
    )
    # It takes the first epoch for the best, which the run itself would not.
    stopping = keras.callbacks.EarlyStopping(min_delta=99, patience=2, restore_best_weights=True)
    saving = keras.callbacks.ModelCheckpoint(str(tmp_path / "last.keras"))
    model = tiny_job.fit(tmp_path / "run", callbacks=[history, keeping, stopping, saving])
    logs = history.history
    assert len(logs["val_loss"]) == len(model.metrics["epoch_seconds"]) == 3 < tiny_job.EPOCHS
    np.testing.assert_allclose(logs["val_loss"], np.square(logs["val_rmse"]), rtol=0.05)
    assert logs["val_rmse"][-1] < logs["val_rmse"][0] == model.metrics["validation"]["rmse"]
    assert model.metrics["best_epoch"] == 1
    kept, last = Recommender.load(tmp_path / "run").model, keras.models.load_model(saving.filepath)
    np.testing.assert_equal(kept.get_weights(), weights_by_epoch[0])
    np.testing.assert_equal(last.get_weights(), weights_by_epoch[-1])
