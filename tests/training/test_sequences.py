"""Patterns of order that are planted in synthetic click streams, and the history encoder."""

import io
import json

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import danser_tf
from danser_tf import DanserError, Recommender, cli, layers
from danser_tf.data.corpus import Corpus
from danser_tf.export import signatures
from danser_tf.reading.options import DETECT
from danser_tf.runs import store
from danser_tf.serving import queries
from danser_tf.training import cuts, encoding, plan
from danser_tf.training.encoder_trial import Trial
from danser_tf.training.stages import Stages
from tests.worlds import World

START, ITEMS = 1_700_000_000, 25
QUICK = {"horizon": "next", "task": "click", "epochs": 3, "batch_size": 128, "taste_dim": 0}
TINY = QUICK | {"epochs": 2, "batch_size": 512, "encoder_steps": 10, "encoder_dim": 8, "views": 1}


def stream(visits, lengths, following, items=ITEMS):
    """Visits in which `following(the items so far, rng)` gives each next one of so many `items`."""
    rng, rows = np.random.default_rng(0), []
    for visit in range(visits):
        so_far = []
        for step in range(rng.integers(*lengths)):
            so_far.append(following(so_far, rng) % items)
            rows.append((f"s{visit}", f"p{so_far[-1]}", START + 900 * visit + 20 * step))
    return pd.DataFrame(rows, columns=["user", "item", "timestamp"])


def successor(items, rng):
    return items[-1] + 1 if items else rng.integers(4 * ITEMS)


def after_the_row_before_last(items, rng):
    return 7 * items[-2] + 3 if len(items) > 1 else rng.integers(ITEMS)


def at_random(items, rng):
    return rng.integers(ITEMS)


def ring(visits):
    """Each visitor trusts the next two."""
    ends = [(f"s{n}", f"s{(n + step) % visits}") for n in range(visits) for step in (1, 2)]
    return pd.DataFrame(ends, columns=["user", "friend"])


@pytest.fixture(scope="module")
def model():
    """The encoder is tried and kept by default."""
    log = stream(500, (4, 9), after_the_row_before_last)
    return Recommender.fit(log, ring(500), repeats=True, **QUICK)


def test_short_visits_keep_their_successions_without_an_encoder():
    log = stream(2000, (2, 5), successor).rename(columns={"user": "session_id"})
    model = Recommender.fit(log, history_encoder=False, **QUICK)
    visits = pd.DataFrame({"visit": range(ITEMS), "item": [f"p{n}" for n in range(ITEMS)]})
    first = model.recommend(visits=visits, k=1)["item"]
    assert list(first) == [f"p{(n + 1) % ITEMS}" for n in range(ITEMS)]
    assert model.metrics["test"]["ndcg@10"] > 0.95


@pytest.mark.parametrize("shortlist", [None, 2])
def test_the_row_before_last_decides_in_exact_lists_and_in_the_shortest(model, shortlist):
    assert model.settings.history_encoder and model.metrics["test"]["ndcg@10"] > 0.95
    pairs = np.random.default_rng(1).integers(ITEMS, size=(100, 2))
    visits = pd.DataFrame({"visit": np.arange(200) // 2, "item": [f"p{n}" for n in pairs.ravel()]})
    first = model.recommend(visits=visits, k=1, shortlist=shortlist)["item"]
    assert np.mean(first == [f"p{(7 * n + 3) % ITEMS}" for n in pairs[:, 0]]) > 0.9


def test_the_reason_is_a_row_without_which_another_would_decide(model):
    listed = model.recommend_visitor(1, ratings=["p9", "p2", "p11"], reasons=True)
    assert listed.loc[0, ["item", "related_item"]].tolist() in (["p17", "p2"], ["p17", "p11"])


def test_an_effect_is_what_leaving_the_row_out_does(model):
    day = pd.DataFrame({"user": "ann", "item": ["p9", "p2", "p11"]})
    day["timestamp"] = START + 10**6 + 20 * np.arange(3)
    later = model.update(day)
    effects = {e["id"]: e["effect"] for e in later.explain("ann", "p17").related_items}

    def chance(rows):
        visitor = {"ratings": list(rows["item"]), "times": list(rows["timestamp"])}
        return later.predict_visitor(["p17"], **visitor)["prediction"][0]

    assert effects["p2"] == pytest.approx(chance(day) - chance(day.drop(1)), rel=1e-3)
    assert effects["p2"] > chance(day) / 2


def test_friends_latest_rows_reach_the_score_through_their_slots(model):
    pairs = pd.DataFrame({"user": "s5", "item": ["p1", "p2"]})
    weights = model.attention(pairs).query("part == 'social_influence' and source != 's5'")
    assert (weights.groupby("item")["weight"].sum() > 0).all()
    graph = model._scorer.tables().graph
    batch = queries.stored_batch(model.model, graph, *tf.constant([[5], [3]]))
    own = batch.user.expectations * tf.one_hot(0, batch.user.nodes.shape[1])[:, None]
    alone = batch._replace(user=batch.user._replace(expectations=own))
    assert not np.allclose(model.model(batch), model.model(alone), rtol=1e-4, atol=0)


def test_an_item_that_came_by_update_is_listed_where_its_rows_put_it():
    log = stream(800, (4, 9), successor, items=100)
    model = Recommender.fit(log, split="none", encoder_steps=30, encoder_dim=16, **QUICK)
    visits = np.arange(80) // 2
    day = pd.DataFrame({"user": [f"n{n}" for n in visits], "item": ["new1", "new2"] * 40})
    with pytest.warns(UserWarning, match="Only 0 of the 40 user ids"):
        later = model.update(day.assign(timestamp=START + 10**6 + 900 * visits + [0, 20] * 40))
    assert later.settings.history_encoder
    for last, following in (("new1", "new2"), ("p2", "p3")):
        assert later.recommend_visitor(1, ratings=[last], shortlist=9)["item"][0] == following


def test_a_saved_run_and_an_export_give_the_same_lists(model, tmp_path, monkeypatch):
    monkeypatch.setattr(signatures, "SIGNATURES", ("predict", "recommend_visitor_shortlist"))
    model.save(tmp_path / "run")
    loaded, users = Recommender.load(tmp_path / "run"), ["s1", "nobody"]
    pd.testing.assert_frame_equal(loaded.recommend(users), model.recommend(users), rtol=1e-4)
    served = tf.saved_model.load(loaded.export(tmp_path / "export")).signatures
    pairs = pd.DataFrame({"user": users, "item": "p3"})
    found = served["predict"](**{name: tf.constant(pairs[name]) for name in pairs})
    np.testing.assert_allclose(found["prediction"], model.predict(pairs)["prediction"], rtol=1e-3)
    nothing = tf.zeros([0], tf.string)
    for rated in (["p2", "unknown", "p11"], []):
        found = served["recommend_visitor_shortlist"](
            rated_items=tf.constant(rated, tf.string),
            ratings=tf.ones(len(rated)),
            times=tf.zeros([0], tf.float64),
            **dict.fromkeys(["friends", "candidates", "exclude"], nothing),
            **{"k": tf.constant(3), "shortlist": tf.constant(9)},
            include_seen=tf.constant(False),
        )
        expected = model.recommend_visitor(3, ratings=rated, shortlist=9)
        np.testing.assert_allclose(found["score"][0], expected["score"], rtol=1e-3)


def test_forgetting_removes_an_items_embedding_and_moves_the_others_with_their_items(model):
    rows = model._corpus.rows
    of_p0 = model._corpus.user_ids[rows["user"][rows["item"] == model._corpus.items(["p0"])[0]] - 1]
    later = model.update(
        remove_ratings=pd.DataFrame({"user": of_p0, "item": "p0"}), forget_users=["s1"]
    )
    before, after = (one.model.part("history_encoder").embedding for one in (model, later))
    ids = later._corpus.item_ids.to_numpy()
    assert after.nodes == before.nodes - 1 == len(ids)
    np.testing.assert_array_equal(after(later._corpus.items(ids)), before(model._corpus.items(ids)))


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (lambda: stream(600, (4, 9), successor), ""),
        (lambda: stream(600, (6, 9), lambda i, r: i[-5] + 1 if len(i) > 4 else r.integers(25)), ""),
        (lambda: stream(900, (4, 9), lambda i, r: i[-1] + i[-2] if i[1:] else r.integers(25)), ""),
        (lambda: stream(600, (4, 9), at_random), "do not foretell"),
        (lambda: stream(600, (4, 9), successor).eval("timestamp = timestamp // 900"), "basket"),
        (
            lambda: stream(600, (4, 9), successor).pipe(lambda t: t.assign(item=t.index // 3)),
            "5 rows",
        ),
    ],
    ids=["the last row", "the fifth last", "the last two", "noise", "baskets", "rare items"],
)
def test_counting_tells_where_an_encoder_is_worth_trying(log, cause):
    sources = plan.Sources(log(), None, None, None, None, DETECT)
    job = plan.plan(sources, "none", "click", "tuned", {"horizon": "next", "repeats": True}, False)
    found = Trial(Stages(job).training, job.validation, job.settings).objection()
    assert cause in found and bool(found) == bool(cause)


def test_an_encoder_that_counting_beats_is_dropped(monkeypatch):
    monkeypatch.setattr(encoding, "_usual_steps", lambda rows: 1)
    monkeypatch.setattr(encoding.encoder_steps, "LEARNING_RATE", 0.0)
    data = danser_tf.prepare(stream(300, (4, 9), successor), **QUICK | {"views": 1})
    assert data.settings.history_encoder is False
    assert "counted successions" in data._prepared.encoder_metrics["history_encoder"]["left_out"]
    with pytest.raises(DanserError, match="without a history encoder"):
        data.network().part("history_encoder")


@pytest.mark.parametrize("horizon", ["next", "period"])
def test_the_encoder_is_given_no_target_of_any_view(horizon):
    log, nobody = stream(200, (2, 12), at_random).assign(rating=1.0), ring(0).astype(object)
    corpus = Corpus.build(log, nobody, repeats=True, ordered_baskets=False)
    chosen = {"horizon": horizon, "repeats": True, "recency": len(log), "views": 3}
    settings = danser_tf.preset("tuned", "click", **chosen).resolved(len(log))
    known = cuts.without_targets(corpus, log, settings).clicks
    for cut in cuts.of(corpus, log, settings):
        assert len(cut.later) > 20 and cut.later.merge(known).empty
    assert len(known) > len(log) / 2


def test_a_target_is_read_as_a_visitor_with_all_rows_before_it():
    log = stream(40, (2, 12), at_random).assign(rating=1.0)
    chosen = {"horizon": "next", "repeats": True, "recency": len(log), "views": 1}
    world = World(log, ring(0).astype(object), "tuned", "click", encoder_dim=8, **chosen).scramble()
    (cut,) = cuts.of(world.corpus, log, world.settings)
    model = Recommender(store.Trained(world.model, cut.known, {}, {}))
    targets, ids = world.data.rows, world.corpus.item_ids
    trained = world.model(world.training_batch()).numpy()
    assert (cut.later.groupby("user").size() > 1).any()
    for place in range(0, len(targets), 9):
        before = cut.log[targets["start"].iloc[place] : targets["stop"].iloc[place]]
        visitor = {"ratings": list(ids[before["item"] - 1]), "times": list(before["timestamp"])}
        served = model.predict_visitor([ids[targets["item"].iloc[place] - 1]], **visitor)
        assert served["prediction"][0] == pytest.approx(trained[place], rel=1e-3)


@keras.saving.register_keras_serializable("tests")
class Mixed(layers.HistoryEncoder):
    """Encodes a row as a layer of its own makes it of the mean of the rows so far."""

    def __init__(self, items, width, *args, **kwargs):
        super().__init__(items, width, *args, **kwargs)
        self.dense = keras.layers.Dense(width, kernel_initializer="zeros")

    def call(self, rows, gaps, seed=None):
        return self.dense(tf.cumsum(rows, axis=1))


class Stop(keras.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        raise KeyboardInterrupt


@pytest.mark.slow
def test_a_users_encoder_is_trained_resumed_loaded_and_served(tmp_path, monkeypatch):
    log, asked = stream(100, (4, 9), successor), TINY | {"parts": {"history_encoder": Mixed}}
    with pytest.raises(KeyboardInterrupt):
        Recommender.fit(log, out=tmp_path, callbacks=[Stop()], **asked)
    first = Recommender.load(tmp_path).model.part("history_encoder").dense.kernel.numpy()
    monkeypatch.setattr(encoding.Encoding, "learn", None)  # it is not run again
    Recommender.fit(log, out=tmp_path, resume=True, **asked)
    model = Recommender.load(tmp_path)
    kernel, before = model.model.part("history_encoder").dense.kernel, model.recommend(["s1"])
    assert first.any() and not np.allclose(kernel, first)  # it has caught up since
    kernel.assign(-9 * kernel)
    assert not np.allclose(model.recommend(["s1"])["score"], before["score"], rtol=1e-4)


@pytest.mark.slow
def test_a_network_that_a_user_trains_keeps_the_prepared_encoder_fixed():
    data = danser_tf.prepare(stream(100, (4, 9), successor), **TINY)
    net = data.network()
    before = net.part("history_encoder").get_weights()
    net.compile(optimizer="adam")
    net.fit(data.train, validation_data=data.validation, verbose=0, shuffle=False)
    np.testing.assert_equal(net.part("history_encoder").get_weights(), before)
    assert Recommender.from_network(net, data).metrics["history_encoder"]["steps"] <= 10
    with pytest.raises(DanserError, match="give that part to `prepare`"):
        data.network(parts={"history_encoder": Mixed})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"history_encoder": False, "encoder_rows": 9}, "--encoder_rows needs the history encoder"),
        ({"encoder_dim": 10}, "multiple of 4"),
        ({"history_encoder": True, "order": False}, "--history_encoder needs the tuned preset"),
    ],
)
def test_settings_that_it_could_not_follow_are_refused(settings, message):
    with pytest.raises(DanserError, match=message):
        danser_tf.preset("tuned", "click", **settings)


VISITS = """visit,user,item,timestamp
a,s3,p2,1800000000
b,,p5,1800000000
a,s3,p11,1800000020
b,,p1,1800000020
b,,p13,1800000040
c,s4,,
d,stranger,nothing,
"""


def test_each_visit_gets_the_list_of_that_visitor_under_the_same_rules(model):
    rules = {"k": 4, "exclude": ["p3"], "shortlist": 9, "reasons": True}
    listed = model.recommend(visits=pd.read_csv(io.StringIO(VISITS)), **rules)
    alone = {
        "a": {"user": "s3", "ratings": ["p2", "p11"], "times": [1800000000, 1800000020]},
        "b": {"ratings": ["p5", "p1", "p13"], "times": [1800000000, 1800000020, 1800000040]},
        "c": {"user": "s4"},
        "d": {},
    }
    assert list(listed["visit"].unique()) == list(alone)
    for visit, own in listed.groupby("visit"):
        found = own.drop(columns="visit").reset_index(drop=True).astype(object)
        expected = model.recommend_visitor(**alone[visit], **rules).astype(object)
        pd.testing.assert_frame_equal(found.fillna(""), expected.fillna(""), rtol=1e-3)


def test_a_row_that_the_model_holds_counts_once_in_a_visit(model):
    held = stream(500, (4, 9), after_the_row_before_last).query("user == 's3'").tail(2)
    again = model.recommend(visits=held.assign(visit="a"))
    pd.testing.assert_series_equal(
        again["score"], model.recommend_visitor(user="s3")["score"], rtol=1e-3
    )


def test_the_command_line_lists_and_scores_visits(model, tmp_path, capsys):
    def danser(*flags):
        status = cli.main([*flags, f"--model={tmp_path}/run", f"--visits={tmp_path}/visits.csv"])
        return status, *capsys.readouterr()

    model.save(tmp_path / "run")
    (tmp_path / "visits.csv").write_text(VISITS)
    listed = pd.read_csv(io.StringIO(danser("recommend", "--k=1")[1])).set_index("visit")
    assert listed["item"]["a"] == "p17" and list(listed["fallback"]) == [False] * 3 + [True]

    # The first row of b decides its last, which is held out. No list holds an unknown item.
    figures = json.loads(danser("evaluate")[1])
    assert figures["ranked_visits"] == 3 and 1 / 3 <= figures["mrr@10"] <= 2 / 3
    for header in ("visit", "user"):
        (tmp_path / "next.csv").write_text(f"{header},item\na,p17\nb,p10\n")
        assert json.loads(danser("evaluate", f"--ratings={tmp_path}/next.csv")[1])["mrr@10"] == 1
    (tmp_path / "next.csv").write_text("visit,item\nz,p17\n")
    assert "such as 'z'" in danser("evaluate", f"--ratings={tmp_path}/next.csv")[2]
    assert danser("recommend", "--users=s1")[0] == 2
