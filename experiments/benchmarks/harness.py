"""What the benchmarks share: flags, timing, and the stored result."""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from absl import flags

from danser_tf.config import SHORTLIST
from danser_tf.errors import DanserError
from experiments import records, runner

Benchmark = Callable[[str | None], dict]  # from --data_dir to figures
RELEASE = "cd0c192"


def main(doc: str | None, name: str, benchmark: Benchmark) -> int:
    """Run a benchmark, then print and store its figures."""
    values = flags.FlagValues()
    text = "One folder a data set; else they are downloaded."
    flags.DEFINE_string("data_dir", None, text, flag_values=values)

    def act() -> None:
        record = {"commit": records.commit(), "cores": os.cpu_count()} | _rounded(
            benchmark(values.data_dir)
        )
        print(json.dumps(record, indent=1))
        records.write(Path(__file__).with_name(f"{name}.json"), record)

    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    return runner.command(doc, values, sys.argv, act)


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


@contextlib.contextmanager
def released() -> Iterator[Path]:
    """Give a folder with the package as it was at the RELEASE, to run beside today's."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "danser_tf"], cwd=records.ROOT)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(scratch, filter="data")
        yield Path(scratch)


def job(
    data: Path, run: Path, k: int, release: Path | None = None, *flags: str
) -> dict[str, float]:
    """The cost of going from rows.csv and any links.csv in `data` to all lists in lists.csv.

    The `release` needs a second command for the lists.
    """
    files = [f"--ratings={data}/rows.csv", f"--out={run}"]
    if (data / "links.csv").exists():
        files.append(f"--social={data}/links.csv")
    training = "train", *files, "--split=none", "--noexport", "--overwrite", *flags
    asked, lists = (f"--k={k}", f"--shortlist={SHORTLIST}"), data / "lists.csv"
    if release is None:
        return danser(*training, *asked, f"--lists={lists}")
    first = danser(*training, code=release)
    second = danser("recommend", f"--model={run}", *asked, f"--out={lists}", code=release)
    peak = max(first["peak_gb"], second["peak_gb"])
    return {"seconds": first["seconds"] + second["seconds"], "peak_gb": peak}


def compared(unit: str, rounds: list[list[float]]) -> dict:
    """The medians of pairs of figures, today's and the release's, and their ratio."""
    now, then = map(statistics.median, zip(*rounds, strict=True))
    return {unit: now, f"released_{unit}": then, "over_release": now / then}


def danser(*words: str, code: Path | None = None, **variables: str) -> dict[str, float]:
    """The seconds and peak memory of a `danser` command, from today's package or that in `code`."""
    command = [sys.executable, "-m", "danser_tf", *words]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=sys.stderr, env=os.environ | variables, cwd=code)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise DanserError(f"danser {' '.join(words)} failed.")
    return {"seconds": time.perf_counter() - started, "peak_gb": peak_gb(usage)}


def peak_gb(usage: Any) -> float:
    """The most memory that a process has held, from its `rusage`."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def train(run: Path, *words: str, **variables: str) -> dict[str, float]:
    """`danser` for a training run, with its own timings.

    The first epoch includes compiling, and early ones share the cores with building the graphs for
    validation and serving. So an epoch's time is that of the last.
    """
    cost = danser("train", f"--out={run}", *words, code=None, **variables)
    metrics = json.loads((run / "metrics.json").read_text())
    first, *_, epoch = metrics["epoch_seconds"]
    return cost | {
        "prepare_seconds": metrics["prepare_seconds"],
        "first_epoch_seconds": first,
        "epoch_seconds": epoch,
        "pairs_a_second": metrics["pairs_per_epoch"] / epoch,
    }


def _rounded(figures: Any) -> Any:
    if isinstance(figures, dict):
        return {name: _rounded(value) for name, value in figures.items()}
    return float(f"{figures:.5g}")
