"""Which rows train, which validate and which test.

Rows may repeat a pair. Shares are of pairs: a random split keeps a pair's rows together, and a
split by time cuts the log as it happened, where the held-out share of first rows begins.
"""

import array
import random

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading.links import ENDS, LinkLog
from danser_tf.reading.repeats import greatest, has_repeats, merged, pair_keys

SPLITS = ("random", "time", "user", "last", "none")
TEST_SHARES = {"random": 0.2, "time": 0.1, "user": 0.2}
STANDARD_SEED = 1234
FEWEST_TIMES = 4

Parts = tuple[pd.DataFrame, pd.DataFrame]


def check(how: str, share: float | None) -> None:
    if how not in SPLITS:
        raise DanserError(f"--split must be one of {', '.join(SPLITS)}; got {how!r}.")
    if share is not None and how not in TEST_SHARES:
        raise DanserError(f"--test_share goes only with --split={' or '.join(TEST_SHARES)}.")
    if share is not None and not (isinstance(share, float | np.floating) and 0 < share < 1):
        raise DanserError(f"--test_share must lie between 0 and 1; got {share!r}.")


def split_test(
    rows: pd.DataFrame,
    how: str,
    seed: int = STANDARD_SEED,
    share: float | None = None,
    repeats: bool = False,
) -> Parts:
    """Return (training, test) rows, each in its original order.

    `random` with the standard seed is the authors' own 80/20 split of Epinions. `time` tests on
    the last tenth, as the paper does on WeChat. `user` tests on a random share of each user's
    pairs and `last` on each user's newest; both leave every user a pair to train on. With
    `repeats`, each row counts as a pair of its own.
    """
    check(how, share)
    if how == "none":
        return rows, rows.iloc[:0].copy()  # a view would keep all rows in memory
    if how in ("time", "last") and "timestamp" not in rows:
        raise DanserError(f"--split={how} needs a timestamp column, and the ratings have none.")
    pair, share = _pairs(rows, repeats), share or TEST_SHARES.get(how, 0)
    kept = int(round(1 - share, 9) * (pair.max() + 1))
    if how == "random":
        order = array.array("i", range(pair.max() + 1))  # a tenth of a list's memory
        random.Random(seed).shuffle(order)
        held = np.isin(pair, np.asarray(order)[kept:])
    elif how == "user":
        held = _of_each_user(rows, pair, share, seed)
    else:
        moment = _moments(rows["timestamp"].to_numpy())
        held = _after(moment, pair, kept) if how == "time" else _newest(rows, moment, pair)
    if not held.any():
        raise DanserError(f"No user has enough rows for --split={how} to hold one out.")
    return rows[~held], rows[held]


def split_validation(
    rows: pd.DataFrame,
    share: float,
    seed: int,
    by_time: bool = False,
    each_user: bool = False,
    repeats: bool = False,
) -> Parts:
    """Return (training, validation) rows: a random `share` of the pairs, or the latest.

    With `each_user` too, they are the newest pairs of as many users as the share allows.
    """
    pair, rng = _pairs(rows, repeats), np.random.default_rng(seed)
    pairs = pair.max(initial=-1) + 1
    count = max(1, round(share * pairs))
    if count >= pairs:
        raise DanserError(f"{pairs} training row(s) are too few to hold any out for validation.")
    if by_time and not each_user and pairs == len(rows) and _ends_in_order(rows, count):
        return rows.iloc[:-count], rows.iloc[-count:].copy()
    shuffled = rng.permutation(pairs)
    if not by_time:
        held = np.isin(pair, shuffled[-count:])
        return rows[~held], rows[held]
    times = rows["timestamp"].to_numpy()
    if each_user and (held := _newest(rows, _moments(times), pair)).any():
        user = pd.factorize(rows["user"])[0]
        held &= np.isin(user, rng.permutation(np.unique(user[held]))[:count])
    else:
        # Coarse dates in a file sorted by user would otherwise validate on its last users alone.
        held = _after(_moments(shuffled[pair], times), pair, pairs - count)
    return rows[~held], rows[held]


def _ends_in_order(rows: pd.DataFrame, count: int) -> bool:
    """Whether the rows are in time order, and the last `count` are later than all others."""
    times = rows["timestamp"]
    return times.is_monotonic_increasing and times.iloc[-count - 1] < times.iloc[-count]


def new_pairs(held: pd.DataFrame, known: pd.DataFrame, clicks: bool) -> tuple[pd.DataFrame, int]:
    """The held-out rows merged, less the pairs that `known` has rated or clicked, and how many
    those were."""
    held = merged(held, clicks)
    repeated = are_known(held, known, clicks)
    return held[~repeated], int(repeated.sum())


def are_known(held: pd.DataFrame, known: pd.DataFrame, clicks: bool) -> np.ndarray:
    """For each held-out row, whether `known` has rated or clicked its pair."""
    if held.empty:
        return np.zeros(0, bool)
    pairs = known[["user", "item"]]
    pairs = pairs[known["rating"] > 0] if clicks else pairs
    keys = pair_keys(pd.concat([held[["user", "item"]], pairs]))
    asked, keys = pd.Index(keys[: len(held)]), pd.Index(keys[len(held) :])
    if len(keys) > len(asked):  # so that only the few are hashed
        keys = keys[keys.isin(asked)]
    return asked.isin(keys)


def has_real_times(rows: pd.DataFrame) -> bool:
    """Whether times order the rows: an export's date, with a few stray ones, does not."""
    if "timestamp" not in rows:
        return False
    times = rows["timestamp"].to_numpy()
    times = times if rows["timestamp"].is_monotonic_increasing else np.sort(times)
    if 1 + np.count_nonzero(times[1:] != times[:-1]) < FEWEST_TIMES:
        return False
    middle = times[len(times) // 2]  # a time that most rows have is the median
    return bool(times.searchsorted(middle, "right") - times.searchsorted(middle) < 0.95 * len(rows))


def lies_after(held: pd.DataFrame, rows: pd.DataFrame) -> bool:
    """Whether nearly all held-out rows follow nearly all `rows`, or have no times to tell by."""
    if "timestamp" not in held:
        return True
    return bool((held["timestamp"] >= _end(rows)).mean() >= 0.95)


def links_before(links: LinkLog, held: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """Which statements came before the cut between timed `rows` and the rows `held` out of them.

    The log is cut where the held-out rows begin, and a user's links no later than at their own
    first. There is no cut unless nearly all held-out rows follow their user's other rows.
    """
    if "timestamp" not in held:
        return ~(links.times > rows["timestamp"].max())
    latest = rows.groupby("user")["timestamp"].max().reindex(held["user"]).to_numpy(float)
    if np.mean(held["timestamp"].to_numpy() < latest) > 0.05:
        return np.ones(len(links), bool)
    later = held["timestamp"][held["timestamp"] >= _end(rows)].to_numpy()
    cuts = np.full(len(links), later.min(initial=np.inf))
    firsts = held.groupby("user")["timestamp"].min()
    for end in ENDS:
        cuts = np.fmin(cuts, firsts.reindex(links.rows[end]).to_numpy(float))
    return ~(links.times >= cuts)  # a statement without a time was always there


def _end(rows: pd.DataFrame) -> float:
    """When the rows end, but for a few that may be misdated."""
    return rows["timestamp"].quantile(0.98, interpolation="lower")


def _pairs(rows: pd.DataFrame, repeats: bool) -> np.ndarray:
    """For each row, the place of its pair among the merged rows, or with `repeats` its own."""
    if repeats or not has_repeats(rows):
        return np.arange(len(rows))
    backwards = pd.factorize(pair_keys(rows)[::-1])[0][::-1]
    return backwards.max(initial=0) - backwards


def _moments(*keys: np.ndarray) -> np.ndarray:
    """Each row's rank by the last key; earlier keys, then the rows' order, settle ties."""
    order = np.argsort(keys[-1], kind="stable")
    if len(keys) > 1 and len(
        order
    ):  # only the tied rows are sorted again, and in a log those are few
        same = np.diff(keys[-1][order]) == 0
        tied = np.append(same, False) | np.append(False, same)
        rows = order[tied]
        order[tied] = rows[np.lexsort([key[rows] for key in keys])]
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(ranks))
    return ranks


def _after(moment: np.ndarray, pair: np.ndarray, kept: int) -> np.ndarray:
    """The rows from the moment at which `kept` pairs have appeared and another does."""
    firsts = moment[moment == -greatest(pair, -moment)]
    return moment >= np.sort(firsts)[min(kept, len(firsts) - 1)]


def _newest(rows: pd.DataFrame, moment: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """Each user's rows from the moment at which the newest of two or more pairs appears."""
    user, first = pd.factorize(rows["user"])[0], -greatest(pair, -moment)
    cut = greatest(user, first)
    return (moment >= cut) & (cut > -greatest(user, -moment))


def _of_each_user(rows: pd.DataFrame, pair: np.ndarray, share: float, seed: int) -> np.ndarray:
    owner = np.empty(pair.max() + 1, int)
    owner[pair] = pd.factorize(rows["user"])[0]
    sizes = np.bincount(owner)
    rank = _moments(np.random.default_rng(seed).random(len(owner)), owner)
    rank -= (sizes.cumsum() - sizes)[owner]
    return (rank < np.minimum((share * sizes + 0.5).astype(int), sizes - 1)[owner])[pair]
