"""From a table to weights, vectors and alike items, without a model."""

import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from danser_tf import DanserError
from danser_tf.features.attributes import bearing, groups, nearest
from danser_tf.features.attributes.table import Attributes
from danser_tf.reading.attributes import read_attributes
from danser_tf.reading.options import DETECT, ReadOptions
from tests.attributes import planted

NAMES = {kind: " and ".join(columns) for kind, columns in planted.KINDS.items()}


def attributes(table, side="item"):
    return Attributes.of(read_attributes(table, side, DETECT))


def weigh(rows, table, side="item"):
    rows = rows.astype({"user": str, "item": str})
    return bearing.weigh(attributes(table, side), rows, side, "timestamp" in rows)


@pytest.mark.parametrize(("side", "make"), [("item", planted.by_items), ("user", planted.by_users)])
def test_a_column_bears_on_the_log_until_it_is_shuffled(side, make):
    rows, table, _ = make()
    assert set(weigh(rows, table, side)[0]) == set(NAMES.values())
    for kind, name in NAMES.items():
        weights, left_out = weigh(rows, planted.shuffled(table, kind), side)
        assert list(left_out) == [name] and len(weights) == len(NAMES) - 1


def test_a_column_bears_on_ratings_or_on_popularity_alone():
    rng = np.random.default_rng(0)
    items, classes = planted.table("item", 300, rng)
    users, taken = np.nonzero(rng.random((200, 300)) < np.where(classes[2] == 0, 0.3, 0.1))
    stars = 2.0 + 2 * (classes[0, taken] == users % 4)
    rows = pd.DataFrame({"user": users, "item": taken, "rating": stars})
    assert set(weigh(rows, items)[0]) == {"brand", "price"}


def test_columns_that_cannot_help_or_would_give_the_future_away_are_named():
    rows = planted.by_items()[0].assign(timestamp=lambda rows: rows["item"] * 1e4)
    items = pd.DataFrame({"item": range(480), "added": range(480), "unit": "kg"})
    items = items.assign(url=[f"p/{n}" for n in range(480)], blank=None)
    weights, left_out = weigh(rows, items)
    assert not weights and list(left_out) == ["added", "unit", "url", "blank"]
    assert "when items came" in left_out["added"] and "share a value" in left_out["url"]

    items = rows["item"].value_counts().reset_index(name="heat")
    with pytest.warns(UserWarning, match="'heat' closely follows each item's rows"):
        bearing.warn_of_outcomes(attributes(items), rows.astype({"item": str}), "item")


@pytest.mark.parametrize("way", ["terms", "vectors", "pooled vectors"])
def test_each_search_finds_the_most_alike_senders(way, monkeypatch):
    rng = np.random.default_rng(0)
    lines = np.repeat(np.eye(10, 12, dtype="f4"), 30, axis=0) + rng.random((300, 12), "f4") / 3
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    senders = np.arange(0, 300, 2, dtype=np.int32)
    monkeypatch.setattr(nearest, "BLOCK", 1000)
    if way == "pooled vectors":
        for name, value in {"EXACT_PAIRS": 0, "POOL": 40, "CLUSTERS": 30}.items():
            monkeypatch.setattr(nearest, name, value)
    search, given = (
        (nearest.of_terms, sp.csr_array(lines)) if way == "terms" else (nearest.of_vectors, lines)
    )
    found, products = search(given, senders, 5), lines @ lines[senders].T
    np.testing.assert_allclose(found.likeness, -np.sort(-products)[:, :5], rtol=1e-5)
    own = np.einsum("nd,nkd->nk", lines, lines[found.items])
    np.testing.assert_allclose(found.likeness, own, rtol=1e-5)
    assert not search(given, senders[:0], 5).likeness.any()
    assert (search(given, senders[:2], 5).likeness[:, 2:] == 0).all()


def test_places_are_alike_by_their_distance_also_across_the_date_line():
    table = pd.DataFrame(
        {"item": [*"abcd"], "lat": [0, 0, 1, None], "lon": [179.999, -179.999, 5, 5]}
    )
    table = dataclasses.replace(attributes(table), weights={"lat and lon": 1})
    _, (found,) = groups.of_items(table, pd.Index([*"abcd"]), np.arange(5) > 0)
    assert found.items[1, :3].tolist() == [1, 2, 3] and not found.likeness[4].any()
    assert found.likeness[1, 1] == pytest.approx((1 + 0.2224 / 0.3) ** -0.5, 1e-3)


def test_memory_grows_no_faster_than_the_catalogue():
    def peak(size):
        table = attributes(planted.table("item", size, np.random.default_rng(0))[0])
        table = dataclasses.replace(table, weights=dict.fromkeys(NAMES.values(), 1.0))
        tracemalloc.start()
        groups.of_items(table, table.ids, np.arange(size + 1) % 2 == 1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nearest, "BLOCK", 100_000)
        assert peak(4000) < 4.2 * peak(1000)


def test_a_table_survives_storage_and_takes_later_rows():
    items = planted.table("item", 6, np.random.default_rng(0))[0]
    later = pd.DataFrame({"item": [2, 9], "brand": ["New", None], "image": [np.ones(6), None]})
    kinds = attributes(items).kinds
    table = attributes(items).followed_by(
        Attributes.of(read_attributes(later, "item", DETECT, kinds))
    )
    stored = Attributes.from_arrays(table.to_arrays("x"), "x")
    assert stored.fingerprint() == table.fingerprint() != attributes(items).fingerprint()
    both = stored.of_ids(pd.Index(["2", "9", "3"])).columns
    assert both["brand"].values.tolist() == ["New", "", items["brand"][3]]
    assert both["title"].values.tolist() == [items["title"][2], "", items["title"][3]]
    with pytest.raises(DanserError, match="have 3 numbers, and the model's have 6"):
        table.followed_by(attributes(later.assign(image=[[0.5, 1, 2]] * 2)))


@pytest.mark.parametrize("stated", [None, "price=number"])
def test_the_model_reads_no_column_that_describes_the_rows_of_a_log(stated):
    """The buyers of an item would tell the model who takes it in the test."""
    rng, users = np.random.default_rng(0), np.arange(200).repeat(8)
    items = 10 * (users % 4) + rng.integers(10, size=len(users))
    log = pd.DataFrame({"customer_id": users, "item": items}, dtype=str)
    log = log.assign(shelf=np.array(list("abcd"))[items // 10], price=items + rng.random(len(log)))
    table = Attributes.of(read_attributes(log, "item", ReadOptions(item_columns=stated)))
    rows = log.rename(columns={"customer_id": "user"}).drop_duplicates(["user", "item"])
    weights, left_out = bearing.weigh(table, rows.assign(rating=1.0), "item", by_time=False)
    assert set(weights) == ({"shelf", "price"} if stated else {"shelf"})
    assert all("rows of a log" in cause for cause in left_out.values())
    assert set(table.columns) == {"customer_id", "shelf", "price"}  # for rules and titles
