"""A day's catalogue is read as the one in training was, however little its few rows show."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions
from danser_tf.data import described
from danser_tf.progress import Progress
from danser_tf.reading.kinds import TAG_MARK
from danser_tf.reading.memory import Remembering

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*keep tags of")


class Run:
    """What a run keeps of a catalogue: the table, and as JSON how it was read."""

    def __init__(self, folder, text, log_ids=("p0", "p1"), side="item", **flags):
        self.file, self.side, self.log_ids = folder / "catalogue", side, list(log_ids)
        options = Remembering.of(ReadOptions(**flags))
        rows = pd.DataFrame({"user": "u", "item": "p", "rating": 1.0} | {side: self.log_ids})
        self.table, _ = described.read(self._source(text), side, rows, options)
        self.memory = json.loads(json.dumps(options.record()))

    def update(self, text, **flags):
        options = Remembering.recall(self.memory, ReadOptions(**flags))
        known = pd.Index([*self.log_ids, *self.table.ids], dtype=object).unique()
        self.table, _ = described.updated(
            self.table, self._source(text), self.side, known, options, None, Progress(False)
        )
        self.memory["decided"] = json.loads(json.dumps(options.decided))
        return self

    def cell(self, id_, name):
        value = self.table.of_ids(pd.Index([id_])).columns[name].values[0]
        return value.split(TAG_MARK) if self.table.kinds[name] == "tags" else value

    def _source(self, text):
        if not isinstance(text, str):
            return text
        self.file.write_text(text, encoding="utf-8")
        return self.file


def random_catalogue(rng):
    """A header and the lines of a catalogue. Only its first rows are sure to show their form."""
    german, tag_a_row = rng.random(2) < 0.5
    mark, currency = rng.choice(["|", ",", ";"]), rng.choice(["{}", "{} EUR", "€{}"])
    dated = rng.choice(["%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%Y-%m-%d"])
    words = ["nuts", "dairy", "Sci Fi", *(["Food, Drink"] if mark != "," else [])]
    rows = []
    for n in range(40):
        first = n < 12
        price = f"{rng.choice([6.5, 12.25]):.2f}" if first else rng.choice(["1,299", "8", "2,000"])
        tags = rng.choice(words, 2 if first else rng.integers(1, 3), replace=False)
        day = pd.Timestamp(2024, rng.integers(1, 13), 25 if first else rng.integers(1, 13))
        row = {
            "ID": 700 + n,
            "ref": f"p{n}",
            "price": currency.format(price.translate(str.maketrans(".,", ",.") if german else {})),
            "size": rng.choice(["S", "M"] if first else ["42", "1,5"]),
            "added": day.strftime(dated),
            "title": f"<b>Mug</b> number {n}" if first else str(1980 + n),
            "weight": "" if first else rng.integers(9),
        }
        rows += [row | {"tags": tag} for tag in (tags if tag_a_row else [mark.join(tags)])]
    table = pd.DataFrame(rows)
    form = rng.choice(["csv", "headless", "json"])
    if form == "json":
        return "", table.to_json(orient="records", lines=True).splitlines(keepends=True)
    if form == "headless":
        table = table[["ref", "size", "title", "price", "added", "tags"]]
    header, *lines = table.to_csv(index=False, sep=";" if german else ",").splitlines(keepends=True)
    return header if form == "csv" else "", lines


@pytest.mark.parametrize("seed", range(20))
def test_a_catalogue_cut_into_days_gives_what_one_reading_gives(tmp_path, seed):
    rng, side = np.random.default_rng(seed), ["item", "user"][seed % 2]
    header, lines = random_catalogue(rng)
    whole = Run(tmp_path, header + "".join(lines), side=side).table
    start = 24 if len(lines) > 40 else 12
    cuts = [start, *np.unique(rng.integers(start + 1, len(lines), 8)), len(lines)]
    run = Run(tmp_path, header + "".join(lines[:start]), side=side)
    for begin, end in pairwise(cuts):
        day = header + "".join(lines[begin:end])
        once = run.update(day).table.fingerprint(), json.dumps(run.memory)
        assert (run.update(day).table.fingerprint(), json.dumps(run.memory)) == once
    assert run.table.kinds == whole.kinds and run.table.ids.equals(whole.ids)
    for name, column in whole.columns.items():
        np.testing.assert_array_equal(run.table.columns[name].values, column.values, name)


BAKERY = "item;price;tag\np0;1.250;gluten\np0;1.250;vegan\np1;6,50;nuts\np1;6,50;vegan\n"
SINGLES = "".join(f"n{n};3;vegan\n" for n in range(5))


def test_the_cake_keeps_its_nuts_and_the_television_its_price(tmp_path):
    run = Run(tmp_path, BAKERY).update(f"item;price;tag\ncake;3;nuts\ncake;3;dairy\n{SINGLES}")
    assert run.cell("cake", "tag") == ["dairy", "nuts"]
    assert run.update("item;price;tag\ntv;1.299;dairy\nmug;8;vegan\n").cell("tv", "price") == 1299


def test_a_days_first_row_is_no_header_if_training_had_none(tmp_path):
    run = Run(tmp_path, "p0,Red mug,kitchen\np1,Tea towel,kitchen\n")
    assert run.update("cake,Nut cake,food\n").cell("cake", "column 2") == "Nut cake"


def test_numbers_that_are_not_text_keep_their_value_under_a_decimal_comma(tmp_path):
    run, day = Run(tmp_path, BAKERY), pd.DataFrame({"item": ["x"], "price": 1.299, "tag": "a"})
    day.to_excel(tmp_path / "day.xlsx", index=False)
    for source in (day, day.to_json(orient="records"), tmp_path / "day.xlsx"):
        assert run.update(source).cell("x", "price") == 1.299
    with pytest.warns(UserWarning, match="'1.299', which is read as 1299"):
        run.update(day.to_csv(index=False))
    assert run.update(day.to_csv(index=False), decimal="point").cell("x", "price") == 1.299
    assert run.update("item;price;tag\nx;1.299;a\n").cell("x", "price") == 1299


def test_tags_in_rows_add_up_unless_they_are_to_be_replaced(tmp_path):
    run, day = Run(tmp_path, BAKERY), "item;price;tag\np1;6,50;sale\n"
    with pytest.warns(UserWarning, match="1 item.s. keep tags of 'tag'.*tag=replace"):
        assert run.update(day).cell("p1", "tag") == ["nuts", "sale", "vegan"]
    assert run.update(day, item_columns="tag=replace").cell("p1", "tag") == ["sale"]
    run = Run(tmp_path, BAKERY, item_columns="tag=replace")
    assert run.update(day).cell("p1", "tag") == ["sale"]


def test_a_run_without_stored_decisions_reads_a_day_as_it_read_its_own_files(tmp_path):
    text = "item_id:token\tclass:token_seq\np0\tR&amp;B Pop\np1\tPop\n"
    run = Run(tmp_path, "item,class\np0,Pop\np1,Pop\n")
    run.table.columns["class:token_seq"] = run.table.columns.pop("class")
    run.memory = {}
    assert run.update(text).cell("p0", "class:token_seq") == "R&amp;B Pop"
    run = Run(tmp_path, BAKERY)
    run.memory = {}
    run.update(f"item;price;tag\np1;3;nuts\np1;3;dairy\n{SINGLES}")
    assert run.cell("p1", "tag") == ["dairy", "nuts"]
    with pytest.warns(UserWarning, match="Pass --decimal"):
        run.update("item;price;tag\ntv;1.299;a\n")


def test_another_currency_than_in_training_is_pointed_out(tmp_path):
    run = Run(tmp_path, "item,price\np0,5 USD\np1,6 USD\n").update("item,price\np2,$7\n")
    with pytest.warns(UserWarning, match="mixes the currencies USD, EUR"):
        run.update("item,price\np3,7 EUR\n")


def test_a_day_must_have_the_id_column_of_training(tmp_path):
    run = Run(tmp_path, "ID,Code,size\n701,p0,S\n702,p1,M\n")
    with pytest.raises(DanserError, match="lacks the column 'Code' that held the item ids"):
        run.update("ID,size\n703,S\n")
    assert run.update("ID,item,Size\n703,p2,S\n").cell("p2", "size") == "S"


def test_a_flag_of_an_update_drops_a_column_but_changes_no_kind(tmp_path):
    run, day = Run(tmp_path, "item,price,size\np0,5,S\n"), "item,price,size\np0,6,M\n"
    with pytest.raises(DanserError, match="reads 'price' as number, and an update cannot"):
        run.update(day, item_columns="price=category")
    with pytest.warns(UserWarning, match="lacks the column.s. price"):
        run.update(day, item_columns="price=_")
    assert (run.cell("p0", "price"), run.cell("p0", "size")) == (5, "M")


def test_objects_keep_the_form_that_they_had_in_training(tmp_path):
    def lines(records):
        return "".join(json.dumps(record) + "\n" for record in records)

    many = {f"key {n}": n + 1 for n in range(99)}
    records = ({"item": f"p{n}", "votes": {f"g{n}": 5}, "box": {"w": n}} for n in range(9))
    run = Run(tmp_path, lines(records))
    run.update(lines([{"item": "x", "votes": {"g1": 2}, "box": many | {"w": 3}}]))
    assert run.cell("x", "votes") == ["g1"] and run.cell("x", "box.w") == 3


def test_new_ids_of_a_day_gain_or_lose_zeros_as_those_in_training_did(tmp_path):
    run = Run(tmp_path, "item,size\n7,S\n", ["007"]).update("item,size\n9,M\n")
    assert sorted(run.table.ids) == ["007", "009"]
    run = Run(tmp_path, "item,size\n007,S\n", ["7"]).update("item,size\n009,M\n")
    assert sorted(run.table.ids) == ["7", "9"]


@pytest.mark.parametrize("day", ["rug,x,Blue rug,7\n", "sku,price,title,views\nrug,7,Blue rug,x\n"])
def test_a_day_needs_no_header_and_may_have_another_order(tmp_path, day):
    first = "sku,views,title,price\nmug,x,Red mug,5\nlamp,y,Big lamp,6\n"
    run = Run(tmp_path, first, ("mug", "lamp"), item_columns="2=_").update(day)
    assert (run.cell("rug", "title"), run.cell("rug", "price")) == ("Blue rug", 7)
