"""Where each view cuts the log: which rows it knows, and which it is to predict."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import HELD_OUT_WHOLE, Settings, next_targets, view_count
from danser_tf.data import baskets, splits
from danser_tf.data.corpus import CLICK, Corpus
from danser_tf.graph.rows import grouped, later_rows
from danser_tf.reading.repeats import merged, oldest_first
from danser_tf.reading.tables import as_text

MOST_HIDDEN = 32  # of one user's rows, for the next row
PREFIX_ROWS = 8_000_000  # in all the prefixes of the targets together
NO_VIEW = -1


class Cut(NamedTuple):
    """One view's rows."""

    known: Corpus
    later: pd.DataFrame  # for the next row, with the `start` and `stop` of each one's prefix
    log: pd.DataFrame | None = None  # the rows that those count in, user by user


def of(corpus: Corpus, log: pd.DataFrame, settings: Settings) -> list[Cut]:
    """Return the cut of each view. `log` has the corpus's rows by raw id, with repeats."""
    if not settings.recency:
        return _by_chance(corpus, settings)
    timeline = _Timeline(corpus, log, settings)
    cut = timeline.of_next_rows if settings.horizon == "next" else timeline.of_period
    return [cut(number) for number in range(view_count(settings))]


def without_targets(corpus: Corpus, log: pd.DataFrame, settings: Settings) -> Corpus:
    """Return what all views of a log in time order know. It holds no target of any."""
    timeline = _Timeline(corpus, log, settings)
    return timeline.without(timeline.views != NO_VIEW)


def row_folds(rows: int, settings: Settings) -> np.ndarray:
    """Return a random fold for each of so many rows, which follows from the seed."""
    assert settings.folds, "the settings must be resolved"
    rng = np.random.default_rng([settings.seed, settings.folds])
    return rng.integers(settings.folds, size=rows, dtype=np.int32)


def _by_chance(corpus: Corpus, settings: Settings) -> list[Cut]:
    """Return each fold with the other rows. With attributes, some nodes lose all their rows."""
    rows, folds, parts = corpus.rows, row_folds(len(corpus.rows), settings), []
    for number in range(view_count(settings)):
        known, rng = folds != number, np.random.default_rng([settings.seed, number, 1])
        for side, groups in (("item", settings.item_groups), ("user", settings.user_groups)):
            if groups:
                nodes = rows[side].to_numpy()
                known &= rng.random(nodes.max() + 1)[nodes] >= HELD_OUT_WHOLE
        parts.append(Cut(dataclasses.replace(corpus, rows=rows[known]), rows[folds == number]))
    return parts


class _Timeline:
    """A log in time order, with the view in which each row is to be predicted."""

    def __init__(self, corpus: Corpus, log: pd.DataFrame, settings: Settings) -> None:
        self._corpus, self._settings, self._task = corpus, settings, tasks.of(settings)
        self._raw = oldest_first(log) if settings.ordered_baskets else baskets.in_neutral_order(log)
        users, items = corpus.users(self._raw["user"]), corpus.items(self._raw["item"])
        self._log = self._raw.assign(user=users, item=items)
        if settings.horizon == "next":
            self._is_target = self._new_or_repeats()
            self.views = _latest_of_some_users(users, self._is_target, settings)
        else:
            self.views = _latest_folds(len(log), settings)

    def of_period(self, number: int) -> Cut:
        """Return one of the log's latest stretches, with the rows and links that came before it."""
        during = self.views == number
        earlier = np.count_nonzero((self.views > number) | (self.views == NO_VIEW))
        known = self._corpus_of(self._log.iloc[:earlier])  # no copy
        clicks = self._task.reads_clicks
        if self._settings.repeats:
            later = merged(self._log[during], clicks)
        else:
            later, _ = splits.new_pairs(self._log[during], known.rows, clicks)
        return Cut(known.as_of(as_text(self._raw[during])), later)

    def of_next_rows(self, number: int) -> Cut:
        """Return the latest rows of some users, with all other rows of the log."""
        hidden, users = self.views == number, self._log["user"].to_numpy()
        theirs = np.flatnonzero(np.isin(users, users[hidden]))
        by_user = grouped(users[theirs], len(self._corpus.user_ids) + 1)
        theirs = theirs[by_user.indices]
        log = self._log.iloc[theirs]
        later = log.assign(start=by_user.indptr[log["user"]], stop=np.arange(len(log)))
        known = self.without(hidden).as_of(as_text(self._raw[hidden]))
        return Cut(known, later[(hidden & self._is_target)[theirs]], log)

    def without(self, hidden: np.ndarray) -> Corpus:
        """Return the corpus without the rows that this mask marks."""
        return self._corpus_of(self._log[~hidden])

    def _corpus_of(self, log: pd.DataFrame) -> Corpus:
        rows = oldest_first(merged(log, self._task.reads_clicks))
        every = log.loc[log["rating"] > 0, CLICK] if self._settings.repeats else None
        return dataclasses.replace(self._corpus, rows=rows, clicks=every)

    def _new_or_repeats(self) -> np.ndarray:
        """Return which rows a list could hold: all with repeats, else those of a new pair."""
        log = self._log
        if self._settings.repeats:
            return np.ones(len(log), bool)
        taken = self._task.is_interaction(log["rating"]).astype(np.int32)
        return (taken.groupby([log["user"], log["item"]]).cumsum() == taken).to_numpy()


def _latest_folds(rows: int, settings: Settings) -> np.ndarray:
    """Return for each row in time order how many folds before the end it lies, or NO_VIEW."""
    assert settings.folds
    cuts = np.linspace(0, rows, settings.folds + 1).astype(int)
    folds = settings.folds - np.searchsorted(cuts, np.arange(rows), "right")
    return np.where(folds < view_count(settings), folds, NO_VIEW)


def _latest_of_some_users(users: np.ndarray, is_target: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the view that hides each row, or NO_VIEW. Rows come oldest first.

    Users are dealt to the views, and each hides their latest targets: as few as give a view its
    share of the rows, and at most half of them. A view keeps all rows of the other users, so that
    it knows what follows what even if every visit is short.
    """
    counts = np.bincount(users[is_target], minlength=users.max() + 1)
    wanted = view_count(settings) * next_targets(settings, int(is_target.sum()))
    for depth in range(1, (settings.user_targets or MOST_HIDDEN) + 1):
        hidden = np.minimum(depth, counts // 2)
        if hidden.sum() >= wanted:
            break
    order = np.random.default_rng([settings.seed, 3]).permutation(np.flatnonzero(hidden))
    before, work = (np.cumsum(n[order]) - n[order] for n in (hidden, hidden * np.bincount(users)))
    chosen = order[(before < wanted) & (work < PREFIX_ROWS)]
    views = np.full(len(counts), NO_VIEW)
    views[chosen] = np.arange(len(chosen)) % view_count(settings)

    # All that came after a user's first hidden target is hidden with it.
    targets = np.flatnonzero(is_target)
    targets = targets[later_rows(users[targets]) == hidden[users[targets]] - 1]
    firsts = np.full(len(counts), len(users))
    firsts[users[targets]] = targets
    return np.where(np.arange(len(users)) >= firsts[users], views[users], NO_VIEW)
