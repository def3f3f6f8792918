"""The whole job and a nightly update on a synthetic log with many rows a user, against ALS."""

import multiprocessing
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.config import SHORTLIST
from experiments.benchmarks import harness
from experiments.competitors.base import Interactions
from experiments.competitors.outside import Als
from experiments.scoring import per_user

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


def ndcg(folder: Path, lists: pd.DataFrame) -> float:
    return float(per_user(pd.read_csv(folder / "test.csv"), lists, 10)["ndcg@10"].mean())


def als(folder: Path) -> dict[str, float]:
    """Its fit and all lists, without imports or reading."""
    rows, links = (pd.read_csv(folder / name) for name in ("rows.csv", "links.csv"))
    peer = Als(Interactions(rows.assign(rating=1.0), links, "click"), 0)
    fitting, _ = harness.timed(peer.fit)
    listing, lists = harness.timed(peer.recommend, rows["user"].unique(), 10)
    return {"seconds": fitting + listing, "ndcg": ndcg(folder, lists)}


def job(folder: Path, *asked: str) -> tuple[dict[str, float], dict[str, float]]:
    """The cost of training on the files in the folder, and of the lists."""
    files = f"--ratings={folder / 'rows.csv'}", f"--social={folder / 'links.csv'}"
    run, out = folder / "run", f"--out={folder / 'lists.csv'}"
    return (
        harness.danser("train", *files, "--split=none", "--noexport", f"--out={run}"),
        harness.danser("recommend", f"--model={run}", f"--shortlist={SHORTLIST}", out, *asked),
    )


def measured(rows: int) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        apart(write_log, folder := Path(scratch), rows)
        before, (training, listing) = apart(als, folder), job(folder)
        runs = f"--model={folder / 'run'}", f"--out={folder / 'next'}"
        update = harness.danser("update", *runs, f"--ratings={folder / 'day.csv'}")
        peer = (before["seconds"] + apart(als, folder)["seconds"]) / 2  # machines drift
        return {
            "als": before | {"seconds": peer},
            "train": training,
            "all_lists": listing,
            "whole_job_ratio": (training["seconds"] + listing["seconds"]) / peer,
            "update": update | {"ratio": update["seconds"] / peer},
            "ndcg": ndcg(folder, pd.read_csv(folder / "lists.csv")),
        }


def benchmark(data_dir: str | None) -> dict:
    return {f"{millions}_million": measured(millions * 10**6) for millions in (1, 10)}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "dense", benchmark))
