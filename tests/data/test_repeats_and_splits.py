"""Repeated pairs in tables, in a corpus and across splits, and the rows of a job."""

import hashlib
import random

import numpy as np
import pandas as pd
import pytest

from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset
from danser_tf.errors import DanserError
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.repeats import merged
from danser_tf.runs import migrations
from danser_tf.training import fingerprints, plan

NO_LINKS = pd.DataFrame({"user": [], "friend": []}, dtype=object)


def table(*rows):
    return pd.DataFrame(rows, columns=["user", "item", "rating", "timestamp"][: len(rows[0])])


def log(rows=3000):
    """Synthetic clicks with many repeats, in no order."""
    rng = np.random.default_rng(0)
    ids = {"user": rng.integers(60, size=rows), "item": rng.integers(90, size=rows)}
    return pd.DataFrame(ids).astype(str).assign(timestamp=1.7e9 + rng.permutation(rows))


def job(rows, split=None, test=None, validation=None, share=None, progress=False):
    sources = plan.Sources(rows, None, None, None, test, DETECT, validation, share)
    return plan.plan(sources, split, None, "tuned", {}, progress)


def pairs(*tables):
    return {pair for rows in tables for pair in zip(rows["user"], rows["item"], strict=True)}


def test_times_decide_between_ratings_and_a_click_stands():
    stars = table((1, 1, 5, 9), (2, 1, 3, 5), (1, 1, 1, 2))
    assert merged(stars, False).to_numpy().tolist() == [[2, 1, 3, 5, 1], [1, 1, 5, 9, 1]]
    assert merged(stars.drop(columns="timestamp"), False)["rating"].tolist() == [3, 1]
    clicks = table((1, 1, 1, 4), (1, 1, 1, -2), (1, 1, 0, 9), (2, 1, 0, -3), (2, 1, 0, -5))
    assert merged(clicks, True).to_numpy().tolist() == [[1, 1, 1, 4, 2], [2, 1, 0, -3, 2]]


@pytest.mark.filterwarnings("ignore:.*a count that is no number")
def test_counts_come_from_a_column_and_add_up():
    plays = pd.DataFrame({"user": 1, "item": [1, 1, 2], "plays": [3, 4, 0]})
    for data in (
        read_dataset(plays, task="click"),
        read_dataset(plays.rename(columns={"plays": "n"}), None, ReadOptions(columns="count=n")),
        read_dataset(plays.assign(clicked=[1, 1, 0], plays=[3, 4, None])),
    ):
        assert data.ratings[["rating", "count"]].to_numpy().tolist() == [[1, 7], [0, 1]]
        again = read_dataset(data.ratings, task="click")
        pd.testing.assert_frame_equal(again.ratings, data.ratings)


def test_like_reads_ratings():
    data = read_dataset(table((1, 1, 5), (1, 2, 2)), task="like")
    assert (data.task, data.ratings["rating"].tolist()) == ("like", [5, 2])


def test_an_update_follows_the_corpuss_clock():
    rows = table(("a", "x", 5, 100), ("a", "y", 3, 200))
    timed, untimed = Corpus.build(rows, NO_LINKS), Corpus.build(rows.iloc[:, :3], NO_LINKS)
    assert (timed.timed, untimed.timed) == (True, False)
    late = timed.extended(table(("b", "y", 1), ("a", "x", 2)), None).rows
    now = np.nextafter(200, 201)
    assert late[["rating", "timestamp"]].to_numpy().tolist() == [[3, 200], [1, now], [2, now]]
    stale = table(("b", "y", 1, 60), ("a", "x", 2, -50))
    assert timed.extended(stale, None).rows["rating"].tolist() == [1, 5, 3]
    assert untimed.extended(stale, None).rows["rating"].tolist() == [3, 2, 1]


def test_a_corpus_adds_clicks_up_and_stores_them():
    corpus = Corpus.build(table(*[("a", "x", 1, t) for t in (1, 2, 3)], ("b", "y", 1, 2)), NO_LINKS)
    corpus = corpus.extended(table(("a", "x", 1, 0), ("b", "y", 0, 9)), None, clicks=True)
    arrays = corpus.to_arrays()
    again = Corpus.from_arrays(arrays)
    assert again.timed and again.rows.iloc[:, 2:].to_numpy().tolist() == [[1, 2, 1], [1, 3, 4]]
    del arrays["timed"], arrays["rows_count"]
    bare = Corpus.from_arrays(migrations.upgraded_corpus(arrays))
    assert not bare.timed and bare.rows["count"].tolist() == [1, 1]


def test_the_random_split_is_of_the_merged_rows():
    rows = log()
    last = rows.drop_duplicates(["user", "item"], keep="last")
    order = list(range(len(last)))
    random.Random(1234).shuffle(order)
    made = job(rows)
    assert pairs(made.test) == pairs(last.iloc[order[int(0.8 * len(last)) :]])
    assert len(made.train) > len(pairs(made.train)) and not made.forecast


@pytest.mark.parametrize("split", ["random", "time", "user", "last", "none"])
def test_held_out_pairs_are_new_and_no_earlier_click_is_lost(split):
    rows = log()
    made = job(rows, split)
    assert made.forecast == (split in ("time", "last", "none"))
    parts = [pairs(made.train), made.validation, made.test]
    assert sum(map(len, parts)) == len(pairs(rows)) == len(pairs(made.train, *parts[1:]))
    if split == "none":
        served = Corpus.build(made.train, NO_LINKS).extended(made.validation_log, None)
        assert served.rows["count"].sum() == len(rows)


def test_time_cuts_the_log_and_counts_the_repeats(capsys):
    made = job(log(), "time", share=0.25, progress=True)
    assert made.train["timestamp"].max() < made.validation_log["timestamp"].min()
    assert made.validation_log["timestamp"].max() < made.test["timestamp"].min()
    assert len(made.test) == pytest.approx(len(pairs(log())) / 4, abs=1)
    assert "out of the test rows: already clicked" in capsys.readouterr().err


def test_splits_by_user():
    rows = pd.concat([log(), pd.DataFrame({"user": ["lone"], "item": "1", "timestamp": 1.71e9})])
    firsts = rows.sort_values("timestamp").drop_duplicates(["user", "item"])
    assert pairs(job(rows, "last").test) == pairs(firsts.groupby("user").tail(1)) - {("lone", "1")}
    held = job(rows, "user", share=0.5).test["user"].value_counts()
    assert "lone" not in held and (held - firsts["user"].value_counts() / 2).abs().max() <= 0.5


def test_files_of_held_out_rows_say_whether_the_job_is_a_forecast():
    rows = log().sort_values("timestamp")
    early, late = rows[:2500].copy(), rows[2500:]
    early.iloc[:3, 2] = 1.75e9
    assert job(early, test=late).forecast and job(early, "none", validation=late).forecast
    assert not job(rows[::2], test=rows[1::2]).forecast
    assert pairs(job(early, "none", validation=late).validation) == pairs(late) - pairs(early)
    with pytest.raises(DanserError, match="would be no test"):
        job(rows, test=late)


def test_coarse_times_validate_on_many_users_and_one_time_is_none():
    rows = log().sort_values("user")
    coarse = job(rows.assign(timestamp=1.7e9 + rows["timestamp"] % 4), "none")
    assert coarse.forecast and coarse.validation["user"].nunique() > 40
    for flat in (job(rows.assign(timestamp=1.7e9), "time"), job(rows[["user", "item"]], "none")):
        assert not flat.forecast and not Corpus.build(flat.train, NO_LINKS).timed


@pytest.mark.parametrize(("split", "share"), [("last", 0.1), ("none", 0.1), (None, 1), (None, "x")])
def test_a_test_share_that_makes_no_sense(split, share):
    with pytest.raises(DanserError, match="--test_share"):
        job(log(), split, share=share)


@pytest.mark.parametrize("longest", ["é" * 5, "x" * 99])
def test_a_fingerprint_is_the_same_for_text_and_for_categories(monkeypatch, longest):
    monkeypatch.setattr(fingerprints, "FINGERPRINT_ROWS", 2)
    ids = {"user": ["a", "bb", longest, "a", "7"], "item": [*"vwxyz"]}
    rows = pd.DataFrame(ids, dtype=object).assign(rating=np.arange(5))
    wanted = b"".join(["\0".join(column).encode() for column in ids.values()])
    wanted = hashlib.sha256(wanted + np.arange(5.0).tobytes()).hexdigest()
    numbered = rows.astype({"user": "category", "item": "category"})
    assert fingerprints.fingerprint(rows) == fingerprints.fingerprint(numbered) == wanted
