"""The `tuned` model against its literal equations: forward pass, loss and gradients."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from literal import slope
from literal_tuned import Side, Tuned

from danser_tf.data.synthetic import planted
from danser_tf.graph import noise
from danser_tf.runs import weights
from tests.worlds import World, described


def sides(around):
    """Each pair's part of a `Neighborhood`, without padding."""
    around = tf.nest.map_structure(lambda t: t if t is None else t.numpy(), around)
    for n, nodes in enumerate(around.nodes):
        real = (nodes > 0) | (np.arange(len(nodes)) == 0)
        yield Side(
            around.evidence[n][real].astype(float),
            None if around.edges is None else around.edges[n][real],
            around.opinions.features[around.opinions.pairs == n].astype(float),
            None if around.affinity is None else around.affinity[n],
            0.0 if around.shift is None else around.shift[n],
        )


def world_of(task):
    rows, links, _ = planted(30, 40, task=task)
    settings = {"views": 1, "batch_size": 24, "policy_normalized": False}
    if task == "click":  # with every extension of lists
        rows = pd.concat([rows, rows[::2].assign(timestamp=rows["timestamp"] + 2e7)])
        settings |= {"recency": 500, "repeats": True, "features": described(rows)}
        settings |= {"shortlist_negatives": 0.0, "batch_size": 64}
    return World(rows, links, "tuned", task, **settings).scramble(0.2)


@pytest.mark.parametrize("task", ["rating", "click"])
def test_predictions_loss_and_gradients_agree(task):
    world = world_of(task)
    model, settings = world.model, world.settings
    batch, targets = next(iter(world.pipeline().dataset()))
    variables = weights.named(model)
    w = {name: variable.numpy().astype(float) for name, variable in variables.items()}
    literal = Tuned(settings.dim, world.scale.knots if task == "rating" else None)
    pairs = list(zip(sides(batch.user), sides(batch.item), strict=True))
    expected = np.array([literal.mean(w, literal.fused(w, *p), p[1].shift) for p in pairs])
    np.testing.assert_allclose(model(batch), expected + 3 * (task == "rating"), atol=1e-5)

    shares = targets.weights.numpy() / targets.weights.numpy().sum()
    shifts = targets.shifts.numpy() + [item.shift for _, item in pairs]
    rows = list(zip(pairs, shifts, targets.ratings.numpy(), strict=True))
    chances = np.array([literal.policy(w, *pair) for pair in pairs])  # [pairs, heads, 4]
    draws = noise.uniform((settings.heads, len(pairs)), targets.seed - 1).numpy().T
    drawn = (chances.cumsum(axis=2)[..., :-1] <= draws[..., None]).sum(axis=2)

    def arm_losses(w):
        return np.array(
            [[literal.loss(w, s, *row) for s in literal.arms(w, *p)] for p, *row in rows]
        )

    def loss(w):
        fused = shares @ [literal.loss(w, literal.fused(w, *pair), *row) for pair, *row in rows]
        if settings.fused_loss == 1:
            return fused
        of_drawn = shares @ np.take_along_axis(arm_losses(w), drawn, axis=1).mean(axis=1)
        return settings.fused_loss * fused + (1 - settings.fused_loss) * of_drawn

    rewards = -arm_losses(w)

    def policy_cost(w):
        if settings.policy_gradient == "fused":  # each head steps as if it alone decided
            return settings.heads * loss(w)
        p = np.array([literal.policy(w, *pair) for pair in pairs])
        gains = p * (rewards[:, None] - settings.policy_entropy * np.log(p))
        return -shares @ gains.sum(axis=(1, 2))

    model.compile()
    _, losses, groups = model._gradients(batch, targets, tf.constant(True))
    assert float(losses["loss"]) == pytest.approx(loss(w), rel=1e-5)
    gradients = {
        id(variable): gradient
        for group in zip(model._optimizers.weights, groups, strict=True)
        for variable, gradient in zip(*group, strict=True)
    }
    unused = {name for name, variable in variables.items() if gradients[id(variable)] is None}
    assert unused == {
        f"{side}_domain/{name}"
        for side in ("user", "item")
        for name in ("embedding/table", "pooling/table", "influence/kernel")
    }
    for name in variables.keys() - unused:
        direction = np.random.default_rng(1).normal(size=w[name].shape)
        wanted = slope(policy_cost if "policy" in name else loss, w, name, direction)
        found = gradients[id(variables[name])].numpy().ravel() @ direction.ravel()
        assert abs(wanted) > 1e-8 and found == pytest.approx(wanted, 5e-3, 2e-7), name
