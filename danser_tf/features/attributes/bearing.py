"""How much each column of attributes says about a log. One that says nothing is left out.

A column is relevant if the items of one user are more similar in it than by chance, or if similar
items are rated alike or are equally popular. The same holds for users, with the sides swapped.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.features.attributes import features
from danser_tf.features.attributes.features import Matrix
from danser_tf.features.attributes.table import Attributes
from danser_tf.reading.columns import RATINGS, matches, plain

PAIRS = 100_000  # that one test looks at
LEAST_SCORE = 4.0  # in standard errors
TELLTALE = 0.8  # a rank correlation with the log that an attribute hardly has by its nature
_OUTCOME = re.compile(
    r".*(views|clicks|plays|likes|sales|sold|orders|purchases|votes|reviews|ratings?|stars|score"
    r"|popularity|downloads|followers|rank|(?<!word)(?<!page)(?<!dis)count)|(last|updated|modified).*"
)


class _Test(NamedTuple):
    """Distinct pairs of items or of users, and a signal that should rise with their similarity."""

    left: np.ndarray
    right: np.ndarray
    signal: np.ndarray


def weigh(
    table: Attributes, rows: pd.DataFrame, side: str, by_time: bool
) -> tuple[dict[str, float], dict[str, str]]:
    """Return the weight of each column that is relevant to the rows, and why each other is not."""
    lines, ids = pd.factorize(rows[side])
    table, tests = table.of_ids(pd.Index(ids, dtype=object)), _tests(rows, lines, side)
    firsts = rows["timestamp"].groupby(lines).min() if by_time else None
    weights, left_out = {}, {}
    for name, _, column in features.sources(table):
        if name in table.of_rows:
            left_out[name] = "it describes the rows of a log, and would give held-out rows away"
            continue
        matrix = features.matrix(column)
        if not features.is_filled(matrix).any():
            left_out[name] = f"no two {side}s with rows share a value"
        elif _follows(column.values, firsts):  # the views' future would differ from today's
            left_out[name] = f"it says when {side}s came, as their first rows do"
        elif weight := max(_effect(matrix, test) for test in tests):
            weights[name] = round(weight, 3) or 0.001
        else:
            left_out[name] = "it shows no bearing on these rows"
    return weights, left_out


def warn_of_outcomes(table: Attributes, rows: pd.DataFrame, side: str) -> None:
    """Warn of columns that may have been measured after the rows, and so give them away."""
    lines, ids = pd.factorize(rows[side])
    by_line = rows["rating"].groupby(lines)
    for name, column in table.of_ids(pd.Index(ids, dtype=object)).columns.items():
        if name in table.of_rows:  # which the model does not read
            continue
        if column.kind == "tags" and matches(
            [name], RATINGS.roles["item" if side == "user" else "user"]
        ):
            sign = "lists ids from the other side of the rows"
        elif column.kind not in ("number", "date"):
            continue
        elif _follows(column.values, by_line.size()) or _follows(column.values, by_line.mean()):
            sign = f"closely follows each {side}'s rows"
        elif _OUTCOME.fullmatch(plain(name)):
            sign = "is named like an outcome"
        else:
            continue
        warnings.warn(
            f"The {side} attribute {name!r} {sign}. If it was measured after those rows, the "
            f"figures will be too good and new {side}s misjudged: drop it with "
            f"--{side}_columns={name}=_.",
            stacklevel=2,
        )


def _follows(values: np.ndarray, other: pd.Series | None) -> bool:
    """Return whether two columns of numbers have a rank correlation beyond TELLTALE."""
    if other is None or values.dtype == object or values.ndim > 1:
        return False
    both = pd.DataFrame({"own": values, "other": other.to_numpy()}).dropna()
    if len(both) < 20 or (both.nunique() < 2).any():
        return False
    return bool(abs(both.rank().corr().iloc[0, 1]) > TELLTALE)


def _tests(rows: pd.DataFrame, lines: np.ndarray, side: str) -> list[_Test]:
    """Return the tests of relevance. `lines` is each row's place in the table of attributes."""
    rng, count = np.random.default_rng(0), lines.max() + 1
    others = pd.factorize(rows["item" if side == "user" else "user"])[0]
    ratings = rows["rating"].to_numpy(float)
    by_line = pd.Series(ratings).groupby(lines).transform("mean").to_numpy()
    leaning = ratings - pd.Series(ratings).groupby(others).transform("mean").to_numpy()

    def test(left: np.ndarray, right: np.ndarray, signal: np.ndarray) -> _Test:
        keys = np.ravel_multi_index(np.sort([left, right], axis=0), (count, count))
        keys, pair, times = np.unique(keys, return_inverse=True, return_counts=True)
        left, right = np.unravel_index(keys, (count, count))
        apart = left != right
        signal = np.bincount(pair, signal, len(keys)) / np.sqrt(times)
        return _Test(left[apart], right[apart], signal[apart])

    # Rows that share their other end, each with the next few in a random order.
    order = np.lexsort([rng.random(len(rows)), others])
    first = rng.integers(len(rows), size=PAIRS)
    second = np.minimum(first + rng.integers(1, 11, PAIRS), len(rows) - 1)
    first, second = np.unique(order[np.stack([first, second])], axis=1)
    first, second = (ends[others[first] == others[second]] for ends in (first, second))
    tests = [
        test(lines[first], lines[second], signal)
        for signal in (np.ones(len(first)), leaning[first] * leaning[second])
    ]
    left, right = rng.integers(count, size=(2, PAIRS))
    sizes = np.bincount(lines)
    for standing in (np.log(sizes), np.bincount(lines, by_line - ratings.mean()) / (sizes + 2)):
        standing = standing - standing.mean()
        tests.append(test(left, right, standing[left] * standing[right]))
    return tests


def _effect(matrix: Matrix, test: _Test) -> float:
    """Return the correlation of likeness with the signal, or zero if chance explains it.

    Were a column noise, its centred products would have mean zero and be uncorrelated between
    distinct pairs, whatever the signal. That gives the standard error.
    """
    if not np.any(np.abs(test.signal) > 1e-12):
        return 0.0
    filled = features.is_filled(matrix)
    mean = matrix.sum(axis=0) / filled.sum()
    along = matrix @ mean - mean @ mean / 2
    step = PAIRS if sp.issparse(matrix) else 4096
    products = [
        (matrix[test.left[at : at + step]] * matrix[test.right[at : at + step]]).sum(axis=1)
        for at in range(0, len(test.left), step)
    ]
    alike = np.concatenate(products) - along[test.left] - along[test.right]
    alike *= filled[test.left] & filled[test.right] & (np.abs(alike) > 1e-4)
    terms = alike * test.signal
    if terms.sum() <= LEAST_SCORE * np.linalg.norm(terms):
        return 0.0
    return float(terms.sum() / np.linalg.norm(alike) / np.linalg.norm(test.signal))
