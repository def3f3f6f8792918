import json

import numpy as np
import pandas as pd
import pytest

from experiments import catalogues, lists, people, report
from experiments.competitors import COMPETITORS, dan
from experiments.competitors.base import Interactions


def test_the_experiment_scores_its_models_and_the_report_shows_them(tmp_path, monkeypatch):
    argv = ["lists", "--cases=demo", "--models=popularity,ease", f"--results_dir={tmp_path}"]
    assert lists.main(argv) == 0
    ease, popular = (
        json.loads(path.read_text())["test"]["ndcg@10"] for path in sorted(tmp_path.glob("lists/*"))
    )
    assert ease > 1.5 * popular > 0
    monkeypatch.setitem(lists.GROUPS, "likes", {"demo": lists.CASES["demo"]})
    assert f"| EASE | {ease:.4f} |" in report.list_tables(tmp_path)["lists_likes"][0]


def test_a_window_tests_on_known_ids_after_its_training_rows():
    train, test, *_ = lists.split(lists.Case("demo", until=0.9), None)
    assert len(test) and test["timestamp"].min() >= train["timestamp"].max()
    assert set(test["user"]) <= set(train["user"]) and set(test["item"]) <= set(train["item"])


def test_recent_popularity_prefers_the_late_click():
    rows = pd.DataFrame({"user": [*"abc"], "item": [*"xxy"], "rating": 1, "timestamp": [1, 2, 3]})
    model = COMPETITORS["recent"](Interactions(rows, rows[:0].assign(friend=""), "click"), 0)
    model.fit()
    assert model.recommend(pd.array(["new"], object), 2)["item"].tolist() == ["y", "x"]


def fitted(name, text, friends="ab"):
    rows = pd.DataFrame(map(list, text.split()), columns=["user", "item"]).assign(rating=1.0)
    links = pd.DataFrame([list(friends)], columns=["user", "friend"])
    model = COMPETITORS[name](Interactions(rows, links, "click"), 0)
    model.fit()
    return model


def test_latest_follows_the_last_row_and_habit_the_most_frequent():
    users = pd.array(["c"], object)
    assert fitted("latest", "aw ax ay bv bz cz cx").recommend(users, 3)["item"].tolist() == [*"ywv"]
    listed = fitted("habit", "ax ay cx cx cx cz bw").recommend(users, 3, repeats=True)
    assert sorted(listed["item"][:2]) == [*"xz"] and listed["item"][2] == "y"


def test_dan_equals_its_closed_form_in_item_space():
    model = fitted("dan", "ax ay bx bz cy cz cw dw")
    seen, trust = model.data.seen.toarray(), model.data.trust.toarray()
    x = np.hstack([seen, dan.FRIEND_WEIGHT * (trust + trust.T)])
    sums, weights = np.maximum(x.sum(0), 1), np.maximum(seen.sum(1), 1) ** -dan.USER_POWER
    gram, ridge = x.T * weights @ x, dan.PENALTY + dan.DROPOUT / (1 - dan.DROPOUT) * sums
    tilt = sums**dan.ITEM_POWER
    expected = x * tilt @ np.linalg.solve(gram + np.diag(ridge), gram) / tilt
    np.testing.assert_allclose(model.catalogue(np.arange(4)), expected[:4, :4], atol=1e-6)


def test_the_last_rows_are_each_users_newest():
    train, test, *_ = lists.split(lists.Case("demo", last=True), None)
    latest = train.groupby("user")["timestamp"].max()[test["user"]].to_numpy()
    assert test["user"].is_unique and (test["timestamp"] >= latest).all()


def test_a_basket_is_held_out_whole():
    log = pd.DataFrame({"user": "a", "item": [*"uvwxyz"], "timestamp": [1, 1, 2, 3, 3, 3]})
    assert lists._in_time(lists.Case("", basket=True), log)[1]["item"].tolist() == [*"xyz"]


@pytest.mark.parametrize("items", ["old", "new", "all"])
def test_a_catalogue_holds_new_items_only_where_they_are_to_be_found(items):
    train, test, _, table, _ = lists.split(lists.Case("demo", until=0.15, items=items), None)
    new = ~test["item"].isin(train["item"])
    assert (new.any(), new.all()) == (items != "old", items == "new")
    assert set(test["item"]) <= set(table["item"])
    assert table["item"].isin(train["item"]).all() == (items == "old")


@pytest.mark.parametrize(("name", "package"), [("content", "sklearn"), ("lightfm", "lightfm")])
def test_the_peers_that_read_attributes_find_new_items(name, package):
    pytest.importorskip(package)
    rows = pd.DataFrame({"user": np.arange(40).repeat(3).astype(str), "rating": 1.0})
    rows["item"] = [f"{n // 3 % 2}-{n % 7}" for n in range(120)]
    ids = [f"{kind}-{n}" for kind in (0, 1) for n in range(9)]
    items = pd.DataFrame({"item": ids, "title": np.repeat(["red wine", "green tea"], 9)})
    data = lists.Split(rows, rows, catalogues.NO_LINKS, items)
    found = lists.lists(name, lists.Case("", items="new"), data, 0).query("rank <= 2")
    assert found["item"].str[2:].isin(["7", "8"]).all()
    assert (found["item"].str[0].astype(int) == found["user"].astype(int) % 2).all()


def test_suggested_friends_are_scored_beside_adamic_adar(tmp_path):
    assert people.main(["people", "--datasets=demo", f"--results_dir={tmp_path}"]) == 0
    recalls = json.loads((tmp_path / "people.json").read_text())["demo"]
    assert recalls["danser"] > recalls["adamic_adar"] > 3 * 10 / 600
