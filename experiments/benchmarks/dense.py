"""The job and a nightly update on a dense synthetic log, beside ALS and the last release."""

import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks import harness
from experiments.competitors.base import Interactions
from experiments.competitors.outside import Als
from experiments.scoring import per_user

ROWS = 10_000_000
ITEMS, GENRES = 10_000, 40
ROWS_A_USER, FRIENDS = 140, 10
DAY = 20_000  # rows of an update
TESTED = 0.02  # of the log, at its end


def write_log(folder: Path, rows: int) -> None:
    """A log like a film site's. Two clicks in five are in one of a user's three genres."""
    rng, users = np.random.default_rng(0), rows // ROWS_A_USER
    favourite, drawn = np.arange(users) % GENRES, int(1.4 * rows)  # some repeat a pair, and go
    user = rng.permutation(np.repeat(np.arange(users), _long_tailed(rng, users, drawn)))
    item = (30 * (1 + ITEMS / 30) ** rng.random(drawn) - 30).astype(int)  # falls as 1 / (30 + rank)
    genre = (favourite[user] + rng.integers(3, size=drawn)) % GENRES
    item = np.where(rng.random(drawn) < 0.4, item - item % GENRES + genre, item)
    log = pd.DataFrame({"user": user, "item": item}).drop_duplicates()[: int(rows / (1 - TESTED))]
    log = log.assign(timestamp=1_700_000_000 + log.index)
    log[:rows].to_csv(folder / "rows.csv", index=False)
    log[rows:].to_csv(folder / "test.csv", index=False)
    log[rows : rows + DAY].to_csv(folder / "day.csv", index=False)
    user = np.arange(users).repeat(FRIENDS)
    friend = GENRES * rng.integers(users // GENRES, size=len(user)) + favourite[user]
    pd.DataFrame({"user": user, "friend": friend}).to_csv(folder / "links.csv", index=False)


def _long_tailed(rng: np.random.Generator, users: int, rows: int) -> np.ndarray:
    activity = rng.lognormal(size=users)
    return rng.multinomial(rows, activity / activity.sum())


def apart(function: Callable, *arguments: Any) -> Any:
    """Call it in a process of its own, or the commands started later would inherit its peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def ndcg(folder: Path, lists: pd.DataFrame, k: int = 10) -> float:
    return float(per_user(pd.read_csv(folder / "test.csv"), lists, k)[f"ndcg@{k}"].mean())


def als(folder: Path, k: int = 10) -> dict[str, float]:
    """Its fit and all lists, without imports or reading; and the peak of its whole process."""
    rows, links = (pd.read_csv(folder / name) for name in ("rows.csv", "links.csv"))
    peer = Als(Interactions(rows.assign(rating=1.0), links, "click"), 0)
    fitting, _ = harness.timed(peer.fit)
    listing, lists = harness.timed(peer.recommend, rows["user"].unique(), k)
    peak = harness.peak_gb(resource.getrusage(resource.RUSAGE_SELF))
    return {"seconds": fitting + listing, "peak_gb": peak, "ndcg": ndcg(folder, lists, k)}


def updated(folder: Path, run: Path, release: Path | None = None) -> float:
    """The seconds of a day's update."""
    runs = f"--model={run}", f"--out={run}-next"
    return harness.danser("update", *runs, f"--ratings={folder}/day.csv", code=release)["seconds"]


def benchmark(data_dir: str | None) -> dict:
    with tempfile.TemporaryDirectory() as scratch, harness.released() as release:
        apart(write_log, folder := Path(scratch), ROWS)
        then = harness.job(folder, folder / "released", 10, release)
        peer = apart(als, folder)  # between the two, as machines drift
        now = harness.job(folder, folder / "run", 10)
        pairs = [
            [updated(folder, folder / "run"), updated(folder, folder / "released", release)],
        ]
        figures = {
            "job": harness.compared("seconds", [[now["seconds"], then["seconds"]]]),
            "memory": harness.compared("peak_gb", [[now["peak_gb"], then["peak_gb"]]]),
            "update": harness.compared("seconds", pairs),
        }
        for name, unit in (("job", "seconds"), ("memory", "peak_gb"), ("update", "seconds")):
            figures[name]["over_als"] = figures[name][unit] / peer[unit]
        return figures | {"als": peer, "ndcg": ndcg(folder, pd.read_csv(folder / "lists.csv"))}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "dense", benchmark))
