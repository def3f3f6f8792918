"""The whole job with attributes, beside the same job without."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from danser_tf.config import SHORTLIST
from experiments import lists
from experiments.benchmarks import harness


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


def benchmark(data_dir: str | None) -> dict:
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in ("citeulike_cold", "gowalla_open"):
            train, _, links, items, _ = lists.split(lists.CASES[name], data_dir)
            tables = {"ratings": train.drop(columns="rating"), "social": links}
            before, described, after = (
                job(folder, tables | more) for more in ({}, {"item_features": items}, {})
            )
            plain = (before["seconds"] + after["seconds"]) / 2
            figures[name] = described | {
                "plain_seconds": plain,
                "ratio": described["seconds"] / plain,
            }
    return figures


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "attributes", benchmark))
