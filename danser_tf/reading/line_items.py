"""Records that list their items as objects, as an order or an analytics event does in JSON."""

import re
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.reading.columns import QUANTITY, RATINGS, matches, plain
from danser_tf.reading.lists import is_list

_LIST_NAME = re.compile(r"(line|order|cart|ecommerce|properties)?(items|products)")
_ITEM_KEYS = RATINGS.roles["item"]


def with_a_row_an_item(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each object in a column such as `items`, under the index of its record.

    The keys that may name the item become columns such as `items.item_id`, and so does its
    quantity. A table without such a column, or with an item of its own, comes back as it is.
    """
    names = list(map(str, frame))
    listing = [n for n, name in enumerate(names) if _LIST_NAME.fullmatch(plain(name))]
    listing = [n for n in listing if _lists_objects(frame.iloc[:, n])]
    if not listing:
        return frame
    place, others = listing[0], [n for n in range(len(names)) if n != listing[0]]
    if matches([names[n] for n in others], _ITEM_KEYS):
        return frame
    baskets = [_objects(cell) for cell in frame.iloc[:, place].tolist()]
    objects = [one for basket in baskets for one in basket]
    keys = dict.fromkeys(key for one in objects for key in one)
    rows = frame.iloc[np.repeat(np.arange(len(frame)), list(map(len, baskets))), others]
    columns = {
        f"{names[place]}.{key}": np.fromiter((one.get(key) for one in objects), object)
        for key in keys
        if matches([str(key)], f"{_ITEM_KEYS} id variant_id name {QUANTITY}")
    }
    return rows.assign(**columns)


def _objects(cell: Any) -> list[dict]:
    return [part for part in cell if isinstance(part, dict)] if is_list(cell) else []


def _lists_objects(column: pd.Series) -> bool:
    """Return whether the first cell that lists anything lists objects."""
    if column.dtype != object:
        return False
    return bool(_objects(next((cell for cell in column if is_list(cell) and len(cell)), None)))
