"""Make the tiny synthetic files in stored/, which stand for those that users have on their disks.

    python tests/runs/make_stored_runs.py tests/runs/stored/format_N

A failure of test_stored_runs.py means that such files no longer give what they did: mend the
loader. So this script writes only a new folder. It uses public names alone, so that it runs on
the release that wrote the format, put first on PYTHONPATH.

    NAME/           a run folder: finished, unfinished, updated, or pruned by an update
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
from danser_tf.data.synthetic import books, planted

QUICK = {"epochs": 8, "batch_size": 16, "xla": False}
SMALL = {"epochs": 4, "patience": 4, "batch_size": 64, "xla": False, "factor_dim": 4, "towers": [4]}
TIMED = {"task": "click", "split": "time", "data": "timed"}
RETURNS = {"task": "click", "data": "returns"}  # a few rows are non-clicks
SHOP = {"task": "click", "split": "time", "repeats": True, "data": "shop"}  # has attributes
BASKETS = {"task": "click", "split": "last", "data": "baskets"}
FINISHED = {
    "paper": QUICK | {"preset": "paper", "task": "rating"},
    "tuned": QUICK | {"preset": "tuned", "task": "rating"},
    "paper_clicks": QUICK | {"preset": "paper", "task": "click"},
    "likes": QUICK | {"task": "like", "data": "rating"},
    "baskets": QUICK | BASKETS,
    "shop": QUICK | SHOP,
}
UNFINISHED = {  # of every format, since a run goes on only with its original arguments
    "tuned_unfinished": SMALL | {"preset": "tuned", "task": "rating"},
    "tuned_clicks_unfinished": SMALL | {"preset": "tuned", "task": "click"},
    "timed_clicks_unfinished": SMALL | TIMED,
    "likes_unfinished": SMALL | {"task": "like", "data": "rating"},
    "returns_unfinished": SMALL | RETURNS,
    "shop_unfinished": SMALL | SHOP,
}
PRUNED = {f"{name}_pruned": name for name in ("paper", "shop")}
RUNS = [*FINISHED, "shop_unfinished", *PRUNED]
EPOCHS_DONE = 2  # by an unfinished run
ITEMS = {"rating": 24, "click": 48}
FORTNIGHT, TAGS = 14 * 86400, ["gift", "new", "sale", "signed"]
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


def _pruned(model):
    """After an update that adds rows, and one that retires items and forgets users."""
    return _updated(model).update(retire_items=["i3", "i13"], forget_users=["u2", "u11"])


def _restocked(model):
    """With a new item in the catalogue, and a new price for a known one."""
    items = {
        "item": ["i51", "i8"],
        "title": ["The Golden Dragon Returns", "The Silent Oven"],
        "genre": ["Fantasy", "Cooking"],
        "price": [12.5, 3.25],
        "tags": ["gift|new", "sale"],
    }
    return model.update(item_features=pd.DataFrame(items))


ATTRIBUTE_QUESTIONS = {
    "filtered_lists": lambda model: model.recommend(
        USERS, k=4, where="price<30,tags!=sale", at_most="genre:2"
    ),
    "restocked_predictions": lambda model: _restocked(model).predict(
        pd.DataFrame({"user": USERS * 2, "item": ["i51"] * 4 + ["i8"] * 4})
    ),
}
QUESTIONS = {
    "lists": lambda model: model.recommend(USERS, k=6),
    "shortlists": lambda model: model.recommend(USERS, k=4, shortlist=7),
    "similar": lambda model: model.similar(["i0", "i8"], k=4),
    "audience": lambda model: model.audience(["i0", "i8"], k=4),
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
    for side in ("item", "user"):
        if (table := folder / f"data/{data}_{side}s.csv").exists():
            arguments[f"{side}_features"] = table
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
    sets["baskets"] = _in_baskets(rows), links
    rows, links, items, users = _shop()
    made = np.linspace(rows["timestamp"].min(), rows["timestamp"].max(), len(links))
    sets["shop"] = _in_baskets(rows), links.assign(timestamp=made)
    for name, tables in sets.items():
        for part, table in zip(("rows", "links"), tables, strict=True):
            table.to_csv(folder / f"{name}_{part}.csv", index=False, float_format="%d")
    items.to_csv(folder / "shop_items.csv", index=False)
    users.to_csv(folder / "shop_users.csv", index=False)


def _in_baskets(rows):
    """With some repeats, and with one time for all the rows of a fortnight."""
    repeats = rows[::9].assign(timestamp=rows["timestamp"] + 3 * FORTNIGHT)
    rows = pd.concat([rows, repeats]).sort_values("timestamp", kind="stable")
    return rows.assign(timestamp=rows["timestamp"] // FORTNIGHT * FORTNIGHT)


def _shop():
    """Users who mostly buy their club's genre. Two items and one user have no rows."""
    rng, (rows, links, _) = np.random.default_rng(0), planted(48, 48, task="click")
    items = books(48, 48)
    items = pd.concat([items, items[:2].assign(item=["i48", "i49"])], ignore_index=True)
    shelf = pd.factorize(items["genre"])[0]
    items["price"] = (4 + 6 * shelf + rng.uniform(0, 5, len(items))).round(2)
    items["latitude"] = (48 + shelf + rng.normal(0, 0.05, len(items))).round(3)
    items["longitude"] = (11 - shelf + rng.normal(0, 0.05, len(items))).round(3)
    items["tags"] = ["|".join(rng.choice(TAGS, 2, replace=False)) for _ in range(len(items))]
    genres = rows["item"].map(items.set_index("item")["genre"])
    clubs = genres.groupby(rows["user"]).agg(lambda own: own.mode()[0])
    rows = rows[(genres == rows["user"].map(clubs)) | (rng.random(len(rows)) < 0.2)]
    clubs["u60"] = "Crime"
    return rows, links, items, clubs.rename("club").reset_index()


def _save(model, path):
    model.save(path)
    for lock in path.glob(".*"):
        lock.unlink()


def _write_finished(path):
    _save(fit(path.parent, FINISHED[path.name]), path)


def _write_pruned(path):
    _save(_pruned(_loaded(path.with_name(PRUNED[path.name]))), path)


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
    _loaded(path.with_suffix("")).predict(PAIRS).to_csv(path, index=False, float_format="%.8f")


def _write_answers(path):
    def lines(answer):
        rows = answer.to_dict("records") if isinstance(answer, pd.DataFrame) else answer
        rows = json.loads(json.dumps(rows), parse_float=lambda text: float(f"{float(text):.8g}"))
        return ",\n".join(f"  {json.dumps(row)}" for row in rows)

    model = _loaded(path.with_suffix(""))
    questions = QUESTIONS | (ATTRIBUTE_QUESTIONS if path.stem.startswith("shop") else {})
    parts = (f' "{name}": [\n{lines(ask(model))}\n ]' for name, ask in questions.items())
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
        for side in ("user", "item"):
            influence = getattr(model, f"{side}_domain").influence
            if hasattr(influence, "affinity_kernel"):
                arrays[f"{side}/affinity"] = rng.random(
                    (6, influence.affinity_kernel.shape[0]), "f4"
                )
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
    writers |= {"shop_unfinished": _write_unfinished}
    writers |= dict.fromkeys(PRUNED, _write_pruned)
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
