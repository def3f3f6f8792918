"""Tables that say what items and users are."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from danser_tf import DanserError, ReadOptions, cli
from danser_tf.reading.attributes import read_attributes
from danser_tf.reading.kinds import TAG_MARK

SHOP = pd.DataFrame(
    {
        "sku": ["007", "8", "9", "10"],
        "name": ["Red mug, large", "Tea towel", "Blue mug", None],
        "brand": ["Acme", "Acme", "Big Co", "Big Co"],
        "labels": [["kitchen", "gift idea"], ["kitchen"], [], ["sale"]],
        "price": [3.5, 12.0, None, 1200.0],
        "lat": [52.5, 48.1, 50.0, 50.1],
        "lng": [13.4, 11.6, 8.0, 8.1],
        "launched": pd.to_datetime(["2024-01-31", "2023-05-01", None, "2020-02-02"]),
        "image": [[0.5, 1.0, -2.0], [0.25, 0.0, 1.0], None, [1.0, 1.0, 0.5]],
    }
)
KINDS = ["text", "category", "tags", "number", "latitude", "longitude", "date", "vector"]
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "index.csv": lambda table, path: table.to_csv(path),
    "german.csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "tsv.gz": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "jsonl": lambda table, path: table.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


def read(source, known=None, **options):
    return read_attributes(source, "item", ReadOptions(**options), known)


def of_text(tmp_path, text, **options):
    (tmp_path / "items").write_text(text, encoding="utf-8")
    return read(tmp_path / "items", **options)


def cells(found, name):
    return dict(zip(found.ids, found.columns[name].values.tolist(), strict=True))


@pytest.mark.parametrize("form", ["table", *WRITERS])
def test_each_column_is_taken_for_what_it_is_in_every_form(form, tmp_path):
    source = SHOP
    if form in WRITERS:
        WRITERS[form](SHOP, source := tmp_path / f"items.{form}")
    found = read(source)
    assert [column.kind for column in found.columns.values()] == KINDS and found.title == "name"
    assert cells(found, "name") == dict(zip(SHOP["sku"], SHOP["name"].fillna(""), strict=True))
    assert cells(found, "labels")["007"] == f"gift idea{TAG_MARK}kitchen"
    assert cells(found, "price")["10"] == 1200 and np.isnan(cells(found, "price")["9"])
    assert cells(found, "launched")["007"] == pd.Timestamp("2024-01-31").timestamp()
    assert cells(found, "image")["8"] == [0.25, 0, 1] and np.isnan(cells(found, "image")["9"]).all()


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("about", ["A mug for your tea", "Made in May 2020 by hand", "Soft, warm and dry"], "text"),
        ("about", ["東京の小さな喫茶店", "大阪の古い本屋さん", "京都の静かなお寺"], "text"),
        ("style", ["Comedy|Drama", "Drama", "Science Fiction|Drama"], "tags"),
        ("style", ["[1, 2]", "[2, 3]", "[4, 1]"], "tags"),
        ("cost", ["$1,200.50", "$3", "$4.10"], "number"),
        ("zip", ["01067", "10115", "10115"], "category"),
        ("brand_id", [7, 9, 7], "category"),
        ("vegan", [True, False, True], "category"),
        ("year", [1995, 2001, 1987], "number"),
        ("created_at", [1_700_000_000, 1_600_000_000, 1_650_000_000], "date"),
        ("when", ["01-Jan-1995", "13-Mar-1997", "02-Feb-1996"], "date"),
        ("embedding", ["0.1 0.2 -0.3", "1.5 0.25 2.0", "0.0 1e-3 4.5"], "vector"),
    ],
)
def test_kinds(name, values, kind):
    assert read(pd.DataFrame({"item": [*"abc"], name: values})).columns[name].kind == kind


def test_a_file_without_names_is_read_by_place(tmp_path):
    found = of_text(tmp_path, "1::Toy Story (1995)::Animation|Comedy\n2::Heat (1995)::Crime\n")
    assert list(found.ids) == ["1", "2"] and found.title == "column 2"
    assert cells(found, "column 3")["1"] == f"Animation{TAG_MARK}Comedy"


def test_a_flag_names_the_id_and_the_title_and_overrides_or_drops_a_column():
    found = read(
        SHOP.fillna({"name": "x"}), item_columns="item=name,title=brand,price=category,9=_"
    )
    assert found.ids[1] == "Tea towel" and found.title == "brand"
    assert cells(found, "price")["Tea towel"] == "12" and "image" not in found.columns
    assert "not used: image (as asked)" in found.notes[-1]
    for spec, cause in (("weight=number", "names 'weight'"), ("price=money", "COLUMN=KIND")):
        with pytest.raises(DanserError, match=cause):
            read(SHOP, item_columns=spec)


def test_repeated_ids_keep_their_last_cells_or_collect_tags(tmp_path):
    found = of_text(tmp_path, "item,price,size\na,1,S\nb,2,M\na,3,\n,4,L\n")
    assert cells(found, "price") == {"a": 3, "b": 2} and cells(found, "size")["a"] == "S"
    assert "merged 1 row(s)" in " ".join(found.notes) and "skipped 1 row(s)" in " ".join(
        found.notes
    )
    found = of_text(tmp_path, "item,genre\na,x\na,y\nb,y\n")
    assert cells(found, "genre") == {"a": f"x{TAG_MARK}y", "b": "y"}


@pytest.mark.parametrize(
    ("name", "usual", "odd"),
    [
        ("price", "3", "ask"),
        ("lat", "50", "500"),
        ("day", "2024-01-31", "soon"),
        ("v", "[.5, 1]", "[1]"),
    ],
)
def test_one_odd_cell_is_missing_and_is_counted(name, usual, odd):
    with pytest.warns(UserWarning, match=f"1 cell.s. of '{name}' hold no"):
        found = read(pd.DataFrame({"item": range(20), name: [odd, *[usual] * 19]}))
    assert found.columns[name].missing().tolist() == [True] + [False] * 19


def test_text_in_another_code_page_is_pointed_out(tmp_path):
    (tmp_path / "items").write_bytes("item,title\na,Café mug\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="in 'title' is not UTF-8"):
        read(tmp_path / "items")
    assert cells(read(tmp_path / "items", encoding="cp1252"), "title") == {"a": "Café mug"}


def test_a_sparse_matrix_holds_tags_or_vectors():
    matrix = sp.csr_array([[1, 0, 1], [0, 1, 0]])
    assert cells(read(matrix), "features") == {"0": f"0{TAG_MARK}2", "1": "1"}
    assert cells(read(matrix / 2), "features")["0"] == [0.5, 0, 0.5]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({f"c{n}": 1 for n in range(65)}, "65 columns of attributes, over the limit of 64"),
        ({"about": "word " * 30_000}, "row 1: the text cell .about. is over the limit of 100,000"),
        ({"image": [np.ones(5000)]}, "over the limit of 4,096 numbers"),
        ({"photo": b"\x89PNG"}, "no column of attributes"),
    ],
)
def test_limits(columns, cause):
    with pytest.raises(DanserError, match=cause):
        read(pd.DataFrame({"item": ["a"], **columns}))


def test_an_update_keeps_the_runs_kinds_and_names_other_columns():
    found = read(pd.DataFrame({"item": ["a"], "size": [42], "hue": "red"}), {"size": "category"})
    assert cells(found, "size") == {"a": "42"} and "hue (the model was trained" in found.notes[-1]


def test_inspect_says_how_each_column_was_read(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.read_csv(io.StringIO("user,item\na,8\nb,9\nb,11")).to_csv("log.csv", index=False)
    SHOP.assign(view_count=range(4)).to_csv("items.csv", index=False)
    assert cli.main(["inspect", "--ratings=log.csv", "--item_features=items.csv"]) == 0
    said = capsys.readouterr()
    assert "brand (category, 2 values)" in said.out and "image (vector of 3, 1 missing)" in said.out
    assert "2 of the 3 items with rows are there, and 2 new one(s)" in said.out
    assert "'view_count' is named like an outcome" in said.err and "view_count=_" in said.err
    assert cli.main(["inspect", "--ratings=log.csv", "--user_features=items.csv"]) == 2
    assert "--user_features shares no id" in capsys.readouterr().err
