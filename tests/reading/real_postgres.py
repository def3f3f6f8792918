"""Reading from a real PostgreSQL, which these tests start and stop. Run `make test-postgres`.

They need `initdb` and `pg_ctl`, on the PATH or where Debian puts them.
"""

import os
import shutil
import subprocess
import tempfile
import traceback
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import psycopg
import pytest

from danser_tf import DanserError, Recommender, cli
from danser_tf.data.dataset import read_dataset
from danser_tf.reading import databases
from danser_tf.reading.tables import read_pairs

PASSWORD = "s3cr@t/w?rd"
BIG = 2**62
STORED = Path(__file__).parents[1] / "runs/stored/format_3"
TABLES = f"""
CREATE TABLE events (id serial PRIMARY KEY, user_id bigint, sku text, created_at timestamptz);
INSERT INTO events (user_id, sku, created_at)
    SELECT {BIG} + n % 50, 'i' || n % 37, '2024-01-01 01:00+01'::timestamptz + n * interval '1 min'
    FROM generate_series(0, 999) n;
INSERT INTO events (sku, created_at) VALUES ('i1', '2024-01-01 05:00Z');
UPDATE events SET sku = sku WHERE id = 1;
CREATE SCHEMA "Shop";
CREATE MATERIALIZED VIEW "Shop"."odd ""name"" 100%" AS SELECT
    '123e4567-e89b-12d3-a456-426614174000'::uuid AS "user", 1e30::numeric + 1 AS item,
    4.50::numeric AS rating, '2024-03-01'::date AS date;
CREATE TABLE products AS SELECT 'i' || n AS sku, n * 1.5 AS price, ARRAY['a', 't' || n % 3] AS tags,
    jsonb_build_object('colour', 'c' || n % 2) AS facts FROM generate_series(0, 36) n;
CREATE FUNCTION wipe() RETURNS int AS 'DELETE FROM events; SELECT 1' LANGUAGE sql;
"""


@pytest.fixture(scope="module")
def socket_folder():
    """The folder of a server that listens on nothing but a Unix socket there."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    initdb = shutil.which("initdb", path=os.pathsep.join([*debian, os.environ["PATH"]]))
    assert initdb, "Install PostgreSQL, and put its initdb on the PATH."
    owner = "nobody" if os.geteuid() == 0 else None  # the server refuses to run as root

    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", "data", *arguments]
            subprocess.run(command, check=True, cwd=folder, user=owner)

        Path(folder, "password").write_text(PASSWORD)
        if owner:
            shutil.chown(folder, owner)
        run("initdb", "-U", "shop", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "-N")
        run("pg_ctl", "start", "-w", "-l", "log", "-o", f"-c listen_addresses='' -k {folder}")
        try:
            with psycopg.connect(
                host=folder, user="shop", password=PASSWORD, dbname="postgres"
            ) as c:
                c.execute(TABLES)
            yield folder
        finally:
            run("pg_ctl", "stop", "-w", "-m", "fast")


@pytest.fixture
def url(socket_folder):
    login = f"shop:{quote(PASSWORD, safe='')}"
    return lambda rest: f"postgresql+psycopg://{login}@/postgres?host={socket_folder}&{rest}"


def test_a_table_comes_in_chunks_with_exact_ids_in_the_order_of_its_key(url, monkeypatch):
    monkeypatch.setattr(databases, "CHUNK_ROWS", 300)
    log = read_dataset(url("table=events")).read.log
    assert list(log["user"]) == [str(BIG + n % 50) for n in range(1000)]
    assert list(log["timestamp"]) == [1704067200 + 60 * n for n in range(1000)]


def test_the_server_holds_the_rows_behind_a_cursor(url):
    pairs = read_pairs(url("query=SELECT count(*) AS user, 1 AS item FROM pg_cursors"))
    assert pairs["user"][0] == "1"


def test_uuids_numerics_and_dates_from_an_oddly_named_view(url):
    rows = read_dataset(url("table=" + quote('shop.odd "name" 100%'))).ratings
    assert rows.iloc[0].tolist()[:4] == [
        "123e4567-e89b-12d3-a456-426614174000",
        str(10**30 + 1),
        4.5,
        pd.Timestamp("2024-03-01").timestamp(),
    ]


def test_a_catalogue_with_arrays_and_json(url):
    data = read_dataset(url("table=events"), item_features=url("table=products"))
    kinds = data.features.item.kinds
    assert kinds == {"price": "number", "tags": "tags", "facts": "tags"}


def test_a_query_keeps_its_percent_signs_and_casts(url):
    query = "SELECT user_id::text, sku FROM events WHERE sku LIKE '%36' AND id % 2 = 1"
    assert set(read_pairs(url(f"query={query}"))["item"]) == {"i36"}


def test_a_query_cannot_write(url):
    with pytest.raises(DanserError, match="read-only transaction"):
        read_pairs(url("query=SELECT wipe() AS user, 1 AS item"))
    assert len(read_dataset(url("table=events")).read.log) == 1000


@pytest.mark.parametrize("form", ["shop:{}@/postgres?", "shop@/postgres?password={}&"])
def test_a_wrong_password_is_named_as_the_cause_and_not_shown(socket_folder, form):
    wrong = "hunter" + "2"
    with pytest.raises(DanserError, match="password authentication failed") as caught:
        read_pairs(f"postgres+psycopg://{form.format(wrong)}host={socket_folder}&table=events")
    assert wrong not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None


@pytest.mark.filterwarnings("ignore:Only 0 of")
def test_no_password_reaches_a_run_its_report_or_the_terminal(url, tmp_path, capsys):
    source = url(f"table=events&password={quote(PASSWORD)}")
    update = [
        "update",
        f"--model={STORED}/paper_clicks",
        f"--ratings={source}",
        f"--out={tmp_path}",
    ]
    assert cli.main(update) == 0 and cli.main(["inspect", f"--model={tmp_path}"]) == 0
    written = "".join(capsys.readouterr()) + Recommender.load(tmp_path).report()
    written += "".join(file.read_text("latin-1") for file in tmp_path.iterdir())
    assert "shop:***@/postgres" in written and "s3cr" not in written
