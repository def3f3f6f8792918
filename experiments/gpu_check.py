"""On a GPU: train and serve there and on the CPU, compare the results, and print the speed."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import Recommender
from danser_tf.data.synthetic import planted
from danser_tf.training import devices
from experiments.benchmarks import harness

CASES = (("tuned", "rating", "rmse"), ("tuned", "like", "auc"), ("paper", "rating", "rmse"))
TRAINED_APART = 0.02  # two runs round differently, and drift as two seeds do
SERVED_APART = 1e-4


def check(preset: str, task: str, figure: str, folder: Path, users: int = 4000) -> bool:
    rows, links, _ = planted(users, users // 4)
    rows.to_csv(folder / "rows.csv", index=False)
    links.to_csv(folder / "links.csv", index=False)
    flags = [f"--ratings={folder}/rows.csv", f"--social={folder}/links.csv", "--epochs=3"]
    flags += [f"--preset={preset}", f"--task={task}"]
    costs = [
        harness.train(folder / "gpu", *flags),
        harness.train(folder / "cpu", *flags, "--noexport", CUDA_VISIBLE_DEVICES=""),
    ]
    models = [Recommender.load(folder / name) for name in ("gpu", "cpu")]
    gpu, cpu = (model.metrics["test"][figure] for model in models)
    gap = served_gap(models[0], folder / "gpu/saved_model", rows[["user", "item"]][:2000])
    agree = abs(gpu - cpu) < TRAINED_APART and gap < SERVED_APART
    speeds = [cost["pairs_a_second"] for cost in costs]
    print(
        f"{preset}, {task}: {'agrees' if agree else 'DIFFERS'}. Test {figure} {gpu:.4f} on the GPU "
        f"and {cpu:.4f} on the CPU; the SavedModel is within {gap:.1e} of Python. "
        f"{speeds[0]:,.0f} pairs a second, {speeds[0] / speeds[1]:.1f} times the CPU's."
    )
    return agree


def served_gap(model: Recommender, export: Path, pairs: pd.DataFrame) -> float:
    """The SavedModel runs on the GPU, and Python's inference on the host."""
    loaded = tf.saved_model.load(str(export))
    served = loaded.signatures["predict"](**{n: tf.constant(pairs[n].tolist()) for n in pairs})
    return float(np.abs(served["prediction"].numpy() - model.predict(pairs)["prediction"]).max())


def main() -> int:
    if not devices.visible_gpus():
        print(devices.why_no_gpu() or "This machine has no NVIDIA GPU, so nothing was checked.")
        return int(bool(devices.why_no_gpu()))
    for gpu in devices.visible_gpus():  # leave room for the runs' own processes
        tf.config.experimental.set_memory_growth(gpu, True)
    tf.config.experimental.enable_tensor_float_32_execution(False)
    results = []
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            results.append(check(*case, Path(folder)))
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
