import numpy as np
import pandas as pd
import pytest

from danser_tf.evaluation import metrics
from experiments import claims, protocols, rivals, scoring, search
from experiments.comparison import Interval, interval
from experiments.competitors import COMPETITORS
from experiments.records import Run


class Scorer:
    def __init__(self, score):
        self.score = score

    def predict(self, pairs):
        return pairs.assign(prediction=self.score(pairs))


def test_negatives_are_balanced_unclicked_and_as_known_as_the_clicks():
    train = pd.DataFrame({"user": list("aabbcc"), "item": list("pqrstp"), "rating": 1.0})
    later = pd.DataFrame({"user": list("aaad"), "item": ["r", "s", "new", "p"], "rating": 1.0})
    test = protocols.with_negatives(later, train, each=1)
    assert test["rating"].tolist() == [1, 0] * 3
    assert test[test["user"] == "a"]["item"].tolist() == ["r", "t", "s", "t"]
    assert test["item"].iloc[-1] in set("qrst")


def test_candidate_figures_for_a_perfect_and_a_constant_model():
    users = ["busy"] * 40 + ["idle"] * 2
    test = pd.DataFrame({"user": users, "item": range(42), "rating": [1.0, 0.0] * 21})
    problem = protocols.load("synthetic_clicks", None)._replace(test=test)
    perfect = scoring.evaluate(Scorer(lambda pairs: 1 - pairs["item"] % 2), problem, False)
    assert perfect["test"] == {"auc": 1, "precision@10": 1}
    constant = scoring.evaluate(Scorer(lambda pairs: 0), problem, False)["test"]
    assert constant["auc"] == 0.5 and constant["precision@10"] < 0.9


def test_bucket_sums_give_the_packages_own_figures():
    problem = protocols.load("synthetic", None)
    problem = problem._replace(test=problem.train)  # more rows, so that some users are active
    model = rivals.Rival(Run("synthetic", "offsets", 0), problem, {})
    expected = metrics.rating_errors(problem.test, model.predict(problem.test)["prediction"])
    assert scoring.evaluate(model, problem, False)["test"] == pytest.approx(expected, abs=1e-5)
    problem = protocols.load("synthetic_ranking", None)
    model = rivals.Rival(Run("synthetic_ranking", "ease", 0), problem, {})
    owners, users = pd.factorize(problem.test["user"])
    items = pd.Index(pd.concat([problem.train, problem.test])["item"].unique())
    lists = 1 + items.get_indexer(model.recommend(users, 10)["item"]).reshape(-1, 10)
    expected = metrics.ranking_scores(
        owners, 1 + items.get_indexer(problem.test["item"]), lists, [10]
    )
    assert scoring.evaluate(model, problem, False)["test"] == pytest.approx(expected, abs=1e-4)


def test_the_search_never_sees_test_rows_and_keeps_its_best_trial():
    problem = protocols.load("synthetic_ranking", None)._replace(test=None)
    found = search.search(COMPETITORS["ease"], problem)
    losses = {trial["penalty"]: trial["loss"] for trial in found["trials"]}
    assert len(set(losses.values())) > 2
    assert losses[found["settings"]["penalty"]] <= min(losses.values()) + search.GAIN


def test_the_interval_is_paired_and_covers_95_percent():
    rng = np.random.default_rng(0)
    counts, covered = np.full(scoring.BUCKETS, 100), []
    for _ in range(400):
        shared = rng.normal(80, 10, scoring.BUCKETS)
        other = shared + rng.normal(1, 1, scoring.BUCKETS)
        gap = interval("mae", np.array([[other, counts]]), np.array([[shared, counts]]))
        covered.append(abs(gap.centre - 0.01) < gap.margin < 0.01)
    assert 0.92 < np.mean(covered) < 0.98
    seeds = np.array([[shared + shift, counts] for shift in (-1, 0, 1)])
    assert interval("mae", seeds, seeds[1:2]).margin == pytest.approx(
        4.303 * 0.01 / 3**0.5, rel=1e-3
    )


def test_verdicts():
    gain, loss, noise = Interval(2, 1), Interval(-2, 1), Interval(0.5, 1)
    assert claims.verdict([gain, gain]) == "holds"
    assert claims.verdict([gain, noise]) == "within noise"
    assert claims.verdict([gain, loss, None]) == "does not hold"
    assert claims.verdict([gain, None]) == "incomplete"
    for sign in (1, -1):
        assert claims.verdict([gain, Interval(sign * 4e-5, 1e-5)]) == "no gain that matters"
    assert claims.verdict([None]) == "not run"
