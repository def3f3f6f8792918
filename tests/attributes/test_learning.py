"""Planted tastes in attributes, from training to the answers for items and users without rows.

A fourth of the items are of the class that a user likes.
"""

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions, Recommender
from danser_tf.data.synthetic import planted as demo
from danser_tf.features.attributes import newcomers, sentences
from danser_tf.runs import store
from danser_tf.training import plan
from danser_tf.training.negatives import Negatives
from danser_tf.training.stages import Stages
from tests.attributes import planted
from tests.worlds import World, described

QUICK = {"views": 2, "epochs": 3, "batch_size": 512, "taste_dim": 8, "xla": False, "split": "none"}
ROWS, ITEMS, LIKED = planted.by_items()
NEW = np.arange(480, 600)
NOBODY = pd.DataFrame({"user": [], "friend": []}, dtype=object)
fit = Recommender.fit


@pytest.fixture(scope="module")
def shop():
    """Tested on a liked new item and a liked old one for some users."""
    unseen = LIKED.copy()
    unseen[ROWS["user"], ROWS["item"]] = False
    test = [(u, np.flatnonzero(unseen[u])[end]) for u in range(70) for end in (0, -1)]
    test = pd.DataFrame(test, columns=["user", "item"])
    return fit(ROWS, item_features=ITEMS, test_ratings=test, task="click", **QUICK)


def hits(lists, liked, by):
    """The share of the listed pairs that are liked, for each kind."""
    users, items = (lists[name].astype(int) for name in ("user", "item"))
    return pd.Series(liked[users, items]).groupby(lists[by].astype(int).to_numpy() % 7).mean()


def test_each_kind_of_item_column_is_found_and_lost_when_shuffled(shop):
    users = np.arange(140)
    assert hits(shop.recommend(users, 5, candidates=NEW, shortlist=20), LIKED, "user").min() > 0.75
    mixed = ITEMS
    for kind in ("category", "text", "vector"):
        mixed = planted.shuffled(mixed, kind, first=480)
    found = hits(
        shop.update(item_features=mixed).recommend(users, 5, candidates=NEW), LIKED, "user"
    )
    assert found[[0, 3, 6]].max() < 0.45 < 0.55 < found[[1, 2, 4, 5]].min()
    for kind in ("tags", "number", "place", "date"):
        mixed = planted.shuffled(mixed, kind, first=480)
    found = hits(
        shop.update(item_features=mixed).recommend(users, 5, candidates=NEW), LIKED, "user"
    )
    assert found.max() < 0.5


@pytest.mark.slow
def test_each_kind_of_user_column_is_found_and_lost_when_shuffled():
    rows, users, liked = planted.by_users()
    model = fit(rows, user_features=users[:360], task="click", **QUICK)

    def found(table):
        lists = model.update(user_features=table[360:]).recommend(range(360, 440), 999)
        assert not lists["fallback"].any()
        return hits(lists.groupby(["user", lists["item"].astype(int) % 7]).head(2), liked, "item")

    assert found(users).min() > 0.55
    for kind in planted.KINDS:
        users = planted.shuffled(users, kind, first=360)
    assert found(users).max() < 0.45


@pytest.mark.slow
def test_ratings_of_new_items_follow_their_attributes():
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((150, 200)) < 0.25)
    table, classes = planted.table("item", 200, rng)
    stars = np.where(classes[0, items] % 2 == users % 2, 5.0, 2.0)
    rows = pd.DataFrame({"user": users, "item": items, "rating": stars})
    table = table[["item", "brand"]]
    figures = fit(
        rows[items < 170], item_features=table, test_ratings=rows[items >= 170], **QUICK
    ).metrics
    content, offsets = (figures["baselines"][name]["rmse"] for name in ("content", "offsets"))
    assert figures["test"]["rmse_new_items"] < 0.5 * offsets and content < 0.5 * offsets


def test_figures_give_new_and_old_items_apart_beside_a_content_baseline(shop):
    test, rivals = shop.metrics["test"], shop.metrics["baselines"]
    new = "ndcg@10_new_items"
    assert min(test[new], rivals["content"][new]) > 1.5 * rivals["popularity"][new]
    assert test["ndcg@10_old_items"] > 0


def test_tonights_items_are_listed_explained_and_have_similar_ones(shop, tmp_path):
    tonight = pd.DataFrame({"item": ["kite"], "title": "Aish Aword1 the thing", "brand": "Unseen"})
    with pytest.warns(UserWarning, match="lacks the column.s. tags, price"):
        shop.update(item_features=tonight).save(tmp_path)
    (tmp_path / store.GRAPH).unlink()
    model = Recommender.load(tmp_path)
    reader, other = model.predict(pd.DataFrame({"user": [3, 10], "item": "kite"})).itertuples()
    assert reader.prediction > 2 * other.prediction and not reader.fallback
    assert "kite" in set(model.recommend([3], 200, shortlist=200)["item"])
    why = model.explain(3, "kite")
    assert 'likeness (like "Aish' in str(why) and "which you took" in str(why)
    assert "Aish Aword1 the thing" in why.to_html()
    similar = model.with_titles(model.similar(["kite"], 5))
    assert similar["title"].str.startswith("Aish").all() and len(similar) == 5


def untrained(rows, items, **sources):
    given = plan.Sources(
        rows, None, None, None, None, ReadOptions(), item_features=items, **sources
    )
    job = plan.plan(given, "none", "click", "tuned", {"views": 1, "taste_dim": 4}, False)
    corpus = Stages(job).later().served
    world = World(
        job.train,
        NOBODY,
        "tuned",
        "click",
        job.features,
        views=1,
        taste_dim=4,
        shortlist_negatives=0.0,
    )
    record = {"model": world.scramble(0.3).model.get_config(), "state": "finished"}
    return Recommender(store.Trained(world.model, corpus, record, {}))


def test_neither_the_files_row_order_nor_the_ids_change_a_score():
    rows, items = ROWS, ITEMS[["item", "brand", "title"]]
    pairs = pd.DataFrame({"user": np.arange(600) % 100, "item": np.arange(600)})

    def renamed(table):
        return table.assign(item="sku" + (999 - table["item"]).astype(str))

    plain = untrained(rows, items).predict(pairs)["prediction"]
    other = untrained(renamed(rows), renamed(items).sample(frac=1, random_state=0))
    assert plain[NEW].std() > 1e-3
    np.testing.assert_allclose(other.predict(renamed(pairs))["prediction"], plain, rtol=1e-4)


def test_a_run_holds_its_texts_vectors_and_downloads_only_when_told(monkeypatch, tmp_path):
    calls = []

    class Encoder(sentences.Encoder):
        def __init__(self, name, download, revision=None):
            self.opened, self.version = (name, download), sentences.Version("same", None)

        def encode(self, texts, progress):
            calls.append((len(texts), *self.opened))
            return np.array([[text[:1] == letter for letter in "ABCD"] for text in texts], "f4")

    monkeypatch.setattr(sentences, "Encoder", Encoder)
    model = untrained(ROWS, ITEMS[["item", "title"]], text_encoder="some/model")
    model.save(tmp_path)
    (tmp_path / store.GRAPH).unlink()
    loaded = Recommender.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.recommend([1]), model.recommend([1]))
    loaded.update(item_features=ITEMS[["item", "title"]][:2])
    assert calls == [(600, "some/model", True), (2, "some/model", False)]
    with pytest.raises(DanserError, match="needs a column of text"):
        untrained(ROWS, ITEMS[["item", "brand"]], text_encoder="some/model")


@pytest.mark.parametrize("recency", [0, 500])
def test_a_view_draws_its_new_items_as_negatives_and_no_others(recency):
    rows = demo(60, 90, task="click")[0]
    rows = rows[rows["item"].str[1:].astype(int) * 3e5 < rows["timestamp"] - 1.595e9]
    world = World(rows, NOBODY, "tuned", "click", described(rows), recency=recency, views=1)
    targets, known = world.data.rows, np.diff(world.data.graph.item.rated.starts) > 0
    new = set(targets["item"][~known[targets["item"]]])
    drawn, usable, _ = Negatives(world.data, world.settings).draw(
        np.arange(len(targets), dtype="i4"), [0, 0]
    )
    drawn = drawn.numpy()[(usable > 0) & (np.arange(len(drawn)) % 8 > 0)]
    assert len(new) > 3 and set(drawn[~known[drawn]]) == new


def test_more_new_items_than_usual_share_their_worth(shop):
    items = np.arange(1, 101)
    for new, share in ((5, 1), (10, 1), (40, 0.25)):
        found = newcomers.of(items, np.arange(101 + new) > 0, shop.settings)
        assert not found.shifts[items].any() and np.exp(found.shifts[-1]) == pytest.approx(share)


def test_the_paper_preset_refuses_attributes():
    with pytest.raises(DanserError, match="need the tuned preset"):
        Recommender.fit(ROWS, item_features=ITEMS, task="click", preset="paper")
