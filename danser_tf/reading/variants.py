"""A product's variants, whose rows in a shop's export leave out what the product's own row says."""

import re

import numpy as np
import pandas as pd

from danser_tf.reading.columns import plain
from danser_tf.reading.table import Table

_SHOPIFY_OWN = re.compile(r"(variant|option\d|image|cost|price|compareat).*")
_WOOCOMMERCE_SHARED = re.compile(r"categories|tags|brands?|(short)?description")


def inherit(table: Table) -> None:
    """Fill a variant's empty cells from its product, in an export of Shopify or WooCommerce.

    A rule such as `Tags!=nuts` would otherwise list every size of a cake but the first.
    """
    names = [plain(label) for label in table.labels]

    def text(name: str) -> pd.Series:
        column = table.column(names.index(name)).astype(object).reset_index(drop=True)
        return column.fillna("").astype(str).str.strip()

    if {"handle", "title", "variantsku"} <= set(names):
        handles, titled = text("handle"), text("title") != ""
        products = _rows_of(handles.where(titled, ""), handles.where(~titled, ""))
        shared = [name for name in names if not _SHOPIFY_OWN.fullmatch(name)]
    elif {"id", "type", "sku", "parent"} <= set(names):
        parents = text("parent").where(text("type").str.contains("variation"), "")
        products = np.maximum(_rows_of(text("sku"), parents), _rows_of("id:" + text("id"), parents))
        shared = list(filter(_WOOCOMMERCE_SHARED.fullmatch, names))
    else:
        return
    if not (products >= 0).any():
        return
    for name in shared:
        place, lacking = names.index(name), (products >= 0) & (text(name) == "").to_numpy()
        cells = table.column(place).to_numpy(object, copy=True)
        cells[lacking] = cells[products[lacking]]
        if lacking.any():
            table.frame.isetitem(place, pd.Series(cells, table.frame.index, object))
    table.notes.append(f"{(products >= 0).sum():,} row(s) of variants share their product's cells")


def _rows_of(keys: pd.Series, wanted: pd.Series) -> np.ndarray:
    """Return the first row that has each `wanted` key, or -1. An empty key is in no row."""
    first = keys[(keys != "") & ~keys.duplicated()]
    return np.append(first.index, -1)[pd.Index(first).get_indexer(pd.Index(wanted))]
