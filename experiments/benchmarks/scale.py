"""Growth from a tenth of the size of the paper's WeChat set to all of it, on synthetic data."""

import sys
import tempfile
from pathlib import Path

from danser_tf.config import SHORTLIST
from danser_tf.data.synthetic import long_tailed
from experiments.benchmarks import harness

WECHAT = {"users": 200_000, "items": 100_000, "interactions": 4_000_000, "links": 2_000_000}
GROWING = ("seconds", "prepare_seconds", "epoch_seconds", "lists_seconds", "peak_gb")


def cost(task: str, divisor: int) -> dict:
    """Training; and for clicks, which are in time order, everyone's list."""
    with tempfile.TemporaryDirectory() as scratch:
        files = {"ratings": f"{scratch}/ratings.csv", "social": f"{scratch}/social.csv"}
        tables = long_tailed(*(size // divisor for size in WECHAT.values()))
        for table, path in zip(tables, files.values(), strict=True):
            table.drop(columns=["rating"] * (task == "click"), errors="ignore").to_csv(
                path, index=False
            )
        del tables, table
        run, quick = Path(scratch, "run"), ["--epochs=3", "--split=none", "--noexport"]
        figures = harness.train(run, *(f"--{name}={path}" for name, path in files.items()), *quick)
        if task == "click":
            flags = f"--model={run}", f"--shortlist={SHORTLIST}", f"--out={scratch}/lists.csv"
            lists = harness.danser("recommend", *flags)
            figures["lists_seconds"] = lists["seconds"]
            figures["peak_gb"] = max(figures["peak_gb"], lists["peak_gb"])
        return figures


def benchmark(data_dir: str | None) -> dict:
    figures = {}
    for task in ("rating", "click"):
        before, large, after = (cost(task, divisor) for divisor in (10, 1, 10))
        small = {name: (before[name] + after[name]) / 2 for name in before}  # machines drift
        growth = {name: large[name] / small[name] for name in GROWING if name in small}
        figures[task] = {"tenth": small, "whole": large, "growth": growth}
    return figures


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "scale", benchmark))
