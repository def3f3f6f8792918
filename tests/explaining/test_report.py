"""What a run keeps of its test, and the page that shows it."""

import re

import numpy as np
import pandas as pd
import pytest

from danser_tf import Recommender
from danser_tf.evaluation import breakdown, report, sample, verdicts


@pytest.mark.parametrize(("task", "main"), [("rating", "rmse"), ("click", "ndcg@10")])
def test_the_kept_figures_are_the_runs_and_their_slices_add_up(trained, task, main):
    model = trained("tuned", task)
    kept, power = model._trained.report, 2 if main == "rmse" else 1
    for name, figures in {"DANSER": model.metrics["test"], **model.metrics["baselines"]}.items():
        value, margin = kept["overall"][main][name]
        assert value == pytest.approx(figures[main]) and 0 < margin < value / 2
        for lines in (kept["slices"][by]["lines"] for by in ("rows", "friends")):
            values, counts = zip(*((x["figures"][name][0], x["count"]) for x in lines), strict=True)
            assert np.average(np.power(values, power), weights=counts) == pytest.approx(
                value**power
            )
    assert sum(line["count"] for line in kept["slices"]["popularity"]["lines"]) == kept["rows"]


def test_an_interval_counts_users_and_not_their_rows():
    values = np.random.default_rng(0).normal(size=50)
    usual = 2.009575 * values.std(ddof=1) / 50**0.5
    assert breakdown._margin(values.repeat(7), np.arange(50).repeat(7)) == pytest.approx(usual)
    assert breakdown._margin(values, np.zeros(50, int)) is None


@pytest.mark.parametrize(
    ("lead", "words"), [(0.1, "50% better"), (-0.1, "50% worse"), (-0.01, "about as good")]
)
def test_training_and_the_page_give_one_verdict_which_follows_the_interval(lead, words):
    overall = {"ndcg@10": {"DANSER": [0.2 + lead, 0.1], "popularity": [0.2, 0.1]}}
    kept = {"part": "test", "overall": overall, "lead": {"over": "popularity", "by": [lead, 0.02]}}
    assert f"<b>{words}</b>" in report.verdict(kept)
    assert re.sub("</?b>", "", report.verdict(kept)) == verdicts.of(kept).sentence()


def test_the_page_outlives_an_update_and_shows_users_from_light_to_heavy(
    trained, tmp_path, monkeypatch
):
    monkeypatch.setattr(sample, "SHOWN_USERS", 3)
    trained("tuned", "click").update(pd.DataFrame({"user": ["ann"], "item": "i1"})).save(tmp_path)
    model = Recommender.load(tmp_path)
    page = model.report()
    assert page.index("SHA-256") < page.index("update 1") < page.index("simple baseline")
    assert "item kNN" in page
    assert "has been updated since" in page and "By the user's number of friends" in page
    today = sample.of(model._answers)
    today["sizes"]["links"] = 0
    assert "number of friends" not in report.render(model._trained.report, today, True, [])
    sizes = [int(size) for size in re.findall(r"(\d+) row\(s\)", page)]
    assert sizes[0] == 1 < sizes[1] < sizes[2] == model._corpus.rows["user"].value_counts().max()
    assert f"{model.recommend(shortlist=500)['item'].nunique()} of 80 items" in page
    assert not re.search(r"\de-\d|<script|https?:|nan", page)
