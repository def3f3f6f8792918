"""The Yelp job, its export and one served list, beside the same from the last release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from danser_tf.config import SHORTLIST
from experiments import lists, records
from experiments.benchmarks import harness
from experiments.benchmarks.serving import median_ms

RELEASE = "cd0c192"
JOBS = 3  # of each version, in turns
USERS, ROUNDS = 100, 7


def seconds(code: Path, *words: str) -> float:
    """Return how long a command of the package in the folder `code` takes."""
    command = [sys.executable, "-m", "danser_tf", *words]
    return harness.timed(subprocess.run, command, cwd=code, stdout=sys.stderr, check=True)[0]


def job(code: Path, data: Path, run: Path) -> float:
    """Return the seconds from the files in `data` to everyone's list."""
    files = f"--ratings={data}/rows.csv", f"--social={data}/links.csv", f"--out={run}"
    training = seconds(code, "train", *files, "--split=none", "--noexport", "--overwrite")
    asked = f"--model={run}", f"--shortlist={SHORTLIST}", "--k=20", f"--out={data}/lists.csv"
    return training + seconds(code, "recommend", *asked)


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
        figures[name] = compared("ms", rounds)
    return figures


def compared(unit: str, rounds: list[list[float]]) -> dict:
    now, released = np.median(rounds, axis=0)
    return {unit: now, f"released_{unit}": released, "ratio": now / released}


def benchmark(data_dir: str | None) -> dict:
    train, test, links, *_ = lists.split(lists.CASES["yelp"], data_dir)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        train[["user", "item"]].to_csv(folder / "rows.csv", index=False)
        links.to_csv(folder / "links.csv", index=False)
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "danser_tf"], cwd=records.ROOT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        runs = {records.ROOT: folder / "now", folder: folder / "released"}
        jobs = [[job(code, folder, run) for code, run in runs.items()] for _ in range(JOBS)]
        exports = [
            seconds(code, "export", f"--model={run}", f"--out={run}/export")
            for code, run in runs.items()
        ]
        users = test["user"].drop_duplicates().sample(USERS, random_state=0)
        served = latencies([run / "export" for run in runs.values()], users)
    return {"job": compared("seconds", jobs), "export": compared("seconds", [exports])} | served


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "release", benchmark))
