"""danser train (--dataset=NAME | --ratings=FILE [--social=FILE]) --out=RUN [FLAGS]"""

import sys
from pathlib import Path
from typing import Any

import danser_tf
from danser_tf import config
from danser_tf.cli import inspect
from danser_tf.cli.flags import Flags
from danser_tf.data import splits
from danser_tf.errors import DanserError

_PASSED_ON = ("ratings", "social", "dataset", "data_dir", "preset")
_HELD_OUT = ("test_ratings", "validation_ratings", "split", "test_share")


def define(flags: Flags) -> None:
    inspect.define_sources(flags)
    flags.add("test_ratings", "FILE", "Rows to test on, in place of a split.")
    flags.add(
        "split",
        splits.SPLITS,
        "Test on random rows (the default), on the latest rows, on a random share of each user's "
        "rows, on each user's last row, or on none.",
    )
    flags.add("test_share", float, "The share to test on: by default 0.2, and 0.1 by time.")
    flags.add("validation_ratings", "FILE", "Rows that choose the epoch, in place of a share.")
    flags.add("out", "RUN", "The run folder to write.", need=True)
    flags.add("preset", tuple(config.PRESETS), "The settings to start from.", config.DEFAULT_PRESET)
    flags.add("resume", bool, "Go on with the run in --out.", False)
    flags.add("overwrite", bool, "Replace the run in --out.", False)
    flags.add(
        "strategy",
        ("default", "mirrored", "multi_worker"),
        "Use one device, all local devices, or the workers in TF_CONFIG.",
        "default",
    )
    flags.add("export", bool, "Finish by writing RUN/saved_model.", True)
    flags.add_reading(links=True)
    flags.add_settings()


def run(flags: Flags) -> None:
    inspect.check_sources(flags)
    splits.check(flags.split or "random", flags.test_share)
    if flags.resume and flags.overwrite:
        raise DanserError("Give --resume or --overwrite, not both.")
    options = flags.given([*_PASSED_ON, *_HELD_OUT, "out", "resume", "overwrite", "strategy"])
    options |= flags.settings() | {"read": flags.reading(), "progress": True}
    model = danser_tf.Recommender.fit(**options)
    from danser_tf.training.strategies import is_chief  # only now, as it loads TensorFlow

    if not is_chief(flags.strategy):
        return
    print(_figures(model.metrics), flush=True)
    if flags.export:
        print("Exporting the SavedModel.", file=sys.stderr)
        model.export(Path(flags.out, "saved_model"), overwrite=True)
    print(f"The run is in {flags.out}.", file=sys.stderr)


def _figures(metrics: dict[str, Any]) -> str:
    def cell(value: float | None) -> str:
        return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4f}"

    parts = {part: metrics[part] for part in ("validation", "test") if metrics.get(part)}
    parts |= metrics.get("baselines", {})
    names = dict.fromkeys(name for figures in parts.values() for name in figures)
    rows = [["", *parts], *([n, *(cell(part.get(n)) for part in parts.values())] for n in names)]
    widths = [max(12, len(part) + 2) for part in parts]
    lines = [f"{name:<14}" + "".join(map(str.rjust, cells, widths)) for name, *cells in rows]
    if counts := metrics.get("test_rows"):
        lines.append(
            f"Baselines are on the {counts['all']:,} test rows, of which "
            f"{counts['unknown_user']:,} have an unknown user and "
            f"{counts['unknown_item']:,} an unknown item."
        )
    if "ranked_users" in names:
        lines.append(f"Lists use --shortlist={config.SHORTLIST}, and every test user has one.")
    return "\n".join(lines)
