"""Cutting a large job into blocks, each of which fits in a thread's memory."""

import numpy as np

BLOCK_WORK = 4_000_000  # about how many entries of sparse lists a thread reads for one block


def blocks(work: np.ndarray, budget: int) -> list[tuple[int, int]]:
    """Return consecutive (start, stop) ranges whose `work` adds up to about `budget` each."""
    cuts = np.flatnonzero(np.diff(np.cumsum(work) // budget)) + 1
    return list(zip([0, *cuts], [*cuts, len(work)], strict=True))
