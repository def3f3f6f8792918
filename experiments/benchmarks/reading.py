"""Reading a clean CSV file of synthetic ratings, beside pandas.read_csv, at two sizes."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from danser_tf.data.synthetic import long_tailed
from experiments.benchmarks import harness

SIZES = (1_000_000, 10_000_000)
REPEATS = 3
READERS = {"pandas": "pandas.read_csv", "danser": "read_dataset"}
# Linux hands a parent's peak memory down to its child's ru_maxrss, but not to VmHWM.
_CHILD = """
import re, sys, time, pandas
from danser_tf.data.dataset import read_dataset
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
before, started = peak(), time.perf_counter()
{}(sys.argv[1])
print([time.perf_counter() - started, peak() - before])
"""


def cost(reader: str, path: Path) -> dict[str, float]:
    """The least seconds and added memory of a few reads, each in a process of its own."""
    command = [sys.executable, "-c", _CHILD.format(reader), str(path)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(REPEATS)]
    return dict(zip(("seconds", "gb"), map(min, zip(*runs, strict=True)), strict=True))


def write(path: Path, rows: int, ids: str) -> None:
    table = long_tailed(rows // 20, rows // 100, rows, 0)[0].astype({"timestamp": int})
    if ids == "integers":
        table = table.assign(**{name: table[name].str[1:] for name in ("user", "item")})
    table.to_csv(path, index=False)


def benchmark(_: str | None) -> dict:
    figures: dict[str, dict] = {"integers": {}, "text": {}}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "ratings.csv")
        for ids, found in figures.items():
            for rows in SIZES:
                write(path, rows, ids)
                found[str(rows)] = {name: cost(reader, path) for name, reader in READERS.items()}
            small, large = found.values()
            found["times_pandas"] = large["danser"]["seconds"] / large["pandas"]["seconds"]
            found["growth"] = {n: large["danser"][n] / small["danser"][n] for n in small["danser"]}
    return figures


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "reading", benchmark))
