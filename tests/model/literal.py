"""The paper's equations, one pair at a time, in float64 numpy, from plain sets and lists.

Nothing here uses the package: no padding, folding, envelopes or sampling.
"""

import collections

import numpy as np


def softmax(scores):
    powers = np.exp(scores - np.max(scores))
    return powers / powers.sum()


class Literal:
    """`rows` are (user, item, rating), oldest first; `links` maps (user, friend) to counts."""

    def __init__(self, rows, links, tau, history, task):
        self.history, self.task = history, task
        self.links = {pair: counts for pair, counts in links.items() if pair[0] != pair[1]}
        self.rows = [(u, i) for u, i, rating in rows if task == "rating" or rating]
        users = {i: {u for u, j in self.rows if j == i} for _, i, _ in rows}
        self.related = collections.defaultdict(list)
        for i in users:
            self.related[i] = [j for j in users if j != i and len(users[i] & users[j]) > tau]

    def friends(self, user):
        return [friend for owner, friend in self.links if owner == user]

    def edge(self, user, other):
        if user == other:
            return np.array([0.0, 0.0, 1.0])
        return np.append(np.log1p(self.links[user, other]), 0.0)

    def pooled(self, table, history, candidate):
        if not history:
            return np.zeros(table.shape[1])
        return np.max([table[j] * table[candidate] for j in history[-self.history :]], axis=0)

    def gat(self, w, name, domain, nodes, edges):
        mapped = [w[f"W_{name}"].T @ node for node in nodes]
        scores = []
        for n, other in enumerate(mapped):
            both = np.concatenate([mapped[0], other])
            if edges is not None:
                both = (w["W_E"].T @ edges[n]) * both
            score = w[f"w_{domain}"][0] @ both
            scores.append(max(score, 0.2 * score))
        weights = softmax(np.array(scores))
        total = sum(a * h for a, h in zip(weights, mapped, strict=True)) + w[f"b_{name}"]
        return np.where(total > 0, total, np.expm1(total))

    def arms(self, w, u, i, hidden):
        """The four s_a."""
        people, things = [u, *self.friends(u)], [i, *self.related[i]]
        edges = [self.edge(u, v) for v in people]
        rated = [[j for x, j in self.rows if x == v] for v in people]
        raters = [[v for v, x in self.rows if x == j] for j in things]
        if hidden:
            rated[0], raters[0] = [j for j in rated[0] if j != i], [v for v in raters[0] if v != u]
        p = self.gat(w, "P", "U", [w["P"][v] for v in people], edges)
        m = self.gat(w, "M", "U", [self.pooled(w["Y"], h, i) for h in rated], edges)
        q = self.gat(w, "Q", "I", [w["Q"][j] for j in things], None)
        n = self.gat(w, "N", "I", [self.pooled(w["X"], h, u) for h in raters], None)
        features = []
        for arm, z in enumerate([p * q, p * n, m * q, m * n]):
            for k in range(3):
                z = np.tanh(w[f"tower_W{k}"][arm].T @ z + w[f"tower_b{k}"][arm, 0])
            features.append(z)
        return np.array(features)

    def policy(self, w, u, i):
        """[heads, 4]"""
        context, heads = np.concatenate([w["P"][u], w["Q"][i]]), len(w["F_W1"])
        first = w["F_b1"].reshape(heads, -1)
        hidden = [np.tanh(w["F_W1"][h].T @ context + first[h]) for h in range(heads)]
        return np.array(
            [softmax(w["F_W2"][h].T @ hidden[h] + w["F_b2"][h, :, 0]) for h in range(heads)]
        )

    def output(self, w, u, i, s):
        value = w["out_W"][:, 0] @ s + w["out_b"][0] + w["b_u"][u, 0] + w["b_i"][i, 0]
        return value if self.task == "rating" else 1 / (1 + np.exp(-value))

    def predict(self, w, u, i, hidden=False):
        return self.output(w, u, i, self.policy(w, u, i).mean(0) @ self.arms(w, u, i, hidden))

    def arm_losses(self, w, u, i, target):
        guesses = np.array([self.output(w, u, i, s) for s in self.arms(w, u, i, True)])
        if self.task == "rating":
            return (guesses - target) ** 2
        return -target * np.log(guesses) - (1 - target) * np.log(1 - guesses)

    def l1(self, w, u, i):
        def user(v):
            return np.abs(w["P"][v]).sum() + np.abs(w["X"][v]).sum()

        def item(j):
            return np.abs(w["Q"][j]).sum() + np.abs(w["Y"][j]).sum()

        people = sum(user(v) / max(len(self.friends(v)), 1) for v in [u, *self.friends(u)])
        things = sum(item(j) / max(len(self.related[j]), 1) for j in [i, *self.related[i]])
        return (user(u) + people + item(i) + things) / 2


def slope(function, w, name, direction, step=1e-6):
    """The derivative of `function(w)` along `direction` in the weight `name`."""
    ahead, behind = (function(w | {name: w[name] + s * direction}) for s in (step, -step))
    return (ahead - behind) / (2 * step)
