"""What rows mean: ids, repeats, labels, links, and the description of them."""

import io
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from danser_tf.data.dataset import read_dataset
from danser_tf.errors import DanserError
from danser_tf.reading.links import read_links
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.tables import as_ids, read_pairs, read_ratings
from danser_tf.reading.writing import write_csv

RATINGS = pd.DataFrame({"user": [1, 2, 1, 3], "item": list("abab"), "rating": [1, 2, 3, 4]})


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "table").write_bytes(text.encode())
        return tmp_path / "table"

    return write


def standing(*arguments):
    return read_links(*arguments)[0].standing()


def test_ids_are_text():
    ids = as_ids([7, np.int8(7), 7.0, "007", "NA", 1234567890123456789, 2.5, b"x", " a"])
    assert ids.tolist() == ["7", "7", "7", "007", "NA", "1234567890123456789", "2.5", "x", " a"]
    for values in (7, "7", np.array([7.0]), np.array(["7"]), pd.Categorical([7]), pd.Index([7])):
        assert [(type(text), text) for text in as_ids(values)] == [(str, "7")]
    assert len(as_ids([])) == 0


@pytest.mark.parametrize("bad", [None, np.nan, pd.NA, "", np.inf, 2.0**60, np.float32(2**25), [1]])
def test_a_missing_or_inexact_id_is_an_error(bad):
    with pytest.raises(DanserError, match="Id number"):
        as_ids(["a", bad])


def test_a_repeated_pair_keeps_its_last_row_in_its_place():
    before = RATINGS.copy()
    rows, notes = read_ratings(RATINGS)
    assert rows.to_numpy().tolist() == [["2", "b", 2, 1], ["1", "a", 3, 1], ["3", "b", 4, 1]]
    assert rows["rating"].dtype == np.float64
    assert isinstance(rows.index, pd.RangeIndex)
    assert "merged 1 repeated" in notes[-1]
    pd.testing.assert_frame_equal(RATINGS, before)


def test_ids_that_differ_only_in_spelling_are_one_id(save):
    assert len(read_ratings(save("user,item,rating\n1,a,1\n1 ,a,2\n"))[0]) == 1
    assert len(read_ratings(RATINGS.assign(user=[1, "2", "1", 2.0]))[0]) == 2


def test_a_bad_cell_of_a_dataframe_names_its_row():
    with pytest.raises(DanserError, match=r"row 3: the rating cell .* is missing"):
        read_ratings(RATINGS.assign(rating=[1, 2, None, 4]).set_axis([9, 9, 8, 7]))


def test_pairs_keep_every_row_and_ignore_other_columns(save):
    pairs = read_pairs(save("item,user,stars,score\na,1,,\na,1,x,\n"))
    assert pairs.to_dict("list") == {"user": ["1", "1"], "item": ["a", "a"]}


@pytest.mark.parametrize(
    ("name", "values", "labels"),
    [
        ("rating", [0, 1, 1], [0, 1, 1]),
        ("rating", [-1, 1, 1], [0, 1, 1]),
        ("rating", [0, 3, 5], [1, 1, 1]),
        ("plays", [0, 3, 5], [0, 1, 1]),
        ("clicked", ["no", "yes", "yes"], [0, 1, 1]),
        ("position", [1, 2, 3], [1, 1, 1]),
    ],
)
def test_click_labels(name, values, labels):
    frame = pd.DataFrame({"user": 1, "item": [1, 2, 3], name: values})
    assert read_dataset(frame, task="click").ratings["rating"].tolist() == labels


def test_values_that_may_mean_no_click_are_not_guessed_at(save):
    counts = save("1 1 0\n1 2 7\n")
    with pytest.raises(DanserError, match="--columns=user,item,label"):
        read_ratings(counts, task="click")
    rows, _ = read_ratings(counts, ReadOptions(columns="user,item,label"), "click")
    assert rows["rating"].tolist() == [0, 1]
    with pytest.raises(DanserError, match="'bought' may hold"):
        read_ratings(save("user,item,bought\n1,1,0\n1,2,1\n"), task="click")


def test_the_task_follows_the_columns(save):
    assert read_dataset(RATINGS).task == "rating"
    assert read_dataset(RATINGS[["user", "item"]]).task == "click"
    timed = read_dataset(save("1 2 1705276800\n"))
    assert timed.ratings.to_numpy().tolist() == [["1", "2", 1, 1705276800, 1]]
    with pytest.raises(DanserError, match="no rating column"):
        read_dataset(RATINGS[["user", "item"]], task="rating")
    with pytest.raises(DanserError, match="--task=rating or --task=click"):
        read_dataset(RATINGS.rename(columns={"rating": "weight"}))
    with pytest.raises(DanserError, match="Every label is 0"):
        read_dataset(RATINGS.assign(rating=0), task="click")


SOCIAL = """trustee,trustor,trust,likes,kind,version,created_at
2,1,1,5,a,1,2024-01-01
1,1,1,0,a,1,2024-01-02
2,1,0.5,6,b,1,2024-01-03
1,2,-1,7,b,1,2024-01-04
9,3,1,8,b,1,2024-01-05
"""


def test_links_are_cleaned_and_the_description_counts_it(save):
    dataset = read_dataset(RATINGS, save(SOCIAL))
    expected = {"user": ["1", "3"], "friend": ["2", "9"], "trust": [0.5, 1], "likes": [6, 8]}
    assert dataset.links.to_dict("list") == expected
    for fact in (
        "3, by 3 users on 2 items",
        "50.0000%",
        "2, of which 1 are usable",
        "1 lead to a friend with no rows",
        "dropped 1 self-link",
        "merged 1 repeated link",
        "dropped 1 distrust",
        "constant feature 'version'",
        "not used: kind",
    ):
        assert fact in dataset.describe()


def test_undirected_links_never_override_stated_distrust(save):
    links = standing(save(SOCIAL), ReadOptions(undirected=True))
    assert links.iloc[:, :3].to_numpy().tolist() == [["1", "2", 0.5], ["3", "9", 1], ["9", "3", 1]]
    links = standing(save(SOCIAL), ReadOptions(negative_links="keep"))
    assert links["trust"].tolist() == [0.5, -1, 1]


@pytest.mark.parametrize(
    "text",
    [
        " 1 2 1\n 1 3 -1\n",
        "1,2,4,1289241911.7\n1,3,-9,1289241941.5\n",
        "# Directed graph\n# FromNodeId\tToNodeId\n1\t2\n",
        "user_id,follower_id\n2,1\n",
        "user,friend,source\n1,2,7\n",
        "user1,user2,relation\n1,2,trust\n1,3,distrust\n",
        "source_id:token\ttarget_id:token\n1\t2\nsource_id:token\ttarget_id:token\n",
    ],
)
def test_usual_social_files(save, text):
    assert standing(save(text)).iloc[:, :2].to_numpy().tolist() == [["1", "2"]]


def test_unclear_social_columns(save):
    with pytest.raises(DanserError, match="no user column"):
        read_links(save("friend,trust\nann,1\n"))
    with pytest.raises(DanserError, match=r"line 3: the likes cell .* is empty"):
        read_links(save("user,friend,likes\n1,2,3\n1,3,\n"))
    with pytest.raises(DanserError, match="--social_columns"):
        read_links(save("1 2 3 4\n"))
    links = standing(save("1 2 3 4\n"), ReadOptions(social_columns="friend,user,_,likes"))
    assert links.to_dict("list") == {"user": ["2"], "friend": ["1"], "likes": [4]}


def test_social_data_is_optional_but_must_fit():
    alone = read_dataset(RATINGS)
    assert list(alone.links) == ["user", "friend"]
    assert "No social file" in alone.describe()
    assert read_dataset(RATINGS, alone.links).links.empty
    with pytest.raises(DanserError, match=r"shares no user id.*'001'"):
        read_dataset(RATINGS, pd.DataFrame({"user": ["001"], "friend": ["002"]}))


@pytest.mark.parametrize(
    "setting",
    [
        {"encoding": "nope"},
        {"delimiter": ""},
        {"date_order": "ydm"},
        {"negative_links": None},
        *({"columns": spec} for spec in ("user,thing", "user,user", "user=9", "user,item=2")),
    ],
)
def test_impossible_settings(setting):
    with pytest.raises(DanserError, match=f"--{next(iter(setting))}"):
        read_ratings(RATINGS, ReadOptions(**setting))


def test_written_ids_are_guarded_under_one_header():
    stream = io.StringIO()
    frame = pd.DataFrame({"user": ["123", "-5", "'a"], "item": ["=1+1", "@x", "'=y"], "score": -1})
    write_csv(iter([frame[:1], frame[1:]]), stream)
    assert stream.getvalue() == "user,item,score\n123,'=1+1,-1\n-5,'@x,-1\n'a,''=y,-1\n"


@pytest.mark.parametrize("first", ["u", "=", "#", "a;b c", "user"])
def test_any_id_survives_writing_and_reading(tmp_path, first):
    pieces = ["", "'", "=", "-", "5", " ", "\n", "\r", '"', ",", "#", "\t", "\ufeff", "1E+11"]
    ids = [first, *filter(str.strip, map("".join, itertools.product(pieces, repeat=3)))]
    frame = pd.DataFrame({"user": ids, "item": ids[::-1]}, dtype=object)
    with open(tmp_path / "out.csv", "w", encoding="utf-8", newline="") as stream:
        write_csv([frame], stream)
    pd.testing.assert_frame_equal(read_pairs(tmp_path / "out.csv"), frame)


def test_reading_needs_neither_tensorflow_nor_the_optional_extra(save):
    code = (
        "import sys; sys.modules.update(tensorflow=None, pyarrow=None, openpyxl=None)\n"
        "from danser_tf.data.public import read_dataset\n"
        "print(read_dataset(sys.argv[1]).describe())"
    )
    command = [sys.executable, "-c", code, save("a,b,4,2024-01-15\n")]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert "2024-01-15T00:00:00" in done.stdout, done.stderr
