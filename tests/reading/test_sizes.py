"""Reading against plain pandas, at sizes where ids' codes outgrow 8 and 16 bits."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from danser_tf.data import splits
from danser_tf.data.dataset import read_dataset
from danser_tf.reading import containers, formats
from danser_tf.reading.tables import read_ratings

PAIR = ["user", "item"]
SIZES = [(126, 126), (127, 128), (100, 257), (300, 32_766), (32_767, 32_769), (65_537, 120)]


def log(users, items):
    """A synthetic log with exactly that many ids, and repeats."""
    rng, count = np.random.default_rng(users), max(users, items) + 3000
    ends = [rng.permutation(np.arange(count) % size) for size in (users, items)]
    again = np.append(np.arange(count), rng.integers(count, size=200))
    rows = pd.DataFrame(dict(zip(PAIR, ends, strict=True))).iloc[again].reset_index(drop=True)
    times = 1_700_000_000 + rng.integers(50, size=len(rows))
    return rows.astype(str).assign(rating=rng.integers(1, 6, len(rows)), timestamp=times)


def in_order(rows):
    return rows.astype(dict.fromkeys(PAIR, object)).sort_values(PAIR, ignore_index=True)


@pytest.mark.parametrize(("users", "items"), SIZES)
def test_no_row_is_lost_or_merged_with_another_pair(tmp_path, users, items):
    rows = log(users, items)
    rows.to_csv(file := tmp_path / "rows.csv", index=False)
    by_time = rows.sort_values("timestamp", kind="stable")
    latest = by_time.drop_duplicates(PAIR, keep="last").assign(count=1)
    clicks = rows.groupby(PAIR, as_index=False).agg(
        timestamp=("timestamp", "max"), count=("rating", "size")
    )
    for source, task, expected in (
        (file, "rating", latest),
        (rows.astype(dict.fromkeys(PAIR, "category")), "click", clicks),
    ):
        data = read_dataset(source, task=task)
        found = in_order(data.ratings[expected.columns])
        pd.testing.assert_frame_equal(found, in_order(expected), check_dtype=False)
    train, test = splits.split_test(data.read.log, "random")
    new, repeats = splits.new_pairs(test, train, clicks=True)
    assert (len(new) + len(train.drop_duplicates(PAIR)), repeats) == (len(clicks), 0)


def test_the_last_of_a_matrixs_repeated_cells_stands(tmp_path):
    matrix = scipy.sparse.coo_array(([4.0, 2.0, 5.0], ([1, 0, 1], [1, 1, 1])))
    scipy.io.mmwrite(tmp_path / "ratings.mtx", matrix)
    for source in (matrix, tmp_path / "ratings.mtx"):
        assert read_ratings(source)[0]["rating"].tolist() == [2, 5]


@pytest.mark.parametrize("width", [7, 8, 9, 23, 24, 25, 47, 48, 49])
def test_ids_that_fill_or_outgrow_the_parsers_cells_stay_apart(tmp_path, width):
    users = [*map(str, range(60)), "u" * (width - 1) + "a", "u" * (width - 1) + "b"]
    pd.DataFrame({"user": users, "item": "x"}).to_csv(file := tmp_path / "rows", index=False)
    assert read_ratings(file)[0]["user"].tolist() == users


@pytest.mark.parametrize("block", [5, 6, 7])
def test_blocks_of_json_and_of_unpacked_bytes_lose_nothing(tmp_path, monkeypatch, block):
    rows = pd.DataFrame({"user": [*"abcdef"], "item": "x"})
    rows.to_json(file := tmp_path / "rows.gz", orient="records", lines=True)
    monkeypatch.setattr(formats, "JSON_BLOCK", block)
    monkeypatch.setattr(containers, "TRUSTED_BYTES", 24 * block)  # a line has 24 bytes
    assert read_ratings(file)[0]["user"].tolist() == [*"abcdef"]
