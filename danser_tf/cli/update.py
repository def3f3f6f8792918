"""danser update --model=RUN [--ratings=FILE] [--social=FILE] --out=NEW_RUN [FLAGS]"""

import os
import sys
from pathlib import Path

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError

_ADDED = ("ratings", "social", "item_features", "user_features", "relist_items")
_TAKEN_AWAY = ("remove_ratings", "remove_social", "forget_users", "retire_items")


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add(
        "ratings",
        "FILE",
        "Further ratings or clicks; users and items may be new. The events file of `danser serve` "
        "brings its links and deletions too.",
    )
    flags.add("social", "FILE", "Further links.")
    flags.add_features(encoder=True)
    flags.add("remove_ratings", "FILE", "Pairs of user and item whose rows are to go.")
    flags.add("remove_social", "FILE", "Links that are to go.")
    flags.add("forget_users", list, "Users of whom nothing is to remain in the new run.")
    flags.add("retire_items", list, "Items that are no longer listed, but still count as evidence.")
    flags.add("relist_items", list, "Retired items that are listed again.")
    flags.add(
        "rebuild",
        bool,
        "Work out related items and singular vectors from all rows, though few rows are new.",
        False,
    )
    flags.add("out", "RUN", "The new run folder to write.", need=True)
    flags.add("overwrite", bool, "Replace the run in --out.", False)
    flags.add_reading(links=True)


def run(flags: Flags) -> None:
    changes = flags.given([*_ADDED, *_TAKEN_AWAY])
    if not (changes or flags.rebuild):
        raise DanserError("Give --ratings=FILE, --social=FILE, or another change. See --help.")
    old, new = (Path(os.path.realpath(path)) for path in (flags.model, flags.out))
    if old.is_relative_to(new) or new.is_relative_to(old):
        raise DanserError("An update leaves --model as it is, so --out must lie apart from it.")
    changes |= {"rebuild": flags.rebuild, "read": flags.reading()}
    with output.working("Reading the run and the changes"):
        model = danser_tf.Recommender.load(flags.model)
        model = model.update(**changes, text_encoder=flags.text_encoder, progress=True)
    with output.working("Building the graph and saving it"):
        model.save(flags.out, overwrite=flags.overwrite)
    print(f"The updated run is in {flags.out}.", file=sys.stderr)
