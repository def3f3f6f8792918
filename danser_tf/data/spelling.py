"""Match ids across tables that spell them differently, as `12` and `12.0`."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from danser_tf.data import padding
from danser_tf.errors import DanserError
from danser_tf.reading.cells import plain_id
from danser_tf.reading.links import LinkLog

FEW = 0.05


def aliases(known: Iterable[str]) -> dict[str, str]:
    """From the plain spelling of each known id that has another, to that id."""
    return {plain_id(name): name for name in known if "." in name or "'" in name}


def all_aliases(known: pd.Index) -> dict[str, str]:
    """Return the `aliases`, and those of ids that a spreadsheet would rob of leading zeros."""
    names = known.tolist()
    return padding.padded_ids(names) | aliases(names)


def respelled(ids: Iterable[str], known: pd.Index, others: dict[str, str]) -> np.ndarray:
    """The ids as `known` spells them. One that is known as it stands, or not at all, stays."""
    codes, names = pd.factorize(np.asarray(ids, dtype=object))
    for at in np.flatnonzero(known.get_indexer(pd.Index(names, dtype=object)) < 0):
        simple = plain_id(names[at])
        names[at] = simple if simple in known else others.get(simple, names[at])
    return names[codes]


def matched(rows: pd.DataFrame, known: dict[str, pd.Index]) -> pd.DataFrame:
    """The rows with each of these columns spelled as its known ids are."""
    columns = {name: _matched_ids(rows[name], ids) for name, ids in known.items()}
    return rows.assign(**pd.DataFrame(columns, rows.index, dtype=object))


def _matched_ids(ids: pd.Series, known: pd.Index) -> np.ndarray:
    """If the column has lost its leading zeros, its new ids get them back too."""
    codes, given = pd.factorize(np.asarray(ids, dtype=object))
    if (known.get_indexer(pd.Index(given, dtype=object)) >= 0).all():
        return given[codes]
    padded = padding.padded_ids(known.tolist())
    names = respelled(given, known, padded | aliases(known.tolist()))
    if width := padding.lost_width(given, padded):
        for at in np.flatnonzero(known.get_indexer(pd.Index(names, dtype=object)) < 0):
            if (simple := plain_id(names[at])).isdecimal():
                names[at] = simple.zfill(width)
    padding.warn_of_twins(names, known)
    return names[codes]


def matched_links(links: LinkLog, users: pd.Index) -> LinkLog:
    if (users.get_indexer(pd.Index(links.numbered[1], dtype=object)) >= 0).all():
        return links[links.numbered[0][0] != links.numbered[0][1]]
    rows = matched(links.rows, {"user": users})
    users = users.append(pd.Index(rows["user"].unique(), object)).unique()
    rows = matched(rows, {"friend": users})
    return replace(links, rows=rows)[rows["user"].to_numpy() != rows["friend"].to_numpy()]


def as_numbers(ids: pd.Series, kind: str) -> np.ndarray:
    """Text ids as "int" or "float"."""
    codes, names = pd.factorize(ids.astype(str))
    for name in names:
        if not re.fullmatch(
            r"-?(0|[1-9]\d*)" + r"(\.\d+)?(e-\d+)?" * (kind == "float"), plain_id(name)
        ):
            raise DanserError(f"The {ids.name} {name!r} cannot be given back as {kind}.")
    numbers = [(float if kind == "float" else int)(plain_id(name)) for name in names]
    return pd.Series(numbers, dtype=None if numbers else kind).to_numpy()[codes]


def check_known(rows: pd.DataFrame, known: dict[str, pd.Index], title: str) -> None:
    """Warn if next to none of a column's ids are known."""
    for name, ids in known.items():
        own = pd.Index(rows[name].unique(), dtype=object)
        new = own[ids.get_indexer(own) < 0]
        if len(own) > 2 and len(own) - len(new) < FEW * min(len(own), len(ids)):
            warnings.warn(
                f"Only {len(own) - len(new):,} of the {len(own):,} {name} ids of {title} are "
                f"known: they are like {new[0]!r}, and the known ones like {ids[0]!r}.",
                stacklevel=3,
            )
