"""Learning from the order of a synthetic click log."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Recommender
from danser_tf.graph import rows
from danser_tf.reading.options import DETECT
from danser_tf.training import plan, views
from danser_tf.training.stages import Stages
from tests.worlds import World

pytestmark = pytest.mark.slow

USERS, ITEMS, DAYS, DAY, START = 300, 120, 120, 86400, 1_700_000_000
QUICK = {"folds": 6, "views": 3, "epochs": 4, "batch_size": 512, "taste_dim": 8, "xla": False}


def log():
    """Each ten days have three hot items, and a user's own finds spread to friends in a day."""
    rng = np.random.default_rng(0)
    friends = (np.arange(USERS)[:, None] + rng.integers(1, USERS, (USERS, 4))) % USERS
    clicks = []
    for day in range(DAYS):
        hot = np.random.default_rng(day // 10).choice(ITEMS, 3)
        clicks += [(user, rng.choice(hot), day) for user in rng.integers(USERS, size=12)]
        for user, item in zip(
            rng.integers(USERS, size=14), rng.integers(ITEMS, size=14), strict=True
        ):
            clicks.append((user, item, day))
            clicks += [(friend, item, day + rng.integers(1, 3)) for friend in friends[user, :3]]
    clicks = pd.DataFrame(clicks, columns=["user", "item", "day"]).sort_values("day", kind="stable")
    clicks = clicks.assign(timestamp=START + DAY * clicks.pop("day").astype(float), rating=1.0)
    links = pd.DataFrame({"user": friends.ravel(), "friend": np.arange(USERS).repeat(4)})
    return clicks.astype({"user": str, "item": str}).reset_index(drop=True), links.astype(str)


CLICKS, LINKS = log()
NOW = START + 107 * DAY
PAST, NEXT = CLICKS[CLICKS["timestamp"] <= NOW], CLICKS[CLICKS["timestamp"] == NOW + DAY]


def fit(clicks):
    return Recommender.fit(clicks, LINKS, task="click", split="none", **QUICK)


@pytest.fixture(scope="module")
def model():
    return fit(PAST)


def test_a_trend_is_followed_and_an_update_follows_a_new_one(model):
    hot = np.random.default_rng(10).choice(ITEMS, 3).astype(str)
    assert set(model.recommend_visitor(3)["item"]) == set(hot)
    quiet = model.recommend_visitor(ITEMS)["item"].iloc[-1]
    rush = pd.DataFrame({"user": np.arange(0, USERS, 10).astype(str), "item": quiet})
    for dated in ({"timestamp": NOW + DAY}, {}):  # rows without times happened just now
        assert quiet in set(model.update(rush.assign(**dated)).recommend_visitor(3)["item"])
    stale = model.update(rush.assign(timestamp=START))
    assert quiet not in set(stale.recommend_visitor(3)["item"])


def test_a_spreading_click_is_predicted_better_with_times_than_with_times_shuffled(model):
    shuffled = PAST.assign(timestamp=np.random.default_rng(0).permutation(PAST["timestamp"]))
    fresh = NEXT[
        ~NEXT.set_index(["user", "item"]).index.isin(PAST.set_index(["user", "item"]).index)
    ]
    with_times, without = (one.evaluate(fresh)["ndcg@10"] for one in (model, fit(shuffled)))
    assert with_times > 1.5 * without


def test_yesterdays_click_of_a_friend_counts_for_more_and_explain_says_when(model):
    links = pd.DataFrame({"user": "ann", "friend": ["bo", "cy"]})
    clicks = {"user": ["ann", "bo", "cy"], "item": ["1", "2", "2"], "timestamp": [NOW, NOW, START]}
    why = model.update(pd.DataFrame(clicks), links).explain("ann", "2")
    bo, cy = sorted(why.friends[1:], key=lambda entry: entry["id"])
    assert bo["effect"] > 2 * abs(cy["effect"])
    assert (bo["time"], cy["time"]) == ("2024-02-29T22:13:20Z", "2023-11-14T22:13:20Z")
    assert "2024-02-29" in str(why) and "2023-11-14" in why.to_html()


def test_a_visitor_with_a_users_rows_and_times_is_that_user(model):
    mine = model._corpus.rows[model._corpus.rows["user"] == model._corpus.users(["7"])[0]]
    items = model._corpus.item_ids[mine["item"] - 1]
    visitor = {"ratings": dict.fromkeys(items, 1), "friends": LINKS["friend"][LINKS["user"] == "7"]}
    dates = pd.Series(pd.to_datetime(mine["timestamp"].to_numpy(), unit="s"), items)
    others = model.recommend(["7"], k=ITEMS)
    gaps = [
        np.abs(
            np.log(
                model.predict_visitor(others["item"], **visitor, times=times)["prediction"]
                / others["score"]
            )
        ).mean()
        for times in (dates, None)
    ]
    assert gaps[0] < gaps[1] / 2


def first_batch(clicks):
    """In the file's order, as that of rows which share a time would follow a hash of the time."""
    settings = QUICK | {"recency": len(clicks), "ordered_baskets": True}
    world = World(clicks, LINKS, "tuned", "click", **settings)
    return world, next(iter(world.pipeline().dataset()))


@pytest.mark.filterwarnings("ignore:.*far in the future")
def test_shifting_all_times_or_moving_the_ends_far_out_changes_nothing():
    times = PAST["timestamp"]
    absurd = times.mask(times == START, 0.0).mask(times == NOW, 1e11)
    batches = [first_batch(PAST.assign(timestamp=t))[1] for t in (times, times + 1e8, absurd)]
    for other in batches[1:]:
        tf.nest.map_structure(np.testing.assert_array_equal, batches[0], other)


def test_changing_rows_after_a_cut_changes_nothing_before_it():
    world, late = first_batch(PAST)[0], np.arange(len(PAST)) >= len(PAST) * 5 // 6 + 1
    changed = PAST.copy()
    changed.loc[late, "item"] = np.random.default_rng(0).permutation(PAST["item"][late])
    corpus = dataclasses.replace(world.corpus, rows=world.corpus.rows[:0])
    other = views.training_set(corpus.extended(changed, None), changed, world.settings, world.scale)
    tf.nest.map_structure(np.testing.assert_array_equal, world.data.graph, other.graph)
    earlier = [one.rows.query("view > 0")[["user", "item"]] for one in (world.data, other)]
    np.testing.assert_array_equal(*earlier)
    assert not world.data.rows["item"].equals(other.rows["item"])


def test_tied_rows_are_equally_old_and_their_times_come_back():
    clock = tf.constant([1, 5, 5, 5, 9], tf.float64)
    ages = rows.ages(clock, clock, 10)
    np.testing.assert_allclose(ages, [0.45, 0.25, 0.25, 0.25, 0.05])
    np.testing.assert_array_equal(rows.times(clock, ages, 10), clock)


def test_real_times_are_read_by_default(model):
    assert model.settings.recency > 0


def test_no_view_and_no_held_out_row_sees_a_link_made_after_its_cut():
    made = START + DAY * np.random.default_rng(0).integers(DAYS, size=len(LINKS))
    links = LINKS.assign(timestamp=made).drop_duplicates(["user", "friend"])
    sources = plan.Sources(CLICKS, links, None, None, None, DETECT)
    job = plan.plan(sources, "time", "click", "tuned", QUICK | {"followers": False}, False)
    stages = Stages(job)
    test, served = stages.later()
    data = views.training_set(stages.training, job.train, job.settings, job.scale)
    in_views = np.diff(data.graph.user.links.starts).reshape(QUICK["views"], -1).sum(axis=1)
    held = [job.test, job.validation_log, *(rows for _, rows in data.rows.groupby("view"))]
    before = [(links["timestamp"] < rows["timestamp"].min()).sum() for rows in held]
    assert [len(test.links), len(stages.training.links), *in_views] == before
    assert len(served.links) == len(links) > before[0]


def test_evaluate_does_not_see_friendships_that_the_clicks_themselves_led_to(model):
    earlier = PAST.drop_duplicates("item", keep="last").set_index("item")["user"]
    met = pd.DataFrame({"user": NEXT["user"], "friend": earlier[NEXT["item"]].to_numpy()})
    met = met[~met.set_index(["user", "friend"]).index.isin(LINKS.to_records(index=False).tolist())]
    with pytest.warns(UserWarning, match="already knows"):
        alone, later, sooner = (
            one.evaluate(NEXT)["auc"]
            for one in (
                model,
                model.update(social=met.assign(timestamp=NOW + DAY + 3600)),
                model.update(social=met.assign(timestamp=NOW)),
            )
        )
    assert later == pytest.approx(alone, abs=1e-3) and sooner > alone + 0.01
