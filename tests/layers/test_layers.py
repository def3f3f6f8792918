"""The public layers and the model, used and stored as any Keras object."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from danser_tf import DanserError, Opinions, config, layers
from danser_tf.data.scale import Scale
from tests.worlds import World, awkward

RNG = np.random.default_rng(0)


def normal(*shape):
    return tf.constant(RNG.normal(size=shape), tf.float32)


MASK = tf.constant([[True, True, False], [True, False, False]])
OPINIONS = Opinions(tf.constant([0, 0, 1, -1]), tf.constant([4, 5, 6, 0]), normal(4, 3))
CASES = [
    (layers.SocialHomophily(4), (normal(2, 3, 5), MASK, normal(2, 3, 2))),
    (layers.SocialInfluence(4), (normal(2, 3, 5), MASK, normal(2, 3, 2), normal(2, 7), OPINIONS)),
    (layers.ItemHomophily(4, attend=False, bias=0.3), (normal(2, 3, 5), MASK)),
    (layers.ItemInfluence(4), (normal(2, 3, 5), MASK)),
    (layers.HistoryPooling(9, 4), (tf.constant([[[1, 2, 0], [0, 0, 0]]]), tf.constant([3]))),
    (
        layers.InteractionTowers((6, 2)),
        ((normal(2, 4), normal(2, 4)), (normal(2, 4), normal(2, 4))),
    ),
    (layers.HistoryEncoder(9, 4), (normal(2, 3, 4), tf.constant([[9.0, 0, 5], [1, 1, 1]]))),
    (layers.PolicyHeads(3, 5), (normal(2, 4), normal(2, 6))),
    (layers.PolicyFusion(3, 5), (normal(4, 2, 3), normal(2, 4), normal(2, 6))),
    (layers.Fusion(), (normal(4, 2, 3), normal(2, 4), normal(2, 6))),
    (layers.OtherGraph("item", {"item": 9}, 4, 2), (tf.constant([3, 0, 12]),)),
    (layers.RatingOutput(), (normal(2, 3),)),
    (layers.ClickOutput(), (normal(2, 3), normal(2))),
    (layers.DistributionOutput([1, 2, 4]), (normal(2, 3), normal(2))),
]


def test_every_public_layer_has_a_case():
    assert sorted(type(layer).__name__ for layer, _ in CASES) == layers.__all__


@pytest.mark.parametrize(("layer", "inputs"), CASES, ids=lambda case: type(case).__name__)
def test_layers_come_back_from_their_config(layer, inputs):
    wanted = layer(*inputs)
    copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(layer))
    copy.set_weights(layer.get_weights())
    tf.nest.map_structure(np.testing.assert_array_equal, copy(*inputs), wanted)


def test_a_layer_trains_and_reloads_in_someone_elses_model(tmp_path):
    nodes, mask = keras.Input((3, 5)), keras.Input((3,), dtype="bool")
    factor = layers.ItemHomophily(4)(nodes, mask)[0]
    model = keras.Model([nodes, mask], keras.layers.Dense(1)(factor))
    model.compile("adam", "mse")
    inputs = [normal(2, 3, 5), MASK]
    losses = model.fit(inputs, tf.ones(2), epochs=5, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    model.save(tmp_path / "mine.keras")
    np.testing.assert_array_equal(
        keras.models.load_model(tmp_path / "mine.keras")(inputs), model(inputs)
    )


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize("compiled", [False, True])
def test_the_model_reloads_from_a_keras_file(tmp_path, preset, compiled):
    world = World(*awkward(), preset, min_rows=0).scramble()
    if compiled:
        world.model.compile(10)
    world.model.save(tmp_path / "danser.keras")
    copy, batch = keras.models.load_model(tmp_path / "danser.keras"), world.training_batch()
    assert copy.settings == world.settings
    np.testing.assert_array_equal(copy(batch), world.model(batch))


def test_opinions_take_their_share_of_the_attention():
    layer, inputs = CASES[1]
    _, slots, heard = (part.numpy() for part in layer(*inputs))
    np.testing.assert_allclose(slots.sum(1) + np.array([heard[:2].sum(), heard[2]]), 1, atol=1e-6)
    assert (heard[:3] > 0).all() and heard[3] == 0


def test_a_gat_broadcasts_and_across_gives_what_its_call_does():
    pooling, gat = layers.HistoryPooling(9, 5, stddev=1.0), layers.SocialInfluence(4)
    histories, edges = tf.constant(RNG.integers(1, 10, (2, 3, 4)), tf.int32), normal(2, 3, 2)
    candidates = tf.constant([1, 4, 7])
    pooled = [pooling(histories, tf.fill([2], candidate)) for candidate in candidates]
    one_by_one = tf.stack([gat(nodes, MASK, edges).factor for nodes in pooled], axis=1)
    at_once = gat(tf.stack(pooled, axis=1), MASK[:, None], edges[:, None]).factor
    envelopes, signed = pooling.envelopes(histories), pooling.signed(candidates)
    for found in (at_once, gat.across(envelopes, signed, MASK, edges, None, None)):
        np.testing.assert_allclose(found, one_by_one, atol=1e-5)


def test_the_distributions_figures():
    logits = tf.math.log([[0.1, 0.3, 0.6], [0.7, 0.2, 0.1]])
    stars = layers.DistributionOutput([1, 2, 4])
    np.testing.assert_allclose(stars.mean(logits), [3.1, 1.5], atol=1e-6)
    np.testing.assert_allclose(stars.median(logits), [4, 1])
    np.testing.assert_allclose(stars.std(logits), np.sqrt([1.29, 0.85]), atol=1e-6)
    wanted = [-np.log(0.3) + 1.1**2, -(np.log(0.2) + np.log(0.1)) / 2 + 1.5**2]
    np.testing.assert_allclose(stars.loss(logits, tf.constant([2.0, 3.0])), wanted, atol=1e-5)
    between = layers.DistributionOutput([1, 2, 4], discrete=False)
    np.testing.assert_allclose(
        between.median(logits), [2 + 2 * 0.25 / 0.45, 1 + 0.15 / 0.45], atol=1e-5
    )


def test_the_scale_of_stars_and_of_continuous_ratings():
    assert Scale.of(np.array([1.0, 5, 3, 3])) == Scale(
        (1.0, 3.0, 5.0), 3.0, 2.0 ** round(np.log2(2**0.5))
    )
    wide = Scale.of(np.linspace(-50, 50, 999))
    assert (wide.levels[0], wide.levels[-1], wide.unit, wide.discrete) == (-50, 50, 32, False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dim": 0}, "--dim must be at least 1"),
        ({"dim": 2.5}, "whole number"),
        ({"dropout": 1}, "below 1"),
        ({"learning_rate": float("nan")}, "finite"),
        ({"towers": []}, "one or more"),
        ({"fusion": "sum"}, "one of policy"),
        ({"neighbours": 3}, "Did you mean 'neighbors'"),
        ({"evidence": False}, "--opinions needs --evidence"),
    ],
)
def test_impossible_settings_are_named(change, message):
    with pytest.raises(DanserError, match=message):
        config.preset(**change)
