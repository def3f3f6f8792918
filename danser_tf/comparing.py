"""The Python front door for comparing two runs."""

import os

import pandas as pd

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.errors import DanserError
from danser_tf.evaluation import comparison, fairness, measuring
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Source, read_log
from danser_tf.recommender import Recommender

Run = Recommender | str | os.PathLike[str]


def compare(a: Run, b: Run, rows: Source, *, read: ReadOptions = DETECT) -> pd.DataFrame:
    """Measure two recommenders, or run folders, on the same later rows, and say if `a` is better.

    >>> table = compare("runs/tonight", "runs/live", "later.csv")
    >>> table.loc["ndcg@10", ["low", "high"]]
    >>> table.attrs["verdict"]

    Rows that either run was given are left out for both, with a warning. `rows` are read as `a`
    read its own, under any options in `read`.

    Returns:
        A table indexed by figure. `difference` is `a` minus `b`, and `low` and `high` bound its
        95% interval, which pairs the two runs user by user. `standing` says if `a` is "better",
        "worse" or, where chance could explain the difference, "level". The figures of all `users`
        come first, and then those of each `segment`, as in "ndcg@10 (rows: 1 to 4)".

        Its `attrs` hold the main `figure`, the `verdict`, which is that figure's standing, a
        `summary` in words, the `overlap` of the two runs' top tens as a share, and how many `rows`
        were scored.
    """
    runs = [_opened(a, "a"), _opened(b, "b")]
    (_, first), (_, second) = runs
    _check_same_task([(name, model.settings) for name, model in runs])
    settings = first.settings
    later, fair = fairness.new_to_both(
        read_log(rows, first._reading(read), settings.task).log,
        [(name, model._corpus) for name, model in runs],
        clicks=tasks.of(settings).reads_clicks,
        repeats=settings.repeats or second.settings.repeats,
    )
    own, theirs = (_contender(name, model, later) for name, model in runs)
    return comparison.compare(own, theirs, settings, later, fair)


def _opened(run: Run, argument: str) -> tuple[str, Recommender]:
    """Return what to call the run in messages, and its recommender."""
    if isinstance(run, Recommender):
        return f"Run {argument}", run
    if not isinstance(run, str | os.PathLike):
        raise DanserError(
            f"`{argument}` must be a Recommender or a run folder; got {type(run).__name__}."
        )
    return os.fspath(run), Recommender.load(run)


def _check_same_task(runs: list[tuple[str, Settings]]) -> None:
    (a, own), (b, theirs) = runs
    for name in ("task", "like_threshold"):
        if getattr(own, name) != getattr(theirs, name):
            raise DanserError(
                f"{a} has --{name}={getattr(own, name)} and {b} has --{name}="
                f"{getattr(theirs, name)}, so their figures do not measure the same thing."
            )


def _contender(name: str, model: Recommender, rows: pd.DataFrame) -> comparison.Contender:
    """Return the run as `evaluate` asks it: as it is served, without links made after the rows."""
    known = model._corpus.as_of(rows)
    scorer = model._scorer if known is model._corpus else model._trained.scorer_of(known)
    return comparison.Contender(name, measuring.Asked(scorer, known), known)
