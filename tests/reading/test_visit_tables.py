"""Tables of visits to list for."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from danser_tf.errors import DanserError
from danser_tf.reading import visits as visit_tables
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import read_log

NEVER = np.inf


def read_visits(*arguments):
    """These tables have no weights, which tests/training/test_event_weights.py covers."""
    visits = visit_tables.read_visits(*arguments)
    assert visits.pop("weight").isna().all()
    return visits


def saved(folder: Path, text: str, name: str = "visits.csv") -> Path:
    (folder / name).write_text(text)
    return folder / name


def recalled(log: Path, task: str = "click", **flags: str) -> Remembering:
    """Return the options with which a run that was trained on this log reads later files."""
    options = Remembering.of(ReadOptions(**flags))
    read_log(log, options, task)
    return Remembering.recall(options.record(), DETECT)


def test_rows_keep_their_order_their_repeats_and_anonymous_visits(tmp_path):
    text = (
        "visit,user,item,timestamp\n"
        "b,,01,1700000009\na,007,02,1700000001\nb,(not set),01,\na,,02,1700000000\nc,8,,\n"
    )
    visits = read_visits(saved(tmp_path, text), DETECT, "click")
    assert list(visits) == ["visit", "user", "item", "rating", "timestamp"]
    assert visits.to_numpy().tolist() == [
        ["b", "", "01", 1, 1700000009],
        ["a", "007", "02", 1, 1700000001],
        ["b", "", "01", 1, NEVER],
        ["a", "007", "02", 1, 1700000000],
        ["c", "8", "", 0, NEVER],
    ]
    assert visits.dtypes.tolist() == [object, object, object, float, float]
    pd.testing.assert_frame_equal(read_visits(visits, DETECT, "click"), visits)


@pytest.mark.parametrize("name", ["session", "Session ID", "visit_id", "ga_session_id", "cart_id"])
def test_a_visit_and_an_item_are_enough(tmp_path, name):
    visits = read_visits(saved(tmp_path, f"item,{name}\na,1\nb,1\n"), DETECT, "click")
    assert visits.to_numpy().tolist() == [["1", "", "a", 1, NEVER], ["1", "", "b", 1, NEVER]]


def test_a_frame_may_have_gaps_among_numbers_and_dates():
    times = pd.to_datetime(["1970-01-02", None, None])
    frame = pd.DataFrame(
        {"visit": [1, 2, 3], "user": [7, None, 9], "item": [5, 6, None], "time": times}, [4, 4, 0]
    )
    assert read_visits(frame, DETECT, "click").to_numpy().tolist() == [
        ["1", "7", "5", 1, 86400],
        ["2", "", "6", 1, NEVER],
        ["3", "9", "", 0, NEVER],
    ]


def test_visits_may_all_be_without_rows_or_without_users(tmp_path):
    empty = read_visits(saved(tmp_path, "visit,user,item\nv,u1,\n"), DETECT, "rating")
    assert empty.to_numpy().tolist() == [["v", "u1", "", 0, NEVER]]
    anonymous = read_visits(saved(tmp_path, "visit,user,item\nv,,a\n"), DETECT, "click")
    assert anonymous.to_numpy().tolist() == [["v", "", "a", 1, NEVER]]


def test_a_row_may_list_its_items():
    frame = pd.DataFrame({"visit": ["z", "y", "x"], "items": [["b", "a", "b"], [], ["c"]]})
    visits = read_visits(frame, DETECT, "click")
    assert (visits["visit"] + visits["item"]).tolist() == ["zb", "za", "zb", "y", "xc"]


@pytest.mark.parametrize(
    ("column", "task", "expected"),
    [("rating", "rating", [4, 0]), ("rating", "like", [4, 0]), ("clicks", "click", [1, 0])],
)
def test_values_are_read_as_in_a_log(tmp_path, column, task, expected):
    path = saved(tmp_path, f"visit,item,{column}\nv,a,4\nv,b,0\n")
    assert read_visits(path, DETECT, task)["rating"].tolist() == expected


def test_flags_name_the_columns(tmp_path):
    by_name = ReadOptions(columns="visit=trip,user=who")
    named = read_visits(saved(tmp_path, "who,trip,item\n01,t1,i1\n"), by_name, "click")
    in_order = ReadOptions(columns="user,visit,item", header=False)
    listed = read_visits(saved(tmp_path, "01,t1,i1\n"), in_order, "click")
    assert named.to_numpy().tolist() == listed.to_numpy().tolist() == [["t1", "01", "i1", 1, NEVER]]


def test_the_names_dates_and_events_of_training_hold(tmp_path):
    log = saved(tmp_path, "who,what,date,event\nu1,a,01/02/1970,buy\n", "log.csv")
    flags = {"click_events": "buy", "non_click_events": "shown", "date_order": "mdy"}
    options = recalled(log, columns="user=1,item=2", **flags)
    before = copy.deepcopy(options.record())
    text = (
        "session,event,what,who,date\n"
        "v,login,x,u1,\nv,buy,a,,01/02/1970\nv,shown,b,,01/03/1970\nw,scroll,c,,\nw,scroll,d,,\n"
    )
    assert read_visits(saved(tmp_path, text), options, "click").to_numpy().tolist() == [
        ["v", "u1", "a", 1, 86400],
        ["v", "u1", "b", 0, 2 * 86400],
        ["w", "", "", 0, NEVER],
    ]
    assert options.record() == before


def test_what_training_detected_holds_for_a_few_rows(tmp_path):
    text = "user,item,rating,date\nu1,a,7,13/01/1970\nu1,b,0,14/01/1970\n"
    options = recalled(saved(tmp_path, text, "log.csv"), columns="rating=rating")
    path = saved(tmp_path, "visit,item,rating,date\nv,a,0,02/01/1970\n")
    assert read_visits(path, options, "click").to_numpy().tolist() == [["v", "", "a", 1, 86400]]


@pytest.mark.parametrize(
    ("text", "task", "cause"),
    [
        ("visit,user,item\nv,u1,a\nw,u1,a\nw,u2,b\n", "click", "'w' names two users, 'u1' and"),
        ("user,item\nu1,a\n", "click", "no visit column"),
        ("visit,item\nv,a\n", "rating", "no rating column.*trained on ratings"),
        ("visit,item\nv,a\n,b\n", "click", "line 3: the visit cell"),
        ("visit,item\nv,a\n(not set),b\n", "click", "in place of a visit"),
        ("visit,item,time\nv,,\nv,a,2024-01-01\nv,b,soon\n", "click", "line 4: the timestamp"),
        ("1,2,3\n1,2,4\n", "click", "no header"),
        ("visit,item\n", "click", "no rows"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, text, task, cause):
    with pytest.raises(DanserError, match=cause):
        read_visits(saved(tmp_path, text), DETECT, task)


@pytest.mark.parametrize("footer", ["```", "Total,,", "(2 rows)"])
def test_a_footer_is_no_visit_and_a_last_visit_may_have_no_item(tmp_path, footer):
    path = saved(tmp_path, f"visit,user,item\na,u1,i1\nb,u2,\n{footer}\n")
    assert read_visits(path, DETECT, "click")["visit"].tolist() == ["a", "b"]
