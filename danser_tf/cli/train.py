"""danser train (--dataset=NAME | --ratings=FILE [--social=FILE]) --out=RUN [FLAGS]"""

import sys
from pathlib import Path

import danser_tf
from danser_tf import config
from danser_tf.cli import inspect, output, recommend
from danser_tf.cli.flags import Flags
from danser_tf.data import splits
from danser_tf.errors import DanserError
from danser_tf.reading.writing import write_csv

_PASSED_ON = ("ratings", "social", "dataset", "data_dir", "preset")
_FEATURES = ("item_features", "user_features", "text_encoder")
_HELD_OUT = ("test_ratings", "validation_ratings", "split", "test_share")


def define(flags: Flags) -> None:
    inspect.define_files(flags)
    flags.add_features(encoder=True)
    flags.add("out", "RUN", "The run folder to write.", need=True)
    flags.add(
        "split",
        splits.SPLITS,
        "Test on random rows, on the latest rows, on a random share of each user's rows, on each "
        "user's last row, or on none. Those rows stay out of the model. By default a random fifth "
        "is scored and then joins it.",
    )
    flags.add_settings(everyday=True)
    flags.add("resume", bool, "Go on with the run in --out.", False)
    flags.add("overwrite", bool, "Replace the run in --out.", False)
    flags.add("export", bool, "Finish by writing RUN/saved_model.", True)
    flags.add_heading("Lists from the same process")
    flags.add_file_to_switch("lists", "Also write everyone's lists to this CSV file.")
    flags.add("k", int, "Items in each of those lists.", 10)
    flags.add("shortlist", int, "Let a cheap score pick this many items for the model to order.")
    flags.add_heading("Other data, tests and devices")
    inspect.define_named(flags)
    flags.add("test_share", float, "The share to test on: by default 0.2, and 0.1 by time.")
    flags.add("test_ratings", "FILE", "Rows to test on, in place of a split.")
    flags.add("validation_ratings", "FILE", "Rows that choose the epoch, in place of a share.")
    flags.add(
        "strategy",
        ("default", "mirrored", "multi_worker"),
        "Use one device, all local devices, or the workers in TF_CONFIG.",
        "default",
    )
    flags.add_reading(links=True)
    flags.add_heading("Research settings (a flag overrides the preset)")
    flags.add("preset", tuple(config.PRESETS), "The settings to start from.", config.DEFAULT_PRESET)
    flags.add_settings(everyday=False)


def run(flags: Flags) -> None:
    inspect.check_sources(flags)
    splits.check(flags.split or "random", flags.test_share)
    if flags.resume and flags.overwrite:
        raise DanserError("Give --resume or --overwrite, not both.")
    lists = _lists_file(flags)
    options = flags.given(
        [*_PASSED_ON, *_FEATURES, *_HELD_OUT, "out", "resume", "overwrite", "strategy"]
    )
    options |= flags.settings() | {"read": flags.reading(), "progress": True}
    model = danser_tf.Recommender.fit(**options)
    from danser_tf.training import strategies, summary  # only now, as they load TensorFlow

    if not strategies.is_chief(flags.strategy):
        return
    print(summary.table(model.metrics), file=sys.stderr if lists == "-" else None, flush=True)
    if lists:
        recommend.advise(model.settings)
        with output.stream_to(lists) as stream:
            asked = flags.given(["k", "shortlist"])
            write_csv(model.recommend_batches(**asked, progress=True), stream)
    if flags.export:
        print("Exporting the SavedModel.", file=sys.stderr)
        with output.working("Exporting"):
            model.export(Path(flags.out, "saved_model"), overwrite=True)
    print(f"The run is in {flags.out}.", file=sys.stderr)


def _lists_file(flags: Flags) -> str | None:
    """Return where the lists go, if any are asked for. What is wrong shows before training."""
    lists, asked = flags.file_of_switch("lists"), flags.given(["k", "shortlist"])
    if lists is None and asked:
        raise DanserError(f"--{next(iter(asked))} is for the lists of --lists=FILE; give that too.")
    flags.check_positive("k", "shortlist")
    if lists is not None:
        output.check_ahead(flags, "lists", lists, flags.out)
    return lists
