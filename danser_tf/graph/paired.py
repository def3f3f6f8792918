"""Two float32 numbers in one complex64, so that one sparse operation adds up both.

Most of the time of a sparse product goes into finding which cells it fills. Two sums over the
same cells therefore take about half the time of two products. Pairs may be added together and
multiplied by real numbers; the product of two pairs means nothing.
"""

import numpy as np

LARGEST_EXACT_COUNT = 2**24  # beyond it, adding 1 to a float32 changes nothing


def pack(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    """Return the two as one array of pairs. They are broadcast against each other."""
    pairs = np.empty(np.broadcast(first, second).shape, np.complex64)
    pairs.real, pairs.imag = first, second
    return pairs


def unpack(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second number of each pair, without copying them."""
    return pairs.real, pairs.imag
