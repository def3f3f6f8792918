"""A day's small file is read as training read its large one, whatever its few rows suggest."""

import json

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions, Scale, Settings
from danser_tf.data import arrivals
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset
from danser_tf.reading.memory import Remembering

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLICKS = "user,item\na,x\nb,y\n"


class Run:
    """What a stored run does with its files, without the model."""

    def __init__(self, folder, log, links=None, task="click", **flags):
        self.folder, self.task = folder, task
        options = Remembering.of(ReadOptions(**flags))
        data = read_dataset(self.save(log, "log"), self.save(links, "links"), options, task)
        self.corpus = Corpus.build(data.read.log, data.link_log, task == "click")
        self.memory = json.loads(json.dumps(options.record()))

    def save(self, text, name):
        if text is None:
            return None
        (self.folder / name).write_text(text)
        return self.folder / name

    def update(self, log=None, links=None, **flags):
        options = Remembering.recall(self.memory, ReadOptions(**flags))
        scale = Scale() if self.task == "click" else Scale((0.0, 5000.0))
        files = self.save(log, "log"), self.save(links, "links")
        settings = Settings(task=self.task)
        self.corpus, _ = arrivals.updated(self.corpus, *files, options, settings, scale)
        self.memory |= {"decided": json.loads(json.dumps(options.decided))}
        return self

    @property
    def rows(self):
        """The rating and any time of each pair."""
        users, items, timed = self.corpus.user_ids, self.corpus.item_ids, self.corpus.timed
        return {
            (users[user - 1], items[item - 1]): (rating, time) if timed else rating
            for user, item, rating, time, _ in self.corpus.rows.itertuples(False)
        }

    @property
    def links(self):
        """The features of each link."""
        users, links = self.corpus.user_ids, self.corpus.links.itertuples(False)
        return {(users[user - 1], users[friend - 1]): rest for user, friend, *rest in links}


# Each kind of column has cells that show how to read it, and cells that alone would mislead.
USERS = [
    (["u1", "u2", "u3"], ["u1", "u4", "NULL", "", "(not set)"]),
    (["ann", "bo", "cy"], ["ann", "u4", "NA"]),
]
ITEMS = [(["i1", "i2", "i3"], ["i1", "i4", "i5"]), (["up", "it", "jaws"], ["up", "9 11", "heat"])]
TARGETS = [
    ("click", "rating", ["8", "5", "0"], ["0", "1"]),
    ("click", "rating", ["4", "-2", "1"], ["-1", "1"]),
    ("click", "rating", ["1", "0", "1"], ["0", "1"]),
    ("click", "position", ["7", "3", "0"], ["0", "1"]),
    ("click", "quantity", ["1,5", "2", "1"], ["1.000", "-1", "0"]),
    ("rating", "rating", ["3,5", "1.250", "2"], ["1.299", "2,125", "4"]),
    ("rating", "rating", ["3.5", "1.250", "2"], ["1.299", "4"]),
]
TIMES = [
    (["25/01/2020", "26/01/2020", "01/02/2020"], ["02/03/2020", "03/02/2020"]),
    (["01/25/2020 10:00", "01/26/2020 9:30", "02/01/2020 8:00"], ["02/03/2020 1:00"]),
    (["20200125", "20200126", "20200201"], ["20200302", "20200203"]),
    (["43855", "43856.5", "43862"], ["43900", "43900.125"]),
    (["5", "900", "14000"], ["25000", "202001", "69000"]),  # a clock that counts steps
    (["1580000000", "1580000500", "1580090000"], ["1580100000000", "1580200000"]),
]
LINK_COLUMNS = [
    ("vote", ["1", "-1", "1"], ["-1", "1"]),
    ("vote", ["3", "-1", "1"], ["-1", "1"]),
    ("trust", ["0,5", "-1", "1"], ["1.000", "-1"]),
    ("messages", ["3", "70", "1"], ["5", "200000000"]),
    ("remark", ["work", "school", "club"], ["-1", "1", "club"]),
]


def lines(rng, columns, telling=40, misleading=10):
    """The first rows, to train on, and then the later ones."""
    first = [rng.permutation(np.resize(shown, telling)) for shown, _ in columns]
    later = [rng.choice(cells, misleading) for _, cells in columns]
    return [[";".join(row) + "\n" for row in zip(*part, strict=True)] for part in (first, later)]


def days(rng, rows):
    cuts = np.flatnonzero(rng.random(len(rows)) < 0.6)
    return ["".join(day) for day in np.split(np.array(rows), cuts)]


@pytest.mark.parametrize("seed", range(21))
def test_a_log_and_links_cut_anywhere_give_what_one_reading_gives(tmp_path, seed):
    rng = np.random.default_rng(seed)
    task, name, *values = TARGETS[seed % len(TARGETS)]
    users, items, times = USERS[rng.integers(2)], ITEMS[rng.integers(2)], TIMES[seed % len(TIMES)]
    feature, *strengths = LINK_COLUMNS[seed % len(LINK_COLUMNS)]
    people = [*users[0], "v1"], [*users[0], "v2"]
    header, link_header = f"user;item;{name};date\n", f"user;friend;{feature};since\n"
    log, later = lines(rng, [users, items, values, times])
    links, later_links = lines(rng, [people, people, strengths, times])
    log, links = header + "".join(log), link_header + "".join(links)
    run = Run(tmp_path, log, links, task)
    for day in days(rng, later):
        run.update(header + day)
    for day in days(rng, later_links):
        run.update(links=link_header + day)
    whole = Run(tmp_path, log + "".join(later), links + "".join(later_links), task)
    assert run.rows == whole.rows
    assert run.links == whole.links


@pytest.mark.parametrize(
    ("first", "day", "pairs"),
    [
        ("0 5 6 7\n1 5\n2 6 7\n", "8 5 1\n9 6 0\n", "8>5 8>1 9>6 9>0"),
        ("0 5 6 7\n1 5\n2 6 7\n", "8 5\n9\n", "8>5"),
        ('user,item\n1,"5,6"\n2,7\n', 'user,item\n8,"5,6"\n8,7\n', "8>5 8>6 8>7"),
        ('user,item\n1,"5,6"\n1,7\n', 'user,item\n8,"5,6"\n', "8>5,6"),
        ("ann,up\nbo,up\n", "cy,it\ndi,jaws\n", "cy>it di>jaws"),
        ("'a','x','4'\n'b','y','5'\n'c','y','3'\n", "'d','x','2'\n", "d>x"),
        ("a,x\nb,x\nc,y\n", "auth|1,shop|2\n", "auth|1>shop|2"),
        ("1,5,3,1580000000\n2,5,4,1580000900\n", "8,5,4,0\n", "8>5"),
        ("1,5\n2,5\n", "item;user\n5;8\n", "8>5"),
        ("1 5 3\n2 5 4\n", "Ann Lee,Apollo 13,4\n", "Ann_Lee>Apollo_13"),
    ],
)
def test_the_form_of_training_settles_a_few_rows_and_yields_to_another(tmp_path, first, day, pairs):
    run = Run(tmp_path, first)
    before = run.rows
    added = {pair for pair in run.update(day).rows if pair not in before}
    assert added == {tuple(pair.replace("_", " ").split(">")) for pair in pairs.split()}


def test_a_rating_of_zero_means_what_it_meant_in_training(tmp_path):
    head = "user,item,rating\n"
    stars = Run(tmp_path, head + "a,x,8\nb,y,0\n")
    assert stars.update(head + "c,x,0\n").rows["c", "x"] == 1
    assert stars.update(head + "c,y,0\n", columns="label=rating").rows["c", "y"] == 0
    labels = Run(tmp_path, head + "a,x,1\nb,y,0\n")
    with pytest.warns(UserWarning, match="were labels in training"):
        rows = labels.update(head + "c,x,0\nc,y,5\n").rows
    assert (rows["c", "x"], rows["c", "y"]) == (0, 1)


@pytest.mark.parametrize("votes", [(1, -1), (1, 1)])
def test_a_day_of_only_negative_votes_takes_links_away(tmp_path, votes):
    run = Run(tmp_path, CLICKS, "user,friend,vote\na,b,{}\nb,a,{}\n".format(*votes))
    links = run.update(links="user,friend,vote\na,b,-1\na,c,-1\n").links
    assert set(links) == ({("b", "a")} if votes[1] == 1 else set())


def test_another_order_of_dates_is_refused_and_its_flag_holds_for_one_day(tmp_path):
    head = "user,item,date\n"
    run = Run(tmp_path, head + "a,x,25/01/1970\nb,y,26/01/1970\n")
    with pytest.raises(DanserError, match=r"order of training, dmy.*--date_order"):
        run.update(head + "c,x,01/27/1970\n")
    run.update(head + "c,x,01/02/1970\n", date_order="mdy").update(head + "d,x,01/02/1970\n")
    assert [run.rows[user, "x"][1] / 86_400 for user in "cd"] == [1, 31]


def test_a_day_of_guests_is_a_quiet_day(tmp_path):
    run = Run(tmp_path, CLICKS).update("user,item\n" + ",x\n" * 30)
    assert len(run.update("user,item\n" + ",x\n" * 30 + "c,x\n").rows) == 3


def test_a_run_without_decisions_does_not_take_them_from_one_day(tmp_path):
    run = Run(tmp_path, "user,item,rating\na,x,8\nb,y,0\n")
    del run.memory["decided"]
    run.update("user,item,rating\nc,x,0\n").update("user,item,rating\nd,x,0\nd,y,7\n")
    assert run.rows["d", "x"] == 1 and not any(run.memory["decided"].values())


def test_rows_to_evaluate_are_read_as_in_training(tmp_path):
    run = Run(tmp_path, "user,item,rating\na,x,8\nb,y,0\n")
    options = Remembering.recall(run.memory, ReadOptions())
    rows = pd.DataFrame({"user": ["a", "b"], "item": ["y", "x"], "rating": [0, 1]})
    held = arrivals.held_out(run.corpus, rows, options, Settings(task="click"))
    assert held["rating"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("first", "flag", "day", "value"),
    [
        ("item_id,user_id\np1,u1\np2,u2\n", None, "p1,u2\n", 1),
        ("item,user,quantity\np1,u1,1\np2,u2,3\n", None, "p1,u2,-1\n", 0),
        ("event,item,user,note\nview,p1,u1,\nbuy,p2,u2,x\n", None, "view,p1,u2,\n", 1),
        ("a,b,c\nu1,p1,4\nu2,p2,3\n", "user=1,item=2,label=3", "c,b,a\n0,p1,u2\n", 0),
        ("a,b,c\nu1,p1,4\nu2,p2,3\n", "user=a,item=b,label=c", "u2,p1,0\n", 0),
        ("sku,asin,uid,like\np1,7,u1,0\n", "item=1,label=_", "like,uid,asin,sku\n0,u2,7,p1\n", 1),
        ("user,sku\nu1,p1\nu2,p2\n", None, "user,item_id,sku\nu2,991,p1\n", 1),
    ],
)
def test_columns_keep_their_roles_without_a_header_or_in_any_order(
    tmp_path, first, flag, day, value
):
    run = Run(tmp_path, first, columns=flag)
    before = run.rows
    assert run.update(day).rows == before | {("u2", "p1"): value}


def test_links_without_a_header_run_in_the_direction_of_training(tmp_path):
    run = Run(tmp_path, "user,item\nu1,x\nu2,x\n", "trustee,trustor\nu1,u2\n")
    assert set(run.update(links="u3,u1\n").links) == {("u2", "u1"), ("u1", "u3")}


def test_other_columns_without_a_header_are_pointed_out(tmp_path):
    run = Run(tmp_path, "item,user,rating\np1,u1,4\np2,u2,3\n")
    with pytest.warns(UserWarning, match="read as user, item, but training had the columns item"):
        assert ("u2", "p1") in run.update("u2,p1\n").rows


@pytest.mark.parametrize("stored", [True, False])
def test_a_day_with_an_empty_id_column_stays_quiet_beside_a_filled_one(tmp_path, stored):
    head = "user_id,anonymous_id,item\n"
    with pytest.raises(DanserError, match="pass --columns=user=2"):
        Run(tmp_path, head + ",a1,p1\n")
    run = Run(tmp_path, head + "u1,a1,p1\n")
    if not stored:
        del run.memory["decided"]
    assert run.update(head + ",a2,p1\n").rows == {("u1", "p1"): 1}


@pytest.mark.parametrize(
    ("flags", "first", "day", "seconds"),
    [
        ({"date_order": "mdy"}, "01/02/1970", "01/03/1970", 2 * 86_400),
        ({"time_unit": "ms", "columns": "user,item,rating,timestamp"}, "1000", "3000", 3),
    ],
)
def test_flags_of_training_hold_for_its_columns_in_any_order(tmp_path, flags, first, day, seconds):
    log = f"user,item,rating,ts\nu1,p1,1.250,{first}\nu2,p2,2.500,{day}\n"
    run = Run(tmp_path, log, task="rating", decimal="comma", **flags)
    run.update(f"ts,item,note,user,rating\n{day},p1,x,u2,1.299\n")
    assert run.rows["u2", "p1"] == (1299, seconds)
