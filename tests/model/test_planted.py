"""The paper's four effects, each planted where only its own GAT can read it.

A centre (a user, or an item) is in one of two camps, which decides most of its ratings. The
centres under test join after training, with no such rating: only their neighbours can tell.
"""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf.evaluation.metrics import auc
from danser_tf.features.building import build_graph
from danser_tf.reading.links import LinkLog
from danser_tf.serving.scorer import Scorer
from tests.worlds import World

pytestmark = pytest.mark.slow

CENTRES, PARTNERS, ROWS = 300, 24, 3
EPOCHS = {"homophily": 15, "influence": 30}
SMALL = {"neighbors": 4, "history": ROWS, "item_threshold": 2, "max_related": 4}


def planted(domain, effect, name):
    """The neighbourhoods of the centres of this name, as rows and links, and their own rows."""
    rng, own, rows, groups = np.random.default_rng(ord(name)), [], [], []
    for n in range(CENTRES):
        for partner in rng.choice(PARTNERS, ROWS, replace=False):
            own.append((f"{name}{n}", f"p{partner}", 3.0 if partner < 4 else 1.0 + n % 2 * 4))
        if effect == "homophily":  # a trained centre of the same camp
            neighbor = f"c{(n + 2) % CENTRES}"
        else:  # a node that takes the camp's partners, and has no view of them
            neighbor, taken = f"near {name}{n}", rng.choice(PARTNERS // 2, ROWS, replace=False)
            rows += [(neighbor, f"p{2 * partner + n % 2}", 3.0) for partner in taken]
        groups.append((f"{name}{n}", neighbor))
    columns = ["user", "item", "rating"] if domain == "user" else ["item", "user", "rating"]
    if domain == "item":  # three common users relate two items, in their oldest rows
        for group in groups:
            common = rng.choice(100, 3, replace=False)
            rows[:0] = [(item, f"with {name}{user}", 3.0) for item in group for user in common]
        groups = [("p0", "p1")]
    links = pd.DataFrame(groups, columns=["user", "friend"])
    return pd.DataFrame(rows, columns=columns), links, pd.DataFrame(own, columns=columns)


@pytest.mark.parametrize("effect", ["homophily", "influence"])
@pytest.mark.parametrize("domain", ["user", "item"])
def test_an_effect_is_learned_and_is_lost_without_its_gat(domain, effect):
    rows, links, own = planted(domain, effect, "c")
    rows = pd.concat([rows, own], ignore_index=True).astype({"rating": float})
    world = World(rows, links, "paper", epochs=EPOCHS[effect], offsets=False, **SMALL)
    late_rows, late_links, test = planted(domain, effect, "t")
    corpus = world.corpus.extended(
        late_rows if len(late_rows) else None, LinkLog.of(late_links), False
    )
    graph, test = build_graph(corpus, world.settings, world.scale), test[test["rating"] != 3]

    model, pipeline, live = world.model, world.pipeline(), tf.Variable(True)
    gat = getattr(getattr(model, f"{domain}_domain"), effect)
    pool, itself = gat.pool, tf.range(1 + SMALL["neighbors"]) == 0
    gat.pool = lambda nodes, mask, edges: pool(nodes, mask & (live | itself), edges)
    model.compile(steps := EPOCHS[effect] * pipeline.steps, steps)
    start = model.get_weights()

    def tells_the_camps_apart():
        model.set_weights(start)
        model.optimizer.iterations.assign(0)
        model.fit(pipeline.dataset(), verbose=0, shuffle=False, steps_per_epoch=steps)
        pairs = corpus.users(test["user"]), corpus.items(test["item"])
        return auc(
            test["rating"].to_numpy() > 3, Scorer(model, graph).predict(*pairs)["prediction"]
        )

    assert (gain := tells_the_camps_apart() - 0.5) > 0.2
    live.assign(False)  # the GAT keeps its own node, and loses the neighbours
    assert tells_the_camps_apart() - 0.5 < gain / 2
