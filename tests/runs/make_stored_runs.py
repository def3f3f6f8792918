"""Make the tiny synthetic files in stored/, which stand for those that users have on their disks.

    python tests/runs/make_stored_runs.py tests/runs/stored/format_N

A failure of test_stored_runs.py means that such files no longer give what they did: mend the
loader. So this script writes only a new folder. It uses public names alone, so that it runs on
the release that wrote the format, put first on PYTHONPATH.

    NAME/           a run folder: finished, unfinished or updated
    NAME.csv        its predictions
    NAME.json       its other answers, as `QUESTIONS` asks for them
    NAME.keras      its Keras model; layers.keras is someone's own model around a public layer
    NAME.npz        inputs for NAME.keras, and its output
    data/           what the runs were trained on
"""

import functools
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from posixpath import basename, dirname
from unittest import mock

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import Batch, Neighborhood, Opinions, Recommender, Sizes, layers
from danser_tf.data.synthetic import planted

QUICK = {"epochs": 8, "batch_size": 16, "xla": False}
SMALL = {"epochs": 4, "patience": 4, "batch_size": 64, "xla": False, "factor_dim": 4, "towers": [4]}
TIMED = {"task": "click", "split": "time", "data": "timed"}
RETURNS = {"task": "click", "data": "returns"}  # a few rows are non-clicks
FINISHED = {
    "paper": QUICK | {"preset": "paper", "task": "rating"},
    "tuned": QUICK | {"preset": "tuned", "task": "rating"},
    "paper_clicks": QUICK | {"preset": "paper", "task": "click"},
    "tuned_clicks": QUICK | {"preset": "tuned", "task": "click"},
    "timed_clicks": QUICK | TIMED,
    "likes": QUICK | {"task": "like", "data": "rating"},
    "returns": QUICK | RETURNS,
}
UNFINISHED = {
    "tuned_unfinished": SMALL | {"preset": "tuned", "task": "rating"},
    "tuned_clicks_unfinished": SMALL | {"preset": "tuned", "task": "click"},
    "timed_clicks_unfinished": SMALL | TIMED,
    "likes_unfinished": SMALL | {"task": "like", "data": "rating"},
    "returns_unfinished": SMALL | RETURNS,
}
UPDATED = {f"{name}_updated": name for name in ("tuned", "tuned_clicks", "timed_clicks", "likes")}
RUNS = [*FINISHED, *UNFINISHED, *UPDATED]
EPOCHS_DONE = 2  # by an unfinished run
ITEMS = {"rating": 24, "click": 48}
# Until an update, u24 and i50 are unknown to every run, and i24 and i25 to those on ratings.
PAIRS = pd.DataFrame({"user": [f"u{n}" for n in range(25)]})
PAIRS["item"] = [f"i{7 * n % 26}" for n in range(25)]
USERS, CANDIDATES = ["u0", "u7", "u13", "u24"], ["i0", "i3", "i8", "i15", "i22", "i50"]


def _values(model, ratings):
    return [1.0] * len(ratings) if model.settings.task == "click" else ratings


def _visitor(model):
    ratings = dict(zip(["i1", "i8", "i12", "i50"], _values(model, [5, 2, 4, 3]), strict=True))
    return {"ratings": ratings, "friends": ["u2", "u5", "u24"]}


def _updated(model):
    """With a new user, a new item, and new rows and links for known ones."""
    rows = {
        "user": ["u24", "u24", "u24", "u3", "u7", "u0"],
        "item": ["i2", "i9", "i50", "i50", "i50", "i5"],
        "rating": _values(model, [5, 1, 4, 2, 5, 3]),
        "timestamp": 1_700_000_000 + np.arange(6),
    }
    links = {"user": ["u24", "u24", "u1"], "friend": ["u0", "u3", "u24"], "messages": [2, 5, 1]}
    return model.update(pd.DataFrame(rows), pd.DataFrame(links))


QUESTIONS = {
    "lists": lambda model: model.recommend(USERS, k=6),
    "shortlists": lambda model: model.recommend(USERS, k=4, shortlist=7),
    "similar": lambda model: model.similar(["i0", "i8"], k=4),
    "visitor_predictions": lambda model: model.predict_visitor(CANDIDATES, **_visitor(model)),
    "visitor_list": lambda model: model.recommend_visitor(k=6, **_visitor(model)),
    "explanations": lambda model: [
        model.explain(*pair).to_dict() for pair in [("u0", "i0"), ("u7", "i15"), ("u24", "i3")]
    ],
    "updated_predictions": lambda model: _updated(model).predict(
        pd.concat([PAIRS, pd.DataFrame({"user": USERS, "item": "i50"})], ignore_index=True)
    ),
}


def fit(folder, arguments, **more):
    """Train on the data in the folder of a format."""
    arguments = dict(arguments)
    data = arguments.pop("data", arguments["task"])
    sources = (folder / f"data/{data}_{part}.csv" for part in ("rows", "links"))
    return Recommender.fit(*sources, **arguments, **more)


def keras_inputs(arrays):
    """What the model beside these arrays is called with."""
    tensors = {name: tf.constant(array) for name, array in arrays.items()}
    if "mask" in tensors:
        return [tensors["nodes"], tensors["mask"]]

    def fields(prefix):
        return {basename(name): t for name, t in tensors.items() if dirname(name) == prefix}

    def side(name):
        opinions = fields(f"{name}/opinions")
        return Neighborhood(**fields(name), opinions=Opinions(**opinions) if opinions else None)

    return Batch(user=side("user"), item=side("item"))


def _write_data(folder):
    folder.mkdir(parents=True)
    sets = {}
    for task, items in ITEMS.items():
        rows, links, _ = planted(24, items, task=task)
        sets[task] = rows, links.assign(messages=1 + links.index % 5)
    rows, links = sets["click"]
    made = np.linspace(rows["timestamp"].min(), rows["timestamp"].max(), len(links))
    repeats = rows[::9].assign(timestamp=rows["timestamp"] + 86400)
    sets["timed"] = pd.concat([rows, repeats]), links.assign(timestamp=made)
    sets["returns"] = rows.assign(rating=(rows.index % 20 > 0).astype(int)), links
    for name, tables in sets.items():
        for part, table in zip(("rows", "links"), tables, strict=True):
            table.to_csv(folder / f"{name}_{part}.csv", index=False, float_format="%d")


def _save(model, path):
    model.save(path)
    for lock in path.glob(".*"):
        lock.unlink()


def _write_finished(path):
    _save(fit(path.parent, FINISHED[path.name]), path)


def _write_updated(path):
    _save(_updated(_loaded(path.with_name(UPDATED[path.name]))), path)


def _write_unfinished(path):
    """The folder as a kill just after a checkpoint leaves it, less the TensorBoard logs."""
    rename, checkpoints = os.replace, []

    def copying(source, target):
        rename(source, target)
        if Path(target).name == "checkpoint.npz":
            checkpoints.append(target)
            if len(checkpoints) == EPOCHS_DONE:
                left_out = shutil.ignore_patterns(".*", "tensorboard")
                shutil.copytree(Path(target).parent, path, ignore=left_out)

    with tempfile.TemporaryDirectory() as out, mock.patch("os.replace", copying):
        fit(path.parent, UNFINISHED[path.name], out=out)


@functools.cache
def _loaded(run):
    return Recommender.load(run)


def _write_predictions(path):
    _loaded(path.with_suffix("")).predict(PAIRS).to_csv(path, index=False, float_format="%.6f")


def _write_answers(path):
    def lines(answer):
        rows = answer.to_dict("records") if isinstance(answer, pd.DataFrame) else answer
        rows = json.loads(json.dumps(rows), parse_float=lambda text: float(f"{float(text):.6g}"))
        return ",\n".join(f"  {json.dumps(row)}" for row in rows)

    model = _loaded(path.with_suffix(""))
    parts = (f' "{name}": [\n{lines(ask(model))}\n ]' for name, ask in QUESTIONS.items())
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def _write_keras(path):
    if path.stem in FINISHED:
        _loaded(path.with_suffix("")).model.save(path)
        return
    nodes, mask = keras.Input((3, 5)), keras.Input((3,), dtype="bool")
    factor = layers.ItemHomophily(4)(nodes, mask)[0]
    keras.Model([nodes, mask], keras.layers.Dense(1)(factor)).save(path)


def _write_keras_check(path):
    model, rng = keras.models.load_model(path.with_suffix(".keras")), np.random.default_rng(0)
    if path.stem in FINISHED:
        user, item = (Sizes(*model.get_config()[side]) for side in ("users", "items"))
        arrays = _random_side("user", user, item, rng) | _random_side("item", item, user, rng)
        if model.settings.taste_dim:
            arrays |= {f"{side}/affinity": rng.random((6, 2), "f4") for side in ("user", "item")}
    else:
        arrays = {"nodes": rng.normal(size=(6, 3, 5)).astype("f4"), "mask": np.tri(6, 3) > 0}
    np.savez_compressed(path, **arrays, output=model(keras_inputs(arrays)).numpy())


def _random_side(name, own, other, rng, pairs=6, slots=3, history=3, opinions=8):
    """The fields of a `Neighborhood`, with padding, and nodes that have no embedding."""
    nodes = rng.integers(1, own.nodes + 3, (pairs, slots), np.int32) * np.tri(pairs, slots, 0, "i4")
    histories = rng.integers(other.nodes + 3, size=(pairs, slots, history), dtype=np.int32)
    fields = {
        "nodes": nodes,
        "histories": -np.sort(-histories) * (nodes > 0)[..., None],
        "degrees": rng.integers(1, 9, nodes.shape, np.int32),
    }
    for field, width in (("edges", own.edges), ("evidence", own.evidence)):
        if width:
            fields[field] = rng.random((pairs, slots, width), np.float32)
    if own.opinions:
        fields["opinions/pairs"] = np.sort(rng.integers(pairs, size=opinions, dtype=np.int32))
        fields["opinions/senders"] = rng.integers(1, own.nodes + 2, opinions, np.int32)
        fields["opinions/features"] = rng.random((opinions, own.opinions), np.float32)
    return {f"{name}/{field}": array for field, array in fields.items()}


def main(folder):
    if folder.exists():
        sys.exit(f"{folder} exists, and the files of a format are never made again.")
    writers = {"data": _write_data}
    writers |= dict.fromkeys(FINISHED, _write_finished)
    writers |= dict.fromkeys(UNFINISHED, _write_unfinished)
    writers |= dict.fromkeys(UPDATED, _write_updated)
    for name in RUNS:
        writers |= {f"{name}.csv": _write_predictions, f"{name}.json": _write_answers}
    for name in (*FINISHED, "layers"):
        writers |= {f"{name}.keras": _write_keras, f"{name}.npz": _write_keras_check}
    for name, write in writers.items():
        write(folder / name)
        print(f"Wrote {folder / name}.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
