"""What a run says of where it came from."""

import dataclasses
import hashlib
import json
import re
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

import danser_tf
from danser_tf import Recommender, cli
from danser_tf.data.synthetic import books, planted
from danser_tf.evaluation import report
from danser_tf.reading.inputs import checksum
from danser_tf.reading.options import DETECT
from danser_tf.runs import biography, store
from danser_tf.training import plan, preparation, run, strategies
from danser_tf.training.assembly import Design

STORED = Path(__file__).parent / "stored"
ROWS, LINKS, _ = planted(30, 40, task="click")
GHOST = "ghost@example.org"


def planned(ratings=ROWS, dataset=None, **tables):
    sources = plan.Sources(ratings, None, dataset, None, None, DETECT)._replace(**tables)
    return plan.plan(sources, None, "click", "tuned", {}, False)


def day(users, seconds):
    return pd.DataFrame({"user": users, "item": "i1", "rating": 1, "timestamp": seconds})


@pytest.fixture(scope="module")
def model():
    return Recommender.load(STORED / "format_2/timed_clicks")


def test_training_notes_each_input_with_its_role_checksum_and_span(tmp_path):
    file = tmp_path / "log.csv.gz"
    ROWS.assign(timestamp=1_700_000_000 + ROWS.index).to_csv(file, index=False)
    later = day(["new", "newer"], ["2030-01-02", "2030-01-01"])
    found = planned(file, social=LINKS, test_ratings=later, item_features=books(30, 40)).provenance
    assert found["version"] == danser_tf.__version__
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", found["date"])
    inputs = {one.pop("role"): one for one in found["inputs"]}
    assert list(inputs) == ["ratings", "social", "item_features", "test_ratings"]
    assert inputs["ratings"] == {
        "name": str(file),
        "sha256": hashlib.sha256(file.read_bytes()).hexdigest(),
        "rows": len(ROWS),
        "owners": ROWS["user"].nunique(),
        "first": "2023-11-14T22:13:20Z",
        "last": pd.Timestamp(1_700_000_000 + len(ROWS) - 1, unit="s").isoformat() + "Z",
    }
    test = inputs["test_ratings"]
    assert (test["name"], test["first"]) == (None, "2030-01-01T00:00:00Z")


def test_a_named_set_is_an_input_too():
    ratings, links = planned(None, "demo").provenance["inputs"]
    assert (ratings["name"], links["role"]) == ("--dataset=demo", "social")
    assert ratings["rows"] == len(planted()[0]) and ratings["first"] < ratings["last"]


def test_a_tables_checksum_follows_its_cells_even_in_lists():
    def of(last):
        return checksum(pd.DataFrame({"id": [1, 2], "cells": [["a"], last]}))

    variants = [["a"], ["b"], [0.5] * 2000, [0.5] * 1000 + [0.25] + [0.5] * 999, None, "\ud800"]
    assert len(set(map(of, variants * 2))) == len(variants)


def test_workers_may_differ_in_date_and_a_resumed_run_keeps_its_own(monkeypatch, tmp_path):
    job, digests = planned(), []
    earlier = dataclasses.replace(job, provenance=job.provenance | {"date": "2001-01-01T00:00:00Z"})
    monkeypatch.setattr(strategies, "gather", lambda _, digest: digests.append(digest) or digests)
    for one in (job, earlier):
        run._Run(
            one, Design.of(None, None), None, strategies.create("default"), None
        )._check_workers()
    assert digests[0] == digests[1]
    stored = preparation.first_record(earlier, Design.of(None, None), 1)
    assert run._resumed(job, tmp_path, stored).provenance == earlier.provenance


def test_inspect_prints_the_chain_of_updates(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sqlite3.connect("shop.db") as connection:
        day(["ann", "bo"], [1_700_001_000, 1_700_001_060]).to_sql("events", connection)
    connection.close()
    first = model.update("sqlite:///shop.db?table=events", retire_items=["i2"])
    second = first.update(remove_ratings="sqlite:///shop.db?query=SELECT 'bo' user, 'i1' item")
    store.save(second._trained, "run", overwrite=False, graph=False)
    assert cli.main(["inspect", "--model=run"]) == 0
    printed = re.sub(r"[0-9a-f]{64}", "SUM", capsys.readouterr().out)
    assert re.search(
        r"update 1 .* UTC, by danser-tf .*: \+2 users, \+2 pairs, retired 1 item\(s\)\n"
        r" +ratings: sqlite:///shop.db\?table=events, 2 row\(s\), 2023-11-14 22:30:00 to .*\n"
        r"update 2 .*: -1 users, -1 pairs\n"
        r" +remove_ratings: sqlite:///shop.db\?query=\.\.\., 1 row\(s\), checksum withheld\n",
        printed,
    )
    assert cli.main(["inspect", "--model=run", "--task=click"]) == 2


def test_a_forgotten_user_leaves_no_name_checksum_or_time(model, tmp_path):
    others = day([f"u{n}" for n in range(12)], 1_700_001_000)
    theirs = day([GHOST], [1_700_001_099])
    theirs.to_csv(own := tmp_path / f"export of {GHOST}.csv", index=False)
    pd.concat([others, theirs]).to_csv(shared := tmp_path / "monday.csv", index=False)
    knew = model.update(shared).update(own)
    traces = [GHOST, hashlib.sha256(own.read_bytes()).hexdigest(), "2023-11-14T22:31:39"]
    assert all(trace in json.dumps(knew._trained.record) for trace in traces)
    for forgot in (knew.update(forget_users=[GHOST]), model.update(own, forget_users=[GHOST])):
        assert not any(trace in json.dumps(forgot._trained.record) for trace in traces)
    updates = knew.update(forget_users=[GHOST])._trained.record["updates"]
    (monday,) = updates[0]["inputs"]
    assert monday["name"] == str(shared) and monday["last"] == "2023-11-14T22:30:00Z"
    assert monday["sha256"] == hashlib.sha256(shared.read_bytes()).hexdigest()
    assert updates[-1]["forgotten"] == 1


@pytest.mark.parametrize(
    "name", sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("run.json"))
)
def test_a_run_of_an_earlier_format_prints_what_it_knows(name, capsys):
    record = json.loads((STORED / name / "run.json").read_text())
    assert cli.main(["inspect", f"--model={STORED / name}"]) == 0
    printed = capsys.readouterr().out
    assert f"danser-tf {record['danser_tf']}, in format {record['format']}" in printed
    assert record["fingerprints"]["ratings"] in printed
    assert ("kept no list" in printed) == (record["state"] == "updated")
    assert ("not finished" in printed) == (record["state"] == "training")


def test_the_page_escapes_names_and_folds_a_long_chain(model):
    record = model._trained.record | {"provenance": planned().provenance}
    record["provenance"]["inputs"][0]["name"] = "<b>.csv"
    record["updates"] = [{"added": {"pairs": n}} for n in range(1, 6)]
    opening = report._origin(biography.lines(record, model._corpus))
    before, folded, after = re.split("</?details>", opening)
    assert "&lt;b&gt;.csv" in before and "+2 pairs" in folded and "+3 pairs" in after
