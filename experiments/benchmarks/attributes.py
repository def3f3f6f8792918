"""What attributes cost: time beside the job without them, and memory as the catalogue grows."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from danser_tf.config import SHORTLIST
from experiments import lists
from experiments.benchmarks import harness

CATALOGUES = (125_000, 500_000)
TOPICS = 200


def job(folder: Path, tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    """`train --noexport` with its usual test, and then all lists."""
    flags, run = [], folder / "run"
    for name, table in tables.items():
        if len(table):
            table.to_parquet(folder / name, index=False)
            flags.append(f"--{name}={folder / name}")
    training = harness.danser("train", *flags, "--noexport", "--overwrite", f"--out={run}")
    asked = f"--model={run}", f"--shortlist={SHORTLIST}", f"--out={folder / 'lists.csv'}"
    listing = harness.danser("recommend", *asked)
    return {
        "seconds": training["seconds"] + listing["seconds"],
        "peak_gb": max(training["peak_gb"], listing["peak_gb"]),
    }


def catalogue(size: int) -> dict[str, pd.DataFrame]:
    """Synthetic: each of 5,000 users takes 20 items of one topic, which every column shows."""
    rng, topic = np.random.default_rng(0), np.arange(size) % TOPICS
    words = 50 * topic[:, None] + rng.geometric(0.1, (size, 5))
    items = pd.DataFrame(
        {
            "item": np.arange(size),
            "title": [" ".join(f"w{word}" for word in own) for own in words.tolist()],
            "category": [f"c{n}" for n in topic % 40],
            "price": topic + 20 * rng.random(size),
            "image": list(
                (rng.normal(size=(TOPICS, 32))[topic] + rng.normal(size=(size, 32))).astype("f4")
            ),
        }
    )
    users = np.arange(5000).repeat(20)
    taken = TOPICS * rng.integers(size // TOPICS // 5, size=len(users)) + users % TOPICS
    return {"ratings": pd.DataFrame({"user": users, "item": taken}), "item_features": items}


def benchmark(data_dir: str | None) -> dict:
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in ("citeulike_cold", "gowalla_open"):
            train, _, links, items = lists.split(lists.CASES[name], data_dir)
            tables = {"ratings": train.drop(columns="rating"), "social": links}
            before, described, after = (
                job(folder, tables | more) for more in ({}, {"item_features": items}, {})
            )
            plain = (before["seconds"] + after["seconds"]) / 2
            figures[name] = described | {
                "plain_seconds": plain,
                "ratio": described["seconds"] / plain,
            }
        return figures | {f"{size}_items": job(folder, catalogue(size)) for size in CATALOGUES}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "attributes", benchmark))
