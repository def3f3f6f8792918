"""Small recommenders of every kind, with random weights. They are shared: only read."""

import functools

import pandas as pd
import tensorflow as tf

from danser_tf import Recommender
from danser_tf.data.synthetic import planted
from danser_tf.runs import store
from tests.worlds import World, described

KINDS = {
    "paper": ("paper", "rating", {}),
    "paper_clicks": ("paper", "click", {}),
    "ratings": ("tuned", "rating", {"attributes": True}),
    "likes": ("tuned", "like", {"attributes": True, "recency": 500}),
    "next": ("tuned", "click", {"recency": 500, "horizon": "next", "history": 3}),
    "baskets": ("tuned", "click", {"recency": 500, "repeats": True, "attributes": True}),
    "tastes": ("tuned", "click", {"item_graph": "none", "negatives": 1}),
}


def level_attention(model):
    """Large random scores would leave all the attention with one slot, and friends no effect."""
    vector = model.user_domain.homophily.score.vector
    vector.assign(0.1 * vector.numpy())


@functools.cache
def scrambled(kind):
    """A recommender with random weights, and its rows and links. No user has an id embedding."""
    preset, task, changes = KINDS[kind]
    rows, links, _ = planted(30, 40, task="click" if task == "click" else "rating")
    changes = {"views": 1, "followers": False, "like_threshold": 4.0} | changes
    if changes.get("repeats"):
        rows = pd.concat([rows, rows[::3].assign(timestamp=rows["timestamp"] + 9e5)])
        rows = rows.assign(timestamp=rows["timestamp"] // 6e6 * 6e6).drop_duplicates()
    if changes.pop("attributes", False):
        changes["features"] = described(rows)
    rows, links = rows.sort_values("timestamp", kind="stable"), links[["user", "friend"]]
    world = World(rows, links, preset, task, shortlist_negatives=0.0, **changes)
    world.scramble(0.6 if preset == "paper" else 0.3)
    users = world.model.user_domain
    if preset == "paper":
        level_attention(world.model)
    for table in filter(None, (users.embedding, users.offset)):
        table.weights[0].assign(tf.zeros_like(table.weights[0]))
    return (
        Recommender(store.Trained(world.model, world.corpus, {"state": "finished"}, {})),
        rows,
        links,
    )


@functools.cache
def newcomer(kind):
    """With a new user "ann", who has u3's latest rows and links, but no attributes."""
    model, rows, links = scrambled(kind)
    rows, links = (table[table["user"] == "u3"].assign(user="ann") for table in (rows, links))
    rows = rows.tail(14)
    return model.update(rows, links), rows, list(links["friend"])
