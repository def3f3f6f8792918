"""An effect is what really changes when a row is left out."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Recommender
from danser_tf.data.synthetic import planted
from danser_tf.explaining import attention, effects
from danser_tf.graph.adjacency import take
from danser_tf.runs import store
from danser_tf.serving import queries
from tests.explaining.models import KINDS, level_attention, newcomer, scrambled
from tests.worlds import World


def as_visitor(model, rows, friends, item):
    """The prediction for a visitor with these rows, who has no attributes."""
    ratings, times = list(rows["item"]), list(rows["timestamp"])
    if model.settings.task != "click":
        ratings, times = (dict(zip(ratings, rows[c], strict=True)) for c in ("rating", "timestamp"))
    times = times if model.settings.recency else None
    found = model.predict_visitor([item], ratings=ratings, times=times, friends=friends)
    return float(found["prediction"][0])


@pytest.mark.parametrize("kind", KINDS)
def test_the_effect_of_a_row_is_what_a_visitor_loses_without_it(kind):
    model, rows, friends = newcomer(kind)
    only = "again" if model.settings.repeats else None
    item = model.recommend(["ann"], k=1, only=only)["item"][0]
    found = {entry["id"]: entry["effect"] for entry in model.explain("ann", item).related_items}
    whole = as_visitor(model, rows, friends, item)
    expected = {
        own: whole - as_visitor(model, rows[rows["item"] != own], friends, item)
        for own in rows["item"].unique()
    }
    assert max(map(abs, expected.values())) > 1e-3 * whole
    for node in {*found, *expected}:  # an item that she never took has no effect
        assert found.get(node, 0) == pytest.approx(expected.get(node, 0), abs=2e-5 * whole)


@pytest.mark.parametrize("kind", ["paper", "likes", "next"])
def test_a_friend_without_a_row_has_the_effect_of_the_friendship(kind):
    model, rows, friends = newcomer(kind)
    item = model.recommend(["ann"], k=40)["item"].iloc[-1]
    idle = [entry for entry in model.explain("ann", item).friends[1:] if entry["rating"] is None]
    whole = as_visitor(model, rows, friends, item)
    assert any(entry["effect"] for entry in idle)
    for entry in idle:
        without = as_visitor(model, rows, set(friends) - {entry["id"]}, item)
        assert entry["effect"] == pytest.approx(whole - without, abs=2e-5 * whole)


def test_the_effect_of_a_friends_row_is_that_of_their_opinion_in_the_keras_model():
    model, rows, links = scrambled("tastes")
    item = rows[rows["user"].isin(links["friend"][links["user"] == "u3"])]["item"].mode()[0]
    why, corpus = model.explain("u3", item), model._corpus
    pair = tf.constant(corpus.users(["u3"])), tf.constant(corpus.items([item]))
    batch = queries.stored_batch(model.model, model._scorer.graph, *pair)
    raters = [entry for entry in why.friends[1:] if entry["rating"] is not None]
    assert len(raters) > 1 and all(entry["effect"] for entry in raters)
    for entry in raters:
        others = tf.where(batch.user.opinions.senders != corpus.users([entry["id"]]))[:, 0]
        user = batch.user._replace(opinions=take(batch.user.opinions, others))
        without = float(model.model.call(batch._replace(user=user))[0])
        assert entry["effect"] == pytest.approx(why.prediction - without, abs=3e-6)


def test_under_the_paper_preset_a_friends_row_has_the_effect_of_an_update_that_removes_it():
    """With no item links and no embeddings of takers, the update changes nothing else here."""
    rows, links, _ = planted(30, 40)
    world = World(rows, links, "paper", views=1, item_graph="none").scramble(0.6)
    level_attention(world.model)
    of_takers = world.model.item_domain.pooling.weights[0]
    of_takers.assign(tf.zeros_like(of_takers))
    model = Recommender(store.Trained(world.model, world.corpus, {"state": "finished"}, {}))
    friend = model.explain("u3", "i0").friends[1]["id"]
    item = rows[rows["user"] == friend].sort_values("timestamp")["item"].iloc[-1]
    rest = model.update(remove_ratings=pd.DataFrame({"user": [friend], "item": item}))
    before, after = (one.explain("u3", item) for one in (model, rest))
    (effect,) = [entry["effect"] for entry in before.friends if entry["id"] == friend]
    assert abs(effect) > 1e-4
    assert effect == pytest.approx(before.prediction - after.prediction, abs=5e-6)


@pytest.mark.parametrize("task", ["rating", "click"])
def test_effects_are_near_those_of_an_update_that_removes_the_row(trained, task):
    """The update also changes what all users share, which matters in so small a log."""
    model = trained("tuned", task)
    item = model.recommend(["u3"], k=1)["item"][0]
    why = model.explain("u3", item)
    own = [entry for entry in why.related_items if entry["rating"] is not None]
    own = sorted(own, key=lambda entry: entry["effect"])
    found, expected = [], []
    for entry in own[:2] + own[-2:]:
        rest = model.update(remove_ratings=pd.DataFrame({"user": ["u3"], "item": entry["id"]}))
        pair = pd.DataFrame({"user": ["u3"], "item": item})
        expected.append(why.prediction - rest.predict(pair)["prediction"][0])
        found.append(entry["effect"])
    assert np.corrcoef(found, expected)[0, 1] > 0.9
    assert found[-1] == pytest.approx(expected[-1], rel=0.3)


def test_effects_do_not_depend_on_the_size_of_blocks(monkeypatch):
    model, _, _ = scrambled("baskets")
    expected = model.explain("u3", "i1")
    monkeypatch.setattr(effects, "BLOCK_ROWS", 5 * effects.TRIAL_COST)
    found = model.explain("u3", "i1")
    for side in ("friends", "related_items"):
        one, other = (
            {e["id"]: e["effect"] for e in getattr(why, side)} for why in (found, expected)
        )
        assert one == pytest.approx(other, abs=2e-5 * expected.prediction)


def test_of_a_long_log_fewer_rows_are_shown_with_the_same_effects(monkeypatch):
    model, _, _ = scrambled("tastes")
    every = {entry["id"]: entry["effect"] for entry in model.explain("u3", "i1").related_items}
    monkeypatch.setattr(attention, "EVERY_ROW", 3)
    monkeypatch.setattr(attention, "LEADING_ROWS", 2)
    some = {entry["id"]: entry["effect"] for entry in model.explain("u3", "i1").related_items}
    assert 2 < len(some) < len(every)
    assert some == pytest.approx({item: every[item] for item in some}, abs=1e-5)
