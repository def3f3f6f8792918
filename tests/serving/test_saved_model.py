import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

from danser_tf.data.splits import split_test
from danser_tf.export import exports
from tests import test_surface as surface

MODELS = [(preset, task) for preset in ("paper", "tuned") for task in ("rating", "click")]
# The C++ loader takes seconds for each signature, so it gets one model.
WAYS = {"load": MODELS, "cli": MODELS, "cpp": [("tuned", "click")]}
USERS = ["u1", "nobody", "ü,\n", *(f"u{n}" for n in range(70))]  # more than one block of lists
ITEMS = ["i2", "i3", "nothing", *(f"i{n}" for n in range(70))]
SIZES = {"none": 0, "one": 1, "many": len(USERS)}
CLOSE = {"rtol": 0, "atol": 1e-5}

each_model = pytest.mark.parametrize("which", MODELS, ids="-".join)
each_loader = pytest.mark.parametrize(
    ("way", "which"),
    [(way, which) for way in ("load", "cpp") for which in WAYS[way]],
    ids=lambda value: value if isinstance(value, str) else "-".join(value),
)


def requests(task):
    ratings = [1.0, 1.0, 1.0] if task == "click" else [5.0, 2.0, 1.0]
    visitor = {"rated_items": ["i4", "new", "i9"], "ratings": ratings, "friends": ["u2", "x", "u7"]}
    stranger = {"rated_items": [], "ratings": [], "friends": []}
    everything = {"k": 5, "candidates": [], "exclude": [], "include_seen": False}
    few = everything | {"candidates": [*ITEMS[:3], "i4", "i5", "i5"], "exclude": ["i3", "x"]}
    pairs = {size: {"user": USERS[:n], "item": ITEMS[:n]} for size, n in SIZES.items()}
    lists = {"all": everything, "few": few, "seen": few | {"include_seen": True}}
    lists["empty"] = few | {"candidates": ["nothing"]}
    short = {name: options | {"shortlist": 12} for name, options in lists.items()}
    timed = visitor | {"times": [1.61e9, 1.6e9, 1.63e9]}
    general = (
        short["all"] | stranger | {"user": USERS[:4], "times": [], "all_items": True, "only": ""}
    )
    unused = ("similar_to", "candidate_users", "exclude_users", "where")
    general |= {name: [] for name in unused} | {"at_most": ""}
    returning = general | timed | {"user": ["u1"]}
    asked = {
        "lists": {
            "stored": general,
            "exact": general | few | {"all_items": False, "shortlist": 0},
            "no candidates": general | {"all_items": False},
            "again": general | {"only": "again"},
            "returning": returning | {"include_seen": True},
            "visitor": general | visitor | {"user": []},
            "wrong users": returning | {"user": USERS[:2]},
            "wrong where": general | {"where": ["price<3"]},
            "wrong pairs": general | {"exclude_users": ["u1"]},
            "wrong only": general | {"only": "old"},
        },
        "recommend_shortlist": {name: {"user": USERS, **options} for name, options in short.items()}
        | {"wrong shortlist": short["all"] | {"user": ["u1"], "shortlist": 0}},
        "recommend_visitor_shortlist": {name: timed | options for name, options in short.items()},
        "predict_visitor_timed": {"many": timed | {"item": ITEMS}}
        | {"milliseconds": timed | {"times": [1.61e12, 1.6e9, 1.63e12], "item": ITEMS}}
        | {"wrong times": timed | {"times": [1.0], "item": ["i1"]}},
        "similar": {size: {"item": ITEMS[:n], "k": 4} for size, n in (("none", 0), ("some", 4))},
        "serving_default": {"many": pairs["many"], "quoted": {"user": ["'u1'"], "item": ["'i2'"]}},
        "predict": pairs | {"wrong lengths": {"user": ["u1"], "item": ["i1", "i2"]}},
        "explain": pairs,
        "recommend": {size: {"user": USERS[:n], "k": 5} for size, n in SIZES.items()}
        | {"long": {"user": USERS[:2], "k": 1000}, "wrong k": {"user": ["u1"], "k": 0}},
        "recommend_among": {name: {"user": USERS, **options} for name, options in lists.items()},
        "predict_visitor": {size: visitor | {"item": ITEMS[:n]} for size, n in SIZES.items()}
        | {"stranger": stranger | {"item": ITEMS[:3]}}
        | {"wrong scale": visitor | {"ratings": [1.0, 1.0, 9.0], "item": ["i1"]}},
        "recommend_visitor": {name: visitor | options for name, options in lists.items()}
        | {"stranger": stranger | everything},
    }
    return {
        f"{signature} {name}": (signature, inputs)
        for signature, cases in asked.items()
        for name, inputs in cases.items()
    }


SIGNATURES = {signature for signature, _ in requests("rating").values()}


def fields(message, number):
    found = UnknownFieldSet(Empty.FromString(message))
    return [field.data for field in found if field.field_number == number]


def warmup(folder):
    """The export's warm-up requests, by the field numbers of TF Serving's `PredictionLog`."""
    found = {}
    for record in tf.data.TFRecordDataset(f"{folder}/assets.extra/tf_serving_warmup_requests"):
        (request,) = fields(*fields(record.numpy(), 6), 1)  # predict_log.request
        (name,), inputs = fields(*fields(request, 1), 3), {}  # model_spec.signature_name
        for entry in fields(request, 2):
            values = tf.make_ndarray(TensorProto.FromString(*fields(entry, 2)))
            values = values.astype(str) if values.dtype == object else values
            inputs[fields(entry, 1)[0].decode()] = values.tolist()
        found[f"warm-up of {name.decode()}"] = name.decode(), inputs
    return found


@pytest.fixture(scope="module")
def folders(trained, tmp_path_factory):
    root = tmp_path_factory.mktemp("exports")
    return {which: trained(*which).export(root / "-".join(which)) for which in MODELS}


@pytest.fixture(scope="module")
def answered(folders, tmp_path_factory):
    """answered[way][which model][request's name], all from one process without this package."""
    scratch = tmp_path_factory.mktemp("outside")
    asked = {which: requests(which[1]) | warmup(folders[which]) for which in MODELS}
    work = {way: {folders[w]: asked[w] for w in models} for way, models in WAYS.items()}
    (scratch / "in.json").write_text(json.dumps(work))
    command = [sys.executable, Path(__file__).with_name("outside.py"), "in.json", "out.json"]
    done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    results = json.loads((scratch / "out.json").read_text())
    return {way: {w: found[folders[w]] for w in WAYS[way]} for way, found in results.items()}


@pytest.fixture
def cases(answered, way, which):
    def of(*signatures):
        found = []
        for name, (signature, inputs) in requests(which[1]).items():
            if signature in signatures and "wrong" not in name:
                answer = answered[way][which][name]
                assert isinstance(answer, dict), f"{name}: {answer}"
                arrays = {key: np.reshape(a["values"], a["shape"]) for key, a in answer.items()}
                found.append((inputs, arrays))
        assert found
        return found

    return of


def visitor_of(inputs):
    ratings = dict(zip(inputs["rated_items"], inputs["ratings"], strict=True))
    times = dict(zip(inputs["rated_items"], inputs.get("times", []), strict=False))
    return {"ratings": ratings, "friends": inputs["friends"], "times": times}


@each_loader
def test_predictions_equal_python(trained, which, cases):
    model = trained(*which)
    for inputs, outputs in cases(
        "serving_default", "predict", "predict_visitor", "predict_visitor_timed"
    ):
        if "user" in inputs:
            expected = model.predict(pd.DataFrame(inputs, dtype=object))
        else:
            expected = model.predict_visitor(inputs["item"], **visitor_of(inputs))
        assert set(outputs) == set(expected) - {"user", "item"}
        for name, values in outputs.items():
            assert values.shape == (len(expected),)
            np.testing.assert_allclose(values, expected[name].to_numpy(float), **CLOSE)


@each_loader
@pytest.mark.filterwarnings("ignore:.*unknown candidate")
def test_lists_equal_python(trained, which, cases):
    model, lengths = trained(*which), set()
    for inputs, outputs in cases(*(name for name in SIGNATURES if name.startswith("recommend"))):
        options = {
            name: inputs[name]
            for name in ("k", "exclude", "include_seen", "shortlist")
            if name in inputs
        }
        options["candidates"] = inputs.get("candidates") or None
        if "user" in inputs:
            expected = model.recommend(inputs["user"], **options)
        else:
            expected = model.recommend_visitor(**options, **visitor_of(inputs))
        counts = outputs["count"].astype(int)
        listed = np.arange(outputs["item"].shape[1]) < counts[:, None]
        assert len(counts) == len(inputs.get("user", ["the visitor"]))
        assert outputs["item"][listed].tolist() == expected["item"].tolist()
        assert (np.nonzero(listed)[1] + 1).tolist() == expected["rank"].tolist()
        assert np.repeat(outputs["fallback"], counts).tolist() == expected["fallback"].tolist()
        np.testing.assert_allclose(outputs["score"][listed], expected["score"], **CLOSE)
        assert set(outputs["item"][~listed]) <= {""}
        lengths |= set(counts)
    assert {0, 2, 3, 5} <= lengths


@each_loader
@pytest.mark.filterwarnings("ignore:.*unknown candidate")
def test_the_general_signature_equals_python(trained, tiny, which, cases):
    model, rows = trained(*which), split_test(tiny(which[1])[0], "random")[0]
    for inputs, outputs in cases("lists"):
        options = {name: inputs[name] for name in ("k", "exclude", "include_seen")}
        options |= {name: inputs[name] or None for name in ("shortlist", "only")}
        options["candidates"] = None if inputs["all_items"] else inputs["candidates"]
        if inputs["rated_items"]:
            user = next(iter(inputs["user"]), None)
            expected = model.recommend_visitor(**options, **visitor_of(inputs), user=user)
            expected = expected.assign(user=user)
        else:
            expected = model.recommend(inputs["user"], **options)
        listed = outputs["item"] != ""
        assert outputs["item"][listed].tolist() == expected["item"].tolist()
        np.testing.assert_allclose(outputs["score"][listed], expected["score"], **CLOSE)
        seen = set(zip(rows["user"], rows["item"], strict=True))
        pairs = zip(expected["user"], expected["item"], strict=True)
        taken = [pair in seen or pair[1] in inputs["rated_items"] for pair in pairs]
        assert outputs["taken"][listed].tolist() == taken


@each_loader
@pytest.mark.filterwarnings("ignore:.*unknown item")
def test_similar_items_equal_python(trained, which, cases):
    for inputs, outputs in cases("similar"):
        expected = trained(*which).similar(inputs["item"], inputs["k"])
        assert outputs["count"].tolist() == [4, 4, 0, 4][: len(inputs["item"])]
        listed = outputs["item"] != ""
        np.testing.assert_allclose(outputs["score"][listed], expected["score"], **CLOSE)
        assert outputs["item"][listed][::4].tolist() == expected["similar"][::4].tolist()


@each_loader
def test_explanations_equal_python(trained, which, cases):
    for inputs, outputs in cases("explain"):
        assert {len(values) for values in outputs.values()} == {len(inputs["user"])}
        for row, pair in enumerate(zip(inputs["user"][:12], inputs["item"][:12], strict=True)):
            expected = trained(*which).explain(*pair)
            assert outputs["fallback"][row] == expected.fallback
            np.testing.assert_allclose(outputs["prediction"][row], expected.prediction, **CLOSE)
            np.testing.assert_allclose(outputs["policy"][row], [*expected.policy.values()], **CLOSE)
            for side, entries in (
                ("friend", expected.friends),
                ("related", expected.related_items),
            ):
                count = outputs[f"{side}_count"][row]
                ids = outputs[f"{side}_id"][row, :count].tolist()
                assert ids[0] == entries[0]["id"]
                table = pd.DataFrame(entries).set_index("id")
                assert sorted(ids) == sorted(table.index)  # near ties may swap places
                table = table.loc[ids].assign(rated=lambda rows: rows["rating"].notna())
                for name in ("homophily", "influence", "effect", "rated", "rating"):
                    values = table[name].astype(float).fillna(0)
                    np.testing.assert_allclose(
                        outputs[f"{side}_{name}"][row, :count], values, **CLOSE
                    )


@each_loader
def test_a_wrong_request_is_refused_with_its_rule(answered, way, which):
    answers = answered[way][which]
    assert "must be equally long" in answers["predict wrong lengths"]
    assert "must be at least 1" in answers["recommend wrong k"]
    assert "`shortlist` must be at least 1" in answers["recommend_shortlist wrong shortlist"]
    assert "one Unix time for each" in answers["predict_visitor_timed wrong times"]
    assert "one `user` or none" in answers["lists wrong users"]
    assert "`where` takes conditions" in answers["lists wrong where"]
    assert "as long as `exclude`" in answers["lists wrong pairs"]
    assert "`only` must be" in answers["lists wrong only"]
    assert "must hold one value from" in answers["predict_visitor wrong scale"]


@each_loader
def test_every_signature_has_a_warm_up_request_that_it_answers(answered, way, which):
    for signature in SIGNATURES:
        answer = answered[way][which][f"warm-up of {signature}"]
        assert answer["fallback"]["values"] == [False], signature


@each_model
def test_saved_model_cli_equals_python(trained, answered, which):
    printed = answered["cli"][which].split("output key prediction:")[1].split()[0]
    expected = trained(*which).explain(USERS[0], ITEMS[0]).prediction
    np.testing.assert_allclose(float(printed.strip("[]")), expected, **CLOSE)


def meta_graph(folder):
    return SavedModel.FromString(Path(folder, "saved_model.pb").read_bytes()).meta_graphs[0]


@each_model
def test_there_is_no_xla_and_no_python_inside(folders, which):
    graph = meta_graph(folders[which]).graph_def
    nodes = [*graph.node, *(node for f in graph.library.function for node in f.node_def)]
    operations = {node.op for node in nodes}
    assert "TopKV2" in operations
    assert not [name for name in operations if "PyFunc" in name or "Xla" in name]
    marked = [part for part in (*nodes, *graph.library.function) if "_XlaMustCompile" in part.attr]
    assert not any(part.attr["_XlaMustCompile"].b for part in marked)


@each_model
def test_a_server_is_free_to_keep_the_tables_on_its_device(folders, which):
    """No op is pinned; and as int32 stays in host memory, only lists of candidates have it."""
    graph = meta_graph(folders[which]).graph_def
    serving = (f for f in graph.library.function if "_traced_" not in f.signature.name)
    nodes = [node for function in serving for node in function.node_def]
    assert not {node.device for node in nodes} - {""}
    tables = [node.attr for node in graph.node if node.op == "VarHandleOp"]
    assert sum(table["dtype"].type == tf.int32 for table in tables) == 2
    assert sum(table["dtype"].type == tf.int64 for table in tables) > 8
    assert max(node.attr["value"].tensor.ByteSize() for node in nodes if node.op == "Const") < 500


def test_an_export_is_on_the_disk_before_it_gets_its_name(trained, tmp_path, monkeypatch):
    def write(scorer, corpus, folder):
        (folder / "variables").mkdir()
        for name in ("saved_model.pb", "variables/data"):
            (folder / name).write_text(name)

    target, flushed = tmp_path / "new" / "export", {False: set(), True: set()}
    monkeypatch.setattr(exports, "write_saved_model", write)
    monkeypatch.setattr(os, "fsync", lambda d: flushed[target.exists()].add(os.fstat(d).st_ino))
    trained().export(target)
    assert flushed[False] >= {p.stat().st_ino for p in (tmp_path, target, *target.rglob("*"))}
    assert flushed[True] == {target.parent.stat().st_ino}


def test_signatures_are_as_checked_in(folders):
    lines = list(surface.signature_lines(folders["tuned", "rating"]))
    assert lines == surface.checked_in("signature"), surface.STALE
