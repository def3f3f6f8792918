"""Writers that are killed at each of their file operations, and readers that come between them."""

import contextlib
import errno
import itertools
import json
import os
import random
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest

from danser_tf import DanserError, Recommender, files
from danser_tf.export import exports
from danser_tf.runs import commits, store
from danser_tf.runs.checkpoint import Checkpoint
from tests.runs.test_folders import contents
from tests.tiny_job import RATINGS, assert_same_weights, fit, hooked, weights_of

GHOST = "ghost@example.org"
OPERATIONS = ("mkdir", "open", "fsync", "replace", "unlink", "rmdir")


@contextlib.contextmanager
def before_each_operation(action):
    """Run `action` before each call that changes the disk, but for the calls that it makes."""
    own = threading.local()

    def preceded(operation):
        def replacement(*arguments, **named):
            if not getattr(own, "acting", False):
                own.acting = True
                action()
                own.acting = False
            return operation(*arguments, **named)

        return replacement

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "in_parallel", lambda *arguments: list(map(*arguments)))
        for name in OPERATIONS:
            patch.setattr(os, name, preceded(getattr(os, name)))
        yield


def left_by_kills(folder, write):
    """Copies of the folder in each state through which `write` takes it, as a kill leaves them."""
    copies, last = [], None

    def copy():
        nonlocal last
        state = sorted(folder.rglob("*")), contents(folder)
        if state != last and folder.exists():
            copies.append(shutil.copytree(folder, folder.with_name(f"killed-{len(copies)}")))
        last = state

    with before_each_operation(copy):
        write()
    copy()
    return copies


def essence(model):
    """What tells two runs apart in each of the files that are loaded."""
    trained = model._trained
    arrays = [*weights_of(model).values(), *trained.corpus.to_arrays().values()]
    return [array.tobytes() for array in arrays], json.dumps([trained.record, trained.metrics])


def published(folder):
    """The files that a reader could come to see."""
    unread = files.PARTIAL, store.TENSORBOARD
    return {name: held for name, held in contents(folder).items() if not name.startswith(unread)}


def assert_tidy(folder):
    assert [path.name for path in folder.rglob(".*") if path.name != files.LOCK] == []


def holds_ghost(folder):
    return GHOST.encode() in b"".join(contents(folder).values())


@pytest.fixture(scope="module")
def haunted(reference):
    return reference[1].update(RATINGS[:3].assign(user=GHOST))


@pytest.fixture(scope="module")
def forgot(haunted):
    return haunted.update(forget_users=[GHOST, "u1"])


def test_a_killed_overwrite_leaves_the_old_run_or_the_new_and_the_retry_works(run, haunted, forgot):
    haunted.save(run, overwrite=True)
    for name in ("tensorboard", "saved_model"):
        (run / name).mkdir()
        (run / name / "ids").write_text(GHOST)
    (run / "notes.txt").write_text("mine")
    runs, found = [essence(haunted), essence(forgot)], []
    for copy in left_by_kills(run, lambda: forgot.save(run, overwrite=True)):
        found.append(runs.index(essence(Recommender.load(copy))))
        forgot.save(copy, overwrite=True)
        assert contents(copy).keys() == contents(run).keys()
        assert not holds_ghost(copy)
        assert_tidy(copy)
    assert found == sorted(found) and min(found.count(0), found.count(1)) > 5
    assert (run / "notes.txt").read_text() == "mine"


def test_a_killed_save_into_a_new_folder_is_whole_or_does_not_refuse_the_retry(
    haunted, forgot, tmp_path
):
    retried = 0
    for copy in left_by_kills(tmp_path / "new", lambda: haunted.save(tmp_path / "new")):
        try:
            assert essence(Recommender.load(copy)) == essence(haunted)
        except DanserError as error:
            assert "is not a run folder" in str(error)
            forgot.save(copy)
            retried += 1
            assert essence(Recommender.load(copy)) == essence(forgot)
            assert not holds_ghost(copy)
            assert_tidy(copy)
    assert retried > 5


def test_what_a_killed_save_of_an_earlier_release_left_is_cleared(forgot, tmp_path):
    (tmp_path / files.LOCK).touch()
    (tmp_path / "run.json").write_text('{"format": 3, "danser_tf": "1", "state": "empty"}')
    (tmp_path / "corpus.npz").write_text(GHOST)
    (tmp_path / (files.PARTIAL + "0" * 32)).write_text(GHOST)
    (export := tmp_path / "exports" / (files.PARTIAL + "1" * 32)).mkdir(parents=True)
    (export / "saved_model.pb").write_text(GHOST)
    forgot.save(tmp_path)
    assert not holds_ghost(tmp_path)
    assert_tidy(tmp_path)


def test_a_failure_after_the_switch_says_that_the_new_run_is_saved(run, forgot, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(*hooked("rename", 3, fail))
    with pytest.raises(DanserError, match="The run was saved before that"):
        forgot.save(run, overwrite=True)
    assert essence(Recommender.load(run)) == essence(forgot)


@pytest.mark.slow
def test_a_killed_training_over_a_run_leaves_the_old_model_or_a_whole_new_one(run, reference):
    job, trained = {"epochs": 2, "dim": 2, "ratings": RATINGS[:900]}, []
    copies = left_by_kills(run, lambda: trained.append(fit(run, overwrite=True, **job)))
    stages, examples = [], {}
    for before, copy in itertools.pairwise([reference[0], *copies]):
        if stages and published(copy) == published(before):
            continue
        model = Recommender.load(copy)
        if model.settings.dim != 2:
            assert essence(model) == essence(reference[1])
            stages.append(0)
        elif model._trained.record["state"] == "training":
            checkpoint = Checkpoint.read(copy)
            np.testing.assert_equal(weights_of(model), checkpoint.best)
            assert model.metrics == checkpoint.metrics
            stages.append(checkpoint.epochs)
        else:
            assert essence(model) == essence(trained[0])
            stages.append(3)
        examples.setdefault(stages[-1], copy)
    assert stages == sorted(stages) and list(examples) == [0, 1, 2, 3]

    assert (examples[1] / commits.INCOMING).exists()  # no file has moved into its place yet
    assert_same_weights(fit(examples[1], resume=True, **job), trained[0])
    assert_tidy(examples[1])
    old, resumed, whole = (
        {path.name for path in folder.glob("tensorboard/events*")}
        for folder in (reference[0], examples[1], run)
    )
    assert len(resumed) == len(whole) and not old & resumed


@pytest.mark.slow
def test_ctrl_c_in_the_first_epoch_keeps_the_run_that_was_to_be_replaced(run, monkeypatch):
    def interrupt(*_):
        signal.raise_signal(signal.SIGTERM)

    before = contents(run)
    monkeypatch.setattr(*hooked("step", 2, interrupt))
    with pytest.raises(SystemExit, match="still holds its earlier model"):
        fit(run, overwrite=True, dim=2)
    assert contents(run) == before


def test_a_training_that_was_killed_before_it_had_a_model_does_not_refuse_the_retry(run, forgot):
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"state": "training"}))
    with pytest.raises(DanserError, match="already holds a run"):
        forgot.save(run)
    (run / "weights.npz").unlink()
    forgot.save(run)
    assert essence(Recommender.load(run)) == essence(forgot)


def test_a_load_that_an_overwrite_overtakes_gets_one_run_whole(haunted, forgot, tmp_path):
    real_open, runs = commits._open, [essence(haunted), essence(forgot)]

    def overtaken_load(at):
        calls = itertools.count()

        def open_late(*arguments):
            if next(calls) == at:
                forgot.save(tmp_path, overwrite=True)
            return real_open(*arguments)

        haunted.save(tmp_path, overwrite=True)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(commits, "_open", open_late)
            return Recommender.load(tmp_path)

    assert [runs.index(essence(overtaken_load(at))) for at in range(8)] == [1] * 7 + [0]
    early = overtaken_load(None)
    forgot.save(tmp_path, overwrite=True)  # before the graph's first use
    assert early.predict(RATINGS[:20]).equals(haunted.predict(RATINGS[:20]))


def test_a_reader_sees_one_version_however_its_steps_and_a_writers_interleave(
    tmp_path, monkeypatch
):
    """The writer is a thread that takes a step only when the reader's seeded dice say so."""
    names, rng, versions = ["always", "even", "odd"], random.Random(0), 60
    may_step, stepped, done = threading.Semaphore(0), threading.Semaphore(0), threading.Event()

    def files_of(version):
        return {name: str(version).encode() for name in ("always", names[1 + version % 2])}

    def write(version):
        with commits.changing(tmp_path) as change:
            change.add(files_of(version) | {commits.RECORD: version})
            change.commit(names)

    def pause():
        if threading.current_thread() is writer:
            stepped.release()
            may_step.acquire()

    def write_all():
        try:
            for version in range(1, versions):
                write(version)
        finally:
            done.set()
            stepped.release()

    def after_some_steps(look):
        def replacement(*arguments, **named):
            if threading.current_thread() is not writer:
                for _ in range(rng.choice([0, 0, 0, 1, 1, 2, 9])):
                    if not done.is_set():
                        may_step.release()
                        stepped.acquire()
            return look(*arguments, **named)

        return replacement

    write(0)
    writer, seen = threading.Thread(target=write_all, daemon=True), set()
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(commits, "open", after_some_steps(open), raising=False)
    monkeypatch.setattr(Path, "exists", after_some_steps(Path.exists))
    with before_each_operation(pause):
        writer.start()
        stepped.acquire()
        while not done.is_set():
            with commits.opened(tmp_path, names) as streams:
                seen.add(version := json.load(streams.pop(commits.RECORD)))
                assert {name: file.read() for name, file in streams.items()} == files_of(version)
    assert len(seen) > 20


@pytest.fixture
def stand_in(monkeypatch):
    """Exports write two small files, which hold the ids of the users."""

    def write(scorer, corpus, folder):
        (folder / "variables").mkdir()
        for name in ("variables/ids", "saved_model.pb"):
            (folder / name).write_text(" ".join(corpus.user_ids))
            files.flush(folder / name)

    monkeypatch.setattr(exports, "write_saved_model", write)


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_killed_export_loses_no_export_and_the_next_removes_what_it_left(
    haunted, forgot, stand_in, tmp_path, monkeypatch, can_exchange
):
    for name in ("one", "other"):
        (tmp_path / name).mkdir()
    if not can_exchange:
        monkeypatch.setattr(exports, "_exchange", lambda *_: False)
    elif not exports._exchange(tmp_path / "one", tmp_path / "other"):
        pytest.skip("this file system cannot exchange two folders")
    new, home = contents(Path(haunted.export(tmp_path / "new"))), tmp_path / "home"
    old, found = contents(Path(forgot.export(home / "model"))), []
    (home / ".partial-mine").write_text("not an export's")
    for copy in left_by_kills(home, lambda: haunted.export(home / "model", overwrite=True)):
        if not can_exchange:  # any export puts back one that was moved aside
            with pytest.raises(DanserError, match="already holds a SavedModel"):
                forgot.export(copy / "model")
        found.append([old, new].index(contents(copy / "model")))
        forgot.export(copy / "model", overwrite=True)
        assert sorted(os.listdir(copy)) == [".partial-mine", "model"]
        assert contents(copy / "model") == old
    assert found == sorted(found) and set(found) == {0, 1}


@pytest.mark.parametrize("again", [True, False])
@pytest.mark.parametrize("versioned", [True, False])
def test_a_killed_first_export_is_removed_by_the_next_of_either_kind(
    haunted, forgot, stand_in, tmp_path, versioned, again
):
    home = tmp_path / "home"
    copies = left_by_kills(home, lambda: haunted.export(home / "model", versioned=versioned))
    unfinished = [copy for copy in copies if not files.visible(copy / "model")]
    assert any(map(holds_ghost, unfinished))
    for copy in unfinished:
        forgot.export(copy / "model", versioned=again)
        assert not holds_ghost(copy)
        assert_tidy(copy)


def test_an_export_under_way_is_not_taken_for_a_leftover(forgot, stand_in, tmp_path):
    with files.hidden(tmp_path) as partial:
        partial.write_text("half")
        forgot.export(tmp_path / "model")
        assert partial.read_text() == "half"
    assert os.listdir(tmp_path) == ["model"]
