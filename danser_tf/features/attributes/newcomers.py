"""What the items without rows are worth together, and so what each of them is."""

from typing import NamedTuple

import numpy as np

from danser_tf import tasks
from danser_tf.config import HELD_OUT_WHOLE, Settings
from danser_tf.graph.adjacency import Array


class Newcomers(NamedTuple):
    """A value for each item, which is zero if it has rows."""

    expected: Array  # the rows of an item that is as likely; zero if it is not in the catalogue
    shifts: Array  # added to its logit


def of(items: np.ndarray, listed: np.ndarray, settings: Settings) -> Newcomers:
    """For a graph whose rows, oldest first, are on these items.

    The model learns the worth of a new item among as many as a view has. If a catalogue has more,
    as with a long tail that nobody takes, they share what those would get.
    """
    assert settings.folds
    has_rows = np.bincount(items, minlength=len(listed)) > 0
    new = listed & ~has_rows
    share, usual = HELD_OUT_WHOLE, HELD_OUT_WHOLE * has_rows.sum()
    if settings.recency:
        earlier, latest = np.split(items, [len(items) - len(items) // settings.folds])
        young = latest[np.bincount(earlier, minlength=len(listed))[latest] == 0]
        share, usual = (len(young) + 1) / (len(latest) + 2), len(np.unique(young))
    usual = max(usual, 1)
    sharing = max(new.sum(), usual)
    expected = new * max(len(items), 1) * share / (1 - share) / sharing
    shifts = ~has_rows * np.log(usual / sharing) * tasks.of(settings).draws_negatives
    return Newcomers(expected.astype(np.float32), shifts.astype(np.float32))
