"""Answers are the recommender's, and what is refused is refused with its cause."""

import contextlib
import json

import pandas as pd
import pytest

from danser_tf.server import limits
from tests.server.servers import STORED, Server, assert_lists_equal, query

JSON = {"Content-Type": "application/json"}
CLICK = {"user": "u0", "item": "i1"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A server of clicks with a catalogue. No test stores an event in it."""
    events = tmp_path_factory.mktemp("routes") / "events.db"
    with contextlib.closing(Server(STORED / "shop", events)) as server:
        yield server


def test_a_list_has_rules_titles_and_reasons(server):
    rules = {"where": "price<20", "at_most": "genre:2", "exclude": ["i1", "i2"], "shortlist": 8}
    rules |= {"k": 3, "reasons": True, "verb": "bought", "only": "new"}
    answer = server.get("/recommend", user="u0", titles=True, **rules)
    expected = server.model.with_titles(server.model.recommend(["u0"], **rules))
    assert_lists_equal(answer, expected)
    for name in ("title", "reason", "friend", "taken"):
        cells = [None if pd.isna(cell) else cell for cell in expected[name]]
        assert [row[name] for row in answer["items"]] == cells
    assert len(expected) == 3 and answer["fallback"] is False


def test_an_unknown_user_gets_the_fallback_list(server):
    answer = server.get("/recommend", user="report.csv")
    assert_lists_equal(answer, server.model.recommend(["nobody"]))
    assert answer["fallback"] and set(answer["items"][0]) == {"item", "rank", "score", "taken"}


def test_a_visitor_has_ratings_a_basket_and_friends(server):
    body = {"ratings": {"i3": 0}, "basket": ["i1", "unheard"], "friends": ["u2"], "k": 50}
    answer = server.ok("POST", "/recommend", json=body)
    expected = server.model.recommend_visitor(50, ratings={"i3": 0, "i1": 1}, friends=["u2"])
    assert_lists_equal(answer, expected)
    assert answer["warnings"] == ["1 unknown item(s) were left out."] and not answer["fallback"]


def test_similar_items_and_predictions(server):
    similar = server.model.similar(["i1"], 3)
    assert_lists_equal(server.get("/similar", item="i1", k=3), similar, "similar")
    rows = server.get("/predict", user="u0", item=["i1", "unheard"])["items"]
    expected = server.model.predict(pd.DataFrame({"user": "u0", "item": ["i1", "unheard"]}))
    assert [row["prediction"] for row in rows] == pytest.approx(list(expected["prediction"]))
    assert [row["fallback"] for row in rows] == [False, True]


def test_the_servers_shortlist_holds_unless_a_request_has_its_own(serve, monkeypatch):
    server, seen = serve("paper_clicks", shortlist=7), []

    def recommend(users, shortlist, **_):
        seen.append(shortlist)
        return pd.DataFrame()

    monkeypatch.setattr(server.model, "recommend", recommend)
    for params in ({}, {"shortlist": 9}, {"shortlist": 0}):
        server.items("u0", **params)
    assert seen == [7, 9, None]


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/recommend", 422, "Give a user"),
        ("/recommend?user=", 422, "user: it is blank"),
        ("/recommend?user=a%00", 422, "control character"),
        ("/recommend?user=a&user=b", 422, "user: give it only once"),
        ("/recommend?user=a&kk=3", 422, "kk: this route has no such field"),
        ("/recommend?user=a&k=0", 422, "k: "),
        (f"/recommend?user=a&k={limits.K + 1}", 422, str(limits.K)),
        ("/recommend?user=a&k=101&reasons=true", 422, "with reasons"),
        ("/recommend?user=a&shortlist=99999999999999999999", 422, "shortlist: "),
        ("/recommend?user=a&where=colour=red", 422, "`where` names 'colour'"),
        ("/recommend?user=a&where=price<nan", 422, "no number"),
        ("/recommend?user=a&at_most=genre", 422, "`at_most` takes"),
        ("/recommend?user=a&only=new&include_seen=true", 422, "`only` must be"),
        ("/recommend?user=" + "a" * 257, 422, "256"),
        ("/recommend?user=a" + "&exclude=b" * 1001, 422, "1000"),
        ("/similar?item=unheard", 404, "does not know the item 'unheard'"),
        ("/predict?user=a", 422, "item: "),
        ("/recomend", 404, "no route GET /recomend"),
        ("/events", 405, "no route GET /events"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_a_bad_query_is_refused_with_its_cause(server, path, status, cause):
    response = server.ask("GET", path)
    assert response.status_code == status and cause in response.json()["detail"]


def second(fields):
    """A body whose first event is sound."""
    return f"[{json.dumps(CLICK)}, {{{fields}}}]".encode()


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"[{", 422, "not JSON"),
        (b"3", 422, "valid list"),
        (b'["\xff"]', 400, "not UTF-8"),
        (b"[" * 100_000, 400, "nested too deeply"),
        (b"[" + b"9" * 5000 + b"]", 400, "too many digits"),
        (second('"user": "a"'), 422, "[1]: an event needs either an item or a friend"),
        (second('"user": 1.5, "item": "b"'), 422, "[1].user: an id must be"),
        (second('"user": true, "item": "b"'), 422, "[1].user: an id must be"),
        (second('"user": "\\ud800", "item": "b"'), 422, "[1].user: "),
        (second('"user": "undefined", "item": "b"'), 422, "[1]: 'undefined' stands for a missing"),
        (second('"user": "a", "item": "null"'), 422, "'null' stands for a missing id"),
        (second('"user": "a", "friend": "a"'), 422, "their own friend"),
        (second('"user": "a", "friend": "b", "rating": 1'), 422, "a link has no rating"),
        (second('"user": "a", "item": "b", "rating": NaN'), 422, "finite"),
        (second('"user": "a", "item": "b", "rating": 1e999'), 422, "finite"),
        (second(f'"user": "a", "item": "b", "rating": {10**400}'), 422, "[1].rating: "),
        (second('"user": "a", "item": "b", "timestamp": -Infinity'), 422, "[1].timestamp: "),
        (second('"user": "a", "item": "b", "timestamp": "2999-01-01"'), 422, "a day from now"),
        (json.dumps([CLICK] * (limits.EVENTS + 1)).encode(), 422, str(limits.EVENTS)),
        (b" " * (limits.BODY_BYTES + 1), 413, "1,048,576 bytes"),
    ],
    ids=lambda value: repr(value)[-40:],
)
def test_a_bad_body_is_refused_whole_with_its_cause(server, body, status, cause):
    response = server.ask("POST", "/events", data=body, headers=JSON)
    assert response.status_code == status and cause in response.json()["detail"]
    assert query(server.file, "SELECT * FROM posted") == []


def test_a_chunked_body_is_held_to_the_limit(server):
    def status(size):
        chunks = iter([b"[", *[b" " * 1024] * (size // 1024), b"]"])
        return server.ask("POST", "/events", data=chunks, headers=JSON).status_code

    assert (status(limits.BODY_BYTES - 1024), status(limits.BODY_BYTES)) == (200, 413)


def test_a_body_must_be_json_and_stand_alone(server):
    assert server.ask("POST", "/events", data={"user": "a"}).status_code == 415
    assert "no query string" in server.ask("POST", "/recommend?k=3", json={}).json()["detail"]


def test_a_bug_gives_no_trace_to_the_client(server, monkeypatch):
    monkeypatch.setattr(server.model, "similar", lambda *_, **__: {}["secret"])
    response = server.ask("GET", "/similar?item=i1")
    assert response.status_code == 500 and "secret" not in response.text


def test_openapi_describes_every_route_and_its_limits(server):
    paths = server.get("/openapi.json")["paths"]
    routes = {"/recommend", "/similar", "/predict", "/events", "/users/{user}"}
    assert set(paths) == routes | {"/health", "/metrics"}
    (k,) = (one for one in paths["/recommend"]["get"]["parameters"] if one["name"] == "k")
    assert k["schema"]["maximum"] == limits.K


def test_health_waits_for_the_run_and_metrics_count(serve):
    server = serve("paper_clicks", load=False)
    for path in ("/health", "/recommend?user=u0"):
        assert server.ask("GET", path).status_code == 503
    server.runs.load()
    health = server.get("/health")
    assert (health["status"], health["run"]["path"]) == ("ready", str(server.path.resolve()))
    server.post(CLICK)
    server.delete("someone")
    text = server.ask("GET", "/metrics").text
    assert 'danser_requests_total{route="/recommend",status="503"} 1.0' in text
    assert 'danser_events_total{outcome="stored"} 1.0' in text
    assert f'id="{health["run"]["id"]}"' in text and "someone" not in text


def test_without_an_events_file_nothing_is_acknowledged(serve):
    server = serve("paper_clicks", events=None)
    for response in (server.ask("POST", "/events", json=[CLICK]), server.ask("DELETE", "/users/a")):
        assert response.status_code == 409 and "--events" in response.json()["detail"]


def test_every_route_but_health_demands_the_token(serve):
    server = serve("paper_clicks", token="s3cret")
    right = {"Authorization": "Bearer s3cret"}
    described = server.ok("GET", "/openapi.json", headers=right)
    routes = [(method, path) for path, ways in described["paths"].items() for method in ways]
    for method, path in [*routes, ("get", "/docs"), ("get", "/openapi.json"), ("get", "/other")]:
        for header in ("", "Bearer s3cre", "Basic s3cret", "Bearer \xe9"):
            status = server.ask(method, path, headers={"Authorization": header}).status_code
            assert status == (200 if path == "/health" else 401), (method, path)
    assert server.ok("POST", "/events", json=[CLICK], headers=right)["stored"] == 1
    assert described["paths"]["/events"]["post"]["security"]
