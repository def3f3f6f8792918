"""A reason names what the user or a friend really did, in words that a customer can read."""

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, Recommender
from danser_tf.explaining import reasons, sentences
from danser_tf.explaining.reasons import Reasons, Strongest
from danser_tf.runs import store
from tests.explaining.models import KINDS, newcomer, scrambled
from tests.worlds import World

COLUMNS = ["friend", "related_item", "reason"]


def pairs_of(table, *columns):
    return set(table[list(columns)].dropna().itertuples(index=False, name=None))


@pytest.mark.parametrize("kind", KINDS)
def test_a_reason_is_a_row_of_the_user_or_of_a_friend(kind):
    model, rows, links = scrambled(kind)
    lists = model.recommend(k=5, only="new", reasons=True)
    taken = pairs_of(rows, "user", "item")
    assert set() < pairs_of(lists, "user", "related_item") <= taken
    assert set() < pairs_of(lists, "friend", "item") <= taken
    assert pairs_of(lists, "user", "friend") <= pairs_of(links, "user", "friend")
    assert lists["reason"].notna().equals(lists[COLUMNS[:2]].notna().any(axis=1))


@pytest.mark.parametrize("kind", ["paper", "likes", "baskets"])
def test_reasons_are_the_rows_with_the_largest_effects(kind):
    model, _, _ = scrambled(kind)
    for row in model.recommend(["u3", "u7"], k=2, reasons=True).itertuples():
        why, largest = model.explain(row.user, row.item), []
        for named, side in ((row.friend, why.friends), (row.related_item, why.related_items)):
            raising = {e["id"]: e["effect"] for e in side if e["rating"] and e["effect"] > 0}
            assert (None if pd.isna(named) else named) == max(
                raising, key=raising.get, default=None
            )
            largest.append(max(raising.values(), default=0))
        assert ("your friend" in str(row.reason)) == (largest[0] > largest[1])


def test_a_long_log_is_narrowed_to_rows_that_mostly_hold_the_best_reason(trained, monkeypatch):
    model, users = trained("tuned", "click"), [f"u{n}" for n in range(30)]
    monkeypatch.setattr(reasons, "EVERY_ROW", 1000)
    every = model.recommend(users, k=3, reasons=True)["related_item"]
    monkeypatch.setattr(reasons, "EVERY_ROW", 5)
    some = model.recommend(users, k=3, reasons=True)["related_item"]
    assert every.notna().all() and (some == every).mean() > 0.8


@pytest.mark.parametrize("kind", ["paper_clicks", "next", "baskets"])
def test_a_visitor_gets_the_reasons_of_a_stored_user_who_did_the_same(kind):
    model, rows, friends = newcomer(kind)
    expected = model.recommend(["ann"], k=6, reasons=True)
    times = list(rows["timestamp"]) if model.settings.recency else None
    visit = {"ratings": list(rows["item"]), "times": times, "friends": friends}
    found = model.recommend_visitor(k=6, **visit, reasons=True)
    assert found["reason"].notna().any()
    pd.testing.assert_frame_equal(found[["item", *COLUMNS]], expected[["item", *COLUMNS]])


def test_a_fresh_row_can_be_a_reason_and_a_return_cannot(trained):
    model = trained("tuned", "click")
    own = set(model.recommend(["u3"], k=80, only="again")["item"])
    fresh, returned = model.recommend(["u3"], k=2)["item"]
    visit = {"user": "u3", "ratings": {fresh: 1, returned: 0, "unknown": 1}}
    named = set(model.recommend_visitor(k=80, **visit, reasons=True)["related_item"].dropna())
    assert fresh in named and named <= own | {fresh}


def test_nobody_gets_no_reasons_and_an_empty_list_has_the_columns():
    model, _, _ = scrambled("baskets")
    for lists in (model.recommend(["nobody"], reasons=True), model.recommend_visitor(reasons=True)):
        assert len(lists) == 10 and lists[COLUMNS].isna().all(axis=None)
    assert list(model.recommend([], reasons=True))[-3:] == COLUMNS
    assert list(model.recommend_visitor(candidates=[], reasons=True))[-3:] == COLUMNS


def test_sentences_have_titles_and_the_shops_own_verb():
    model, _, _ = scrambled("baskets")
    lists = model.with_titles(model.recommend(k=3, reasons=True, verb="bought")).dropna(
        subset="reason"
    )
    again = lists["related_item"] == lists["item"]
    own = "Because you bought " + lists["related_title"].mask(again, "this before")
    theirs = "Because your friend " + lists["friend"] + " bought this"
    assert (lists["reason"] == own).any()
    assert ((lists["reason"] == own) | (lists["reason"] == theirs)).all()


@pytest.mark.parametrize(
    ("kind", "verb", "rating", "expected"),
    [
        ("next", None, 1.0, "Because you chose i1"),
        ("next", " listened  to ", 1.0, "Because you listened to i1"),
        ("paper", None, 5.0, "Because you gave i1 a rating of 5"),
        ("paper", "enjoyed", 5.0, "Because you enjoyed i1"),
        ("paper", "enjoyed", 1.5, "Because you gave i1 a rating of 1.5"),
    ],
)
def test_the_verb_fits_the_task_and_the_rating(kind, verb, rating, expected):
    model, _, _ = scrambled(kind)
    items, nothing = model._corpus.items(["i1", "i2"]), Strongest(*np.zeros((3, 1), int))
    found = Reasons(nothing, Strongest(items[:1], [0.1], [rating]), [False])
    assert sentences.of_reasons(model.model, model._corpus, items[1:], found, verb) == [expected]


def test_only_a_like_is_called_one():
    model, rows, _ = scrambled("likes")
    lists = model.recommend(k=5, reasons=True).dropna(subset="reason")
    own = lists[lists["reason"].str.startswith("Because you ")]
    own = own.merge(rows.rename(columns={"item": "related_item"}), on=["user", "related_item"])
    assert own["reason"].str.startswith("Because you liked").equals(own["rating"] >= 4)
    assert 0 < (own["rating"] >= 4).mean() < 1


def test_a_follower_is_not_called_a_friend():
    _, rows, links = scrambled("next")
    world = World(rows, links, "tuned", "click", views=1, shortlist_negatives=0.0).scramble(0.3)
    kernel = world.model.user_domain.influence.opinion_kernel
    kernel.assign(-kernel.numpy())  # with these random weights, a friend's row then raises a score
    model = Recommender(store.Trained(world.model, world.corpus, {}, {}))
    corpus, lists = model._corpus, model.recommend(k=20, reasons=True).dropna(subset="friend")
    items = corpus.items(lists["item"])
    found = model._scorer.call(reasons.of_users, corpus.users(lists["user"]), items)
    found = found._replace(item=found.item._replace(effects=0 * found.item.effects))
    said = sentences.of_reasons(model.model, corpus, items, found, None)
    made = [
        pair in pairs_of(links, "user", "friend")
        for pair in zip(lists["user"], lists["friend"], strict=True)
    ]
    assert any(made) and not all(made)
    who = np.where(made, "Because your friend ", "Because your follower ")
    assert list(said) == list(who.astype(object) + lists["friend"].to_numpy(object) + " chose this")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"verb": "bought"}, "so give both"),
        ({"verb": " ", "reasons": True}, "--verb must be words"),
        ({"verb": "two\nlines", "reasons": True}, "--verb must be words"),
        ({"verb": 3, "reasons": True}, "--verb must be words"),
    ],
)
def test_a_verb_that_no_sentence_could_use_is_refused(options, message):
    model, _, _ = scrambled("next")
    for ask in (model.recommend, model.recommend_visitor):
        with pytest.raises(DanserError, match=message):
            ask(**options)
