"""Times that cannot be right."""

import time

import numpy as np

GAP = 180 * 86_400  # a mistyped year lies further than this from the rest of a log


def strays(times: np.ndarray) -> np.ndarray:
    """Which times lie in the future, and far beyond the others. NaN is no time, and no stray.

    A log that runs on into the future without a gap, as a synthetic one may, has none.
    """
    future = times > time.time()
    if not future.any():
        return future
    dated = times[~np.isnan(times)]
    middle = np.quantile(dated, 0.5, method="lower")
    last_sound = dated[dated <= time.time()].max(initial=middle)
    ladder = np.unique(dated[dated >= last_sound])
    before_gaps = ladder[:-1][np.diff(ladder) > GAP]
    return times > before_gaps.min(initial=np.inf)


def redated(times: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The times, with each stray at the latest sound one of the `counted` rows before it."""
    stray = strays(times)
    if not stray.any():
        return times
    latest = np.maximum.accumulate(np.where(counted & ~stray, times, times.min()))
    return np.where(stray, latest, times)
