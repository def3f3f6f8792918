"""What a live service's log holds besides clicks: guests, returns, dislikes and impressions."""

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions
from danser_tf.data.dataset import read_dataset
from danser_tf.reading.links import read_links
from danser_tf.reading.options import DETECT
from danser_tf.reading.tables import read_pairs
from danser_tf.training import plan

ROWS = pd.DataFrame({"user": np.arange(100) % 10, "item": np.arange(100)})


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "table").write_text(text)
        return tmp_path / "table"

    return write


@pytest.mark.parametrize("guest", ["", " ", "NULL", "\\N", "NA", "n/a"])
def test_rows_without_a_user_are_skipped_and_counted(save, guest):
    text = f"item,customer,qty\na,7,1\nb,{guest},oops\nc,8,2\n"
    data = read_dataset(save(text), task="click")
    assert data.ratings[["user", "item"]].to_numpy().tolist() == [["7", "a"], ["8", "c"]]
    assert "skipped 1 of the 3 rows, which have no user" in data.describe()
    with pytest.raises(DanserError, match="line 5: the item cell"):
        read_dataset(save(text + ",9,1\n"), task="click")


def test_missing_users_of_a_table_are_skipped_too_but_not_those_of_pairs():
    for users in ([7, None, 8], ["7", None, "8"], pd.Categorical([7, None, 8])):
        rows = pd.DataFrame({"user": users, "item": [*"abc"]})
        assert read_dataset(rows).ratings["user"].tolist() == ["7", "8"]
    with pytest.raises(DanserError, match="row 2: the user cell"):
        read_pairs(rows)


def test_null_is_a_name_among_names():
    assert len(read_dataset(pd.DataFrame({"user": ["ann", "NULL"], "item": 1})).ratings) == 2


def test_a_column_with_next_to_no_users_is_refused_unless_it_is_named():
    rows = ROWS.assign(user=ROWS["user"].where(ROWS.index < 5))
    with pytest.raises(DanserError, match=r"95 of the 100 rows have no user.*--columns=user=NAME"):
        read_dataset(rows)
    assert len(read_dataset(rows, None, ReadOptions(columns="user=user")).ratings) == 5


@pytest.mark.parametrize(
    ("column", "click", "other", "share", "impressions"),
    [
        ("label", 1, 0, 0.01, False),
        ("label", 1, 0, 0.5, True),
        ("label", 1, -1, 0.5, True),
        ("quantity", 2, -2, 0.5, False),
        ("quantity", "2", "\N{MINUS SIGN}2", 0.5, False),
        ("rating", 1, -1, 0.5, False),
        ("event", "click", "Dislike", 0.5, False),
        ("event", "click", "shown", 0.02, False),
        ("event", "click", "shown", 0.9, True),
    ],
)
def test_only_what_was_shown_and_passed_over_replaces_drawn_negatives(
    column, click, other, share, impressions
):
    rows = ROWS.assign(**{column: np.where(ROWS.index < 100 * share, other, click)})
    read = ReadOptions(non_click_events=other) if column == "event" else DETECT
    sources = plan.Sources(rows, None, None, None, None, read)
    for flags in ({}, {"impressions": not impressions}):
        job = plan.plan(sources, "none", "click", "tuned", flags, False)
        assert job.settings.impressions == flags.get("impressions", impressions)


def test_impressions_need_non_clicks():
    sources = plan.Sources(ROWS, None, None, None, None, DETECT)
    with pytest.raises(DanserError, match="--impressions needs non-clicks"):
        plan.plan(sources, None, None, "tuned", {"impressions": True}, False)


def test_links_keep_what_times_they_have(save):
    log, _ = read_links(save("user,friend,since\na,b,1970-01-02\nb,c,\n"))
    np.testing.assert_array_equal(log.times, [86_400, np.nan])
    with pytest.warns(UserWarning, match="times are not used, line 3"):
        log, _ = read_links(save("user,friend,since\na,b,1970-01-02\nb,c,school\n"))
    assert len(log) == 2 and np.isnan(log.times).all()
    exported = pd.DataFrame({"user": [1, 2], "friend": [2, 3], "date": "2025-01-01"})
    assert np.isnan(read_dataset(ROWS, exported).link_log.times).all()


def test_half_a_surrogate_pair_is_refused_with_its_line(save):
    text = '{"user": "a", "item": "x", "note": "\\ud83d"}\n\n{"user": "b\\ud83d", "item": "x"}\n'
    with pytest.raises(DanserError, match=r"line 3: the user cell .*surrogate") as caught:
        read_dataset(save(text))
    assert str(caught.value).encode()
