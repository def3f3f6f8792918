"""danser recommend --model=RUN [--users=A,B] [--k=10] [--shortlist=N] [--out=FILE] [FLAGS]
danser recommend --model=RUN [--users=A] [--rated=A=5,B=3] [--friends=A,B] [FLAGS]
danser recommend --model=RUN --visits=FILE [--k=10] [--shortlist=N] [--out=FILE] [FLAGS]"""

import re
import sys
from collections.abc import Iterable

import pandas as pd

import danser_tf
from danser_tf import tasks
from danser_tf.cli import output, rules, visitor
from danser_tf.cli.flags import Flags
from danser_tf.config import Settings
from danser_tf.data import requests
from danser_tf.errors import DanserError
from danser_tf.reading.options import DETECT

_BY_RATING = "Sorting by predicted rating favours rare items. For lists, train with --task=like."


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("users", list, 'Whom to list for; else everyone. Quote an id with a comma: "a,b".')
    flags.add("k", int, "Items in each list.", 10)
    flags.add("shortlist", int, "Let a cheap score pick this many items for the model to order.")
    rules.define(flags)
    flags.add("include_seen", bool, "Also list what the user has rated or clicked.", False)
    flags.add("only", ("new", "again"), "List only new items, or only those to take again.")
    flags.add(
        "reasons", bool, "Add the friend and item that raise a score most, and a sentence.", False
    )
    flags.add("verb", "WORDS", "What a user did to an item, for those sentences: say, bought.")
    flags.add("shard", "I/N", "List for the Ith of N parts of the users. Count from 0 or from 1.")
    output.define_table(flags)
    visitor.define(flags)
    flags.add("visits", "FILE", "List for each visit in a table of visit,user,item,timestamp.")
    flags.add_reading(links=False)


def run(flags: Flags) -> None:
    flags.check_positive("k", "shortlist")
    if flags.users is not None and len(flags.users) != 1 and visitor.asked(flags):
        raise DanserError(
            "--rated and --friends describe one visit, so give --users one id or none."
        )
    if flags.visits is not None and (flags.users is not None or visitor.asked(flags)):
        raise DanserError("--visits has the users and the rows, so give no --users or --rated.")
    if flags.visits is None and flags.reading() != DETECT:
        raise DanserError("The flags for reading files are for --visits, and there are none.")
    options = flags.given(["k", "shortlist", "include_seen", "only", "reasons", "verb"])
    options |= rules.describe(flags)
    shard = _shard(flags)
    with output.opened(flags) as stream:
        with output.working("Loading the run"):
            model = danser_tf.Recommender.load(flags.model)
        advise(model.settings)
        with output.working("Loading the graph"):
            if visitor.asked(flags):
                options |= visitor.describe(flags, model.settings.task, model.settings.repeats)
                options |= {"user": flags.users[0]} if flags.users else {}
                frames: Iterable[pd.DataFrame] = [model.recommend_visitor(**options)]
            else:
                options |= {"shard": shard, "progress": True}
                options |= {"visits": flags.visits, "read": flags.reading()}
                frames = model.recommend_batches(flags.users, **options)
        output.write_table(flags, model, frames, stream)


def advise(settings: Settings) -> None:
    """Say so if a model with these settings is not made for lists."""
    if tasks.of(settings).predicts_ratings:
        print(_BY_RATING, file=sys.stderr)


def _shard(flags: Flags) -> tuple[int, int] | None:
    if flags.shard is None:
        return None
    if visitor.asked(flags):
        raise DanserError("--shard divides the stored users; a visitor has only one list.")
    if not (parts := re.fullmatch("([0-9]+)/([0-9]+)", flags.shard)):
        raise DanserError(f"--shard must be like 2/8; got {flags.shard!r}.")
    return requests.shard((int(parts[1]), int(parts[2])))
