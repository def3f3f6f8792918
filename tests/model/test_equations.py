"""The model against the literal equations: forward pass, loss and gradients."""

import numpy as np
import pytest
import tensorflow as tf
from literal import Literal, slope

from danser_tf import Targets
from danser_tf.graph import noise
from danser_tf.serving.scorer import Scorer
from danser_tf.training.cuts import row_folds
from tests.worlds import World, awkward

SMALL = {"dim": 3, "history": 2, "neighbors": 6, "item_threshold": 1, "heads": 2, "dropout": 0.0}
LAMBDA = 0.05
SEED = tf.constant([5, 6], tf.int64)


def named(model):
    """The model's variables under the paper's names."""
    users, items, policy = model.user_domain, model.item_domain, model.fusion.policy
    gats = {"P": users.homophily, "M": users.influence, "Q": items.homophily, "N": items.influence}
    return {
        **{"P": users.embedding.table, "Y": users.pooling.table, "b_u": users.offset.table},
        **{"Q": items.embedding.table, "X": items.pooling.table, "b_i": items.offset.table},
        **{f"W_{name}": gat.kernel for name, gat in gats.items()},
        **{f"b_{name}": gat.bias for name, gat in gats.items()},
        **{"w_U": users.homophily.score.vector, "W_E": users.homophily.score.edge_kernel},
        **{
            "w_I": items.homophily.score.vector,
            "out_W": model.head.kernel,
            "out_b": model.head.bias,
        },
        **{f"tower_W{k}": kernel for k, kernel in enumerate(model.towers.kernels)},
        **{f"tower_b{k}": bias for k, bias in enumerate(model.towers.biases)},
        **{"F_W1": policy.kernel_1, "F_b1": policy.bias_1},
        **{"F_W2": policy.kernel_2, "F_b2": policy.bias_2},
    }


def triples(table):
    return list(table[["user", "item", "rating"]].itertuples(index=False))


class Case:
    def __init__(self, task, **settings):
        world = World(*awkward(task), "paper", task, regularization=LAMBDA, **SMALL, **settings)
        self.world, self.model = world.scramble(), world.model
        self.variables = named(self.model)
        assert len(self.variables) == len(self.model.trainable_weights)
        self.w = {name: v.numpy().astype(float) for name, v in self.variables.items()}
        start = world.settings.factor_start
        self.w |= {name: self.w[name].reshape(-1, 3) + start for name in "XY"}
        links = {(u, v): counts for u, v, *counts in world.corpus.links.itertuples(index=False)}

        def literal(table):
            return Literal(triples(table), links, tau=1, history=2, task=task)

        self.literal, self.centre = literal(world.corpus.rows), 3.0 if task == "rating" else 0.0
        targets = world.data.rows
        self.rows = [(u, i, rating - self.centre) for u, i, rating in triples(targets)]
        # A rating is hidden in the graph of all rows; a click has the graph of the other folds.
        self.literals = [self.literal] * len(targets)
        if task == "click":
            folds = row_folds(len(targets), world.settings)
            self.literals = [literal(world.corpus.rows[folds != n]) for n in targets["view"]]

    def expected(self, pairs, hidden=False):
        literals = self.literals if hidden else [self.literal] * len(pairs)
        both = zip(literals, pairs, strict=True)
        values = np.array([literal.predict(self.w, u, i, hidden) for literal, (u, i) in both])
        return np.clip(values + 3, 1, 5) if self.centre else values

    def step(self):
        """The step's losses, and its gradients by name."""
        self.model.compile()
        ratings = tf.constant([target for *_, target in self.rows], tf.float32)
        targets = Targets(ratings, tf.ones_like(ratings), tf.zeros_like(ratings), SEED)
        run = tf.function(
            self.model._gradients, jit_compile=self.model.settings.xla, autograph=False
        )
        _, losses, groups = run(self.world.training_batch(), targets, tf.constant(True))
        by_id = {
            id(variable): tf.convert_to_tensor(gradient).numpy()
            for variables, group in zip(self.model._optimizers.weights, groups, strict=True)
            for variable, gradient in zip(variables, group, strict=True)
        }
        gradients = {name: by_id[id(v)] for name, v in self.variables.items()}
        return losses["loss"], losses["regularization"], gradients

    def check_slopes(self, function, gradients, names):
        for name in names:
            direction = np.random.default_rng(1).normal(size=self.w[name].shape)
            wanted = slope(function, self.w, name, direction)
            assert abs(wanted) > 1e-6, name
            assert gradients[name].ravel() @ direction.ravel() == pytest.approx(
                wanted, 2e-3, 2e-6
            ), name


@pytest.mark.parametrize("task", ["rating", "click"])
def test_every_forward_path_agrees(task):
    case = Case(task)
    assert any(case.literal.related.values()) and not all(case.literal.related.values())
    pairs = [(u, i) for u, i, _ in case.rows]
    trained = case.model(case.world.training_batch())
    np.testing.assert_allclose(trained, case.expected(pairs, hidden=True), atol=1e-5)

    scorer, corpus = Scorer(case.model, case.world.graph), case.world.corpus
    users, items = (
        np.arange(1, len(ids) + 1, dtype=np.int32) for ids in (corpus.user_ids, corpus.item_ids)
    )
    every = np.array([(u, i) for u in users for i in items])
    expected = case.expected(every)
    np.testing.assert_allclose(scorer.predict(*every.T)["prediction"], expected, atol=1e-5)
    best, scores = scorer.lists(users, scorer.request(len(items), include_seen=True))
    by_rank = np.take_along_axis(expected.reshape(len(users), -1), best - 1, axis=1)
    np.testing.assert_allclose(scores, by_rank, atol=1e-5)
    best, scores = scorer.lists(users, scorer.request(3, shortlist=5, include_seen=True))
    by_rank = np.take_along_axis(expected.reshape(len(users), -1), best - 1, axis=1)
    np.testing.assert_allclose(scores, by_rank, atol=1e-5)


@pytest.mark.parametrize(("task", "xla"), [("rating", True), ("click", False)])
def test_loss_and_feedforward_gradients_agree(task, xla):
    case = Case(task, xla=xla)
    literal, draws = case.literal, noise.uniform((2, len(case.rows)), SEED - 1).numpy()
    drawn = [
        [
            np.searchsorted(np.cumsum(p), draws[head, n])
            for head, p in enumerate(literal.policy(case.w, u, i))
        ]
        for n, (u, i, _) in enumerate(case.rows)
    ]
    assert len(np.unique(drawn)) == 4

    def loss(w):
        rows = zip(case.literals, case.rows, drawn, strict=True)
        return np.mean([own.arm_losses(w, *row)[arms] for own, row, arms in rows])

    def penalty(w):
        rows = zip(case.literals, case.rows, strict=True)
        return LAMBDA * np.mean([own.l1(w, u, i) for own, (u, i, _) in rows])

    *losses, gradients = case.step()
    np.testing.assert_allclose(losses, [loss(case.w), penalty(case.w)], rtol=1e-5)
    feedforward = [name for name in case.w if not name.startswith("F_")]
    case.check_slopes(lambda w: loss(w) + penalty(w), gradients, feedforward)


@pytest.mark.parametrize("kind", ["uniform", "exact"])
def test_policy_gradients_agree(kind):
    case = Case("rating", policy_gradient=kind)
    rewards = np.array([-case.literal.arm_losses(case.w, *row) for row in case.rows])

    def cost(w):
        chances = np.array([case.literal.policy(w, u, i) for u, i, _ in case.rows])
        weights = chances if kind == "exact" else np.log(chances) / 4
        return -(weights * rewards[:, None]).sum() / len(rewards)

    case.check_slopes(cost, case.step()[2], ["F_W1", "F_b1", "F_W2", "F_b2"])


def test_the_fused_policy_gradient_is_that_of_the_prediction_loss():
    case = Case("rating", policy_gradient="fused", fused_loss=1.0)

    def loss(w):  # each head steps as if it alone decided, so the gradient is `heads` times as long
        errors = [case.literal.predict(w, u, i, True) - rating for u, i, rating in case.rows]
        return SMALL["heads"] * np.mean(np.square(errors))

    case.check_slopes(loss, case.step()[2], ["F_W1", "F_b1", "F_W2", "F_b2"])
