"""How many rows the items without any will get together, and so how each of them is scored."""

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
    """Return the expected rows and the shift of the logit for each item without rows.

    The model learns to score a new item among as many as a view has. If a catalogue has more, as
    with a long tail that nobody clicks, they share the rows that those would get.

    Args:
        items: [rows] the item of each row of the graph, oldest first.
        listed: [items] which items are in the catalogue.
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
    shift = np.log(usual / sharing) if tasks.of(settings).draws_negatives else 0.0
    shifts = np.where(has_rows, 0.0, shift)
    return Newcomers(expected.astype(np.float32), shifts.astype(np.float32))
