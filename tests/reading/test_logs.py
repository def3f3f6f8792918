"""Logs, exports and objects as people have them: each gives its right rows, or a warning."""

import gzip
import io
import json
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from danser_tf import Scale, Settings
from danser_tf.data import arrivals
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset
from danser_tf.errors import DanserError
from danser_tf.reading import containers
from danser_tf.reading.links import read_links
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import as_ids, read_pairs, read_ratings
from danser_tf.training import plan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAY = 1705276800  # 2024-01-15 00:00 UTC
STARS = pd.DataFrame({"user": [11, 12, 13, 14], "item": [5, 5, 6, 6], "rating": [4, 3, 5, 2]})
ROWS = [["11", "5", 4], ["12", "5", 3], ["13", "6", 5], ["14", "6", 2]]


@pytest.fixture
def save(tmp_path):
    def write(content, name="table"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def rows(source, task=None, **options):
    return read_ratings(source, ReadOptions(**options), task)[0].iloc[:, :-1].to_numpy().tolist()


def friends(source, **options):
    links = read_links(source, ReadOptions(**options))[0].standing()
    return " ".join(links["user"] + ">" + links["friend"])


@pytest.mark.parametrize("form", ["{}.0", "{}.000", "{:.18e}"])
def test_whole_numbers_match_however_they_are_written(save, form):
    def written(table, name):
        return save(table.map(form.format).to_csv(index=False), name)

    links = pd.DataFrame({"user": [11, 12, 13], "friend": [12, 13, 14]})
    for ratings, social in ((STARS, written(links, "s")), (written(STARS, "r"), links)):
        data = read_dataset(ratings, social)
        assert "3 are usable" in data.describe()
        corpus = Corpus.build(data.ratings, data.links)
        assert corpus.users(["12", "12.0", form.format(12), "12.5", "012"]).tolist() == [
            2,
            2,
            2,
            0,
            0,
        ]
        more = save("user,item,rating\n12.00,6,1\n")
        corpus, _ = arrivals.updated(corpus, more, None, DETECT, Settings(), Scale((1, 5)))
        assert len(corpus.user_ids) == 4
    test = written(STARS.assign(item=[6, 6, 5, 5]), "t")
    job = plan.plan(
        plan.Sources(STARS, None, None, None, test, DETECT), None, None, "tuned", {}, False
    )
    assert job.test["user"].tolist() == ["11", "12", "13", "14"]


def test_two_spellings_in_one_file_are_one_id_and_other_decimals_stay(save):
    found = rows(save("user,item,rating\n12,1.10,4\n12.0,1.1,3\n"))
    assert found == [["12", "1.10", 4], ["12", "1.1", 3]]


def test_links_and_test_rows_that_match_next_to_nothing():
    ratings = pd.DataFrame({"user": range(99), "item": 1, "rating": np.arange(99) % 5 + 1})
    with pytest.warns(UserWarning, match="Only 1 of the 99 friend ids of the links"):
        read_dataset(ratings, pd.DataFrame({"user": range(99), "friend": range(98, 197)}))
    sources = plan.Sources(ratings, None, None, None, ratings.assign(user=range(99, 198)), DETECT)
    with pytest.warns(UserWarning, match="Only 0 of the 99 user ids of --test_ratings"):
        plan.plan(sources, None, None, "tuned", {}, False)


ORDERS = "order_id,customer_id,product_id,quantity,value,order_date\n1,c,p,2,19.99,2024-01-15\n"
VISITS = "".join(f"{n % 7} {n} {count}\n" for n, count in enumerate([1] * 9 + [2, 3, 7, 240]))
DOUBTS = [
    ('user,item,click,qty\n1,2,1,"1,200"\n', "line 2.*two readings", {"decimal": "point"}),
    (VISITS, "counts or money.*--task", {"task": "rating"}),
    (VISITS.replace("240", "4"), "counts or money.*--task", {"task": "click"}),
    ("user,item,value\n1,2,19.99\n", "'value'.*counts or money", {"columns": "rating=value"}),
    ("2024-01-15,u1\n2024-01-16,u2\n", "user ids look like times", {"columns": "user,item"}),
    (
        f"{DAY},1,5\n{DAY + 70},1,4\n{DAY + 999},2,3\n",
        "like times",
        {"columns": "user,item,rating"},
    ),
    ("user,item,timestamp\n1,2,45306\n", "day numbers.*--time_unit", {"time_unit": "s"}),
    ("user,item,orderdate\n1,2,soon\n", "times are not used", {"columns": "timestamp=_"}),
    ('user,item\n1,"5,6"\n1,7\n', "as one id.*--lists=true", {"lists": False}),
    ('user,item\n1,"5,6"\n2,7\n', "as several ids.*--lists=false", {"lists": True}),
    ("user,item,action\n1,2,dislike\n", r"dislike \(1\).*--click_events", {"columns": "event=_"}),
]


@pytest.mark.parametrize(("text", "message", "settled"), DOUBTS)
def test_a_doubtful_reading_warns_until_a_flag_settles_it(save, text, message, settled):
    with pytest.warns(UserWarning, match=message):
        assert rows(save(text))
    assert rows(save(text), **settled)


def test_orders_as_clicks_have_their_date_and_quantity(save):
    found = read_dataset(save(ORDERS)).ratings
    assert found.to_numpy().tolist() == [["c", "p", 1, DAY, 2]]


@pytest.mark.parametrize(
    ("cell", "hours"),
    [
        *[(cell, 10) for cell in ("2024011510", "202401151000", "20240115100000")],
        *[(f"2024-01-15 10:00:00 {zone}", 9) for zone in ("UTC+01:00", "GMT+1", "UTC +0100")],
        ("15/01/2024 10:00 AM GMT-5", 15),
        ("Mon Jan 15 2024 10:00:00 GMT+0530 (India Standard Time)", 4.5),
        ("45306.5", 12),
    ],
)
def test_times(save, cell, hours):
    assert rows(save(f"user,item,date\n1,2,{cell}\n"))[0][3] == DAY + 3600 * hours


def test_a_stray_date_does_not_change_how_the_others_are_read():
    days = pd.DataFrame({"user": range(50), "item": 1, "date": [0] + [20240115] * 49})
    assert [row[3] for row in rows(days)] == [0] + [DAY] * 49
    assert rows(days, time_unit="ms")[1][3] == 20240.115


EVENTS = "user,item,event_type\n1,a,Impression\n1,b,click\n2,a,dislike\n2,,page\n1,b,impression\n"


def test_event_types_are_chosen(save):
    path = save(EVENTS)
    assert rows(path, click_events="click") == [["1", "b", 1]]
    shown = [["1", "a", 0], ["1", "b", 1]]
    assert rows(path, click_events=["click", "buy"], non_click_events="impression") == shown
    assert rows(path, non_click_events="impression", drop_events="dislike, page") == shown
    notes = read_dataset(path, None, ReadOptions(click_events="click")).describe()
    assert "impression (2)" in notes and "dropped the events impression, dislike, page" in notes
    with pytest.raises(DanserError, match="'click' is in two"):
        rows(path, click_events="click", drop_events="click")
    with pytest.raises(DanserError, match="only the events"), pytest.warns(match="names none"):
        rows(path, click_events="clik")


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,visitorid,event,itemid,transactionid\n1705276800000,1,transaction,7,55\n",
        "user_id,parent_asin,timestamp\n1,7,1705276800000\n",
        "t_dat,customer_id,article_id,sales_channel_id\n2024-01-15,1,7,2\n",
        "InvoiceNo,StockCode,Quantity,InvoiceDate,CustomerID\n536365,7,1,2024-01-15,1\n",
        "userId,venueId,utcTimestamp\n1,7,Mon Jan 15 00:00:00 +0000 2024\n",
    ],
)
def test_the_names_of_well_known_logs(save, text):
    assert rows(save(text)) == [["1", "7", 1, DAY]]


def test_one_user_a_line(save):
    expected = [[u, i, 1] for u, i in ("05", "06", "07", "15", "26", "27")]
    assert rows(save("0 5 6 7\n1 5\n\n2 6 7\n3\n")) == expected
    assert rows(save("0 5 6 7\n"), lists=True) == expected[:3]
    assert friends(save("# made by a script\na b c d\nb c\nc\n")) == "a>b a>c a>d b>c"


@pytest.mark.parametrize("cell", ["[2, 3]", "['2', '3']", "{2,3}", "2, 3", "2;3", "2|3", "2 3"])
def test_cells_that_list_friends(save, cell):
    nobody = "None" if cell[0] == "2" else "[]"
    path = save(f'user_id,friends\n1,"{cell}"\n4,{nobody}\n')
    with warnings.catch_warnings(action="ignore" if cell[0] == "2" else "error"):
        assert friends(path) == "1>2 1>3"


def test_names_with_commas_and_brackets_are_not_lists(save):
    assert len(rows(save('user,item\n1,"Good, Bad"\n2,[REC]\n3,Apollo 13\n'))) == 3


@pytest.mark.parametrize(
    "text",
    [
        STARS.to_json(orient="records", lines=True),
        STARS.to_json(orient="records", indent=1),
        "".join(
            json.dumps({"user": {"id": u}, "asin": i, "overall": r}) + "\n" for u, i, r in ROWS
        ),
        "user,item,rating\n" + "".join(f"'{u}','{i}','{r}'\n" for u, i, r in ROWS),
        "user,item,rating,text\n" + "".join(f'{u},{i},{r},"a \\"b\\", c"\n' for u, i, r in ROWS),
    ],
)
def test_exports(save, text):
    assert rows(save(text)) == rows(save(gzip.compress(text.encode()))) == ROWS


def test_json_keeps_long_ids_and_lists(save):
    text = '{"user": 1234567890123456789, "friends": [1, "b"]}\n{"user": 2, "friends": null}\n'
    assert friends(save(text)) == "1234567890123456789>1 1234567890123456789>b"


def test_a_folder_of_parts(save, tmp_path):
    save("", "t/_SUCCESS"), save("x", "t/.part-2.crc"), save("", "t/part-3-0f3a11bc-c000.csv")
    save(STARS[:1].to_csv(index=False).strip(), "t/part-2-0f3a11bc-c000.csv")
    save(STARS[1:].to_csv(index=False), "t/part-10-0f3a11bc-c000.csv")
    assert rows(tmp_path / "t") == ROWS
    save("item,user,rating\n1,2,3\n", "t/part-3-0f3a11bc-c000.csv")
    with pytest.raises(DanserError, match="differ in their columns"):
        rows(tmp_path / "t")
    save("user,friend\n1,2\n", "t/friends.csv")
    with pytest.raises(DanserError, match="Name one in the path"):
        rows(tmp_path / "t")


def test_partitioned_parquet_and_the_limit_on_all_parts(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    STARS.to_parquet(tmp_path, partition_cols=["item"])
    assert rows(tmp_path) == ROWS
    many = pd.DataFrame({"user": np.zeros(5000, int), "item": 1})
    for part in range(3):
        (tmp_path / "many").mkdir(exist_ok=True)
        many.to_parquet(tmp_path / "many" / f"{part}.parquet")
    monkeypatch.setattr(containers, "MAX_BYTES", 200_000)
    with pytest.raises(DanserError, match="many is over the limit"):
        rows(tmp_path / "many")


def test_sparse_matrices(tmp_path):
    matrix = scipy.sparse.csc_array(([4, 3, 5, 2], (STARS["user"], STARS["item"])))
    scipy.sparse.save_npz(tmp_path / "m.npz", matrix)
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix)
    assert rows(matrix) == rows(matrix.todok()) == rows(tmp_path / "m.npz") == ROWS
    assert rows(tmp_path / "m.mtx")[0] == ["12", "6", 4]  # as the file counts, from 1
    assert read_dataset(matrix > 0).task == "click"
    np.savez(tmp_path / "m.npz", **{**np.load(tmp_path / "m.npz"), "indptr": [0, 9**9, *[4] * 6]})
    with pytest.raises(DanserError, match="damaged"):
        rows(tmp_path / "m.npz")


def test_a_binary_file_has_no_lines_to_limit(save, monkeypatch):
    monkeypatch.setattr(containers, "MAX_LINE_BYTES", 50)
    monkeypatch.setattr(containers, "TRUSTED_BYTES", 500)
    scipy.io.savemat(stream := io.BytesIO(), {"r": np.tile([1.0, 2, 3], (999, 1))})
    for data in (stream.getvalue(), gzip.compress(stream.getvalue())):
        assert read_ratings(save(data), task="click")[0]["count"].tolist() == [999]


def test_a_packed_file_past_the_limit_is_refused_without_being_kept(save, monkeypatch):
    monkeypatch.setattr(containers, "MAX_BYTES", 64 << 20)
    monkeypatch.setattr(containers, "TRUSTED_BYTES", 1 << 20)
    monkeypatch.setattr(containers, "MAX_LINE_BYTES", 1 << 16)
    path = save(gzip.compress(b"1,2,3\n" * (1 << 20), 1) * 12)
    tracemalloc.start()
    try:
        with pytest.raises(DanserError, match="over the limit"):
            rows(path)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_polars_and_arrow(monkeypatch):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    frame = polars.DataFrame(STARS.to_dict("list"))
    assert rows(frame) == rows(arrow.table(STARS)) == ROWS
    for ids in (frame["item"], arrow.table(STARS)["item"], frame["item"].cast(str)):
        assert as_ids(ids).tolist() == list("5566")
    assert (
        friends(
            frame.group_by("item", maintain_order=True).agg(friends="user").rename({"item": "user"})
        )
        == "5>11 5>12 6>13 6>14"
    )
    with pytest.raises(DanserError, match=r"got polars.*LazyFrame"):
        rows(frame.lazy())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pd.option_context("mode.string_storage", "python"):  # as without pyarrow
        assert rows(frame) == ROWS


def test_networkx_graphs_and_their_files(tmp_path):
    networkx = pytest.importorskip("networkx")
    graph = networkx.Graph([(1, 2, {"weight": 0.5}), (2, 3, {"note": "a, b"})])
    assert friends(graph) == "1>2 2>1 2>3 3>2"
    networkx.write_edgelist(graph, tmp_path / "edges")
    for source in (networkx.DiGraph(list(graph.edges(data=True))), tmp_path / "edges"):
        assert read_links(source)[0].standing().to_numpy().tolist() == [
            ["1", "2", 0.5],
            ["2", "3", 1],
        ]


def test_pairs_keep_a_dataframes_index():
    assert read_pairs(STARS.set_axis([9, 7, 7, 1])).index.tolist() == [9, 7, 7, 1]


def test_a_large_file_is_read_as_a_small_one_is(save):
    body = "".join(f"{n % 9973},i{n},{n % 5 + 1}\n" for n in range(400_000))
    found = read_ratings(save(f"user,item,rating\n{body}0007,a longer item,2\n"))[0]
    assert len(found) == 400_001 and found.iloc[-1].tolist() == ["0007", "a longer item", 2, 1]
    with pytest.raises(DanserError, match="line 400002: 5 cells"):
        rows(save(f"user,item,rating\n{body}1,2,3,4,5\n"))
