"""Choose the rows on which two runs can be compared fairly: those that are new to both."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from danser_tf.data import spelling
from danser_tf.data.corpus import Corpus, among_pairs
from danser_tf.reading.repeats import merged


def new_to_both(
    log: pd.DataFrame, runs: Sequence[tuple[str, Corpus]], clicks: bool, repeats: bool
) -> tuple[pd.DataFrame, bool]:
    """Return one row for each pair that is new to these named runs, and whether there is any.

    If there is none, all pairs are returned. It warns of each run that was given some of the rows.

    Args:
        clicks: whether the rows are clicks, and not ratings.
        repeats: whether a later click of a known pair is new.
    """
    log = spelling.matched(log, _ids(runs[0][1]))
    stale, findings = np.zeros(len(log), bool), []
    for name, corpus in runs:
        rows = spelling.matched(log, _ids(corpus))
        spelling.check_known(rows, _ids(corpus), "these rows")
        latest = _latest_times(corpus, rows, clicks)
        known = given = ~np.isnan(latest)
        if corpus.timed and "timestamp" in rows:
            given = rows["timestamp"].to_numpy() <= latest
        stale |= given if repeats else known
        if given.any():
            findings.append(
                f"{name} was trained on, or updated with, {given.sum():,} of these {len(log):,} "
                "rows."
            )
    if stale.all():
        findings.append("No row is new to both runs, so the figures do not say which is better.")
    elif findings:
        findings.append("They are left out for both runs.")
    if findings:
        warnings.warn(
            f"{' '.join(findings)} Compare on rows that came after those that the runs have.",
            stacklevel=3,
        )
    return merged(log if stale.all() else log[~stale], clicks), not stale.all()


def _ids(corpus: Corpus) -> dict[str, pd.Index]:
    return {"user": corpus.user_ids, "item": corpus.item_ids}


def _latest_times(corpus: Corpus, rows: pd.DataFrame, clicks: bool) -> np.ndarray:
    """Return the time at which the corpus has each row's pair, or NaN if it lacks the pair.

    A click on an item that was passed over before is new, and so its pair counts as lacking.
    """
    pairs = pd.DataFrame({"user": corpus.users(rows["user"]), "item": corpus.items(rows["item"])})
    found = pairs.merge(corpus.rows[among_pairs(corpus.rows, pairs)], how="left")
    first_click = (found["rating"].to_numpy() == 0) & (rows["rating"].to_numpy() > 0)
    return np.where(first_click & clicks, np.nan, found["timestamp"].to_numpy(float))
