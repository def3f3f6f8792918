"""Figures on visits: how well the list for each finds what came next in it."""

import warnings

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.answers import Answers
from danser_tf.config import SHORTLIST, Settings
from danser_tf.data import splits
from danser_tf.data.corpus import Corpus, among_pairs
from danser_tf.errors import DanserError
from danser_tf.evaluation import metrics
from danser_tf.evaluation.measuring import CUTOFFS
from danser_tf.progress import Progress
from danser_tf.reading import tables
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.tables import Source
from danser_tf.reading.visits import read_visits


def evaluate(
    answers: Answers, visits: Source, later: Source | None, options: ReadOptions
) -> dict[str, float]:
    """Return the mean figures of the visits' lists, as they are served.

    Args:
        later: the rows that came next in each visit. Without it, each visit's last row is held out.
    """
    corpus, settings = answers.corpus, answers.scorer.model.settings
    task = tasks.of(settings)
    if task.predicts_ratings:
        raise DanserError("Visits are scored by their lists. Train with --task=like or click.")
    rows = read_visits(visits, options, settings.task)
    if later is None:
        rows, wanted = _without_last(rows)
    else:
        wanted = _later_rows(later, rows, options, settings.task)
    wanted = wanted[task.is_positive(wanted["rating"]) & (wanted["item"] != "")]
    begun = rows[task.is_interaction(rows["rating"]) & (rows["item"] != "")]
    wanted = _open_to_lists(corpus, wanted, begun, settings)
    if wanted.empty:
        raise DanserError("No visit has a row that its list could find, so there is no figure.")

    owners, ids = pd.factorize(wanted["visit"])
    order = answers.order(max(CUTOFFS), SHORTLIST)
    asked = rows[rows["visit"].isin(ids)]
    listed = pd.concat(answers.visit_lists(asked, order, (0, 1), Progress(False)))
    lists = np.zeros((len(ids), max(CUTOFFS)), np.int32)
    lists[ids.get_indexer(listed["visit"]), listed["rank"] - 1] = corpus.items(listed["item"])
    items = corpus.items(wanted["item"])
    figures = metrics.ranking_scores(owners, items, lists, CUTOFFS)
    figures |= metrics.reciprocal_ranks(owners, items, lists, CUTOFFS)
    return figures | {"ranked_visits": len(ids)}


def _without_last(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the visits without their last rows, and those rows.

    A visit is left out if nothing would then be known of it.
    """
    real = rows[rows["item"] != ""].sort_values("timestamp", kind="stable")
    last = real.drop_duplicates("visit", keep="last")
    last = last[(last["user"] != "") | real["visit"].duplicated()[last.index]]
    # An empty row stands for a visit of a stored user that has no other.
    return rows.assign(item=rows["item"].mask(rows.index.isin(last.index), "")), last


def _later_rows(
    source: Source, rows: pd.DataFrame, options: ReadOptions, task: str
) -> pd.DataFrame:
    """Read what came next. A table without a column of visits names them in that of users."""
    try:
        later = read_visits(source, options, task)
    except DanserError as no_visits:
        later = tables.as_text(tables.read_log(source, options, task).log)
        later = later.rename(columns={"user": "visit"})
        if not later["visit"].isin(rows["visit"]).any():
            raise no_visits from None
    users = rows.drop_duplicates("visit").set_index("visit")["user"]
    if len(strays := later.loc[~later["visit"].isin(users.index), "visit"]):
        raise DanserError(
            f"{len(strays):,} of the rows to find are of visits that --visits lacks, such as "
            f"{strays.iloc[0]!r}."
        )
    times = later.get("timestamp", np.inf)
    return later.assign(user=users[later["visit"]].to_numpy(), timestamp=times)


def _open_to_lists(
    corpus: Corpus, wanted: pd.DataFrame, begun: pd.DataFrame, settings: Settings
) -> pd.DataFrame:
    """Return the `wanted` rows less those that the model holds, or that a list would pass over.

    `begun` are the rows that the visits have so far.
    """
    wanted = wanted.drop_duplicates(["visit", "item"])
    pairs = wanted.assign(user=corpus.users(wanted["user"]), item=corpus.items(wanted["item"]))
    if settings.repeats:
        stored = corpus.rows[among_pairs(corpus.rows, pairs)].query("rating > 0")
        latest = pairs[["user", "item"]].merge(stored, how="left")["timestamp"].to_numpy()
        known = pairs["timestamp"].to_numpy() <= latest
    else:
        known = splits.are_known(pairs, corpus.rows, tasks.of(settings).reads_clicks)
        in_visit = pd.MultiIndex.from_frame(begun[["visit", "item"]])
        known |= pd.MultiIndex.from_frame(wanted[["visit", "item"]]).isin(in_visit)
    if known.any():
        cause = "holds" if settings.repeats else "lists no repeats, and has seen the item of"
        warnings.warn(
            f"The model {cause} {known.sum():,} of the {len(wanted):,} rows to find, which are "
            "left out of the figures.",
            stacklevel=4,
        )
    return wanted[~known]
