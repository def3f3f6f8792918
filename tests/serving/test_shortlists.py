"""Two-stage lists, similar items and lists from ratings."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import DanserError, Recommender, answers
from danser_tf.data.splits import split_test
from danser_tf.serving import candidates, tables

KINDS = [("paper", "rating"), ("tuned", "rating"), ("tuned", "click"), ("tuned", "like")]
USERS = ["u3", "u77", "nobody", "u10"]


def afresh(model):
    """The same model with nothing traced or remembered."""
    return Recommender(dataclasses.replace(model._trained, traces=None))


@pytest.mark.parametrize(("preset", "task"), KINDS)
def test_the_model_orders_the_shortlist(trained, preset, task):
    model = trained(preset, task)
    lists, exact = model.recommend(USERS, k=20, shortlist=20), model.recommend(USERS, k=999)
    assert lists["user"].tolist() == np.repeat(USERS, 20).tolist()
    assert not lists.duplicated(["user", "item"]).any()
    found = lists.merge(exact, on=["user", "item"])  # which has no seen item
    assert len(found) == len(lists)
    np.testing.assert_allclose(found["score_x"], found["score_y"], rtol=1e-4)
    assert (lists.groupby("user")["score"].diff().dropna() <= 0).all()
    pd.testing.assert_frame_equal(model.recommend(USERS, k=999, shortlist=5), exact)

    visitor = {"ratings": {"i1": model.model.scale.levels[-1]}, "friends": ["u3"]}
    listed = model.recommend_visitor(5, shortlist=30, **visitor)
    scores = model.predict_visitor(listed["item"], **visitor)["prediction"]
    np.testing.assert_allclose(listed["score"], scores, rtol=1e-4)
    assert len(listed) == 5 and "i1" not in set(listed["item"])


def test_a_shortlist_holds_most_of_the_exact_top(trained):
    model = trained("tuned", "click")
    exact, short = model.recommend(k=3), model.recommend(k=3, shortlist=20)  # of about 60 unseen
    assert len(exact.merge(short, on=["user", "item"])) > 0.9 * len(exact)


def test_a_shortlist_is_picked_among_the_allowed(trained, tiny):
    model, rows = trained("tuned", "click"), split_test(tiny("click")[0], "random")[0]
    seen = rows["item"][rows["user"] == "u3"].tolist()
    best = model.recommend(["u3"], k=999)["item"].tolist()

    def items(**request):
        return set(model.recommend(["u3"], k=3, shortlist=3, **request)["item"])

    assert len(items(candidates=best[-5:]) & set(best[-5:])) == 3
    assert len(items(exclude=best[:30]) & set(best[30:])) == 3
    assert items(candidates=[*seen, best[0]]) == {best[0]}
    assert len(items(candidates=seen, include_seen=True) & set(seen)) == 3
    with pytest.raises(DanserError, match="--shortlist must be a whole number"):
        model.recommend(shortlist=0)


@pytest.mark.parametrize("columns", [10, 1000])
@pytest.mark.parametrize("task", ["click", "like"])
def test_a_busy_friend_is_walked_in_part_and_heard_in_full(trained, monkeypatch, task, columns):
    model = trained("tuned", task)
    whole = model.recommend(k=20, shortlist=20)
    monkeypatch.setattr(tables, "MOST_COLUMNS", columns)
    monkeypatch.setattr(candidates, "REACH", 3)
    found = afresh(model).recommend(k=20, shortlist=20)
    np.testing.assert_allclose(found["score"], model.predict(found)["prediction"], rtol=1e-4)
    assert 0.8 < len(found.merge(whole, on=["user", "item"])) / len(whole) < 1


def test_slow_exact_lists_name_the_flag(trained, monkeypatch):
    monkeypatch.setattr(answers, "SLOW_PAIRS", 100)
    with pytest.warns(UserWarning, match="--shortlist=500"):
        trained().recommend_batches()


@pytest.mark.filterwarnings("ignore:Only 0 of")
def test_similar_items_are_of_one_group(trained):
    pairs = [(f"v{u}", f"g{u % 4}-{i}") for u in range(60) for i in range(6) if (u // 4 + i) % 3]
    model = trained("tuned", "click").update(pd.DataFrame(pairs, columns=["user", "item"]))
    with pytest.warns(UserWarning, match="1 unknown item"):
        found = model.similar(["g1-0", "nothing", "g2-3"], k=4)
    assert list(found) == ["item", "similar", "rank", "score"]
    assert found["item"].tolist() == ["g1-0"] * 4 + ["g2-3"] * 4
    assert (found["item"].str[:2] == found["similar"].str[:2]).all()
    assert (found["item"] != found["similar"]).all()
    assert (found["score"] > 0).all()


@pytest.mark.parametrize("task", ["rating", "click"])
def test_similarity_is_the_rise_that_the_item_brings(trained, task):
    """Without evidence, a stranger who hears nothing from the item is one without it."""
    model = trained("paper", task)
    found = model.similar(["i1"], k=4)
    after, before = (
        model.predict_visitor(found["similar"], ratings=taken)["prediction"]
        for taken in ({"i1": 5 if task == "rating" else 1}, {})
    )
    rise = (after - before) / (1 if task == "rating" else np.sqrt(before))
    np.testing.assert_allclose(found["score"], rise, rtol=1e-3, atol=1e-6)


def test_likes_are_listed_better_than_by_rating_or_popularity(trained, tiny):
    model, test = trained("tuned", "like"), split_test(tiny()[0], "random")[1]
    liked = test[test["rating"] >= 4]
    assert model.settings.like_threshold == 4
    hits = [len(m.recommend(k=10).merge(liked, on=["user", "item"])) for m in (model, trained())]
    figures = model.metrics["test"]
    assert figures["ranked_users"] == liked["user"].nunique()
    assert figures["precision@10"] == pytest.approx(hits[0] / 10 / figures["ranked_users"])
    assert hits[0] > hits[1]
    assert figures["ndcg@10"] > 1.5 * model.metrics["baselines"]["popularity"]["ndcg@10"]


def test_ratings_stay_evidence_for_likes(trained):
    model, items = trained("tuned", "like"), [f"i{n}" for n in range(10, 60)]

    def after(stars):
        rows = pd.DataFrame({"user": "idol", "item": items, "rating": stars})
        known = model.update(rows, pd.DataFrame({"user": ["u3"], "friend": ["idol"]}))
        return known.predict(pd.DataFrame({"user": "u3", "item": items}))["prediction"]

    assert (after(5) > after(1)).mean() > 0.8


def test_a_threshold_that_no_rating_reaches_is_refused(tiny):
    with pytest.raises(DanserError, match="No training rating reaches --like_threshold=6"):
        Recommender.fit(*tiny(), task="like", like_threshold=6)
    with pytest.raises(DanserError, match="--like_threshold needs --task=like"):
        Recommender.fit(*tiny(), like_threshold=4)


@pytest.mark.parametrize("filled", [0.0, 0.05, 1.0])
def test_the_best_cells_are_those_of_a_plain_top_k_ties_included(filled):
    rng = np.random.default_rng(0)
    for users, width, count in [(1, 1, 1), (3, 7, 7), (4, 200, 3), (5, 1001, 20), (2, 64, 30)]:
        grid = rng.integers(1, 30, (users, width)) * (rng.random((users, width)) < filled)
        best, cells = candidates._best_cells(tf.constant(grid, tf.float32), tf.constant(count))
        columns = np.argsort(-grid, axis=1, kind="stable")[:, :count]
        np.testing.assert_array_equal(cells, columns + width * np.arange(users)[:, None])
        np.testing.assert_array_equal(best, np.take_along_axis(grid, columns, 1))
