"""Catalogues as shops and public data sets export them."""

import json

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions
from danser_tf.data import conditions, described
from danser_tf.data.dataset import read_dataset
from danser_tf.features.attributes.table import Attributes
from danser_tf.reading.attributes import read_attributes
from danser_tf.reading.kinds import TAG_MARK

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def save(tmp_path):
    def saved(text):
        (tmp_path / "items").write_text(text, encoding="utf-8")
        return tmp_path / "items"

    return saved


def read(source, **options):
    return read_attributes(source, "item", ReadOptions(**options))


def column(name, cells, **options):
    """The kind and the values of a catalogue's only column, with tags as lists."""
    table = pd.DataFrame({"item": [f"p{n}" for n in range(len(cells))], name: cells})
    (found,) = read(table, **options).columns.values()
    return found.kind, listed(found)


def listed(found):
    values = found.values.tolist()
    return [v.split(TAG_MARK) if v else [] for v in values] if found.kind == "tags" else values


def beside(source, log_ids, side="item", **options):
    """The table and the notes, as read beside a log that has these ids."""
    rows = pd.DataFrame({"user": "u", "item": "p", "rating": 1.0} | {side: log_ids})
    table, notes = described.read(source, side, rows, ReadOptions(**options))
    return table, " ".join(notes)


@pytest.mark.parametrize(
    "cells",
    [
        ["5.00 USD", "1,299.50 USD"],
        ["USD 5", "USD1299.5"],
        ["5,00 EUR", "1.299,50 €"],
        ["US$5", "1299.50 usd"],
        ["$5", "$1,299.50 USD"],
        ["R$ 5,00", "R$ 1.299,50"],
        ["5,- kr", "1 299,50 kr"],
        ["5 zł", "1\xa0299,50 PLN"],
        ["CHF 5.-", "CHF 1'299.50"],
        ["Rs. 5", "₹1,299.50"],
        ["5 TRY", "1299.5 TRY"],
        ["GBP £5", "£1,299.50 GBP"],
        ["S/ 5.00", "S/ 1,299.50"],
        ["From $5", "$1,299.50 - $1,400.00"],
        ["5,00 €*", "1.299,50 - 1.400,00 €"],
        ["$5/ea", "$1299.50 each"],
        ['{"amount": 5, "currency": "USD"}', '{"value": "1299.50", "currencyCode": "USD"}'],
    ],
)
def test_a_price_is_a_number_whatever_names_its_currency(cells):
    assert column("price", cells) == ("number", [5, 1299.5])


@pytest.mark.parametrize("cells", [["AMD 5600", "AMD 7700"], ["500 GSM", "300 GSM"], ["R2", "R5"]])
def test_other_letters_beside_a_number_are_no_currency(cells):
    assert column("model", cells)[0] != "number"


def test_mixed_currencies_are_pointed_out():
    with pytest.warns(UserWarning, match="'price' mixes the currencies USD, EUR"):
        assert column("price", ["5 USD", "6 USD", "-7 EUR"]) == ("number", [5, 6, -7])
    with pytest.warns(UserWarning, match="'currency' mixes the currencies USD, JPY"):
        read(pd.DataFrame({"item": [*"ab"], "price": [5, 700], "currency": ["USD", "JPY"]}))


def test_a_number_with_two_readings_follows_the_other_cells_or_is_pointed_out(save):
    assert listed(read(save("item;price;kg\na;1.299;0,5\n")).columns["price"]) == [1299]
    assert column("kg", ["3.125", "0.5", "2.5", "6,5"]) == ("number", [3.125, 0.5, 2.5, 6.5])
    with pytest.warns(UserWarning, match="'1.299', which is read as 1.299. Pass --decimal"):
        read(save("item;price\na;1.299\nb;8\n"))
    assert listed(read(save("item;price\na;1.299\n"), decimal="comma").columns["price"]) == [1299]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "category", object])
def test_a_float32_is_the_number_that_it_spells(dtype):
    narrow = np.array([19.99, 0.1], np.float32)
    cells = pd.Series(list(narrow), dtype=object) if dtype is object else pd.Series(narrow)
    assert column("price", cells.astype(dtype)) == ("number", [19.99, 0.1])
    assert column("size", cells.astype(dtype), item_columns="size=category")[1] == ["19.99", "0.1"]


def test_recbole_headings_give_the_kinds_and_lose_their_types(save):
    file = save(
        "item_id:token\tmovie_title:token_seq\tclass:token_seq\tyear:token\ttype:float\t"
        "image:float_seq\tcategories:token_seq\n"
        "1\tToy Story\tAnimation Comedy\t1995\t3\t1 2\t'Toys', 'Board Games'\n"
        "2\tHeat\tCrime\t1995\t4\t3 4\t'Board Games'\n"
    )
    found = read(file)
    assert {name: (c.kind, listed(c)[0]) for name, c in found.columns.items()} == {
        "movie_title": ("text", "Toy Story"),
        "class": ("tags", ["Animation", "Comedy"]),
        "year": ("category", "1995"),
        "type": ("number", 3),
        "image": ("vector", [1, 2]),
        "categories": ("tags", ["Board Games", "Toys"]),
    }
    assert found.title == "movie_title" and listed(found.columns["categories"])[1] == [
        "Board Games"
    ]
    assert conditions.where("class:token_seq=Comedy", Attributes.of(found)) == ["class=Comedy"]
    for name in ("year", "year:token"):
        assert read(file, item_columns=f"{name}=number").columns["year"].kind == "number"


@pytest.mark.parametrize(
    "cell",
    [
        [["Toys", "Sci Fi"], ["Toys"]],
        "[['Toys', 'Sci Fi'], ['Toys']]",
        '[["Toys", ["Sci Fi", null]]]',
        "['Toys' 'Sci Fi']",
        '["Toys", "Sci\\u0020Fi"]',
        np.array([np.array(["Toys", "Sci Fi"]), np.array(["Toys"])], object),
        '[{"id": 28, "name": "Toys"}, {"id": 12, "name": "Sci Fi"}]',
        "[{'id': 28, 'name': 'Toys'}, {'id': 12, 'name': 'Sci Fi', 'logo': None}]",
        [{"id": "1", "description": "Toys"}, {"id": "2", "description": "Sci Fi"}],
        '{"Toys": 512, "Sci Fi": 80}',
        "{'Toys': True, 'Sci Fi': True, 'War': False}",
        '{"/m/01": "Toys", "/m/02": "Sci Fi"}',
        {"Toys": 512, "Sci Fi": 80, "War": None},
        [("Toys", 512), ("Sci Fi", 80)],
        "Toys|Sci Fi|(not set)",
    ],
    ids=str,
)
def test_lists_of_any_depth_and_the_names_in_objects_are_tags(cell):
    assert column("shelves", [cell, None]) == ("tags", [["Sci Fi", "Toys"], []])


def test_a_comma_is_part_of_a_tag_where_bars_separate_them():
    assert column("tags", ["a|b", "Food, Drink"])[1] == [["a", "b"], ["Food, Drink"]]


def test_a_list_of_sentences_is_text():
    assert column("description", [["A toy.", "For all."]]) == ("text", ["A toy. For all."])
    assert column("description", ["['A toy.', 'For all.']"]) == ("text", ["A toy. For all."])


def toys(keys):
    return [
        {
            "asin": f"B{n}",
            "size": {"width": n, "unit": "cm"},
            "rank": {f"Shelf {n % 5}": 100 + n},
            "details": {"Colour": "red"} | {f"Key {n}.{key}": "x" for key in range(keys)},
            "images": [{"thumb": "t.jpg"}],
        }
        for n in range(20)
    ]


@pytest.mark.parametrize("keys", [3, 60])
@pytest.mark.parametrize("spell", [json.dumps, repr])
def test_objects_with_many_keys_are_tags_and_can_be_dropped_or_picked_from(save, keys, spell):
    file = save("\n".join(map(spell, toys(keys))))
    found = read(file)
    assert set(found.columns) == {"size.width", "size.unit", "rank", "details"}
    assert listed(found.columns["rank"])[6] == ["Shelf 1"]
    assert {"Colour", "Key 6.0"} <= set(listed(found.columns["details"])[6])
    found = read(file, item_columns="details=_,details.Colour=category,size=_")
    assert set(found.columns) == {"rank", "details.Colour"}
    assert listed(found.columns["details.Colour"]) == ["red"] * 20


def test_python_literals_are_read_and_never_run(save, tmp_path):
    found = read(save("{u'id': u'7', u'title': u'Caf\\xe9', u'new': True}\n"))
    assert list(found.ids) == ["7"] and listed(found.columns["title"]) == ["Café"]
    call = f"open({str(tmp_path / 'ran')!r}, 'w')"
    with pytest.raises(DanserError, match="line 2: no whole Python literal"):
        read(save(f"{{'id': 1, 'a': 2}}\n{{'id': 2, 'a': {call}}}\n"))
    column("tags", [f"[[{call}]]"])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ('<p style="color:red"><span>Soft&nbsp;toy</span></p>', "Soft toy"),
        ("<ul><li>Soft</li><li>t<b>o</b>y</li></ul><style>p {}</style>", "Soft toy"),
        ("Soft<br>toy", "Soft toy"),
        ("<![CDATA[Soft toy]]>", "Soft toy"),
        ("Tom &amp; Jerry&#39;s", "Tom & Jerry's"),
        ("R&D cable <2m> for Vector<int>, a<b &copy", "R&D cable <2m> for Vector<int>, a<b &copy"),
    ],
)
def test_titles_are_plain_text(cell, text):
    assert column("title", [cell]) == ("text", [text])


def test_an_entity_separates_no_tags():
    assert column("shelf", ["Home &amp; Garden"] * 4) == ("category", ["Home & Garden"] * 4)
    assert column("tags", ["R&amp;B,Pop"])[1] == [["Pop", "R&B"]]


def test_placeholders_are_missing_cells():
    assert column("brand", ["(not set)", "Acme", "undefined", "none"])[1] == [
        "",
        "Acme",
        "",
        "none",
    ]
    kind, prices = column("price", ["(not set)", "-", "unknown", "#VALUE!", "3"])
    assert kind == "number" and np.isnan(prices[:4]).all() and prices[4] == 3


@pytest.mark.parametrize("line", ["Total,,7", "Grand Total:,,7", "```", "(2 rows)", "Summe,,7"])
def test_a_total_or_a_fence_is_no_item(save, line):
    table, notes = beside(save(f"item,title,price\na,Mug,3\nb,Total,4\n{line}\n"), ["a"])
    assert sorted(table.ids) == ["a", "b"] and "skipped 1 row(s) that are no item" in notes


def test_a_placeholder_is_no_item(save):
    table, notes = beside(save("item,price\nmug,3\n(not set),4\n"), ["mug"])
    assert list(table.ids) == ["mug"] and "skipped 1 of the 2 rows" in notes


def test_an_item_that_the_log_calls_total_stays(save):
    assert "Total" in beside(save("item,price\na,3\nTotal,4\n"), ["a", "Total"])[0].ids


SHOP = pd.DataFrame(
    {
        "ID": range(701, 741),
        "stock": [n % 12 for n in range(40)],
        "SKU": [f"tee-{n}" for n in range(40)],
        "Artikel": [f"A{n}" for n in range(40)],
        "isbn": [f"9{n}X" for n in range(40)],
    }
)


@pytest.mark.parametrize("side", ["item", "user"])
@pytest.mark.parametrize("name", ["ID", "SKU", "Artikel", "isbn"])
def test_the_column_that_holds_the_logs_ids_is_taken(name, side):
    ids = SHOP[name].astype(str)
    table, notes = beside(SHOP, ids[:30], side)
    assert set(table.ids) == set(ids) and name not in table.columns and f"by {name}:" in notes


def test_a_count_is_not_taken_for_ids_and_row_numbers_only_with_a_warning():
    with pytest.raises(DanserError, match="shares no id"):
        beside(SHOP, [str(n) for n in range(12)])
    with pytest.warns(UserWarning, match="ids are taken from 'position'"):
        beside(SHOP.assign(position=range(40)), [str(n) for n in range(12)])


def test_one_refusal_gives_the_flags_for_the_log_and_the_catalogue(save):
    log = pd.DataFrame({"user": ["a", "b"], "isbn": ["1", "2"], "sku": ["x", "y"]})
    file = save("book_id,isbn,added\n1,2,01/02/2024\n2,1,03/04/2024\n")
    with pytest.raises(DanserError, match=r"--columns=item=2 --item_columns=item=1 --date_order="):
        read_dataset(log, item_features=file)
    options = ReadOptions(columns="item=2", item_columns="item=1", date_order="dmy")
    assert read_dataset(log, None, options, item_features=file).features.item_count == 2


@pytest.mark.parametrize(
    ("own", "logged", "wanted"),
    [
        (["7", "123", "9", "12X"], ["007", "123", "12X"], ["007", "123", "009", "12X"]),
        (["007", "123", "009"], ["7", "123"], ["7", "123", "9"]),
        (["7", "12"], ["0007", "00012"], ["0007", "00012"]),
        (["007", "7"], ["7"], ["007", "7"]),
        (["007", "7"], ["007"], ["007", "7"]),
    ],
)
def test_ids_that_lost_their_zeros_are_matched(own, logged, wanted):
    table, notes = beside(pd.DataFrame({"item": own, "size": range(len(own))}), logged)
    assert table.of_ids(pd.Index(wanted)).columns["size"].values.tolist() == list(range(len(own)))
    assert ("leading zeros" in notes) == (own != wanted)


def test_where_zeros_may_tell_ids_apart_the_cause_is_named():
    with pytest.warns(UserWarning, match="only in leading zeros, as '7' and '007'"):
        table, _ = beside(pd.DataFrame({"item": ["7", "8"], "size": [1, 2]}), ["007", "8"])
    assert sorted(table.ids) == ["7", "8"]


def test_prices_that_are_words():
    assert column("price", ["Free to Play", "₹1,29,999"]) == ("number", [0, 129_999])
    with pytest.warns(UserWarning, match="2 cell.s. of 'price' hold no number"):
        kind, values = column("price", ["$5", "POA", "$6", "Call us"])
    assert (kind, values[::2]) == ("number", [5, 6])
    assert column("price_range", ["$5 - $9"] * 2) == ("category", ["$5 - $9"] * 2)


@pytest.mark.parametrize("day", ["45306", "20240115"])
def test_a_number_under_a_dates_name_is_a_date(day):
    assert column("date_added", [day]) == ("date", [1705276800])
    assert column("playtime", [day]) == ("number", [int(day)])


def test_a_barcode_is_no_number():
    assert column("isbn", ["0312853122"]) == ("category", ["0312853122"])


@pytest.mark.parametrize(
    "cell",
    [
        "('Action', 'Food, Drink')",
        r"Action, Food\, Drink, N/A",
        '[{"genre_id": 1, "genre_name": "Action"}, {"genre_name": "Food, Drink"}]',
        '[{"node": {"name": "Action"}}, {"node": {"name": "Food, Drink"}}]',
        "[{'name': 'Action', 'logo': nan}, {'name': 'Food, Drink'}]",
    ],
)
def test_further_spellings_of_tags(cell):
    assert column("genres", [cell]) == ("tags", [["Action", "Food, Drink"]])


def test_long_names_in_objects_are_still_tags():
    name = "The Very Long Film Company of America"
    assert column("makers", [json.dumps([{"name": name}])]) == ("tags", [[name]])


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "whole",
    [
        {"products": [{"id": "p1", "price": 5}, {"id": "p2", "price": 6}], "total": 2},
        {"p1": {"price": 5}, "p2": {"price": 6}},
    ],
)
def test_records_inside_one_json_object(save, whole, indent):
    found = read(save(json.dumps(whole, indent=indent)))
    assert (list(found.ids), listed(found.columns["price"])) == (["p1", "p2"], [5, 6])


def test_one_record_with_a_list_of_objects_stays_one_record(save):
    found = read(save(json.dumps({"id": "p1", "items": [{"id": 7, "name": "Lid"}]})))
    assert (list(found.ids), listed(found.columns["items"])) == (["p1"], [["Lid"]])


@pytest.mark.parametrize(
    "text",
    [
        "Handle,Title,Tags,Variant SKU,Variant Price\n"
        "cake,Cake,nuts,p1,5\ncake,,,p2,\ncake,,,,\ntea,Tea,,p3,6\n",
        "ID,Type,SKU,Tags,Parent,Price\n"
        "7,variable,p1,nuts,,5\n8,variation,p2,,p1,\n9,simple,p3,,,6\n",
        "ID,Type,SKU,Tags,Parent,Price\n"
        "7,variable,p1,nuts,,5\n8,variation,p2,,id:7,\n9,simple,p3,,,6\n",
    ],
)
def test_a_variant_has_the_tags_of_its_product_but_not_its_price(save, text):
    ids = pd.Index(["p1", "p2", "p3"])
    columns = beside(save(text), ids)[0].of_ids(ids).columns
    assert listed(columns["Tags"]) == [["nuts"], ["nuts"], []]
    np.testing.assert_array_equal(list(columns.values())[-1].values, [5, np.nan, 6])


@pytest.mark.parametrize(
    "line", ["Average,,5.5", "Total price,,11", "End of report", "Exported 2024-01-15,,", "---"]
)
def test_a_last_remark_is_no_item(save, line):
    table, notes = beside(save(f"sku,name,price\np1,Red mug,5\np2,Big lamp,6\n{line}\n"), ["p1"])
    assert sorted(table.ids) == ["p1", "p2"] and "skipped" in notes


def test_a_last_item_that_reads_like_a_remark_stays(save):
    table, _ = beside(save("item,year\nThe Thing,1982\nTotal Recall,1990\n"), ["The Thing"])
    assert sorted(table.ids) == ["The Thing", "Total Recall"]
    table, _ = beside(save("name,sku\nSoap,701\nTotal,702\n"), ["701"])
    assert sorted(table.ids) == ["701", "702"]


@pytest.mark.parametrize("spelled", ["123.0", "'00123", '="00123"'])
def test_a_spreadsheets_spelling_of_a_padded_id_is_matched(save, spelled):
    table, _ = beside(save(f"name,code\nRed mug,{spelled}\n"), ["00123", "00045"])
    assert list(table.ids) == ["00123"]


def test_the_cause_of_ids_that_do_not_match_is_named():
    log = pd.DataFrame({"user": "u", "asin": ["B1", "B2"], "parent_asin": "B1"})
    with pytest.warns(
        UserWarning, match="lacks 1 of the log's 2 items.*--columns=item=parent_asin"
    ):
        read_dataset(log, item_features=pd.DataFrame({"parent_asin": ["B1"], "price": 5}))
    with pytest.raises(DanserError, match="upper and lower case"):
        read_dataset(log, item_features=pd.DataFrame({"asin": ["b1"], "price": 5}))
