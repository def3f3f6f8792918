"""Events from the request, through the next list, to the update that takes them in."""

import pandas as pd
import pytest

from danser_tf import DanserError, Recommender, cli
from danser_tf.reading.options import DETECT
from danser_tf.reading.tables import read_log
from danser_tf.server.answering import Answering
from danser_tf.server.events import Posted
from danser_tf.server.schemas import Who
from tests.server.servers import assert_lists_equal, query

pytestmark = pytest.mark.filterwarnings("ignore:.*every event counts as a click")


def person(server, user):
    """What the server would add to the run's knowledge of this user."""
    return Answering(server.runs.run, server.events, None)._person(Who(user=user))


def rows_of(model, user):
    corpus = model._corpus
    rows = corpus.rows[corpus.rows["user"] == corpus.users([user])[0]]
    return dict(zip(corpus.item_ids[rows["item"] - 1], rows["rating"], strict=True))


def friends_of(model, user):
    links = model._corpus.link_log.standing()
    return set(links.loc[links["user"] == user, "friend"])


def test_clicks_and_links_show_in_the_very_next_list(serve):
    server = serve("baskets")
    best = server.items("u0")[0]
    receipt = server.post(
        {"user": "u0", "item": best},
        {"user": "u0", "item": "brand-new"},
        {"user": 7, "item": "i2"},
        {"user": 7, "friend": "u1"},
        {"user": "only-new", "item": "brand-new"},
    )
    assert receipt["stored"] == 5 and "'brand-new'" in receipt["warnings"][0]
    assert best not in server.items("u0")
    answer = server.get("/recommend", user="7")
    assert_lists_equal(answer, server.model.recommend_visitor(ratings=["i2"], friends=["u1"]))
    assert not answer["fallback"] and server.get("/recommend", user="only-new")["fallback"]
    updated = server.update()
    assert rows_of(updated, "only-new") == {"brand-new": 1} and friends_of(updated, "7") == {"u1"}
    assert updated._corpus.links["messages"].notna().all()


def test_a_repeat_counts_once_before_an_update_and_once_after_any_number(serve):
    server = serve("shop")
    before = server.model._corpus.sizes()["clicks"]
    for _ in range(2):
        server.post({"user": "u0", "item": "i1"}, {"user": "u0", "item": "i1"})
    expected = server.model.recommend_visitor(user="u0", ratings=["i1", "i1"])
    assert_lists_equal(server.get("/recommend", user="u0"), expected)
    for _ in range(2):
        assert server.update()._corpus.sizes()["clicks"] == before + 2
    assert_lists_equal(server.get("/recommend", user="u0"), server.model.recommend(["u0"]))
    server.post({"user": "u0", "item": "i2"})
    assert [row.item for row in person(server, "u0").rows] == ["i2"]


def test_an_update_does_not_bring_back_what_a_later_one_removed(serve):
    server = serve("paper_clicks")
    server.post({"user": "ann", "item": "i1"}, {"user": "ann", "item": "i2"})
    pair = pd.DataFrame({"user": ["ann"], "item": "i1"})
    model = server.model.update(server.source).update(remove_ratings=pair)
    assert rows_of(model.update(server.source), "ann") == {"i2": 1}


def test_a_run_that_got_the_same_rows_elsewhere_does_not_count_them_twice(serve):
    server = serve("shop")
    times = ["2021-01-01T10:00:00Z", "2021-01-02T10:00:00.250Z"]
    server.post(*({"user": "u0", "item": "i1", "timestamp": time} for time in times))
    server.post({"user": "u0", "item": "i2"}, {"user": "u0", "friend": "u39"})
    own_log = pd.DataFrame({"user": "u0", "item": "i1", "timestamp": times})
    server.model.update(own_log).save(server.path, overwrite=True)
    server.reload()
    fresh, clicks = person(server, "u0"), server.model._corpus.sizes()["clicks"]
    assert [row.item for row in fresh.rows] == ["i2"] and not fresh.friends
    assert server.model.update(server.source)._corpus.sizes()["clicks"] == clicks + 1


def test_a_model_of_ratings_needs_them_on_its_scale_and_keeps_the_latest(serve):
    server = serve("tuned")
    for rating, cause in (({}, "needs a rating from 1 to 5"), ({"rating": 7}, "off the model's")):
        response = server.ask("POST", "/events", json=[{"user": "ann", "item": "i1"} | rating])
        assert response.status_code == 422 and cause in response.json()["detail"]
    server.post(
        {"user": "ann", "item": "i1", "rating": 2, "timestamp": 1_700_000_001_000},
        {"user": "ann", "item": "i1", "rating": 5, "timestamp": 1_700_000_000},
    )
    (row,) = server.get("/predict", user="ann", item="i3")["items"]
    expected = server.model.predict_visitor(["i3"], ratings={"i1": 2})
    assert row["prediction"] == pytest.approx(expected["prediction"][0])
    assert rows_of(server.model.update(server.source), "ann") == {"i1": 2}


def test_an_event_that_only_hides_needs_no_rating(serve):
    server = serve("likes", {"hide_events": "mute"})
    server.post({"user": "u0", "item": "i1", "event": "mute"})
    server.post({"user": "ann", "item": "i2", "rating": 4, "event": "review"})
    server.events.add([Posted("bo", "i2")])  # as a model of clicks would have let it in
    assert person(server, "u0").hidden == ["i1"] and not person(server, "bo").rows
    with pytest.warns(UserWarning, match="1 posted event.* left out"):
        updated = server.model.update(server.source)
    assert len(updated._corpus.hidden) == 1 and rows_of(updated, "ann") == {"i2": 4}


def test_kinds_of_event_mean_the_same_live_as_in_an_update(serve):
    flags = {"click_events": "buy", "non_click_events": "return", "hide_events": "mute"}
    server = serve("baskets", flags | {"columns": "user=1,item=2,event=3", "undirected": True})
    kinds = {"i1": "Buy", "i2": "return", "i3": "mute", "i4": "scroll", "i5": None}
    receipt = server.post(*({"user": "ann", "item": i, "event": kind} for i, kind in kinds.items()))
    assert receipt["warnings"] == ["This run drops events of the kind 'scroll'."]
    server.post({"user": "u1", "friend": "ann"})
    fresh, expected = person(server, "ann"), {"i1": 1, "i2": 0, "i5": 1}
    assert {row.item: row.rating for row in fresh.rows} == expected and fresh.friends == ["u1"]
    assert server.items("ann", candidates=list(kinds)) == ["i4"]
    updated = server.update()
    assert rows_of(updated, "ann") == expected and friends_of(updated, "ann") == {"u1"}
    assert server.items("ann", candidates=list(kinds)) == ["i4"]


def test_a_deleted_user_is_a_stranger_at_once_and_is_named_in_no_reason(serve):
    server = serve("shop")
    rows = server.get("/recommend", user="u0", k=3, reasons=True)["items"]
    friend = next(row["friend"] for row in rows if f" {row['friend']} " in (row["reason"] or ""))
    server.post({"user": friend, "item": "i1"}, {"user": "ann", "friend": friend})
    assert server.delete(friend) == {"removed": 2, "erased": True}
    assert server.get("/recommend", user=friend) == server.get("/recommend", user="nobody")
    assert server.get("/predict", user=friend, item="i1")["items"][0]["fallback"]
    assert server.get("/recommend", friends=friend)["fallback"]
    rows = server.get("/recommend", user="u0", k=3, reasons=True)["items"]
    assert not any(friend in (row["friend"], *(row["reason"] or "").split()) for row in rows)


def test_the_next_update_forgets_a_deleted_user_without_any_flag(serve, tmp_path, capsys):
    server = serve("paper_clicks")
    server.delete("u0")
    flags = f"--model={server.path}", f"--ratings={server.source}", f"--out={tmp_path / 'next'}"
    assert cli.main(["update", *flags]) == 0
    assert "1 deletion(s)" in capsys.readouterr().err
    updated, expected = (
        Recommender.load(tmp_path / "next"),
        server.model.update(forget_users=["u0"]),
    )
    assert "u0" not in updated._corpus.user_ids
    pd.testing.assert_frame_equal(updated.recommend(["u1"]), expected.recommend(["u1"]))


def test_a_user_who_returns_keeps_only_what_they_did_since(serve):
    server = serve("shop")
    server.post({"user": "u0", "item": "i1"})
    server.delete("u0")
    server.post({"user": "u0", "item": "i2"})
    expected = server.model.recommend_visitor(ratings=["i2"])
    assert_lists_equal(server.get("/recommend", user="u0"), expected)
    users = pd.DataFrame({"user": ["u0"], "club": "Space"})  # an export from before the deletion
    assert (
        "u0"
        not in server.model.update(server.source, user_features=users)._corpus.features.user.ids
    )
    for _ in range(2):
        updated = server.update()
        assert rows_of(updated, "u0") == {"i2": 1} and not friends_of(updated, "u0")
    assert person(server, "u0").is_as_stored


def test_a_deletion_finds_events_under_an_earlier_spelling(serve):
    server = serve("paper_clicks")
    server.post({"user": 731, "item": "i1"}, {"user": "a/b c", "item": "i1"})
    padded = pd.DataFrame({"user": ["00731", "00732", "00733"], "item": "i2"})
    server.model.update(padded).save(server.path, overwrite=True)
    server.reload()
    assert [server.delete(user)["removed"] for user in ("00731", "a%2Fb%20c")] == [1, 1]
    assert query(server.file, "SELECT * FROM posted") == []
    assert "00731" not in server.model.update(server.file)._corpus.user_ids


def test_no_way_of_naming_the_file_to_an_update_misses_its_deletions(serve):
    server = serve("paper_clicks")
    server.delete("u0")
    links = server.source.replace("=events", "=links")
    assert "u0" not in server.model.update(server.source, links)._corpus.user_ids
    with pytest.raises(DanserError, match="Give it as --ratings"):
        server.model.update(social=links)
    with pytest.raises(DanserError, match="takes in whole"):
        server.model.update(f"sqlite:///{server.file}?query=SELECT * FROM events")


def test_other_commands_read_the_events_as_any_log(serve):
    server = serve("paper_clicks")
    server.post({"user": "a", "item": "i1"}, {"user": "b", "item": "i2", "rating": 0})
    read = read_log(server.source, DETECT, None)
    assert read.task == "click" and read.log["rating"].tolist() == [1, 0]
    stored = query(server.file, "SELECT timestamp FROM events")
    assert read.log["timestamp"].tolist() == [time for (time,) in stored]
