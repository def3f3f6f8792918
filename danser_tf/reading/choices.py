"""Candidates and exclusions in a file: a column of items, or pairs of user and item."""

import csv
import io
import re

import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import cells
from danser_tf.reading.columns import ATTRIBUTES, PAIRS, known_roles, matches
from danser_tf.reading.errors import BadCell, NoRows
from danser_tf.reading.formats import SHEET
from danser_tf.reading.options import DETECT
from danser_tf.reading.origins import Origin
from danser_tf.reading.table import Table
from danser_tf.reading.tables import as_text
from danser_tf.reading.text import decoded

_ITEMS = ATTRIBUTES["item"]


def read_choices(origin: Origin, items: pd.Index) -> pd.DataFrame:
    """A table with a column of items and perhaps one of users. An empty file chooses nothing.

    The known `items` tell an id with spaces from a user and an item. The `origin` must keep its
    content, which is looked at twice.
    """
    name, content = origin.name, origin.read(PAIRS)
    if isinstance(content, pd.DataFrame):
        unnamed_pairs = content.columns.dtype.kind == "i" and content.shape[1] > 1
        return content.iloc[:, :2].set_axis(PAIRS.ids, axis=1) if unnamed_pairs else content
    data, garbled = decoded(name, content.removeprefix(SHEET), None)
    if garbled:
        raise DanserError(f"{name} is not Unicode. Save it as UTF-8.")
    text = re.sub(r"(?m)[,;\t]+$", "", data.decode())  # spreadsheets leave empty cells
    first = next((line for line in io.StringIO(text[:65536]) if line.strip()), "").strip()
    names = next(csv.reader([first]), [""]) or [""]
    named = bool(matches(names, PAIRS.roles["item"] + " id"))
    separated = len(names) > 1 or any(mark in first for mark in " \t;")
    if not separated or (len(names) == 1 and (named or names[0] in items)):
        return _one_column(name, text, named and names[0] not in items)
    words = first.replace("\t", ",").replace(";", ",").split(",")
    described = known_roles(words, _ITEMS) and "user" not in known_roles(words, PAIRS)
    try:
        return as_text(Table(origin, _ITEMS if described else PAIRS, DETECT).ids())
    except NoRows:
        return pd.DataFrame({"item": []}, dtype=object)


def _one_column(name: str, text: str, headed: bool) -> pd.DataFrame:
    rows = {
        n: row for n, row in enumerate(csv.reader(io.StringIO(text)), 1) if "".join(row).strip()
    }
    rows = dict(list(rows.items())[headed:])
    try:
        for line, row in rows.items():
            if "".join(row[1:]).strip():
                raise BadCell("has several cells, and the first line has one", line)
        column = pd.Series({line: row[0] for line, row in rows.items()}, dtype=object)
        return pd.DataFrame({"item": cells.ids(column, True)}, dtype=object)
    except BadCell as bad:
        raise DanserError(f"{name}, line {bad.row} {bad}.") from None
