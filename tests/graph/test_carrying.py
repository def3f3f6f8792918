"""An update that carries the costly parts of a graph over, held to a build from all rows."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Recommender, cli
from danser_tf.data.synthetic import planted
from danser_tf.features import carrying, item_links, svd
from danser_tf.graph import buffers, sides
from danser_tf.runs import store
from tests.worlds import World, described

TIMED = {"recency": 500, "max_related": 6}
KINDS = {
    "paper": ("paper", "rating", {"max_related": 4, "item_threshold": 1}),
    "ratings": ("tuned", "rating", {"max_related": 6}),
    "clicks": ("tuned", "click", {"max_related": 6}),
    "repeats": ("tuned", "click", TIMED | {"repeats": True}),
    "encoder": ("tuned", "click", TIMED | {"horizon": "next", "encoder_dim": 8}),
    "attributes": ("tuned", "click", TIMED | {"attributes": True}),
}
USERS = ["u1", "u2", "u7", "ann", "zed"]


@pytest.fixture(autouse=True)
def any_log_is_large(monkeypatch):
    monkeypatch.setattr(carrying, "FEWEST_ROWS", 0)
    monkeypatch.setattr(carrying, "MOST_DRIFT", 0.5)


@functools.cache
def start(kind, taste_dim=0):
    """A recommender with random weights, and the time of its latest row."""
    preset, task, changes = KINDS[kind]
    rows, links, _ = planted(40, 50, task=task)
    changes = changes | ({"taste_dim": taste_dim} if task == "click" else {})
    if changes.pop("attributes", False):
        changes["features"] = described(rows)
    rows, links = rows.sort_values("timestamp"), links[["user", "friend"]]
    world = World(rows, links, preset, task, views=1, shortlist_negatives=0.0, **changes)
    record = {"model": world.scramble(0.3).model.get_config(), "state": "finished"}
    model = Recommender(store.Trained(world.model, world.corpus, record, {}))
    model.recommend(["u1"])
    return model, rows["timestamp"].max()


def day(now, *pairs):
    rows = pd.DataFrame([pair.split() for pair in pairs], columns=["user", "item"])
    return rows.assign(rating=1.0, timestamp=now + 60.0 * (1 + rows.index))


def unseen(model, user):
    return model.recommend([user], k=1, only="new")["item"][0]


def assert_close(one, other):
    close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5)
    for a, b in zip(tf.nest.flatten(one), tf.nest.flatten(other), strict=True):
        assert a is b is None or close(a, b) is None


def comparable(graph):
    """All but the drift, and the overlaps' sums that follow other nodes' rows."""
    user, item = (
        side._replace(
            links=side.links[:4], overlap=None if side.overlap is None else side.overlap[:, 0]
        )
        for side in graph[:2]
    )
    return graph._replace(user=user, item=item, drift=None)


@pytest.mark.filterwarnings("ignore:.*lacks the column")
@pytest.mark.parametrize("kind", KINDS)
def test_redoing_every_node_that_grew_gives_the_graph_of_all_rows(kind, monkeypatch):
    """The second day's ids sort before the first's, so indices move."""
    monkeypatch.setattr(carrying, "MOST_UNSEEN", 0)
    model, now = start(kind)
    days = [
        (day(now, f"u1 {unseen(model, 'u1')}"), None),
        (day(now + 1e3, "zed i1", "zed i2", "u2 zoo"), None),
        (day(now + 2e3, "ann zoo", "ann ape", "u7 ape"), None),
        (None, pd.DataFrame({"user": ["ann", "u3"], "friend": ["u1", "zed"]})),
    ]
    for rows, links in days:
        model = model.update(rows, links)
        graph, whole = (one._scorer.graph for one in (model, model.update(rebuild=True)))
        assert graph.drift is not None and whole.drift is None
        assert_close(comparable(graph), comparable(whole))
        afresh = Recommender(
            store.Trained(*[*vars(model._trained).values()][:4], lambda g=graph: g)
        )
        assert_close(model._scorer.tables()[1:], afresh._scorer.tables()[1:])
        assert_close(*(one._scorer.tables().graph.encoded for one in (model, afresh)))


@pytest.mark.parametrize("kind", ["clicks", "attributes"])
def test_a_click_on_a_known_item_solves_and_links_nothing_and_reaches_friends(kind, monkeypatch):
    model, now = start(kind, 4)
    user, friend = model._corpus.user_ids[model._corpus.links.iloc[0, :2].to_numpy(int) - 1]
    own, theirs = (model.recommend([one], k=99)["item"] for one in (user, friend))
    counts = np.bincount(model._corpus.rows["item"], minlength=99)
    item = max(set(own) & set(theirs), key=lambda one: (counts[model._corpus.items([one])[0]], one))
    with monkeypatch.context() as patch:
        for costly in (svd, "exact"), (item_links, "network"), (carrying.alike, "of"):
            patch.setattr(*costly, None)
        later = model.update(day(now, f"{friend} {item}"))
        assert item not in set(later.recommend([friend], k=99)["item"])
    opinions = {one["id"]: one["rating"] for one in later.explain(user, item).friends}
    assert opinions[friend] == 1
    graph = later._scorer.graph
    assert_close(graph.received, carrying.CostlySteps(None, later.settings).received(graph))
    assert_close(graph.item.sent[0], model._scorer.graph.item.sent[0])


def test_a_new_item_gets_links_and_the_vector_of_an_item_with_the_same_users():
    model, now = start("clicks", 4)
    corpus = model._corpus
    users = corpus.user_ids[corpus.rows.query("item == 20 and rating > 0")["user"] - 1]
    later = model.update(day(now, *(f"{user} twin" for user in users)))
    (vectors,), twin = later._scorer.graph.item.sent[0], later._corpus.items(["twin"])[0]
    np.testing.assert_allclose(vectors[twin], vectors[20], atol=0.1 * vectors[20, -1])
    assert "twin" in set(later.similar([corpus.item_ids[19]], k=49)["similar"])
    assert np.diff(later._scorer.graph.item.links.starts)[twin] > 0


def test_small_updates_add_up_to_a_full_build(monkeypatch):
    model, now = start("clicks", 4)
    size = len(model._corpus.rows) + len(model._corpus.links)
    monkeypatch.setattr(carrying, "MOST_DRIFT", 2.5 / size)
    drifts = []
    for number in range(4):
        model = model.update(day(now + 99 * number, f"u1 {unseen(model, 'u1')}"))
        drifts.append(model._scorer.graph.drift and int(model._scorer.graph.drift.changes))
    assert drifts == [1, 2, None, 1]


@pytest.mark.parametrize(
    "removal",
    [{"forget_users": ["u5"]}, {"remove_social": pd.DataFrame({"user": ["u1"], "friend": "ann"})}],
)
def test_a_removal_carries_nothing_over(removal):
    model, now = start("clicks", 4)
    later = model.update(day(now, "ann i1"), pd.DataFrame({"user": ["u1"], "friend": "ann"}))
    assert later._scorer.graph.drift is not None
    assert later.update(**removal)._scorer.graph.drift is None


def test_a_carried_graph_is_stored_pickled_and_carried_on_by_the_command(tmp_path):
    model, now = start("repeats", 4)
    first, second = day(now, "ann i1", "u1 i2", "u2 zoo"), day(now + 999, "zed i3", "u7 i3")
    later = model.update(first)
    later.save(tmp_path / "first")
    second.to_csv(tmp_path / "day.csv", index=False)

    def updated(name, *flags):
        runs = f"--model={tmp_path}/first", f"--out={tmp_path / name}"
        assert cli.main(["update", *runs, *flags]) == 0
        return Recommender.load(tmp_path / name)

    twins = [
        (later, pickle.loads(pickle.dumps(later))),
        (later, updated("same", "--relist_items=i1")),
        (later.update(second), updated("second", f"--ratings={tmp_path}/day.csv")),
        (later.update(rebuild=True), updated("anew", "--rebuild")),
    ]
    for one, other in twins:
        assert_close(comparable(one._scorer.graph), comparable(other._scorer.graph))
    assert twins[2][1]._scorer.graph.drift.changes == 5 and not twins[3][1]._scorer.graph.drift


def test_a_traced_query_serves_the_graph_of_an_update(monkeypatch):
    model, now = start("repeats", 4)
    later = model.update(day(now, "ann i1", "u1 zoo", "zed zoo"))
    eager = later.recommend(USERS, shortlist=20)
    monkeypatch.setattr("danser_tf.serving.scorer.EAGER_CALLS", 0)
    model.recommend(USERS, shortlist=20)
    monkeypatch.setattr("danser_tf.serving.tracing.traced", None)
    pd.testing.assert_frame_equal(later.recommend(USERS, shortlist=20), eager, rtol=1e-4)


@pytest.mark.parametrize("kind", [bool, np.int32, np.int64, np.float32, np.float64])
def test_a_large_array_becomes_a_tensor_of_its_own(kind, monkeypatch):
    monkeypatch.setattr(buffers, "LARGE_BYTES", 1)
    array = np.arange(24).reshape(4, 6).astype(kind)[:, ::2]
    tensor, wanted = sides.as_tensors(array), array.copy()
    array[...] = 0
    np.testing.assert_array_equal(tf.gather(tensor, [0, 1, 2, 3]).numpy(), wanted, strict=True)
    handed_over = buffers.empty((5,), kind)
    assert np.shares_memory(sides.as_tensors(handed_over), handed_over)
