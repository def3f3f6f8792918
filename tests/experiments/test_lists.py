import json

import pandas as pd

from experiments import lists, report
from experiments.competitors import COMPETITORS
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
    train, test, _ = lists.split(lists.Case("demo", until=0.9), None)
    assert len(test) and test["timestamp"].min() >= train["timestamp"].max()
    assert set(test["user"]) <= set(train["user"]) and set(test["item"]) <= set(train["item"])


def test_recent_popularity_prefers_the_late_click():
    rows = pd.DataFrame({"user": [*"abc"], "item": [*"xxy"], "rating": 1, "timestamp": [1, 2, 3]})
    model = COMPETITORS["recent"](Interactions(rows, rows[:0].assign(friend=""), "click"), 0)
    model.fit()
    assert model.recommend(pd.array(["new"], object), 2)["item"].tolist() == ["y", "x"]
