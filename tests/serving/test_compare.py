"""Comparing two runs on the same rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import danser_tf
from danser_tf import DanserError, Recommender, cli, config
from danser_tf.data.corpus import Corpus
from danser_tf.evaluation import comparison, fairness, metrics

STORED = Path(__file__).parents[1] / "runs/stored/format_3"
NO_LINKS = pd.DataFrame({"user": [], "friend": []}, dtype=object)
USERS, ITEMS = 60, 40
KNOWN = pd.DataFrame({"user": [f"u{n}" for n in range(USERS)], "rating": 1.0})
KNOWN["timestamp"] = 10.0 + np.arange(USERS)
KNOWN["item"] = [f"i{n % ITEMS}" for n in range(USERS)]
CORPUS = Corpus.build(KNOWN, NO_LINKS)
LATER = KNOWN.loc[KNOWN.index.repeat(3), ["user", "rating"]].assign(item=["i0", "i1", "i2"] * USERS)


class Noisy:
    """Errs by an amount for each user and another for each row, and favours the later items."""

    def __init__(self, rng, skill=1.0, corpus=CORPUS):
        self.errors = rng.normal(size=USERS + 1), rng.normal(size=(USERS + 1, ITEMS + 1))
        self.scores = self.errors[1].copy()
        self.scores[:, corpus.items(LATER["item"][:3])] += skill * (1 + self.errors[0][:, None])
        self.skill, self.corpus = skill, corpus

    def predict(self, users, items):
        return {
            "prediction": 1 + (self.errors[0][users] + self.errors[1][users, items]) / self.skill
        }

    def top(self, users, k):
        return 1 + np.argsort(-self.scores[users, 1:])[:, :k]


def compared(a, b, task="click", rows=LATER):
    contenders = (comparison.Contender(n, one, one.corpus) for n, one in {"A": a, "B": b}.items())
    return comparison.compare(*contenders, config.preset(task=task), rows)


@pytest.mark.parametrize(("task", "figure"), [("click", "ndcg@10"), ("rating", "rmse")])
def test_the_interval_of_two_equal_models_covers_zero_about_as_often_as_it_claims(
    task, figure, monkeypatch
):
    monkeypatch.setattr(comparison.spelling, "matched", lambda rows, known: rows)  # for speed
    rng = np.random.default_rng(0)
    lines = [compared(Noisy(rng), Noisy(rng), task).loc[figure] for _ in range(200)]
    covers = [line["low"] <= 0 <= line["high"] for line in lines]
    assert 0.91 <= np.mean(covers) <= 0.99  # 0.95, give or take 2.6 standard errors
    assert covers == [line["standing"] == "level" for line in lines]


@pytest.mark.parametrize(("task", "sign"), [("click", 1), ("rating", -1)])
def test_the_better_model_wins_from_either_side(task, sign):
    rng = np.random.default_rng(1)
    good, poor = Noisy(rng, 3), Noisy(rng, 0.2)
    one, other = compared(good, poor, task), compared(poor, good, task)
    assert (one.attrs["verdict"], other.attrs["verdict"]) == ("better", "worse")
    assert (sign * one.query("segment == 'all'")[["low", "high"]] > 0).all(axis=None)
    np.testing.assert_allclose(one["low"], -other["high"])
    assert one.attrs["summary"].startswith("A is") and "better than B" in one.attrs["summary"]


def test_segments_add_up_and_few_users_give_no_verdict():
    rng = np.random.default_rng(2)
    rows = LATER.assign(user=["new " + u if int(u[1:]) < 20 else u for u in LATER["user"]])
    table = compared(Noisy(rng, 3), Noisy(rng), rows=rows)
    parts = table.loc[["ndcg@10 (rows: none)", "ndcg@10 (rows: 1 to 4)"]]
    assert parts["users"].tolist() == [20, 40]
    assert np.average(parts["a"], weights=parts["users"]) == pytest.approx(table["a"]["ndcg@10"])
    assert table["a"]["recall@10 (item's rows: 1 to 4)"] == pytest.approx(table["a"]["recall@10"])
    few = compared(Noisy(rng, 9), Noisy(rng, -9), rows=LATER[:9])
    assert few.attrs["verdict"] == "level" and few["low"].isna().all()


def test_overlap_is_by_id_where_the_runs_number_their_items_differently():
    other = Corpus.build(KNOWN.assign(item=[f"i{-n % ITEMS}" for n in range(USERS)]), NO_LINKS)
    assert not other.item_ids.equals(CORPUS.item_ids)
    ids = np.array([["i0", "i1", "i2", "i3"], ["i3", "i2", "i30", "unknown"]], object)
    lists = CORPUS.items(ids[0])[None], other.items(ids[1])[None]
    assert comparison._overlap(*lists, CORPUS, other) == 0.5


def test_rows_with_non_clicks_get_an_auc_for_each_user():
    owners, clicked = np.array([0, 0, 0, 1, 2, 2]), np.array([1, 0, 0, 1, 1, 0], bool)
    values, users = metrics.auc_by_user(owners, clicked, np.array([2, 1, 2, 0, 0, 5]))
    assert values.tolist() == [0.75, 0] and users.tolist() == [0, 2]
    rng, rows = np.random.default_rng(3), LATER.assign(rating=[1.0, 0.0, 0.0] * USERS)
    assert compared(Noisy(rng), Noisy(rng), rows=rows)["users"]["auc_by_user"] == USERS


@pytest.mark.parametrize(("repeats", "kept"), [(False, ["u2"]), (True, ["u1", "u2"])])
def test_what_either_run_was_given_is_left_out_and_a_later_repeat_is_no_leak(repeats, kept):
    log = KNOWN[:3].assign(item=["i0", "i1", "i9"], timestamp=[10.0, 99.0, 99.0])
    runs = [("A", Corpus.build(KNOWN[2:], NO_LINKS)), ("B", CORPUS)]
    with pytest.warns(UserWarning, match="^B was trained on, or updated with, 1 of these 3 rows"):
        rows, fair = fairness.new_to_both(log, runs, clicks=True, repeats=repeats)
    assert rows["user"].tolist() == kept and fair


@pytest.fixture(scope="module")
def model():
    return Recommender.load(STORED / "paper")


@pytest.fixture(scope="module")
def later(model):
    """For each user an item that they have not rated, with the rating that is predicted."""
    pairs = model.recommend(k=1)[["user", "item"]]
    return pairs.assign(rating=model.predict(pairs)["prediction"] + 0.25)


def test_a_run_is_level_with_itself_and_has_the_figures_of_evaluate(model, later):
    table = danser_tf.compare(model, model, later)
    assert table["a"]["rmse"] == pytest.approx(model.evaluate(later)["rmse"])
    assert not table[["difference", "low", "high"]].any(axis=None)
    assert (table.attrs["verdict"], table.attrs["overlap"]) == ("level", 1)


def test_rows_that_a_run_was_trained_on_give_a_warning_and_no_verdict(model):
    known = model._corpus.rows
    ids = {"user": model._corpus.user_ids, "item": model._corpus.item_ids}
    rows = pd.DataFrame({side: ids[side][known[side] - 1] for side in ids}).assign(rating=3)
    with pytest.warns(UserWarning, match="Run a was trained on.*Run b was.*No row is new"):
        assert "no verdict" in danser_tf.compare(model, model, rows).attrs["summary"]


def test_runs_of_different_tasks_are_refused(model, later):
    with pytest.raises(DanserError, match=r"Run a has --task=rating and .*clicks has --task=click"):
        danser_tf.compare(model, STORED / "paper_clicks", later)
    with pytest.raises(DanserError, match="must be a Recommender or a run folder"):
        danser_tf.compare(model, later, later)


def test_the_exit_status_tells_the_verdicts_and_an_error_apart(
    model, later, tmp_path, monkeypatch, capsys
):
    runs = {"good": model, "poor": Recommender.load(STORED / "paper")}
    for weight in runs["poor"].model.trainable_weights:
        weight.assign(weight * 0)
    monkeypatch.setattr(Recommender, "load", runs.get)
    later.to_csv(file := tmp_path / "later.csv", index=False)

    def status(a, b, *more):
        return cli.main(["compare", f"--model={a}", f"--against={b}", f"--ratings={file}", *more])

    assert [status("good", "poor"), status("good", "good"), status("poor", "good")] == [0, 3, 4]
    printed = capsys.readouterr().out
    assert "better than poor: rmse 0.2500" in printed and "rmse (rows: " in printed
    assert status("good", "poor", "--format=json") == 0
    found = json.loads(capsys.readouterr().out)
    assert found["verdict"] == "better" and found["figures"]["rmse"]["high"] < 0
    assert status("good", "poor", "--columns=user=absent") == 2
