"""Every way of asking gives a pair the score that training's own pass gives it.

test_saved_model.py holds each signature to these answers in turn.
"""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Recommender
from danser_tf.data.synthetic import planted
from danser_tf.features import messages
from danser_tf.runs import store
from danser_tf.serving import queries
from tests.worlds import World, described

USERS = ["u3", "nobody", "u10"]
KINDS = [
    (preset, task, {}) for preset in ("paper", "tuned") for task in ("rating", "click", "like")
]
KINDS += [
    (
        "tuned",
        "click",
        {"item_graph": "none", "user_graph": "none", "negatives": 1, "recency": 500},
    ),
    ("tuned", "click", {"opinions": False, "evidence": False, "skip": False, "recency": 500}),
    ("tuned", "like", {"walks": False, "recency": 500}),
    ("tuned", "click", {"history": 3, "min_rows": 5, "item_graph": "mean", "recency": 1000}),
    ("tuned", "click", {"recency": 500, "horizon": "next"}),
    ("tuned", "click", {"recency": 500, "repeats": True}),
    ("tuned", "like", {"recency": 500, "history_encoder": True, "encoder_dim": 8, "history": 2}),
    ("tuned", "click", {"recency": 500, "repeats": True, "history_encoder": True, "weighted": 1}),
    ("tuned", "click", {"weighted": True, "attributes": True}),
    ("tuned", "rating", {"history": 3, "fusion": "concat"}),
    ("tuned", "like", {"attributes": True, "recency": 500}),
    ("tuned", "rating", {"attributes": True}),
]


def recommender(preset, task, **changes):
    """With random weights. A visitor's links are made by them alone, so none has followers."""
    rows, links, _ = planted(30, 40, task="click" if task == "click" else "rating")
    if changes.get("repeats"):
        rows = pd.concat([rows, rows[::3].assign(timestamp=rows["timestamp"] + 9e5)])
    if changes.pop("weighted", False):
        rows = rows.assign(weight=np.resize(np.float32([2, 2, 40, np.nan, 1]), len(rows)))
        changes["usual_weight"] = 2.0
    if changes.pop("attributes", False):
        changes["features"] = described(rows)
    usual = {"views": 1, "followers": False, "like_threshold": 4.0, "shortlist_negatives": 0.0}
    world = World(rows, links, preset, task, **usual | changes).scramble(0.3)
    return Recommender(store.Trained(world.model, world.corpus, {}, {})), rows, links


def by_training(model, pairs):
    ends = model._corpus.users(pairs["user"]), model._corpus.items(pairs["item"])
    batch = queries.stored_batch(model.model, model._scorer.tables().graph, *map(tf.constant, ends))
    return model.model.call(batch).numpy()


def assert_all_agree(model, rows, links):
    def check(scores, pairs, rtol=2e-4):
        assert len(pairs) and np.isfinite(scores).all()
        np.testing.assert_allclose(scores, by_training(model, pairs), rtol=rtol, atol=1e-6)

    exact = model.recommend(USERS, k=99, include_seen=True)
    short = model.recommend(USERS, k=6, shortlist=9)
    assert exact["score"].nunique() > 30
    check(exact["score"], exact)
    check(short["score"], short)
    check(model.predict(exact)["prediction"], exact)
    check([model.explain(*short.iloc[0, :2]).prediction], short[:1])

    # Only an id embedding tells a stored user from a visitor with the same rows and friends.
    # On a scale, a visitor's offset is also half a sweep further along than a stored user's.
    user, visitor, rtol = "nobody", {}, 2e-4 if model.settings.task == "click" else 2e-3
    if not model.settings.id_embeddings:
        user, mine = "u3", rows[rows["user"] == "u3"]
        friends = links["friend"][links["user"] == user]
        ratings = list(mine["item"]) if model.settings.repeats else mine.set_index("item")["rating"]
        visitor = {"ratings": ratings, "times": list(mine["timestamp"])}
        if "weight" in mine:
            visitor["weights"] = [None if np.isnan(w) else float(w) for w in mine["weight"]]
        visitor["friends"] = () if model.settings.user_graph == "none" else friends
    if model.settings.user_groups:  # of which a request can bring none
        visitor = {"user": user}
    for listed in (model.recommend_visitor(6, shortlist=n, **visitor) for n in (None, 9)):
        check(listed["score"], listed.assign(user=user), rtol)
    items = model.predict_visitor(["i1", "nothing", "i1"], **visitor)
    check(items["prediction"], items.assign(user=user), rtol)
    if visitor:
        returning = model.recommend_visitor(6, user=user)
        check(returning["score"], returning.assign(user=user), rtol)
        visits = pd.DataFrame({"visit": ["a", "b"], "user": [None, user], "item": ["i1", None]})
        several = model.recommend(visits=visits.assign(rating=[1, None]), k=6, shortlist=9)
        several = several[several["visit"] == "b"]
        check(several["score"], several.assign(user=user), rtol)


@pytest.mark.parametrize(("preset", "task", "changes"), KINDS, ids=str)
def test_every_way_of_asking_gives_the_same_score(preset, task, changes):
    assert_all_agree(*recommender(preset, task, **changes))


def test_a_new_message_needs_no_change_to_serving(monkeypatch):
    """This one compares an item's popularity with that of the user's rows."""

    def sent(settings, rated, friends, items, likeness):
        counts = np.bincount(rated.members[:-1], minlength=items)
        return np.zeros((len(friends.starts) - 1, 1), "f4"), np.log1p(counts, dtype="f4")[:, None]

    def received(settings, by_users, by_items, rows, links, users):
        popularity = tf.gather(by_items, rows.items)
        return tf.math.unsorted_segment_mean(popularity, rows.owners, tf.size(users))

    def affinity(usual, candidates):
        gap = candidates - usual[:, None]
        return 0 * gap, gap

    kind = messages.Message(lambda settings: (1, 1), sent, received, affinity)
    monkeypatch.setattr(messages, "MESSAGES", [*messages.MESSAGES, kind])
    model, rows, links = recommender("tuned", "click")
    assert_all_agree(model, rows, links)

    pairs = pd.DataFrame({"user": "u3", "item": ["i1", "i2"]})
    heard, kernel = model.predict(pairs), model.model.item_domain.influence.affinity_kernel
    kernel.assign(kernel.numpy() * [[1], [1], [0]])
    assert not np.allclose(model.predict(pairs)["prediction"], heard["prediction"])
