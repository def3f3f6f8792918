"""Rows that weigh more than others: how they are read, and that lists follow them."""

import warnings

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions, Recommender
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset
from danser_tf.graph.common_users import CommonUsers
from danser_tf.server import intake
from danser_tf.server.answering import Answering
from danser_tf.server.events import EventStore
from danser_tf.server.schemas import Event, ListQuery
from danser_tf.server.served import ServedRun
from tests.worlds import World

GROUPS, SIZE, USERS = 6, 30, 300
WEIGHED = ReadOptions(event_weights="purchase=20,view=1")
QUICK = {"split": "none", "epochs": 2, "batch_size": 512, "views": 2, "taste_dim": 8}
EVENTS = pd.DataFrame(
    {"user": 1, "item": [1, 2, 2, 3, 4], "event": ["view", "Purchase", "view", "view", "cart"]}
)


def shop():
    """Each user views 14 items of one group, and buys 5 of another, unrelated one."""
    rng, rows = np.random.default_rng(0), []
    for user in range(USERS):
        bought, viewed = user % GROUPS, (user + rng.integers(1, GROUPS)) % GROUPS
        for event, group, count in (("purchase", bought, 5), ("view", viewed, 14)):
            rows += [(user, f"g{group}-{n}", event) for n in rng.choice(SIZE, count, replace=False)]
    return pd.DataFrame(rows, columns=["user", "item", "event"])


def share_of(listed, group):
    return np.mean(listed["item"].str[1].astype(int) == group)


@pytest.fixture(scope="module")
def model():
    return Recommender.fit(shop(), read=WEIGHED, **QUICK)


@pytest.mark.parametrize("shortlist", [None, 15])
def test_lists_follow_the_purchases(model, shortlist):
    listed = model.recommend(k=5, shortlist=shortlist)
    assert share_of(listed, listed["user"].astype(int) % GROUPS) > 0.9


@pytest.mark.slow
def test_without_weights_they_follow_the_views():
    plain = Recommender.fit(shop(), **QUICK)
    listed = plain.recommend(k=5)
    assert share_of(listed, listed["user"].astype(int) % GROUPS) < 0.3
    with pytest.warns(UserWarning, match="trained without any that differ"):
        plain.update(shop().head(9).assign(user="ann"), read=WEIGHED)
    with pytest.raises(DanserError, match="trained without weights"):
        plain.recommend_visitor(ratings=["g1-1"], weights=[20])


@pytest.mark.parametrize("bought", [1, 2])
def test_the_weights_hold_for_updates_visits_and_the_server(model, tmp_path, bought):
    items = [f"g{bought}-{n}" for n in range(4)] + [f"g{3 - bought}-{n}" for n in range(12)]
    day = pd.DataFrame({"user": "ann", "item": items, "event": ["purchase"] * 4 + ["view"] * 12})
    model.save(tmp_path / "run")
    loaded, run = Recommender.load(tmp_path / "run"), ServedRun(tmp_path / "run")
    events = EventStore(tmp_path / "events.db")
    events.add(intake.checked(run, [Event(**row) for row in day.to_dict("records")]))
    lists = [
        loaded.update(day).recommend(["ann"], k=5),
        loaded.recommend(visits=day.assign(visit="v"), k=5),
        loaded.recommend_visitor(5, ratings=items, weights=dict.fromkeys(items[:4], 20)),
        pd.DataFrame(Answering(run, events, None).recommend(ListQuery(user="ann", k=5))["items"]),
        loaded.update(f"sqlite:///{tmp_path}/events.db?table=events").recommend(["ann"], k=5),
    ]
    events.close()
    assert [share_of(listed, bought) for listed in lists] == [1] * len(lists)


def test_evaluate_scores_one_kind_alone(model):
    later = shop().assign(item=lambda rows: rows["item"].str[:3] + "7").drop_duplicates()
    with warnings.catch_warnings(action="ignore"):  # some of the pairs are known
        bought, viewed = (
            model.evaluate(later, read=ReadOptions(click_events=kind))["recall@20"]
            for kind in ("purchase", "view")
        )
    assert bought > 0.6 and viewed < bought / 2


def weights(rows, **options):
    return list(read_dataset(rows, options=ReadOptions(**options), task="click").ratings["weight"])


def test_a_pair_weighs_as_its_heaviest_row_and_an_unnamed_kind_as_one():
    assert weights(EVENTS, event_weights="purchase=20, VIEW=0.5") == [0.5, 20, 0.5, 1]
    assert weights(EVENTS.assign(weight=3), event_weights={"purchase": 20}) == [3, 60, 3, 3]
    amounts = EVENTS.assign(amount=[1, 2, 7, None, 4])
    np.testing.assert_equal(weights(amounts, columns="weight=amount"), [1, 7, np.nan, 4])


def test_a_column_called_weight_is_used_unless_it_is_turned_off_or_holds_no_numbers():
    rows = pd.DataFrame({"user": 1, "item": [1, 2], "rating": [4, 5], "weight": [0.5, 30]})
    assert list(read_dataset(rows).ratings["weight"]) == [0.5, 30]
    assert "weight" not in read_dataset(rows, options=ReadOptions(columns="weight=_")).ratings
    assert "weight" not in read_dataset(rows.assign(weight="2 kg or so")).ratings


def test_beside_a_quantity_a_weight_is_taken_for_a_parcels_unless_it_is_named():
    rows = pd.DataFrame({"user": [*"aab"], "item": [*"xyx"], "quantity": 2, "weight": [1, 9, 1]})
    assert "weight" not in read_dataset(rows, task="click").ratings
    named = read_dataset(rows, options=ReadOptions(columns="weight=weight"), task="click")
    assert named.ratings["weight"].tolist() == [1, 9, 1]


def test_inspect_lists_the_kinds_and_suggests_the_flag():
    text = read_dataset(EVENTS).describe()
    assert "view (3)" in text and "--event_weights=" in text and "purchase=3" in text
    assert "--event_weights=" not in read_dataset(EVENTS, options=WEIGHED).describe()


@pytest.mark.parametrize("text", ["purchase", "purchase=0", "view=-1", "=2", "a=nan", "a=1,A=2"])
def test_weights_that_make_no_sense_are_refused(text):
    with pytest.raises(DanserError, match="--event_weights"):
        ReadOptions(event_weights=text)


def test_a_flag_or_a_column_that_cannot_be_followed_is_named():
    with pytest.raises(DanserError, match="needs a column of event types"):
        read_dataset(EVENTS[["user", "item"]], options=WEIGHED)
    with pytest.warns(UserWarning, match="names buy, which no row"):
        weights(EVENTS, event_weights="buy=20")
    with pytest.raises(DanserError, match="must be above 0"):
        weights(EVENTS.assign(amount=0), columns="weight=amount")


@pytest.mark.parametrize("repeats", [False, True])
def test_a_purchase_at_the_time_of_a_view_raises_its_weight(repeats):
    rows = pd.DataFrame({"user": "a", "item": ["x", "y"], "rating": 1.0, "timestamp": [1.0, 2.0]})
    nobody = pd.DataFrame({"user": [], "friend": []}, dtype=object)
    corpus = Corpus.build(rows.assign(weight=1.0), nobody, repeats=repeats)
    sent = pd.concat([rows[1:].assign(weight=20.0), rows[1:].assign(weight=1.0)])
    assert list(corpus.extended(sent, None).rows["weight"]) == [1, 20]


def test_two_items_share_each_user_by_the_geometric_mean_of_the_weights(model):
    users, items, given = np.array([1, 1, 2, 2]), np.array([1, 2, 1, 2]), np.float32([1, 4, 9, 9])
    pairs = CommonUsers(users, items, 3, model.settings, given).pairs(1, 2)
    np.testing.assert_allclose(
        [pairs.common[0], pairs.weight[0]], [2 + 9, 2 / 5 + 9 / 18], rtol=1e-6
    )


def test_a_heavy_target_counts_for_more_in_the_loss():
    rows = pd.DataFrame({"user": np.arange(40) % 5, "item": np.arange(40) // 5}).astype(str)
    rows = rows.assign(rating=[1.0, 5.0] * 20, weight=[1.0, 6.0] * 20)
    nobody = pd.DataFrame({"user": [], "friend": []}, dtype=object)
    _, targets = next(iter(World(rows, nobody, "paper", usual_weight=2.0).pipeline().dataset()))
    low, high = (
        targets.weights[side].numpy().max() for side in (targets.ratings < 0, targets.ratings > 0)
    )
    assert high == pytest.approx(6 * low)
