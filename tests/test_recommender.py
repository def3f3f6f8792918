"""Recommending, explaining and welcoming new users, through the Python front door."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, Recommender
from danser_tf.data.splits import split_test
from danser_tf.data.synthetic import planted

pytestmark = pytest.mark.slow

every_kind = pytest.mark.parametrize(
    ("preset", "task"), list(itertools.product(["paper", "tuned"], ["rating", "click"]))
)
USERS = ["u3", "u77", "nobody", "u10"]


def grid(users, items):
    return pd.DataFrame(itertools.product(users, items), columns=["user", "item"])


def known_rows(tiny, task="rating"):
    return split_test(tiny(task)[0], "random")[0]


@pytest.fixture(scope="module")
def influenced():
    """A model of the demo data, trained without its last fifty ordinary users."""
    ratings, links, influencers = planted()
    late = influencers["user"][~influencers["user"].isin(influencers["friend"])].tail(50)
    train, test = split_test(ratings, "random")
    theirs = train["user"].isin(late), links["user"].isin(late) | links["friend"].isin(late)
    model = Recommender.fit(train[~theirs[0]], links[~theirs[1]], split="none", epochs=3, xla=False)
    return model, train[theirs[0]], links[theirs[1]], test, influencers


@every_kind
def test_top_k_is_predict_sorted(trained, tiny, preset, task):
    model, seen = trained(preset, task), known_rows(tiny, task)
    scored = model.predict(grid(USERS, seen["item"].unique()))
    unseen = scored.merge(seen, "left", on=["user", "item"]).query("rating != rating")
    lists = model.recommend(USERS, k=7)
    assert lists["user"].tolist() == np.repeat(USERS, 7).tolist()
    assert lists["rank"].tolist() == [*range(1, 8)] * 4
    assert lists["fallback"].tolist() == (lists["user"] == "nobody").tolist()
    for user, mine in lists.groupby("user"):
        theirs = unseen[unseen["user"] == user].set_index("item")["prediction"]
        np.testing.assert_allclose(mine["score"], theirs.nlargest(7), atol=1e-5)
        np.testing.assert_allclose(mine["score"], theirs[mine["item"]], atol=1e-5)


@every_kind
def test_a_pair_scores_the_same_alone_and_in_a_batch(trained, preset, task):
    model, pairs = trained(preset, task), grid(USERS, ["i1", "i40", "nothing"])
    together = model.predict(pairs)
    alone = pd.concat([model.predict(pairs[n : n + 1]) for n in pairs.index], ignore_index=True)
    pd.testing.assert_frame_equal(alone, together, atol=1e-6)
    assert together["fallback"].equals((pairs["user"] == "nobody") | (pairs["item"] == "nothing"))
    assert together["prediction"].between(*((1, 5) if task == "rating" else (0, 1))).all()
    assert ("median" in together and "std" in together) == ((preset, task) == ("tuned", "rating"))


def test_candidates_exclusions_and_short_lists(trained, tiny):
    model, rows = trained(), known_rows(tiny)
    seen = rows["item"][rows["user"] == "u3"].tolist()
    a, b, c = sorted(set(rows["item"]) - set(seen))[:3]

    def items(**request):
        return sorted(model.recommend(["u3"], **request)["item"])

    assert items(candidates=[a, b, c, a, seen[0]], exclude=[b, "nothing"]) == [a, c]
    assert items(candidates=[a, seen[0]], include_seen=True) == sorted([a, seen[0]])
    assert items(candidates=[]) == [] and model.recommend([]).empty
    assert len(items(k=10**12)) == rows["item"].nunique() - len(seen)
    with pytest.warns(UserWarning, match="1 unknown candidate"):
        assert items(candidates=[a, "nothing"]) == [a]
    with pytest.raises(DanserError, match="--k must"):
        model.recommend(k=0)


@every_kind
def test_homophily_is_static_and_influence_is_not(trained, tiny, preset, task):
    model, rows = trained(preset, task), known_rows(tiny, task)
    a, b = rows["item"].value_counts().index[:2]
    first = model.explain("u3", a)
    assert first.prediction == pytest.approx(model.predict(grid(["u3"], [a]))["prediction"][0])
    assert sum(first.policy.values()) == pytest.approx(1)
    for side, other in (
        ("friends", model.explain("u3", b)),
        ("related_items", model.explain("u7", a)),
    ):
        one, two = (pd.DataFrame(getattr(why, side)).set_index("id") for why in (first, other))
        assert one["self"].tolist() == [True] + [False] * (len(one) - 1) and len(one) > 1
        np.testing.assert_allclose(one[["homophily", "influence"]].sum(), 1, atol=1e-5)
        change = one[["homophily", "influence"]].sub(two[["homophily", "influence"]], fill_value=0)
        assert change["homophily"].abs().max() < 1e-7 < 1e-5 < change["influence"].abs().max()
    given = rows[rows["item"] == a].set_index("user")["rating"]
    assert [f["rating"] for f in first.friends] == [given.get(f["id"]) for f in first.friends]


def test_the_planted_friend_has_the_top_influence(influenced):
    model, new_rows, _, test, influencers = influenced
    idol = influencers.set_index("user")["friend"]
    hits, chance, contested = [], [], []
    for user, item in test[~test["user"].isin(new_rows["user"])][["user", "item"]].to_numpy()[:400]:
        friends = model.explain(user, item).friends[1:]
        hits.append(friends[0]["id"] == idol[user])
        chance.append(1 / len(friends))
        raters = [friend["id"] for friend in friends if friend["rating"] is not None]
        if len(raters) > 1 and idol[user] in raters:  # having an opinion is not enough here
            contested.append((hits[-1], 1 / len(raters)))
    assert np.mean(hits) > 2.5 * np.mean(chance)
    won, by_luck = np.mean(contested, axis=0)
    assert won > 0.8 and by_luck < 0.5


def test_new_users_are_served_without_retraining(influenced, tmp_path):
    model, rows, links, test, _ = influenced
    theirs, others = (test[test["user"].isin(rows["user"]) == new] for new in (True, False))
    before = model.predict(theirs)
    model.update(rows, links).save(tmp_path / "new")
    updated = Recommender.load(tmp_path / "new")
    assert before["fallback"].all() and not updated.predict(theirs)["fallback"].all()
    pd.testing.assert_frame_equal(model.predict(theirs), before, check_exact=True)
    assert updated.evaluate(theirs)["rmse"] < model.evaluate(others)["rmse"] + 0.06
    assert updated.evaluate(theirs)["rmse"] < model.evaluate(theirs)["rmse"] - 0.2

    user = rows["user"].iloc[0]
    mine = rows[rows["user"] == user]
    visitor = {
        "ratings": dict(zip(mine["item"], mine["rating"], strict=True)),
        "friends": links["friend"][links["user"] == user],
    }
    items = test["item"][~test["item"].isin(mine["item"])].unique()
    stored = updated.predict(grid([user], items))["prediction"]
    gaps = [
        (model.predict_visitor(items, **who)["prediction"] - stored).abs().mean()
        for who in (visitor, {})
    ]
    assert gaps[0] < 0.12 and gaps[0] < gaps[1] / 2


@every_kind
def test_fresh_rows_and_visitors_change_predictions(trained, preset, task):
    model, top = trained(preset, task), 5.0 if task == "rating" else 1.0
    rows = pd.DataFrame(
        {"user": ["new", "new", "u3"], "item": ["i1", "novel", "novel"], "rating": top}
    )
    updated = model.update(rows, pd.DataFrame({"user": ["new"], "friend": ["u3"]}))
    pairs = grid(["new"], ["i2", "novel"])
    assert not updated.predict(pairs)["fallback"].any() and model.predict(pairs)["fallback"].all()
    assert updated.predict(pairs)["prediction"][0] != model.predict(pairs)["prediction"][0]
    assert {"i1", "novel"}.isdisjoint(updated.recommend(["new"], 999)["item"])
    assert [friend["id"] for friend in updated.explain("new", "novel").friends] == ["new", "u3"]

    visitor = {"ratings": {"i1": top, "nothing": top}, "friends": ["u3", "u9", "nobody"]}
    listed = model.recommend_visitor(999, **visitor)
    assert "i1" not in set(listed["item"]) and not listed["fallback"].any()
    np.testing.assert_allclose(
        model.predict_visitor(listed["item"], **visitor)["prediction"], listed["score"], atol=1e-5
    )
    stranger = model.predict_visitor(["i2", "i2"])
    assert stranger["fallback"].all()
    np.testing.assert_allclose(
        stranger["prediction"], model.predict(pairs)["prediction"][0], atol=1e-5
    )


def test_updates_and_visitors_that_make_no_sense_are_refused(trained, tiny):
    model, row = trained(), {"user": ["a"], "item": ["b"]}
    with pytest.raises(DanserError, match="rating 50 is off the model's scale, 1 to 5"):
        model.update(pd.DataFrame(row | {"rating": [50]}))
    with pytest.raises(DanserError, match="rating nan is off"):
        model.predict_visitor(["i1"], ratings={"i2": float("nan")})
    with pytest.warns(UserWarning, match="already knows.*do not say how it does"):
        model.evaluate(known_rows(tiny))


def test_the_readmes_python_runs(tmp_path, monkeypatch, tiny):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("ratings.csv", "friends.csv"), tiny(), strict=True):
        table.to_csv(name, index=False)
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    names, fit = {}, Recommender.fit
    monkeypatch.setattr(Recommender, "fit", functools.partial(fit, xla=False, folds=2))
    monkeypatch.setattr(  # test_docs.py runs a real export
        "danser_tf.export.exports.write_saved_model",
        lambda *to: (to[-1] / "saved_model.pb").touch(),
    )
    for code in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
        exec(code, names)
    assert Path("export/saved_model.pb").exists() and len(names["top"]) == 3
    assert names["mine"].model.part("social_influence").gate.built


def test_clicks_are_ranked_for_the_best_epoch(trained):
    metrics = trained("tuned", "click").metrics
    for rows in ("validation", "test"):
        assert {"auc", "precision@10", "recall@10", "ndcg@10"} <= set(metrics[rows])


def test_row_order_and_a_random_split_are_not_time(trained):
    assert trained("tuned", "click").settings.recency == 0
