"""Files that an earlier release wrote give what they gave then. New columns and keys may appear."""

import functools
import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

from danser_tf import Recommender
from tests.runs import make_stored_runs
from tests.runs.make_stored_runs import ATTRIBUTE_QUESTIONS, EPOCHS_DONE, QUESTIONS, UNFINISHED

STORED = Path(__file__).parent / "stored"
TOLERANCE = 1e-4  # processors round differently, so values this close may also change places


def stored(pattern):
    """A test for each such file of every format, by its name without the ending."""
    names = [path.relative_to(STORED).with_suffix("") for path in STORED.glob(f"*/{pattern}")]
    return pytest.mark.parametrize("name", sorted(name.as_posix() for name in names))


each_run = stored("*.json")


@functools.cache
def loaded(name):
    return Recommender.load(STORED / name)


def now_and_then(name, *questions):
    """The two answers to each of these questions that the run's release could be asked."""
    answers = json.loads((STORED / f"{name}.json").read_text())
    assert questions[0] in answers
    ask = QUESTIONS | ATTRIBUTE_QUESTIONS
    return [(ask[q](loaded(name)), answers[q]) for q in questions if q in answers]


def assert_holds(found, expected):
    """`found` has every key of `expected`, with nearly the same value."""
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=TOLERANCE)


def assert_same_rows(found, expected):
    pd.testing.assert_frame_equal(
        found[expected.columns], expected, check_dtype=False, rtol=0, atol=TOLERANCE
    )


def assert_same_list(found, expected, listed="item"):
    """Each rank has its score, and each item its own or, if it is new, that of the last."""
    assert_same_rows(found, expected.drop(columns=listed))
    assert found[listed].is_unique
    scores = expected.set_index(listed)["score"]
    own = scores.reindex(found[listed], fill_value=scores.iloc[-1])
    np.testing.assert_allclose(found["score"], own, rtol=0, atol=TOLERANCE)
    assert set(scores.index[scores > scores.iloc[-1] + 2 * TOLERANCE]) <= set(found[listed])


@each_run
def test_a_stored_run_predicts_what_it_did_when_it_was_made(name):
    expected = pd.read_csv(STORED / f"{name}.csv")
    assert expected["prediction"].nunique() > 10
    assert_same_rows(loaded(name).predict(expected[["user", "item"]]), expected)


@each_run
def test_it_predicts_the_same_for_a_visitor_and_after_an_update(name):
    questions = "visitor_predictions", "updated_predictions", "restocked_predictions"
    if name == "format_3/shop_pruned":  # which holds that update, whose repeats then counted twice
        questions = "visitor_predictions", "restocked_predictions"
        again = QUESTIONS["updated_predictions"](loaded(name))
        assert_same_rows(again, loaded(name).predict(again[["user", "item"]]))
    for found, expected in now_and_then(name, *questions):
        assert_same_rows(found, pd.DataFrame(expected))


@each_run
def test_it_gives_the_same_lists_shortlists_and_similar_items(name):
    questions = "lists", "shortlists", "filtered_lists", "similar", "audience"
    for found, expected in now_and_then(name, *questions):
        expected = pd.DataFrame(expected)
        owner, listed = expected.columns[:2]
        assert list(found[owner]) == list(expected[owner])
        for _, own in expected.groupby(owner):
            assert_same_list(found.loc[own.index], own, listed)


@each_run
def test_it_lists_the_same_items_for_a_visitor(name):
    ((found, expected),) = now_and_then(name, "visitor_list")
    assert_same_list(found, pd.DataFrame(expected))


@each_run
def test_it_gives_the_same_explanations(name):
    """But for effects, which once missed tastes and order, and so lacked the user's other rows."""
    for found, expected in zip(*now_and_then(name, "explanations")[0], strict=True):
        assert_holds(found["policy"], expected.pop("policy"))
        assert expected.pop("titles", {}).items() <= found["titles"].items()
        for side in ("friends", "related_items"):
            entries = expected.pop(side)
            by_id = {entry["id"]: entry for entry in entries}
            same = [entry for entry in found[side] if entry["id"] in by_id]
            for entry in (entry for entry in found[side] if entry["id"] not in by_id):
                assert side == "related_items" and entry["rating"] is not None
                assert entry["homophily"] == entry["influence"] == 0
            for entry, in_its_place in zip(same, entries, strict=True):
                assert_holds(entry, by_id[entry["id"]] | {"effect": entry["effect"]})
                assert_holds(entry, {key: in_its_place[key] for key in ("self", "influence")})
        assert_holds(found, expected)


@stored("*_pruned")
def test_what_it_retired_and_forgot_stays_so(name):
    lists = loaded(name).recommend(k=60, include_seen=True)
    assert not {"i3", "i13"} & set(lists["item"]) and not {"u2", "u11"} & set(lists["user"])
    relisted = loaded(name).update(relist_items=["i3"]).recommend(["u0"], k=60, include_seen=True)
    assert "i3" in set(relisted["item"])


@stored("*.keras")
def test_a_stored_keras_file_gives_the_same_output(name):
    if name.endswith("layers") and "quantization_config" not in keras.layers.Dense(1).get_config():
        pytest.skip("This Keras is too old for the file's own Dense layer.")
    with np.load(STORED / f"{name}.npz") as archive:
        arrays = dict(archive)
    expected, model = arrays.pop("output"), keras.models.load_model(STORED / f"{name}.keras")
    assert np.ptp(expected) > 100 * TOLERANCE
    found = model(make_stored_runs.keras_inputs(arrays))
    np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCE)


@stored("*_unfinished")
@pytest.mark.slow
def test_an_unfinished_run_goes_on_with_its_original_arguments(name, tmp_path):
    run, arguments = shutil.copytree(STORED / name, tmp_path / name), UNFINISHED[Path(name).name]
    before = Recommender.load(run).metrics["epoch_seconds"]
    assert len(before) == EPOCHS_DONE
    make_stored_runs.fit((STORED / name).parent, arguments, out=run, resume=True)
    metrics = Recommender.load(run).metrics
    assert metrics["epoch_seconds"][:EPOCHS_DONE] == before
    assert len(metrics["epoch_seconds"]) == arguments["epochs"] and metrics["test"]
    assert json.loads((run / "run.json").read_text())["state"] == "finished"
    assert not (run / "checkpoint.npz").exists()


def test_the_script_replaces_no_stored_file(tmp_path):
    with pytest.raises(SystemExit, match="never made again"):
        make_stored_runs.main(tmp_path)
