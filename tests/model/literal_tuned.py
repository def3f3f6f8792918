"""The `tuned` network's equations, one pair at a time, in float64 numpy.

Nothing here uses the package. The inputs are a pair's features, which tests/graph checks against
plain sets and lists; `w` has the weights under their names in a run's `weights.npz`.
"""

from typing import NamedTuple

import numpy as np
from literal import softmax


class Side(NamedTuple):
    """The user or the item of one pair."""

    evidence: np.ndarray  # a row for the node, and one for each sampled neighbour
    edges: np.ndarray | None
    opinions: np.ndarray  # a row of features for each
    affinity: np.ndarray | None
    shift: float


def elu(values):
    return np.where(values > 0, values, np.expm1(np.minimum(values, 0)))


def inherent(side, dim):
    """There are no id embeddings, so their place holds zeros."""
    return np.concatenate([np.zeros(dim), side.evidence[0]])


def static_factor(w, side, dim):
    mapped = [w["kernel"].T @ np.concatenate([np.zeros(dim), row[:4]]) for row in side.evidence]
    scores = []
    for n, other in enumerate(mapped):
        both = np.concatenate([mapped[0], other])
        if side.edges is not None:
            both = (w["score/edge_kernel"].T @ side.edges[n]) * both
        score = w["score/vector"][0] @ both
        scores.append(max(score, 0.2 * score))
    pooled = sum(a * h for a, h in zip(softmax(np.array(scores)), mapped, strict=True))
    return elu(pooled + w["own_kernel"].T @ inherent(side, dim) + w["bias"])


def dynamic_factor(w, side, dim):
    """Attention over the opinions and one silent slot, whose score is zero."""
    total = w["own_kernel"].T @ inherent(side, dim) + w["bias"]
    scores, messages = [0.0], [np.zeros(4)]
    for features in side.opinions:
        hidden = np.tanh(w["reader"].T @ features + w["reader_bias"])
        score, gate, *free = w["scorer"].T @ hidden + w["scorer_bias"]
        scores.append(2 * score - 2)
        messages.append(np.array([1, features[0] * (1 + gate), *free]))
        if "repeat_kernel" in w and features[-1]:
            total = total + w["repeat_kernel"].T @ hidden
    pooled = softmax(np.array(scores)) @ np.array(messages)
    total = total + w["opinion_kernel"].T @ np.append(pooled, np.log(np.exp(scores).sum()))
    if side.affinity is not None:
        total = total + w["affinity_kernel"].T @ side.affinity
    return elu(total)


def under(w, prefix):
    return {name.removeprefix(prefix): w[name] for name in w if name.startswith(prefix)}


class Tuned:
    """`levels` are the standard rating levels of a distribution, or None for clicks and likes."""

    def __init__(self, dim, levels):
        self.dim, self.levels = dim, levels

    def arms(self, w, user, item):
        p, q, m, n = (
            factor(under(w, f"{name}_domain/{gat}/"), side, self.dim)
            for gat, factor in (("homophily", static_factor), ("influence", dynamic_factor))
            for name, side in (("user", user), ("item", item))
        )
        features, towers = [], under(w, "towers/")
        for arm, z in enumerate([p * q, p * n, m * q, m * n]):
            for k in range(len(towers) // 2):
                z = np.tanh(towers[f"kernel_{k}"][arm].T @ z + towers[f"bias_{k}"][arm, 0])
            features.append(z)
        return np.array(features)

    def policy(self, w, user, item):
        """[heads, 4]"""
        w = under(w, "fusion/policy/")
        context = np.concatenate([inherent(user, self.dim), inherent(item, self.dim)])
        layers = zip(w["kernel_1"], w["bias_1"].reshape(-1, self.dim), strict=True)
        hidden = [np.tanh(kernel.T @ context + bias) for kernel, bias in layers]
        layers = zip(hidden, w["kernel_2"], w["bias_2"][..., 0], strict=True)
        return np.array([softmax(kernel.T @ own + bias) for own, kernel, bias in layers])

    def fused(self, w, user, item):
        return self.policy(w, user, item).mean(0) @ self.arms(w, user, item)

    def mean(self, w, s, shift):
        logits = w["head/kernel"].T @ s + w["head/bias"] + shift
        if self.levels is None:
            return 1 / (1 + np.exp(-logits[0]))
        return softmax(logits) @ self.levels

    def loss(self, w, s, shift, target):
        mean = self.mean(w, s, shift)
        if self.levels is None:
            return -target * np.log(mean) - (1 - target) * np.log(1 - mean)
        chances = softmax(w["head/kernel"].T @ s + w["head/bias"])
        return (mean - target) ** 2 - np.log(chances[np.abs(self.levels - target).argmin()])
