"""Algorithm 1's alternation, and what the policy learns."""

import numpy as np
import pytest
import tensorflow as tf

from danser_tf import Targets
from danser_tf.layers.policy import draw_arms
from tests.worlds import World, awkward

pytestmark = pytest.mark.slow


def snapshot(variables):
    return np.concatenate([variable.numpy().ravel() for variable in variables])


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_the_policy_changes_once_a_period(preset):
    world = World(*awkward(), preset, policy_period=3, batch_size=4, epochs=3, min_rows=0)
    model = world.model
    model.compile(100)
    network, tables, policy = model._optimizers.weights
    changed = []
    for step, data in enumerate(world.pipeline().dataset().take(2 * 3 + 1), start=1):
        before = [snapshot(group) for group in (network, tables, policy)]
        model.train_step(data)
        moved = [
            (snapshot(g) != b).any() for g, b in zip((network, tables, policy), before, strict=True)
        ]
        assert moved[0] and moved[1]
        changed += [step] * int(moved[2])
    assert changed == [3, 6]


def test_a_policy_update_leaves_the_other_weights_alone():
    after = []
    for period in (1, 2):
        world = World(*awkward(), "paper", policy_period=period)
        world.model.compile(100)
        world.model.train_step(next(iter(world.pipeline().dataset())))
        after.append([snapshot(variables) for variables in world.model._optimizers.weights])
    assert [np.array_equal(a, b) for a, b in zip(*after, strict=True)] == [True, True, False]


@pytest.mark.parametrize(
    ("gradient", "normalized", "rate"), [("exact", True, 0.2), ("exact", False, 0.5)]
)
def test_the_policy_learns_each_groups_best_arm(tiny, gradient, normalized, rate):
    frozen = {"learning_rate": 1e-12, "embedding_rate": 1e-12, "dropout": 0.0, "policy_period": 1}
    policy = {"policy_gradient": gradient, "policy_normalized": normalized, "policy_rate": rate}
    world = World(*tiny(), "paper", neighbors=2, history=2, **frozen, **policy).scramble()
    model, batch = world.model, world.training_batch(slice(200))
    model_users = model.user_domain.embedding.table
    table = model_users.numpy()
    table[:, 0] = np.where(np.arange(len(table)) % 2, 2, -2)  # the context tells odd from even
    model_users.assign(table)
    forward, odd = model.interact(*model.attend(batch)), batch.user.nodes.numpy()[:, 0] % 2 == 1
    by_arm = model.head(forward.features, forward.user.offset + forward.item.offset).numpy()[..., 0]
    best = np.where(odd, 0, 3)
    ratings = tf.constant(by_arm[best, np.arange(200)])  # that arm is exactly right
    targets = Targets(ratings, tf.ones(200), tf.zeros(200), tf.constant([0, 0], tf.int64))
    model.compile()
    model.fit(tf.data.Dataset.from_tensors((batch, targets)).repeat(300), verbose=0, shuffle=False)
    shares = model.interact(*model.attend(batch)).shares.numpy()
    assert shares[0, odd].mean() > 0.7 and shares[3, ~odd].mean() > 0.7


def test_arms_are_drawn_by_their_chances():
    chances = tf.tile(
        tf.constant([[0.1, 0.2, 0.0, 0.7], [0.5, 0.5, 0.0, 0.0]])[..., None], [1, 1, 20000]
    )
    drawn = draw_arms(chances, tf.constant([1, 2], tf.int64)).numpy()
    np.testing.assert_allclose(drawn.mean(axis=1), [0.3, 0.35, 0.0, 0.35], atol=0.01)
