"""Tables from databases and from standard input, and the passwords that must not get out."""

import contextlib
import gzip
import io
import sqlite3
import sys
import traceback
import warnings
from pathlib import Path
from urllib.parse import urlencode

import pandas as pd
import pytest
import sqlalchemy

from danser_tf import DanserError, cli
from danser_tf.data import requests
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset
from danser_tf.reading import databases, records
from danser_tf.reading.errors import NoRows
from danser_tf.reading.origins import Origin
from danser_tf.reading.tables import read_pairs, read_ratings

BIG = 2**63 - 1
SECRET = "hunter2"
SHOP = f"""
CREATE TABLE events (id INTEGER PRIMARY KEY, user BIGINT, item TEXT, rating REAL, time DATETIME);
INSERT INTO events VALUES (1, {BIG}, 'a', 5, 1700000000), (2, {BIG - 1}, 'b', 3.5, 1700000001),
    (3, NULL, 'a', 1, 1700000002), (4, NULL, 'b', 1, 1700000003), (5, {BIG}, '10%', 2, 1700000004);
CREATE VIEW "odd ""name""; --" AS SELECT {BIG} AS user, {BIG - 1} AS friend;
CREATE TABLE products (sku TEXT, price REAL);
INSERT INTO products VALUES ('a', 1.5), ('b', NULL), ('10%', 2), ('new', 3);
CREATE TABLE quiet (user, item);
"""
EVENTS = "sqlite:///shop.db?table=events"
CSV = b"user,item,rating\nann,a,5\nbo,b,3\n"


@pytest.fixture(autouse=True)
def shop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with contextlib.closing(sqlite3.connect("shop.db")) as connection:
        connection.executescript(SHOP)
    return tmp_path / "shop.db"


@pytest.fixture
def pipe(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("chunk", [1, 2, 1000])
def test_large_ids_stay_exact_beside_a_null_in_chunks_of_any_size(chunk, monkeypatch):
    sizes, join = [], records.as_table

    def watched(name, labels, chunks):
        return join(name, labels, (sizes.append(len(rows)) or rows for rows in chunks))

    monkeypatch.setattr(databases, "CHUNK_ROWS", chunk)
    monkeypatch.setattr(records, "as_table", watched)
    data = read_dataset(EVENTS)
    assert data.ratings[["user", "item", "rating", "timestamp"]].to_numpy().tolist() == [
        [str(BIG), "a", 5, 1700000000],
        [str(BIG - 1), "b", 3.5, 1700000001],
        [str(BIG), "10%", 2, 1700000004],
    ]
    assert data.read.id_types == ("int", "str") and max(sizes) == min(chunk, 5)


def test_chunks_of_different_types_keep_each_cell():
    table = records.as_table("t", ["id"], [[(BIG,)], [(0.5,)], [("x",)], [(2**70,), (1,)]])
    assert table["id"].tolist() == [BIG, 0.5, "x", 2**70, 1]


def test_links_and_a_catalogue_come_from_views_and_absolute_paths(shop):
    links = "sqlite:///shop.db?" + urlencode({"table": 'odd "name"; --'})
    data = read_dataset(EVENTS, links, item_features=f"sqlite:///{shop}?table=main.PRODUCTS")
    assert data.links.to_numpy().tolist() == [[str(BIG), str(BIG - 1)]]
    assert set(data.features.item.ids) == {"a", "b", "10%", "new"}


@pytest.mark.parametrize("spell", [lambda q: f"query={q}", lambda q: urlencode({"query": q})])
def test_a_query_may_be_written_plainly_or_escaped(spell):
    query = "SELECT user, item FROM events WHERE item LIKE '%10%' AND id+1 & 2 AND ':a;' > '';"
    assert read_pairs(f"sqlite:///shop.db?{spell(query)}").to_numpy().tolist() == [
        [str(BIG), "10%"]
    ]


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("sqlite:///absent.db?table=events", "there is no file"),
        ("sqlite://shop.db?table=events", "three slashes"),
        ("sqlite:///shop.db", "either one table or one query"),
        ("sqlite:///shop.db?table=events&query=SELECT 1", "either one table or one query"),
        ("sqlite:///shop.db?events", "NAME=VALUE"),
        ("sqlite:///shop.db?table=event", "no such table. The database has events, odd"),
        ("sqlite:///shop.db?table=events;DROP TABLE events", "no such table"),
        ("sqlite:///shop.db?table=(SELECT * FROM events)", "no such table"),
        ("sqlite:///shop.db?table=events&mode=rwc", "not mode"),
        ("sqlite:///shop.db?query=SELECT absent FROM events", "no such column: absent"),
        ("sqlite:///shop.db?query=DELETE FROM events", "one SELECT"),
        ("sqlite:///shop.db?query=VACUUM INTO 'copy.db'", "one SELECT"),
        ("sqlite:///shop.db?query=SELECT 1, 2; DROP TABLE events", "one SELECT"),
        ("sqlite:///shop.db?query=WITH a AS (SELECT 1) DELETE FROM events", "readonly"),
        ("sqlite:///shop.db?query=SELECT item AS user, item, item AS rating FROM events", "row 1"),
        ("nosuch://place/shop?table=events", "knows no database 'nosuch'"),
        ("s3://bucket/events.csv", "starts with s3: is not read"),
        (Path(EVENTS), "pass it as a str"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(url, words, shop):
    before = shop.read_bytes()
    with pytest.raises(DanserError, match=words):
        read_ratings(url)
    assert list(shop.parent.iterdir()) == [shop] and shop.read_bytes() == before


def test_rows_that_a_running_writer_has_committed_are_read(shop):
    with contextlib.closing(sqlite3.connect(shop, isolation_level=None)) as writer:
        writer.executescript("PRAGMA journal_mode=WAL; INSERT INTO quiet VALUES ('ann', 'a');")
        writer.executescript("BEGIN; INSERT INTO quiet VALUES ('bo', 'b');")
        assert read_pairs("sqlite:///shop.db?table=quiet")["user"].tolist() == ["ann"]


def test_an_empty_table_or_input_is_a_quiet_day(pipe):
    pipe(b"")
    for source in ("sqlite:///shop.db?table=quiet", "-"):
        with pytest.raises(NoRows):
            read_ratings(source)


@pytest.mark.parametrize(
    ("module", "url", "words"),
    [
        ("sqlalchemy", EVENTS, r"pip install 'danser-tf\[sql\]'"),
        ("psycopg2", "postgres+psycopg2:///shop?host=/absent&table=t", "install psycopg2-binary"),
    ],
)
def test_a_missing_library_says_what_to_install(module, url, words, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DanserError, match=words):
        read_pairs(url)


WITH_PASSWORDS = [
    f"postgresql://ann:{SECRET}@db/shop?table=events",
    f"postgresql://ann:%40{SECRET}%2F@db:5432/shop?query=SELECT * FROM events",
    f"postgresql://ann:a/b:c {SECRET}@db/shop?table=events",
    f"postgresql://ann:a@{SECRET}@db/shop?table=events",
    f"postgresql://ann:{SECRET}?a@db/shop?table=events",
    f"postgresql://ann:1/{SECRET}?a=b@db/shop?table=events",
    f"postgresql://ann:{SECRET}@db/shop",
    f"postgresql://ann:{SECRET}@db:port/shop?table=events",
    f"postgresql://ann@db/shop?password={SECRET}&table=events",
    f"postgresql://db/shop?query=SELECT * FROM events&sslpassword=a%26{SECRET}",
    f"postgresql://db/shop;password={SECRET}?table=events",
    f"mssql+pyodbc:///?odbc_connect=UID%3Dann%3BPWD%3D{SECRET}%3B&table=events",
    f"jdbc:postgresql://ann:{SECRET}@db/shop?table=events",
    f"sqlite:///shop.db?table=events&key={SECRET}",
    f"https://ann:{SECRET}@db/events.csv",
    f"host=db password={SECRET}",
]


@pytest.fixture
def careless_driver(monkeypatch):
    """Stands in for every database server, and quotes all that it was given."""

    def connect(address, **_):
        said = f"{address.render_as_string(hide_password=False)} {address.password} {address.query}"
        warnings.warn(f"Trying {said}", stacklevel=1)
        raise RuntimeError(f"Refused {said}")

    monkeypatch.setattr(sqlalchemy, "create_engine", connect)


@pytest.mark.parametrize("url", WITH_PASSWORDS)
def test_no_error_its_chain_or_a_warning_holds_a_password(url, careless_driver, recwarn):
    for source in (url, Path(url)):
        with pytest.raises(DanserError) as caught:
            read_dataset(source)
        assert SECRET not in "".join(traceback.format_exception(caught.value))
        assert caught.value.__context__ is None
    assert not any(SECRET in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("url", WITH_PASSWORDS[:-1])
def test_nor_does_a_command_that_gets_the_url_in_a_wrong_place(url, careless_driver, capsys):
    for line in (["inspect", "--ratings"], ["inspect"], [], ["inspect", "--task"]):
        assert cli.main([*line, url]) == 2
    assert cli.main(["train", "--ratings=r.csv", f"--out={url}"]) == 2
    assert SECRET not in "".join(capsys.readouterr())


def test_the_driver_gets_the_password_and_the_name_does_not(monkeypatch):
    given, engine = [], sqlalchemy.create_engine("sqlite:///shop.db")
    monkeypatch.setattr(sqlalchemy, "create_engine", lambda url: given.append(url) or engine)
    data = read_dataset("postgres://ann:p%40ss@db/shop?table=events&sslmode=require&token=t")
    assert (given[0].drivername, given[0].password) == ("postgresql", "p@ss")
    assert given[0].query == {"sslmode": "require", "token": "t"}
    assert "postgresql://ann:***@db/shop?table=events&sslmode=require&token=***" in data.describe()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input_is_read_as_a_file_is_and_only_once(pipe, pack):
    pipe(pack(CSV))
    rows, notes = read_ratings("-")
    assert rows["rating"].tolist() == [5, 3] and "from standard input" in notes[0]
    with pytest.raises(DanserError, match="read already"):
        read_ratings("-")


def test_a_file_that_is_named_like_standard_input_is_reached_by_its_path():
    Path("-").write_bytes(CSV)
    assert len(read_pairs("./-")) == 2


def test_candidates_and_exclusions_come_from_both_but_never_from_a_list_of_ids(pipe):
    corpus = Corpus.build(read_dataset(EVENTS).ratings, pd.DataFrame({"user": [], "friend": []}))
    cheap = "sqlite:///shop.db?query=SELECT sku FROM products WHERE price < 3"
    pipe(f"user,item\n{BIG},a\n".encode())
    allowed, _, barred = requests.choices(corpus, cheap, "-")
    assert set(corpus.item_ids[allowed[1:]]) == {"a", "10%"} and list(barred.users) == [str(BIG)]
    allowed, *_ = requests.choices(corpus, None, ["b", Origin(cheap, keep=True)])
    assert not allowed.any()
    with pytest.raises(DanserError, match=r"'postgresql://ann:\*\*\*@db.* looks like a database"):
        requests.choices(corpus, None, [WITH_PASSWORDS[0]])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("inspect --ratings=- --social=-", "Only one of --ratings and --social"),
        (f"predict --model=run --pairs={EVENTS} --out=shop.db", "one of this command's inputs"),
        (f"predict --model=run --pairs=p.csv --out={EVENTS}", "--out takes a path"),
    ],
)
def test_a_command_refuses_what_cannot_work(line, words, capsys):
    assert cli.main(line.split()) == 2 and words in capsys.readouterr().err
