"""`evaluate` scores the lists that are served, on rows that the model does not hold."""

import numpy as np
import pandas as pd
import pytest

import danser_tf
from danser_tf.data.splits import split_test


@pytest.fixture
def model(trained):
    return trained("tuned", "click")


@pytest.fixture
def later(tiny):
    rows = split_test(tiny("click")[0], "random")[1]
    return rows.loc[rows["rating"] > 0, ["user", "item"]]


def test_retired_items_and_hidden_pairs_are_not_found(model, later):
    assert model.evaluate(later)["ndcg@10"] > 0.05
    few = later[later["item"].isin(later["item"].unique()[:10])]
    retired = model.update(retire_items=few["item"].unique()).evaluate(few)
    assert retired["recall@20"] == 0 and retired["auc"] == 0
    read = {"read": danser_tf.ReadOptions(hide_events="hide")}
    hidden = model.update(later.assign(event="hide"), **read).evaluate(later)
    assert hidden["recall@20"] == 0 and hidden["auc"] == 0
    nothing = model.update(retire_items=model.recommend(k=80)["item"].unique()).evaluate(later)
    assert nothing["recall@20"] == 0


@pytest.mark.filterwarnings("ignore:Only 1 of")
def test_unknown_users_get_together_the_auc_that_they_get_alone(model):
    """Each takes one of the 40 best items, so a negative may well be another's click."""
    best = model.recommend_visitor(80)["item"].to_numpy()
    rows = pd.DataFrame({"user": [f"new{n}" for n in range(400)], "item": np.tile(best[:40], 10)})
    rows = pd.concat([rows, pd.DataFrame({"user": ["u0"], "item": best[-1]})])
    alone = np.mean([(79 - rank) / 79 for rank in range(40)])
    assert model.evaluate(rows)["auc"] == pytest.approx(alone, abs=0.06)
