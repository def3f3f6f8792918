import dataclasses
import errno
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import DanserError, Recommender, files
from danser_tf.export import exports
from danser_tf.runs import graphs, store
from tests.tiny_job import RATINGS, assert_same_weights, fit, hooked

# The layout, the number of arrays, and a sum over their values.
GRAPHS = {
    "format_2/tuned": (8, 21, 179.645),
    "format_2/timed_clicks": (8, 26, 239.879),
}


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def edit_record(folder, change):
    record = json.loads((folder / "run.json").read_text())
    change(record)
    (folder / "run.json").write_text(json.dumps(record))


def test_a_run_folder_holds_the_whole_run(run, reference):
    model, loaded = reference[1], Recommender.load(run)
    assert loaded.predict(RATINGS[:50]).equals(model.predict(RATINGS[:50]))
    assert loaded.metrics == model.metrics == json.loads((run / "metrics.json").read_text())
    record = json.loads((run / "run.json").read_text())
    assert (record["format"], record["preset"], record["split"]) == (4, "paper", "random")
    assert record["model"]["settings"] == dataclasses.asdict(model.settings) | {"towers": [4]}
    assert set(record["fingerprints"]) == {"ratings", "links"}
    assert not (run / "checkpoint.npz").exists()


def test_no_weight_is_stored_under_a_name_that_keras_numbered(run):
    names = list(np.load(run / "weights.npz"))
    assert {name for name in names if "score/vector" in name} == {
        "user_domain/homophily/score/vector",
        "item_domain/homophily/score/vector",
    }
    assert not [name for name in names if re.search(r"\d/|variable", name)]


def test_an_updated_model_says_so_and_drops_the_old_figures(reference, tmp_path):
    reference[1].update(RATINGS[:3].assign(user="newcomer")).save(tmp_path)
    assert Recommender.load(tmp_path).metrics == {}
    with pytest.raises(DanserError, match="holds an updated model"):
        fit(tmp_path, resume=True)


def test_a_setting_that_an_old_run_lacks_takes_its_default(run, reference):
    edit_record(run, lambda record: record["model"]["settings"].pop("policy_entropy"))
    assert Recommender.load(run).settings == reference[1].settings
    assert fit(run, resume=True).settings == reference[1].settings


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda record: record.update(format=99), "format version 99.*Upgrade"),
        (lambda record: record["model"]["settings"].update(depth=2), "setting depth.*Upgrade"),
        (lambda record: record["model"]["settings"].update(dim=5), "does not fit the model"),
        (lambda record: record["model"]["settings"].update(dim=0), r"damaged: run\.json"),
        (lambda record: record.pop("model"), r"damaged: run\.json"),
    ],
)
def test_a_record_that_cannot_be_followed_is_refused(run, change, message):
    edit_record(run, change)
    with pytest.raises(DanserError, match=message):
        Recommender.load(run)


@pytest.mark.parametrize("name", ["run.json", "weights.npz", "corpus.npz", "metrics.json"])
def test_a_damaged_file_is_named_and_can_be_overwritten(run, reference, name):
    whole = (run / name).read_bytes()
    middle = len(whole) // 2
    for spoiled in (b"", whole[:middle], whole[:middle] + b"\xff" * 400 + whole[middle + 400 :]):
        (run / name).write_bytes(spoiled)
        with pytest.raises(DanserError, match=f"damaged: {name} cannot be used"):
            Recommender.load(run)
    (run / name).unlink()
    with pytest.raises(DanserError, match=f"damaged: {name} is missing"):
        Recommender.load(run)
    reference[1].save(run, overwrite=True)
    assert_same_weights(Recommender.load(run), reference[1])


def test_pickled_arrays_are_not_loaded(run):
    np.savez(run / "weights.npz", table=np.array([{}], dtype=object))
    with pytest.raises(DanserError, match="allow_pickle=False"):
        Recommender.load(run)


def test_a_run_is_replaced_only_on_request_and_other_files_stay(run, reference):
    (run / "notes.txt").write_text("mine")
    before = contents(run)
    for write in (fit, reference[1].save):
        with pytest.raises(DanserError, match="already holds a run"):
            write(run)
    assert contents(run) == before
    reference[1].save(run, overwrite=True)
    assert (run / "notes.txt").read_text() == "mine"
    assert not (run / "tensorboard").exists()


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "saved_model.pb"])
def test_overwrite_leaves_a_foreign_folder_alone(reference, tmp_path, name):
    for own in (name, "metrics.json"):
        (tmp_path / own).write_text("{}")
    before = contents(tmp_path)
    for write in (fit, reference[1].save, reference[1].export):
        for path in (tmp_path, tmp_path / name):
            with pytest.raises(DanserError, match=r"not a run folder|SavedModel"):
                write(path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_full_disk_costs_nothing_of_the_run_being_replaced(run, reference, monkeypatch):
    def fill(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(run)
    monkeypatch.setattr(*hooked("fsync", 3, fill))
    with pytest.raises(DanserError, match="the disk is full"):
        reference[1].save(run, overwrite=True)
    assert contents(run) == before


def test_exports_are_whole_numbered_and_never_replaced_unasked(reference, tmp_path, monkeypatch):
    """A stand-in writes the files: what is in a SavedModel is the business of the serving tests."""
    model, plain, versions = reference[1], tmp_path / "plain", tmp_path / "versions"
    texts = iter(["first", "second", "third", "fourth", "half"])

    def write(scorer, corpus, folder):
        (folder / "saved_model.pb").write_text(text := next(texts))
        if text == "half":
            raise tf.errors.ResourceExhaustedError(None, None, "x; No space left on device")

    monkeypatch.setattr(exports, "write_saved_model", write)
    assert model.export(plain) == str(plain)
    with pytest.raises(DanserError, match="already holds a SavedModel"):
        model.export(plain)
    with pytest.raises(DanserError, match="cannot hold versions"):
        model.export(plain, versioned=True)
    model.export(plain, overwrite=True)
    assert model.export(versions, versioned=True) == str(versions / "1")
    (versions / "1").rename(versions / "9")
    assert model.export(versions, versioned=True) == str(versions / "10")
    with pytest.raises(DanserError, match="the disk is full"):
        model.export(plain, overwrite=True)
    assert contents(tmp_path) == {
        "plain/saved_model.pb": b"second",
        "versions/9/saved_model.pb": b"third",
        "versions/10/saved_model.pb": b"fourth",
    }


def test_the_stored_graph_saves_building_one_and_is_never_trusted_blindly(
    trained, tmp_path, monkeypatch
):
    model, users = trained("tuned", "click"), ["u1", "u2"]
    expected, other = model.recommend(users), tmp_path / "other"
    model.save(tmp_path / "run")
    model.update(pd.DataFrame({"user": "u1", "item": expected["item"][:3]})).save(other)
    with monkeypatch.context() as patch:
        patch.setattr(store, "build_graph", None)
        pd.testing.assert_frame_equal(Recommender.load(tmp_path / "run").recommend(users), expected)
    whole = (path := tmp_path / "run/graph.npz").read_bytes()
    path.write_bytes((other / "graph.npz").read_bytes())
    pd.testing.assert_frame_equal(Recommender.load(tmp_path / "run").recommend(users), expected)

    # The headers of the first array and of the archive's last entries are where damage hides.
    graph, rng = model._scorer.graph, np.random.default_rng(0)
    for place in [*range(0, 190, 2), *range(-190, 0, 2), len(whole) // 2]:
        spoiled = bytearray(whole)
        spoiled[place] ^= 1 << rng.integers(8)
        path.write_bytes(spoiled)
        if (found := graphs.read(path, model.model, model._corpus)) is not None:
            tf.nest.map_structure(np.testing.assert_array_equal, found, graph)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_change_to_what_a_graph_holds_raises_its_layout(name):
    """Else a stored graph would be taken for a current one. Raise `LAYOUT`, and renew `GRAPHS`."""
    trained = store.load(Path(__file__).parent / "stored" / name)
    graph = store.build_graph(trained.corpus, trained.model.settings, trained.model.scale)
    arrays = graphs.to_arrays(graph, trained.model, trained.corpus)
    del arrays["text"]
    total = sum(np.log1p(np.square(array, dtype=float).sum()) for array in arrays.values())
    assert (graphs.LAYOUT, len(arrays), total) == pytest.approx(GRAPHS[name], abs=2e-3)


def test_windows_may_refuse_a_rename_for_a_moment(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(*hooked("rename", 1, refuse))
    files.write(tmp_path, {"note": b"whole"})
    assert (tmp_path / "note").read_bytes() == b"whole"


def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch):
    fcntl, calls = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    files.write(tmp_path, {"note": b"whole"})
    assert calls == [51, 51]  # the file, then its folder
