"""Logs without a user column, in which the visit or the order is the user."""

import json
from pathlib import Path

import pandas as pd
import pytest

from danser_tf import cli
from danser_tf.errors import DanserError
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import read_log, read_pairs, read_ratings
from danser_tf.reading.visits import read_visits

NOTE = "counts as a user"


def saved(folder: Path, text: str) -> Path:
    (folder / "log.csv").write_text(text)
    return folder / "log.csv"


def users(source, options: ReadOptions = DETECT) -> list[str]:
    return read_ratings(source, options)[0]["user"].tolist()


def recalled(log: Path, **flags: str) -> Remembering:
    options = Remembering.of(ReadOptions(**flags))
    read_log(log, options, None)
    return Remembering.recall(json.loads(json.dumps(options.record())), DETECT)


@pytest.mark.parametrize(
    "name",
    [
        *("session_id", "session", "SessionId", "session_id:token", "ga_session_id", "session_key"),
        *("user_session", "user_session_id", "visit", "Visit ID", "context.session_id", "order_id"),
        *("Order Number", "basket", "cart_id", "InvoiceNo", "Invoice", "transaction_id"),
    ],
)
def test_the_visit_is_the_user_and_a_note_says_so(tmp_path, name):
    path = saved(tmp_path, f"item_id,{name},timestamp\na,01,1700000000\nb,2,1700000020\n")
    for source in (path, pd.read_csv(path, dtype=str)):
        rows, notes = read_ratings(source)
        assert rows.iloc[:, :2].to_numpy().tolist() == [["01", "a"], ["2", "b"]]
        assert any(NOTE in note and repr(name) in note for note in notes)


def test_inspect_prints_the_note(tmp_path, capsys):
    path = saved(tmp_path, "session_id,item_id,timestamp\ns0,p9,1700000000\ns0,p10,1700000020\n")
    assert not cli.main(["inspect", f"--ratings={path}"])
    assert NOTE in "".join(capsys.readouterr())


def test_the_header_is_found_below_a_title(tmp_path):
    assert users(saved(tmp_path, "Export;May\n\nsession;item\ns1;a\ns2;b\n")) == ["s1", "s2"]


@pytest.mark.parametrize("name", ["user", "email", "anonymous_id", "context.user_id"])
def test_a_user_column_wins(tmp_path, name):
    rows, notes = read_ratings(saved(tmp_path, f"session_id,order_id,{name},item\ns1,o1,u1,a\n"))
    assert rows["user"].tolist() == ["u1"] and NOTE not in "".join(notes)


def test_a_visit_wins_over_an_order_and_a_browser_is_no_user(tmp_path):
    assert users(saved(tmp_path, "order_id,session_id,user_agent,item\no1,s1,Lynx,a\n")) == ["s1"]


@pytest.mark.parametrize(
    "name", ["customer_name", "fullVisitorId", "user_hash", "Ship To Customer"]
)
def test_a_column_that_may_name_people_is_left_to_a_flag(tmp_path, name):
    path = saved(tmp_path, f"order_id,{name},item\no1,ann,a\n")
    with pytest.raises(DanserError, match="no user column"):
        read_ratings(path)
    rows, notes = read_ratings(path, ReadOptions(columns="user=order_id"))
    assert rows["user"].tolist() == ["o1"] and NOTE not in "".join(notes)


@pytest.mark.parametrize("name", ["visits", "visit_number", "session_start", "order", "order_date"])
def test_counts_and_times_of_visits_are_no_users(tmp_path, name):
    with pytest.raises(DanserError, match="no user column"):
        read_ratings(saved(tmp_path, f"{name},item\n1,a\n2,b\n"))


def test_an_empty_user_column_points_to_the_visits(tmp_path):
    with pytest.raises(DanserError, match=r"'session_id', pass --columns=user=2"):
        read_ratings(saved(tmp_path, "user_id,session_id,item\n,s1,a\n,s2,b\n"))


@pytest.mark.parametrize("flags", [{}, {"columns": "user=session_id"}])
def test_a_run_on_visits_reads_later_files_by_their_visits(tmp_path, flags):
    options = recalled(saved(tmp_path, "session_id,item\ns1,a\n"), **flags)
    assert users(saved(tmp_path, "user_id,item,session_id\nu1,a,s2\n"), options) == ["s2"]
    path = saved(tmp_path, "visit,item\ns3,a\n")
    assert users(path, options) == read_pairs(path, options)["user"].tolist() == ["s3"]
    visits = read_visits(saved(tmp_path, "session_id,item\ns4,a\n"), options, "click")
    assert visits[["visit", "user"]].to_numpy().tolist() == [["s4", ""]]


@pytest.mark.parametrize("log", ["user,session_id,item\nu1,s1,a\n", "1,2\n1,3\n"])
@pytest.mark.parametrize("read", [read_ratings, read_pairs])
def test_a_run_on_users_does_not_take_later_visits_for_users(tmp_path, log, read):
    options = recalled(saved(tmp_path, log))
    with pytest.raises(DanserError, match="no user column"):
        read(saved(tmp_path, "session_id,item\ns2,b\n"), options)
