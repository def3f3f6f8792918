"""On Yelp: the job, its export, one click and one served list, beside the last release and ALS."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import danser_tf
from danser_tf.config import SHORTLIST
from danser_tf.errors import DanserError
from danser_tf.features import carrying
from experiments import lists, records
from experiments.benchmarks import dense, harness
from experiments.benchmarks.serving import median_ms
from experiments.scoring import per_user

JOBS = 2  # of each version, in turns
USERS, ROUNDS = 100, 7
K, DRIFT_USERS = 20, 8000


def one_click(code: Path, run: Path, rows: Path) -> float:
    """Return what `one_click.py` measures, with the package in the folder `code`."""
    script = Path(__file__).with_name("one_click.py")
    command = [sys.executable, "-P", *map(str, (script, run, rows))]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(code)}))


def drift(run: Path, test: pd.DataFrame) -> dict:
    """Compare the lists after the largest update that carries parts over with a full build's."""
    model = danser_tf.Recommender.load(run)
    size = sum(model._corpus.sizes()[name] for name in ("pairs", "links"))
    test = test.astype(str).sample(frac=1, random_state=0)
    added, rest = test[: (count := int(0.99 * carrying.MOST_DRIFT * size))], test[count:]
    users = rest["user"].drop_duplicates()[:DRIFT_USERS]
    later = model.update(added)
    both = [
        one.recommend(users, K, shortlist=SHORTLIST) for one in (later, later.update(rebuild=True))
    ]
    if later._scorer.graph.drift is None:
        raise DanserError("The update built its graph in full, so there is no drift to measure.")
    rest = rest[rest["user"].isin(users)]
    carried, whole = (per_user(rest, ranked, K)[f"ndcg@{K}"].mean() for ranked in both)
    shared = len(both[0].merge(both[1], on=["user", "item"])) / len(both[0])
    return {"added_rows": count, "shared_items": shared, "ndcg": carried, "rebuilt_ndcg": whole}


def latencies(exports: list[Path], users: pd.Series) -> dict:
    """Return the milliseconds of one request to each of the two exports, for two signatures."""
    import tensorflow as tf

    served, nothing = [tf.saved_model.load(path) for path in exports], tf.zeros([0], tf.string)
    usual = {"candidates": nothing, "exclude": nothing, "include_seen": False, "k": 10}
    figures = {}
    for name, more in (("recommend_shortlist", {"shortlist": SHORTLIST}), ("recommend_among", {})):
        inputs = {key: tf.constant(value) for key, value in (usual | more).items()}
        requests = [inputs | {"user": tf.constant([user])} for user in users]
        calls = [model.signatures[name] for model in served]
        rounds = [
            [median_ms(lambda request, call=call: call(**request), requests) for call in calls]
            for _ in range(ROUNDS)
        ]
        figures[name] = harness.compared("ms", rounds)
    return figures


def benchmark(data_dir: str | None) -> dict:
    train, test, links, *_ = lists.split(lists.CASES["yelp"], data_dir)
    train, test = (table[["user", "item"]] for table in (train, test))
    with tempfile.TemporaryDirectory() as scratch, harness.released() as release:
        folder = Path(scratch)
        for name, table in {"rows": train, "test": test, "links": links}.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        now, then, jobs, peers = folder / "now", folder / "released", [], []
        for _ in range(JOBS):
            before = harness.job(folder, then, K, release)
            peers.append(dense.apart(dense.als, folder, K)["seconds"])
            jobs.append([harness.job(folder, now, K)["seconds"], before["seconds"]])
        figures = {"job": harness.compared("seconds", jobs)}
        figures["job"] |= {
            "over_als": figures["job"]["seconds"] / np.median(peers),
            "als_seconds": np.median(peers),
            "ndcg": dense.ndcg(folder, pd.read_csv(folder / "lists.csv"), K),
        }
        versions = {now: records.ROOT, then: release}
        exports = [
            harness.danser("export", f"--model={run}", f"--out={run}/export", code=code)["seconds"]
            for run, code in versions.items()
        ]
        clicks = [one_click(code, run, folder / "test.csv") for run, code in versions.items()]
        figures["export"] = harness.compared("seconds", [exports])
        figures["one_click"] = harness.compared("seconds", [clicks])
        users = test["user"].drop_duplicates().sample(USERS, random_state=0)
        figures |= latencies([run / "export" for run in versions], users)
        return figures | {"drift": drift(now, test)}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "release", benchmark))
