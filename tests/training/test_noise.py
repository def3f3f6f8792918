"""On noise, no figure beats chance, however the file orders the rows that share a time.

Every case is planned, and a few that cover each task, horizon, split and order are trained.
`DANSER_ALL_CASES=1` trains them all.
"""

import itertools
import os

import numpy as np
import pandas as pd
import pytest

from danser_tf import Recommender
from danser_tf.data.splits import SPLITS
from danser_tf.reading.options import DETECT
from danser_tf.training import plan

USERS, ITEMS, BASKETS, LINES = 300, 120, 3, 8
QUICK = {"folds": 4, "views": 2, "epochs": 2, "batch_size": 256, "taste_dim": 0, "xla": False}
ORDERS = ("rising", "falling", "shuffled")
CASES = [
    (task, horizon, split)
    for task, horizon, split in itertools.product(
        ("rating", "click", "like", "repeats"), ("period", "next"), SPLITS
    )
    if not (task == "rating" and horizon == "next")
    and not (split in ("random", "user") and (horizon == "next" or task == "repeats"))
]
TRAINED = [
    (("click", "next", "last"), "rising"),
    (("repeats", "next", "time"), "falling"),
    (("like", "period", "user"), "shuffled"),
    (("rating", "period", "random"), "falling"),
    (("click", "next", "none"), "falling"),
]
if os.environ.get("DANSER_ALL_CASES"):
    TRAINED = list(zip(CASES, itertools.cycle(ORDERS[:2])))


def noise(order, task):
    """Synthetic baskets of items that are drawn evenly, with stars that are drawn evenly too."""
    rng, rows = np.random.default_rng(0), []
    for user, basket in itertools.product(range(USERS), range(BASKETS)):
        when = 1_700_000_000 + 86_400 * (30 * basket + rng.integers(30))
        for item in rng.choice(ITEMS, LINES, replace=False):
            rows.append((f"u{user}", f"p{item:03}", rng.integers(1, 6), when))
    log = pd.DataFrame(rows, columns=["user", "item", "rating", "timestamp"])
    if order == "shuffled":
        log = log.sample(frac=1, random_state=0)
    else:
        log = log.sort_values(["timestamp", "user", "item"], ascending=[1, 1, order == "rising"])
    return log if task in ("rating", "like") else log.drop(columns="rating")


def flags(task, horizon):
    chosen = {"horizon": horizon, "repeats": task == "repeats"}
    return "click" if task == "repeats" else task, chosen | QUICK


@pytest.mark.parametrize(("task", "horizon", "split"), CASES)
def test_a_held_out_row_has_no_special_place_in_its_basket(task, horizon, split):
    for order in ORDERS[:2]:
        sources = plan.Sources(noise(order, task), None, None, None, None, DETECT)
        name, chosen = flags(task, horizon)
        job = plan.plan(sources, split, name, "tuned", chosen, False)
        for held in filter(len, (job.validation, job.test)):
            numbers = held["item"].str[1:].astype(int)
            assert abs(numbers.mean() - (ITEMS - 1) / 2) < 4 * ITEMS / (12 * len(held)) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("case", "order"), TRAINED)
def test_every_figure_is_at_chance(case, order):
    task, horizon, split = case
    name, chosen = flags(task, horizon)
    metrics = Recommender.fit(noise(order, task), task=name, split=split, **chosen).metrics
    parts = {part: metrics[part] for part in ("validation", "test") if part in metrics}
    rivals = metrics.get("baselines") or metrics["validation_baselines"]
    for part, figures in (parts | rivals).items():
        if task == "rating":
            assert figures["rmse"] > 0.92 * 2**0.5, part  # the spread of five equal stars
            continue
        margin = 4 / figures["ranked_users"] ** 0.5
        listable = ITEMS if task == "repeats" else ITEMS - BASKETS * LINES
        for k in (10, 20):
            chance = k / listable
            assert figures[f"recall@{k}"] < chance + margin * (chance * (1 - chance)) ** 0.5, part
        assert figures["auc"] < 0.5 + margin * 0.4, part


def test_the_order_of_the_file_changes_nothing_that_a_forecast_learns():
    jobs = [
        plan.plan(
            plan.Sources(noise(order, "click"), None, None, None, None, DETECT),
            *("last", "click", "tuned", QUICK, False),
        )
        for order in ORDERS
    ]
    for job, part in itertools.product(jobs[1:], ("train", "validation", "test")):
        first, other = (getattr(one, part)[["user", "item"]].astype(str) for one in (jobs[0], job))
        np.testing.assert_array_equal(first, other)


def test_a_sorted_export_is_named_if_its_order_is_to_be_read():
    sources = plan.Sources(noise("falling", "click"), None, None, None, None, DETECT)
    with pytest.warns(UserWarning, match="Most baskets are sorted by item"):
        plan.plan(sources, "last", "click", "tuned", {"ordered_baskets": True}, False)


def test_a_split_by_time_of_rows_with_one_time_is_named():
    log = noise("rising", "click").assign(timestamp=1_700_000_000)
    sources = plan.Sources(log, None, None, None, None, DETECT)
    with pytest.warns(UserWarning, match="share one time.*say nothing about the future"):
        plan.plan(sources, "time", "click", "tuned", {}, False)


def test_train_says_which_job_each_horizon_does_on_baskets(capsys):
    sources = plan.Sources(noise("rising", "click"), None, None, None, None, DETECT)
    plan.plan(sources, "time", "click", "tuned", {}, True)
    said = capsys.readouterr().err
    assert "--horizon=next learns to complete a basket" in said and "has --horizon=period" in said
