"""What the benchmarks share: flags, timing, and the stored result."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from absl import flags

from danser_tf.errors import DanserError
from experiments import records, runner

Benchmark = Callable[[str | None], dict]  # from --data_dir to figures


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


def danser(*words: str, **variables: str) -> dict[str, float]:
    """The seconds and peak memory of a `danser` command in a process of its own."""
    command = [sys.executable, "-m", "danser_tf", *words]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=sys.stderr, env=os.environ | variables)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise DanserError(f"danser {' '.join(words)} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": time.perf_counter() - started, "peak_gb": peak / 1e9}


def train(run: Path, *words: str, **variables: str) -> dict[str, float]:
    """`danser` for a training run, with its own timings.

    The first epoch includes compiling, and early ones share the cores with building the graphs for
    validation and serving. So an epoch's time is that of the last.
    """
    cost = danser("train", f"--out={run}", *words, **variables)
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
