"""The command line that every experiment shares, and the life of one run."""

import gc
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from danser_tf.errors import DanserError
from experiments import danser, protocols, records, scoring
from experiments.records import PRESETS, Run

Variants = dict[str, dict[str, Any]]  # name: changes to a preset's settings


def command(doc: str | None, values: flags.FlagValues, argv: list[str], act: Callable) -> int:
    """Parse the flags and act. A user's mistake is one message and exit status 2."""
    if {"--help", "-h"} & set(argv):
        print(f"{doc}\n{values.get_help(include_special_flags=False).split(':', 1)[1]}")
        return 0
    try:
        if extra := values(argv)[1:]:
            raise DanserError(f"Unexpected argument {extra[0]!r}; see --help.")
        act()
    except (DanserError, flags.Error) as error:
        print(error, file=sys.stderr)
        return 2
    return 0


def main(
    doc: str | None,
    argv: list[str],
    datasets: Sequence[str] = ("epinions",),
    presets: Sequence[str] = PRESETS,
    variants: Variants | None = None,
    competitors: Sequence[str] = (),
) -> int:
    """Run each of the `competitors`, and each of DANSER's `variants` with each preset."""
    values, table = flags.FlagValues(), variants or {"danser": {}}
    own: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_string("data_dir", None, "One folder a data set; else they are downloaded.", **own)
    flags.DEFINE_string("results_dir", None, "For the records; else experiments/results.", **own)
    flags.DEFINE_integer("repeats", 10, "Seeds a model, counted from 0.", lower_bound=1, **own)
    flags.DEFINE_list("datasets", list(datasets), f"Of {', '.join(protocols.PROTOCOLS)}.", **own)
    flags.DEFINE_list("models", [*competitors, *table], "Competitors and DANSER variants.", **own)
    flags.DEFINE_list("presets", list(presets), "DANSER's presets.", **own)
    flags.DEFINE_bool("smoke", False, "Synthetic data, one DANSER epoch, to runs/smoke.", **own)

    def act() -> None:
        outside = ["surprise", "myfm", "als"] if competitors else []
        check("datasets", values.datasets, protocols.PROTOCOLS)
        check("models", values.models, [*competitors, *outside, *table])
        check("presets", values.presets, PRESETS)
        names = map(protocols.smoke_size, values.datasets) if values.smoke else values.datasets
        runs = []
        for name in dict.fromkeys(names):
            for seed in range(values.repeats):
                runs += [Run(name, model, seed) for model in values.models if model not in table]
                runs += [
                    danser.canonical(Run(name, preset, seed, table[model]))
                    for preset in values.presets
                    for model in values.models
                    if model in table
                ]
        records.commit()  # of the code that is about to be imported
        usual = records.ROOT / "runs" / "smoke" if values.smoke else records.RESULTS
        for run in runs:
            execute(run, values.data_dir, Path(values.results_dir or usual))

    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    return command(doc, values, argv, act)


def check(flag: str, given: list[str], known: Iterable[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise DanserError(f"--{flag} must be among {', '.join(known)}; got {unknown[0]!r}.")


def execute(run: Run, data_dir: str | None, results: Path) -> None:
    """Train, score and store a run, unless it is stored already or another process has it."""
    from experiments import rivals  # loads TensorFlow

    is_danser, path = run.model in PRESETS, run.path(results)
    if not is_danser and not rivals.applies(run, protocols.task_of(run.protocol)):
        return

    def say(text: str) -> None:
        print(f"{run.protocol} {run.name} seed {run.seed}: {text}", flush=True)

    with records.claim(path) as mine:
        if not mine:
            return say("another process is running it")
        problem = protocols.load(run.protocol, data_dir)
        settings = danser.settings(run) if is_danser else rivals.settings(run, problem, results)
        explained = is_danser and problem.task == "rating" and not run.changes and run.seed == 0
        if stored := records.read(path):
            stale = [k for k, v in stored["settings"].items() if settings.get(k, v) != v]
            stale += ["the data"] * (stored["fingerprint"] != problem.fingerprint)
            stale += ["the case study"] * (explained and "case" not in stored)
            if not stale:
                return say("stored")
            say(f"running again, as the record differs in {', '.join(stale)}")
        started = time.perf_counter()
        model: Any = danser.fit(run, problem) if is_danser else rivals.Rival(run, problem, settings)
        record = {**run._asdict(), "settings": settings, "fingerprint": problem.fingerprint}
        record |= {
            "commit": records.commit(),
            "fit_seconds": round(time.perf_counter() - started, 1),
        }
        if is_danser:
            record |= {key: model.metrics[key] for key in ("validation", "epoch_seconds")}
        record |= scoring.evaluate(model, problem, by_group=is_danser)
        records.write(path, record)
        if explained:
            records.write(path, record | {"case": danser.case_study(model, problem)})
        shown = (item for item in record["test"].items() if not item[0].startswith("user_"))
        say(", ".join(f"{name} {value:.4f}" for name, value in shown))
    del model
    gc.collect()
