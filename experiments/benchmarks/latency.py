"""One user's list through the SavedModel on Yelp, beside the same from the last release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from danser_tf.config import SHORTLIST
from experiments import lists, records
from experiments.benchmarks import harness
from experiments.benchmarks.serving import median_ms

RELEASE = "850159c"
USERS, ROUNDS = 100, 5


def exported(code: Path, data_dir: str | None, run: Path) -> Path:
    """The SavedModel that the package in the folder `code` makes. One epoch changes no timing."""
    command = [sys.executable, "-m", "danser_tf", "train", "--dataset=yelp", "--epochs=1"]
    command += [f"--data_dir={Path(data_dir).resolve()}"] if data_dir else []
    subprocess.run([*command, f"--out={run}"], cwd=code, stdout=sys.stderr, check=True)
    return run / "saved_model"


def benchmark(data_dir: str | None) -> dict:
    import tensorflow as tf

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "danser_tf"], cwd=records.ROOT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        served = {
            name: tf.saved_model.load(exported(code, data_dir, folder / name))
            for name, code in (("now", records.ROOT), ("released", folder))
        }
    users = lists.split(lists.CASES["yelp"], data_dir).test["user"].drop_duplicates()
    nothing, figures = tf.zeros([0], tf.string), {}
    usual = {"candidates": nothing, "exclude": nothing, "include_seen": False, "k": 10}
    for name, more in {
        "recommend_shortlist": {"shortlist": SHORTLIST},
        "recommend_among": {},
    }.items():
        inputs = {key: tf.constant(value) for key, value in (usual | more).items()}
        requests = [
            inputs | {"user": tf.constant([u])} for u in users.sample(USERS, random_state=0)
        ]
        calls = [model.signatures[name] for model in served.values()]
        rounds = [
            [median_ms(lambda request, call=call: call(**request), requests) for call in calls]
            for _ in range(ROUNDS)
        ]
        now, released = np.median(rounds, axis=0)
        figures[name] = {"ms": now, "released_ms": released, "ratio": now / released}
    return figures


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "latency", benchmark))
