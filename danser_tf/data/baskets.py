"""Baskets: the rows of one user that share a time, such as the lines of an order.

The order in which a file lists them is that of the export, which often sorts by item. A model that
read it would learn the sorting, and a test on each user's last row would reward it for that.
"""

import numpy as np
import pandas as pd
from pandas.util import hash_array

from danser_tf.reading.repeats import oldest_first

SAMPLE_ROWS = 50_000  # that are enough to describe a log's baskets
TELLING_BASKET = 4  # rows; a smaller basket is too often in order by chance


def in_neutral_order(
    rows: pd.DataFrame, user_ids: pd.Index | None = None, item_ids: pd.Index | None = None
) -> pd.DataFrame:
    """Return the rows oldest first, with those that share a time in an order that means nothing.

    That order comes from a hash of the raw ids and the time, so it is the same however the rows
    were listed, or cut into files. The rows of a basket stay together.

    Args:
        user_ids, item_ids: the raw ids of indices 1 and up, if the rows hold indices.
    """
    rows = oldest_first(rows)
    times = rows["timestamp"].to_numpy(float)
    tied = np.flatnonzero(equals_a_neighbour(times))
    if not len(tied):
        return rows
    users = _hashes(rows["user"].iloc[tied], user_ids)
    items = _hashes(rows["item"].iloc[tied], item_ids)
    of_basket = hash_array(users + hash_array(times[tied]))
    within_basket = hash_array(of_basket + items)
    order = np.arange(len(rows))
    order[tied] = tied[np.lexsort([within_basket, of_basket, times[tied]])]
    return rows.take(order).reset_index(drop=True)


def without_copies(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows less each that a later one repeats, with its user, item, value and time.

    The one that stays gets the greatest weight among them.
    """
    same = ["user", "item", "rating", "timestamp"]
    times = rows["timestamp"]  # only rows that share a time need be searched
    if times.is_monotonic_increasing:
        copies = equals_a_neighbour(times.to_numpy())
    else:
        copies = times.duplicated(keep=False).to_numpy(copy=True)
    if "weight" in rows and copies.any():
        weights = rows["weight"].to_numpy(copy=True)
        weights[copies] = rows[copies].groupby(same, observed=True)["weight"].transform("max")
        rows = rows.assign(weight=weights)
    copies[copies] = rows[copies].duplicated(same, keep="last")
    return rows[~copies] if copies.any() else rows


def share_in_baskets(rows: pd.DataFrame) -> float:
    """Return about what share of the rows have the user and the time of another row."""
    return float(_of_some_users(rows).duplicated(["user", "timestamp"], keep=False).mean())


def are_sorted_by_item(rows: pd.DataFrame) -> bool:
    """Whether most baskets list their items by rising or by falling id, as text or as numbers."""
    baskets = _of_some_users(rows).groupby(["user", "timestamp"], observed=True, sort=False)["item"]
    listed = [list(map(str, items)) for _, items in baskets if len(items) >= TELLING_BASKET]

    def is_sorted(ids: list[str]) -> bool:
        orders = sorted(ids), sorted(ids, key=lambda one: (len(one), one))
        return ids in orders or ids[::-1] in orders

    return sum(map(is_sorted, listed)) > len(listed) / 2


def share_cut_off(held: pd.DataFrame, known: pd.DataFrame) -> float:
    """Return the share of the `held`-out rows whose basket is in part among the `known` rows."""
    begun = known.loc[known["timestamp"].isin(held["timestamp"]), ["user", "timestamp"]]
    return len(held[["user", "timestamp"]].merge(begun.drop_duplicates())) / max(len(held), 1)


def _of_some_users(rows: pd.DataFrame) -> pd.DataFrame:
    """All rows of so many users that they come to about `SAMPLE_ROWS`."""
    return rows[pd.factorize(rows["user"])[0] % (len(rows) // SAMPLE_ROWS + 1) == 0]


def equals_a_neighbour(values: np.ndarray) -> np.ndarray:
    """Return which of these sorted values are tied with another."""
    same, found = values[1:] == values[:-1], np.zeros(len(values), bool)
    found[1:] |= same
    found[:-1] |= same
    return found


def _hashes(column: pd.Series, ids: pd.Index | None) -> np.ndarray:
    """A hash of each raw id, from a column of raw ids or of indices into `ids`."""
    places, names = pd.factorize(column) if ids is None else (column.to_numpy() - 1, ids)
    return hash_array(np.asarray(names, object), categorize=False)[places]
