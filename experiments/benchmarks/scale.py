"""The peak memory of the largest jobs that were run, on synthetic data."""

import sys
import tempfile
from pathlib import Path

from danser_tf.config import SHORTLIST
from danser_tf.data.synthetic import long_tailed
from experiments.benchmarks import dense, harness

WECHAT = {"users": 200_000, "items": 100_000, "interactions": 4_000_000, "links": 2_000_000}
DENSE_ROWS = 30_000_000


def write_sparse(folder: Path, task: str) -> None:
    """A log the size of the paper's WeChat set, as ratings or as clicks in time order."""
    rows, links = long_tailed(*WECHAT.values())
    (rows if task == "rating" else rows.drop(columns="rating")).to_csv(
        folder / "rows.csv", index=False
    )
    links.to_csv(folder / "links.csv", index=False)


def job(folder: Path) -> tuple[dict[str, float], dict[str, float]]:
    """The cost of training on the files in the folder, and of a twentieth of the lists."""
    files = f"--ratings={folder / 'rows.csv'}", f"--social={folder / 'links.csv'}"
    run, asked = folder / "run", (f"--shortlist={SHORTLIST}", "--shard=1/20")
    return (
        harness.danser("train", *files, "--split=none", "--noexport", f"--out={run}"),
        harness.danser("recommend", f"--model={run}", *asked, f"--out={folder / 'lists.csv'}"),
    )


def benchmark(data_dir: str | None) -> dict:
    logs: dict[str, tuple] = {
        "dense_30_million": (dense.write_log, DENSE_ROWS),
        "sparse_clicks": (write_sparse, "click"),
        "sparse_ratings": (write_sparse, "rating"),
    }
    figures = {}
    for name, (write, how) in logs.items():
        with tempfile.TemporaryDirectory() as scratch:
            dense.apart(write, Path(scratch), how)
            training, listing = job(Path(scratch))
        figures[name] = {"train_gb": training["peak_gb"], "lists_gb": listing["peak_gb"]}
    return figures


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "scale", benchmark))
