"""The cases of visits, on tiny made-up files in the published formats."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import danser_tf
from danser_tf.config import preset
from danser_tf.data.scale import Scale
from danser_tf.parts import Blueprint, Sizes
from experiments import lists, records, report
from experiments.competitors import sasrec

SESSIONS = "sessionId\tuserId\titems\n"
FILES = {
    "delicious/train.txt": f"{SESSIONS}0\t0\t0,1,2\n1\t1\t2,3\n2\t0\t1,0\n",
    "delicious/valid.txt": f"{SESSIONS}4\t1\t0,3\n",
    "delicious/test.txt": f"{SESSIONS}3\t1\t3,1,3\n5\t0\t2,0\n",
    "delicious/edges.txt": "follower\tfollowee\n1\t0\n",
    "beauty/Beauty.txt": "1 1 2 3 4\n2 3 5 6\n",
}


@pytest.fixture
def data_dir(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return str(tmp_path)


def test_every_beginning_of_a_session_is_a_visit(data_dir):
    data = lists.split(lists.CASES["delicious_visits"], data_dir)
    assert data.visits.to_numpy().tolist() == [
        ["0", "1", "3", 1_200_006_000],
        ["1", "1", "3", 1_200_006_000],
        ["1", "1", "1", 1_200_006_010],
        ["2", "0", "2", 1_200_010_000],
    ]
    assert data.test.to_numpy().tolist() == [["0", "1"], ["1", "3"], ["2", "0"]]
    assert data.links.to_dict("records") == [{"user": "1", "friend": "0"}]
    assert "".join(data.train["item"]) == "0122310"
    validation = lists.split(lists.CASES["delicious_validation"], data_dir)
    assert validation.test.to_numpy().tolist() == [["0", "3"]]
    pd.testing.assert_frame_equal(validation.train, data.train)


def test_beauty_tests_the_last_row_and_visits_with_the_one_before(data_dir):
    data = lists.split(lists.CASES["beauty_visits"], data_dir)
    assert data.test.to_numpy().tolist() == [["1", "4"], ["2", "6"]]
    assert data.visits.to_numpy().tolist() == [
        ["1", "1", "3", 1_399_913_600],
        ["2", "2", "5", 1_399_913_600],
    ]
    assert data.train["item"].tolist() == [*"123"]
    assert ((1_400_000_000 - data.train["timestamp"]) / 86_400).tolist() == [3, 2, 2]


def test_the_figures_count_a_visit_without_a_hit_or_a_list():
    test = pd.DataFrame({"user": [*"abcd"], "item": "x"})
    ranked = pd.DataFrame({"visit": [*"aabc"], "item": [*"yxxy"], "rank": [1, 3, 20, 1]})
    figures = lists.score(lists.CASES["delicious_visits"], test, ranked)
    assert (figures["hr@10"], figures["hr@20"], figures["ndcg@10"]) == (1 / 4, 2 / 4, 0.5 / 4)
    assert figures["mrr@20"] == pytest.approx((1 / 3 + 1 / 20) / 4)


def test_models_run_only_on_the_cases_that_suit_them():
    def cases(model):
        return {name for name in lists.REPORTED if lists.CASES[name].suits(model)}

    last = {"ciao_last", "gowalla_last", "retail_last"}
    assert cases("sasrec") == {"delicious_visits", "beauty_visits", *last}
    assert all(cases(model) == {"delicious_visits"} for model in lists.VISIT_PARTS)
    assert list(filter(lists.CASES["beauty_visits"].suits, lists.PEERS)) == ["sasrec"]


def test_the_experiment_scores_a_peer_on_visits(data_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(sasrec, "MOST_EPOCHS", 1)
    folders = [f"--data_dir={data_dir}", f"--results_dir={tmp_path}"]
    assert lists.main(["lists", "--cases=delicious_visits", "--models=sasrec", *folders]) == 0
    record = json.loads((tmp_path / "lists/delicious_visits,sasrec.seed0.json").read_text())
    assert record["test"]["hr@20"] == 1  # all four items are listed, as repeats are allowed


@pytest.mark.parametrize("model", ["danser", "danser-no-friends"])
def test_danser_trains_for_the_next_row_and_is_given_the_visits(data_dir, monkeypatch, model):
    fit, case = mock.Mock(), lists.CASES["delicious_visits"]
    monkeypatch.setattr(danser_tf.Recommender, "fit", fit)
    data = lists.split(case, data_dir)
    lists.lists(model, case, data, 0)
    assert fit.call_args.args[1] is (data.links if model == "danser" else None)
    assert (fit.call_args.kwargs["horizon"], fit.call_args.kwargs["repeats"]) == ("next", True)
    assert fit.return_value.recommend_visits.call_args.args[0] is data.visits


def test_the_report_has_the_visits_and_the_spread_of_their_parts(tmp_path):
    (tmp_path / "lists").mkdir()
    for model in ("danser", "danser-no-friends"):
        for seed, rate in enumerate((0.4, 0.5, 0.9)):
            test = {"hr@20": rate, "mrr@20": rate / 2}
            record = {"case": "delicious_visits", "model": model, "test": test}
            records.write(tmp_path / f"lists/{model}{seed}.json", record)
    tables = report.list_tables(tmp_path)
    assert tables["lists_visits"][0].splitlines() == [
        "| model | delicious_visits HR@20 | delicious_visits MRR@20 | beauty_visits @10 |",
        "| --- | --- | --- | --- |",
        "| SERec, as published | 0.4953 | 0.2198 |  |",
        "| BSARec, as published |  |  | 0.0611 |",
        "| DANSER | 0.6000 | 0.3000 |  |",
    ]
    assert tables["lists_visit_parts"][0].splitlines()[2:] == [
        "| DANSER | 0.6000 ± 0.2500 | 0.3000 ± 0.1250 |",
        "| DANSER without friends | 0.6000 ± 0.2500 | 0.3000 ± 0.1250 |",
    ]


@pytest.mark.parametrize("history", [0, 3])
def test_the_mean_replaces_the_attention_of_gat_two_alone(history):
    settings, sizes = preset("tuned", "click", history=history), Sizes(4, 1, 2, 3)
    replaced = lists.VISIT_PARTS["danser-mean"]["parts"]
    blueprint = Blueprint(settings, sizes, sizes, mock.Mock(Scale), replaced, {})
    users, items = blueprint.domain("user"), blueprint.domain("item")
    rng = np.random.default_rng(0)

    def random(*shape):
        return tf.constant(rng.normal(size=shape), tf.float32)

    def is_even(gat, edges):
        nodes = random(1, 5, gat.kernel.shape[0])
        return np.allclose(gat.pool(nodes, tf.ones((1, 5), bool), edges)[1], 1 / 5)

    assert is_even(users.influence, random(1, 5, 1))
    assert not is_even(users.homophily, random(1, 5, 1))
    assert not is_even(items.influence, None) and not is_even(items.homophily, None)
    assert np.ptp(users.influence.weigh(random(6, 3))[:, 0]) == 0
    assert np.ptp(items.influence.weigh(random(6, 3))[:, 0]) > 0
    assert any(weight is users.homophily.score.vector for weight in users.trainable_weights)
