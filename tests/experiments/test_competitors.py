import numpy as np
import pandas as pd
import pytest

from danser_tf.evaluation import metrics
from experiments.competitors import COMPETITORS
from experiments.competitors.base import Interactions

TRAINING = {"dim": 4, "steps": 80, "learning_rate": 0.1, "batch_share": 1, "negatives": 1}
# Whom each model should know beyond its warm users: those known by history, or by friends alone.
KNOWS = {
    "svdpp": {"history"},
    "delf": {"history"},
    "trustpro": {"friends"},
    "trustmf": {"friends"},
    "trustsvd": {"history", "friends"},
    "nscr": {"friends"},
    "sreps": {"history", "friends"},
}


def two_camps(task):
    """Synthetic: two camps each love the items of their own parity, so offsets explain nothing.

    `warm` users rate such items. `history` users only give a neutral rating to items that their
    camp alone has seen. `friends` users rate nothing and trust their camp.
    """
    rng = np.random.default_rng(0)
    rows, links = [], []
    for group, count in (("warm", 80), ("history", 20), ("friends", 20)):
        for number in range(count):
            user, camp = f"{group}{number}", number % 2
            for item in range(40):
                held = group != "warm" or rng.random() < 0.4
                rows.append((user, f"i{item}", 5.0 if item % 2 == camp else 1.0, group, held))
            if group != "friends":
                rows += [(user, f"mark{camp}{n}", 3.0, group, False) for n in range(4)]
            if group != "history":
                friends = 2 * rng.choice(40, 6, replace=False) + camp
                links += [(user, f"warm{friend}") for friend in friends if friend != number]
    rows = pd.DataFrame(rows, columns=["user", "item", "rating", "group", "held"])
    if task == "click":
        rows["rating"] = (rows["rating"] > 1).astype(float)
    train = rows[~rows["held"] & (rows["rating"] > 0)]
    data = Interactions(train, pd.DataFrame(links, columns=["user", "friend"]), task)
    return data, rows[rows["held"]]


def fitted(name, data, seed=0, **settings):
    model = COMPETITORS[name](data, seed, **settings)
    model.fit()
    return model


def auc_by_group(model, test):
    return {
        group: metrics.auc(rows["rating"] == test["rating"].max(), model.predict(rows))
        for group, rows in test.groupby("group")
    }


@pytest.mark.parametrize("task", ["rating", "click"])
@pytest.mark.parametrize("name", KNOWS)
def test_learns_from_the_evidence_that_its_paper_adds(name, task):
    data, test = two_camps(task)
    model = fitted(name, data, **TRAINING, penalty=0.5, social=1, consumption=1)
    auc = auc_by_group(model, test)
    for group in {"warm"} | KNOWS[name]:
        assert auc[group] > 0.9, auc
    if "friends" not in KNOWS[name]:
        assert auc["friends"] < 0.7, auc
    if task == "rating":
        warm = test[test["group"] == "warm"]
        assert metrics.rating_errors(warm, model.predict(warm))["rmse"] < 1  # the mean: 2


def test_the_seed_decides_the_model():
    data, test = two_camps("click")
    settings = TRAINING | {"steps": 3}
    one, same, other = (fitted("svdpp", data, s, **settings).predict(test) for s in (1, 1, 2))
    assert np.array_equal(one, same) and not np.allclose(one, other)


def test_offsets_recover_additive_ratings_and_shrug_at_strangers():
    rows = pd.DataFrame(
        [(f"u{u}", f"i{i}", 1.0 + u + i / 2) for u in range(3) for i in range(5)],
        columns=["user", "item", "rating"],
    )
    data = Interactions(rows, pd.DataFrame({"user": [], "friend": []}), "rating")
    model = fitted("offsets", data, user_penalty=1e-6, item_penalty=1e-6)
    assert model.predict(rows) == pytest.approx(rows["rating"], abs=1e-4)
    strangers = pd.DataFrame({"user": ["new", "u0"], "item": ["new", "new"]})
    assert model.predict(strangers) == pytest.approx([3, 2], abs=1e-4)
    assert fitted("mean", data).predict(strangers) == pytest.approx([3, 3])


def test_popularity_recommends_the_most_clicked_unseen_items():
    rows = pd.DataFrame({"user": list("abcabc"), "item": list("xxxyyz"), "rating": 1.0})
    data = Interactions(rows, pd.DataFrame({"user": ["a"], "friend": ["b"]}), "click")
    ranked = fitted("popularity", data).recommend(np.array(["c", "new"], dtype=object), k=2)
    assert ranked.to_numpy().tolist() == [["c", "y", 1], ["new", "x", 1], ["new", "y", 2]]


def test_ease_equals_the_papers_item_by_item_solution():
    data, _ = two_camps("click")
    clicks = data.seen.toarray().astype(float)
    inverse = np.linalg.inv(clicks.T @ clicks + 10 * np.eye(data.n_items))
    expected = clicks @ (np.eye(data.n_items) - inverse / np.diag(inverse))
    scores = fitted("ease", data, penalty=10).score(*np.ogrid[: data.n_users, : data.n_items])
    assert scores == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", ["surprise", "myfm"])
def test_outside_checks_learn_taste(name):
    pytest.importorskip(name)
    data, test = two_camps("rating")
    assert auc_by_group(fitted(name, data), test)["warm"] > 0.9
