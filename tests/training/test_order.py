"""What comes next and what comes again, planted in synthetic logs."""

import warnings

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, Recommender
from danser_tf.data.dataset import read_dataset
from danser_tf.reading.options import DETECT
from danser_tf.training import cuts, plan
from tests.worlds import World

START, DAY, WEEK = 1_700_000_000, 86_400, 604_800
USERS, CHAINS = 200, 30
QUICK = {"folds": 6, "views": 2, "epochs": 4, "batch_size": 256, "taste_dim": 0, "xla": False}


def table(rows):
    log = pd.DataFrame(rows, columns=["user", "item", "timestamp"]).astype({"user": str})
    return log.sort_values("timestamp", kind="stable", ignore_index=True).assign(rating=1.0)


def chains():
    """Users walk a few steps along rings of items, all one way round. A walk has one time."""
    rng, rows = np.random.default_rng(0), []
    for user in range(USERS):
        for chain in rng.choice(CHAINS, 3, replace=False):
            first, day = rng.integers(6), START + DAY * rng.integers(100)
            rows += [
                (user, f"c{chain}-{(first + step) % 6}", day) for step in range(rng.integers(2, 5))
            ]
    return table(rows)


def groceries():
    """Each week a user buys their staple, and one of the books, which nobody buys twice."""
    rng, rows = np.random.default_rng(0), []
    for user in range(USERS // 2):
        for week, book in enumerate(rng.choice(40, 10, replace=False)):
            when = START + week * WEEK + rng.integers(WEEK)
            rows += [(user, f"staple{user % 20}", when), (user, f"book{book}", when)]
    return table(rows)


def fit(log, **flags):
    return Recommender.fit(log, task="click", **QUICK | flags)


@pytest.fixture(scope="module")
def chained():
    with warnings.catch_warnings(action="ignore"):  # most walks go by rising ids
        return fit(chains(), split="last", ordered_baskets=True)


@pytest.fixture(scope="module")
def shop():
    return fit(groceries(), repeats=True)


@pytest.mark.slow
def test_a_chain_is_followed_in_its_direction_and_lost_when_times_are_shuffled(chained):
    assert chained.settings.horizon == "next" and chained.metrics["test"]["ndcg@10"] > 0.9
    assert chained.recommend_visitor(1, ratings=["c1-0", "c7-3"])["item"][0] == "c7-4"
    assert chained.recommend_visitor(1, ratings=["c7-3", "c1-0"], shortlist=3)["item"][0] == "c1-1"

    # With no order left, reading it neither helps nor hurts.
    log = chains()
    last = log.groupby("user").tail(1)
    rest = log.drop(last.index)
    rest["timestamp"] = np.random.default_rng(0).permutation(len(rest)) + float(START)
    ordered, plain = (
        fit(rest, split="none", order=order).evaluate(last)["ndcg@10"] for order in (True, False)
    )
    assert 0.9 * plain < ordered < 0.7


@pytest.mark.slow
def test_a_stored_user_with_fresh_rows_is_a_visitor_with_all_of_them(chained, shop):
    for model, fresh in ((chained, ["c9-2"]), (shop, ["book3", "staple7", "staple7"])):
        corpus = model._corpus
        log = corpus.rows if corpus.clicks is None else corpus.clicks
        mine = log[log["user"] == corpus.users(["5"])[0]]
        rows = {
            "ratings": [*corpus.item_ids[mine["item"] - 1], *fresh],
            "times": [*mine["timestamp"], *[None] * len(fresh)],
        }
        listed = model.recommend_visitor(user=5, ratings=fresh)
        pd.testing.assert_frame_equal(listed, model.recommend_visitor(**rows))
        assert not listed["item"].equals(model.recommend([5])["item"])
    assert chained.recommend_visitor(1, user=5, ratings=["c9-2"])["item"][0] == "c9-3"


def test_a_staple_comes_first_and_a_book_does_not_come_again(shop):
    lists = shop.recommend(shortlist=20)
    first = lists[lists["rank"] == 1]
    assert (first["item"] == "staple" + (first["user"].astype(int) % 20).astype(str)).all()
    for listed in (shop.recommend(shortlist=20), shop.recommend()):
        assert listed["taken"].tolist() == (listed["rank"] == 1).tolist()
    for only, size in (("again", 11), ("new", 49)):
        some = shop.recommend(["3"], k=99, only=only)
        assert len(some) == size and set(some["taken"]) == {only == "again"}
        short = shop.recommend(["3"], k=5, shortlist=5, only=only)
        assert len(short) == 5 and set(short["item"]) < set(some["item"])


def test_the_figures_count_repeats_and_stand_beside_the_users_most_frequent(shop):
    figures, habit = shop.metrics["test"], shop.metrics["baselines"]["own most frequent"]
    assert figures["ndcg@10_again"] == habit["ndcg@10_again"] == 1
    assert 0 < figures["ndcg@10_new"] < figures["ndcg@10"]
    assert (
        figures["ndcg@10"] > habit["ndcg@10"] > shop.metrics["baselines"]["popularity"]["ndcg@10"]
    )
    with pytest.warns(UserWarning, match="have no times, so the 1 on pairs .* count as repeats"):
        assert shop.evaluate(pd.DataFrame({"user": [3], "item": "staple3"}))["ndcg@10"] == 1


def test_rows_that_the_model_holds_are_not_scored(shop):
    held = groceries().tail(60)
    later = pd.DataFrame({"user": ["3", "4"], "item": "book7", "timestamp": START + 20 * WEEK})
    with pytest.warns(UserWarning, match="already holds 60 of these 62 rows"):
        assert shop.evaluate(pd.concat([held, later.assign(rating=1.0)])) == shop.evaluate(later)
    with pytest.warns(UserWarning, match="so there is no figure"):
        assert shop.evaluate(held) == {}


@pytest.mark.parametrize("timed", [True, False])
def test_a_day_that_is_sent_twice_counts_once_and_leaves_a_trace(shop, timed):
    day = pd.DataFrame({"user": ["3", "3", "ann"], "item": "staple9"})
    day = day.assign(timestamp=START + 20 * WEEK + np.arange(3)) if timed else day
    once = shop.update(day)
    twice = once.update(day)
    np.testing.assert_equal(twice._corpus.to_arrays(), once._corpus.to_arrays())
    assert [update["added"]["clicks"] for update in twice._trained.record["updates"]] == [3, 0]


def test_many_small_updates_give_the_lists_of_one_large_one(shop):
    rng = np.random.default_rng(0)
    week = table(
        (rng.integers(90, 120), f"book{rng.integers(30, 55)}", START + 20 * WEEK + n // 3)
        for n in range(120)
    )
    nightly = shop
    for start in range(0, len(week), 8):
        nightly = nightly.update(week[start : start + 8])
    pd.testing.assert_frame_equal(nightly.recommend(), shop.update(week).recommend())


def test_the_report_says_when_a_split_cuts_through_baskets(chained, shop):
    assert "cuts through baskets: 100% of the test rows" in chained.report()
    assert shop._trained.report["cut_baskets"] < 0.01


def test_a_repeat_sent_to_update_counts(shop, tmp_path):
    def after(times):
        rows = pd.DataFrame({"user": 3, "item": ["staple9"] * times})
        shop.update(rows).save(tmp_path, overwrite=True)
        return Recommender.load(tmp_path).explain(3, "staple9")

    once, often = after(1), after(4)
    assert often.prediction > once.prediction
    assert "habit (took it four times, last on 2024-01-23, +" in str(often).splitlines()[0]


@pytest.mark.slow
def test_explain_names_the_item_that_was_just_taken(chained):
    model = chained.update(pd.DataFrame({"user": "ann", "item": ["c1-0", "c7-3"]}))
    assert "order (follows c7-3, taken last, +" in str(model.explain("ann", "c7-4"))
    assert "follows" not in str(model.explain("ann", "c7-2"))


@pytest.mark.parametrize("flags", [{"horizon": "next"}, {"repeats": True}])
def test_no_later_row_of_its_user_reaches_a_view(flags):
    log, nobody = groceries(), pd.DataFrame({"user": [], "friend": []}, dtype=object)
    world = World(log, nobody, "tuned", "click", recency=len(log), **QUICK | flags)
    for known, targets, _ in cuts.of(world.corpus, log, world.settings):
        firsts = targets.groupby("user")["timestamp"].min()
        for rows in (known.rows, known.clicks):
            if rows is not None:
                assert not (rows["timestamp"].to_numpy() > firsts.reindex(rows["user"])).any()
        again = len(targets.merge(known.rows[["user", "item"]]))
        assert len(targets) > 100 and bool(again) == world.settings.repeats


def test_inspect_gives_the_share_of_repeats_and_names_the_flag_when_it_is_large():
    text = read_dataset(groceries(), task="click").describe()
    assert "45% of the clicks are of a pair clicked before" in text and "--repeats" in text
    few = read_dataset(pd.concat([chains(), chains()[:90]]), task="click").describe()
    assert "5% of the clicks" in few and "--repeats" not in few


@pytest.mark.parametrize("flags", [{"horizon": "next"}, {"repeats": True}])
@pytest.mark.parametrize(("columns", "split"), [(2, "none"), (3, "random")])
def test_both_need_times_that_are_read(flags, columns, split):
    sources = plan.Sources(chains().iloc[:, :columns], None, None, None, None, DETECT)
    with pytest.raises(DanserError, match="whose times are read"):
        plan.plan(sources, split, None, "tuned", flags, False)
