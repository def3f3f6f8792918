"""`Recommender.vectors` and the projector, on synthetic logs with planted clusters."""

import dataclasses
import io

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, Recommender, config
from danser_tf.data.corpus import Corpus
from danser_tf.data.described import NO_FEATURES, Features
from danser_tf.data.scale import Scale
from danser_tf.features import vectors
from danser_tf.features.attributes.table import Attributes
from danser_tf.features.building import build_graph
from danser_tf.reading.attributes import read_attributes
from danser_tf.reading.options import DETECT
from danser_tf.runs import store
from danser_tf.training import projector
from tests.worlds import STARS, World, awkward

USERS, ITEMS, CLUSTERS = 160, 80, 4  # the id "n" belongs to the cluster n % CLUSTERS
NO_LINKS = pd.DataFrame({"user": [], "friend": []}, dtype=object)


def log(shown_in, task="rating"):
    """Clusters show in which "rows" users have, or only in the "values" of their ratings."""
    rng, rows = np.random.default_rng(0), []
    popularity = rng.lognormal(0, 0.4, ITEMS)
    for user in range(USERS):
        own = np.arange(ITEMS) % CLUSTERS == user % CLUSTERS
        chances = popularity * np.where(own & (shown_in == "rows"), 15, 1)
        items = rng.choice(ITEMS, 20, replace=False, p=chances / chances.sum())
        means = np.where(own, 4.5, 2) if shown_in == "values" else np.full(ITEMS, 3)
        ratings = rng.normal(means[items], 0.6).round().clip(1, 5)
        rows += [(str(user), str(item), r) for item, r in zip(items, ratings, strict=True)]
    table = pd.DataFrame(rows, columns=["user", "item", "rating"])
    return table.assign(rating=1.0) if task == "click" else table


def catalogue(side, count):
    numbers = np.arange(count)
    kinds = np.array(["jazz", "rock", "folk", "soul"])[numbers % CLUSTERS]
    titles = [f"All about {kind}\tin volume {n}" for n, kind in enumerate(kinds)]
    return pd.DataFrame({side: numbers.astype(str), "title": titles, "kind": kinds})


def attributes(side, count):
    table = Attributes.of(read_attributes(catalogue(side, count), side, DETECT))
    return dataclasses.replace(table, weights={"kind": 0.5})


def tables(rows, preset, task, links=NO_LINKS, features=NO_FEATURES, **changes):
    settings = config.preset(preset, task, recency=0).resolved(len(rows))
    settings = dataclasses.replace(settings, **changes)
    corpus = Corpus.build(rows, links).with_features(features)
    graph = build_graph(corpus, settings, Scale() if task == "click" else STARS)
    return vectors.tables(graph, corpus, settings)


def purity(table, asked, among):
    """The share of the five nearest `among` that are in the cluster of the id that was `asked`."""
    asked, among = np.array(asked), np.array(among)
    points, others = (table.loc[ids.astype(str)].to_numpy() for ids in (asked, among))
    np.testing.assert_allclose(np.linalg.norm(table, axis=1), 1, atol=1e-5)
    distances = np.linalg.norm(points[:, None] - others, axis=2) + 9 * (asked[:, None] == among)
    return np.mean(among[np.argsort(distances)[:, :5]] % CLUSTERS == asked[:, None] % CLUSTERS)


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize(
    ("shown_in", "task"),
    [("rows", "click"), ("rows", "rating"), ("values", "rating"), ("values", "like")],
)
def test_the_nearest_are_of_the_same_cluster(preset, shown_in, task):
    for table, count in zip(tables(log(shown_in, task), preset, task), (USERS, ITEMS), strict=True):
        assert len(table) == count and purity(table, range(count), range(count)) > 0.95
        clusters, cosines = table.index.astype(int).to_numpy() % CLUSTERS, (table @ table.T).values
        same = clusters[:, None] == clusters
        assert cosines[same].mean() > cosines[~same].mean() + 0.5


def test_the_sketch_of_a_large_log_finds_the_clusters_too(monkeypatch):
    monkeypatch.setattr(vectors, "MOST_EXACT_ENTRIES", 0)
    assert purity(tables(log("values"), "paper", "rating").item, range(ITEMS), range(ITEMS)) > 0.95


def test_a_list_model_solves_no_further_svd(monkeypatch):
    monkeypatch.delattr(vectors, "_singular_vectors")
    assert len(tables(log("rows", "click"), "tuned", "click").item) == ITEMS


@pytest.mark.parametrize(
    ("preset", "task", "read"),
    [("tuned", "click", True), ("tuned", "rating", True), ("paper", "rating", False)],
)
def test_ids_with_only_attributes_lie_among_their_like(preset, task, read):
    features = Features(user=attributes("user", USERS + 8), item=attributes("item", ITEMS + 8))
    changes = {"user_groups": 1, "item_groups": 1, "new_items": True} if read else {}
    found = tables(log("rows", task), preset, task, features=features, **changes)
    for table, old in zip(found, (USERS, ITEMS), strict=True):
        assert purity(table, range(old, old + 8), range(old)) == 1


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_a_user_with_only_friends_lies_among_them(preset):
    links = pd.DataFrame({"user": ["401", "401", "402"], "friend": ["1", "5", "2"]})
    users = tables(log("rows", "click"), preset, "click", links).user
    assert purity(users, [401, 402], range(USERS)) == 1


def test_an_item_of_which_nothing_is_known_is_near_to_none():
    rows = log("rows", "click")
    rows.loc[len(rows)] = "0", "returned", 0.0
    items = tables(rows, "tuned", "click").item
    assert (items @ items.loc["returned"]).to_dict() == {i: i == "returned" for i in items.index}


@pytest.mark.parametrize("task", ["rating", "click"])
@pytest.mark.parametrize("rows", [1, 3, 99])
def test_a_tiny_log_has_vectors_of_length_one(task, rows):
    ratings, links = awkward(task)
    for table in tables(ratings[:rows], "tuned", task, links):
        np.testing.assert_allclose(np.linalg.norm(table, axis=1), 1, atol=1e-5)


@pytest.fixture(scope="module")
def world():
    features = Features(item=attributes("item", ITEMS - 1))
    return World(log("rows", "click"), NO_LINKS, "tuned", "click", features, folds=2, views=1)


@pytest.fixture(scope="module")
def model(world):
    return Recommender(
        store.Trained(world.model, world.corpus, {"state": "finished"}, {}, lambda: world.graph)
    )


def test_an_update_adds_new_ids_and_drops_forgotten_ones(model):
    later = pd.DataFrame({"user": ["1", "5", "9", *["401"] * 3], "item": [*["201"] * 3, *"159"]})
    updated = model.update(later, forget_users=["7"])
    users, items = updated.vectors("user"), updated.vectors("item")
    assert (users.index.name, items.index.name) == ("user", "item")
    assert set(users.index) == set(model.vectors("user").index) - {"7"} | {"401"}
    assert purity(users, [401], range(8, USERS)) == purity(items, [201], range(ITEMS)) == 1


@pytest.mark.parametrize("side", ["items", "", None, ["item"]])
def test_another_side_is_refused(model, side):
    with pytest.raises(DanserError, match='must be "user" or "item"; got'):
        model.vectors(side)


def test_the_projector_shows_the_most_active_with_their_titles(world, model, monkeypatch):
    files = projector.files(world.model, world.graph, world.corpus)
    assert files["projector_config.pbtxt"].count(b"tensor_name") == 2  # there is no P and no Q
    labels = pd.read_csv(io.BytesIO(files["items_ids.tsv"]), sep="\t", dtype=str)
    titles = labels.set_index("id")["title"]
    assert labels.columns.tolist() == ["title", "id"] and len(labels) == ITEMS
    assert titles["5"] == "All about rock in volume 5" and titles["79"] == "79"  # which has none
    points = np.loadtxt(io.BytesIO(files["items.tsv"]))
    np.testing.assert_allclose(points, model.vectors("item").loc[labels["id"]], atol=1e-4)

    monkeypatch.setattr(projector, "MOST_POINTS", 10)
    files = projector.files(world.model, world.graph, world.corpus)
    shown = pd.read_csv(io.BytesIO(files["items_ids.tsv"]), sep="\t", dtype=str)["id"]
    counts = log("rows")["item"].value_counts()
    assert counts[shown].tolist() == counts[:10].tolist()
    assert len(files["users_ids.tsv"].splitlines()) == len(files["users.tsv"].splitlines()) == 10
