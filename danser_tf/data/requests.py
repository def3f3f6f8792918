"""The ids and rows in a request, however they were given. What would be misread is refused."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.config import Settings
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.errors import DanserError
from danser_tf.reading.columns import LINKS, PAIRS, matches
from danser_tf.reading.objects import as_frame
from danser_tf.reading.tables import as_ids, as_times

_FILE_NAME = re.compile(r"(?i).+\.(csv|tsv|txt|dat|jsonl?|parquet|xlsx|gz|bz2|xz|zip)")
_USER, _ITEM = PAIRS.roles["user"], PAIRS.roles["item"]
_COLUMNS = {"users": _USER, "friends": LINKS.roles["friend"]}  # any other argument holds items


def ids(values: Any, argument: str, known: pd.Index) -> np.ndarray:
    """The ids in a list, in a table's one fitting column, or in a mapping's keys."""
    if isinstance(values, os.PathLike):
        raise _no_file(argument, values)
    if hasattr(values, "columns"):
        values = _column(as_frame(values, links=False), argument)
    found = as_ids(values)
    if isinstance(values, Mapping) and len(found):
        nested = any(map(pd.api.types.is_list_like, values.values()))
        if nested or (known.get_indexer(found) < 0).all():
            raise DanserError(
                f"`{argument}` takes one list of ids for the whole request, not a mapping such as "
                f"that of {found[0]!r}. For a list of their own, ask for each user apart."
            )
    # Ids may themselves be the names of files.
    lone = len(found) == 1 and found[0] not in known and not _FILE_NAME.fullmatch(known[0])
    if lone and _FILE_NAME.fullmatch(found[0]):
        raise _no_file(argument, found[0])
    return found


def allowed_items(corpus: Corpus, candidates: Any, exclude: Any) -> np.ndarray:
    """The known candidates, or for None the whole catalogue, less the excluded."""
    allowed = np.full(len(corpus.item_ids) + 1, candidates is None)
    if candidates is not None:
        items = corpus.items(ids(candidates, "candidates", corpus.item_ids))
        allowed[items] = True
        if unknown := int((items == UNKNOWN).sum()):
            warnings.warn(f"{unknown:,} unknown candidate(s) were left out.", stacklevel=4)
    names = ids(exclude, "exclude", corpus.item_ids)
    excluded = corpus.items(names)
    if len(names) and not excluded.any():
        warnings.warn(
            f"None of the {len(names):,} excluded id(s), such as {names[0]!r}, is a known item, "
            "so nothing is excluded.",
            stacklevel=4,
        )
    allowed[excluded] = allowed[UNKNOWN] = False
    return np.flatnonzero(allowed).astype(np.int32)


def visit(ratings: Any, times: Any, settings: Settings) -> tuple[np.ndarray, ...]:
    """The items, ratings and Unix times of a visit. A row without a time gets infinity.

    Both arguments map items to values. Clicks may instead be a list of items, which can repeat, and
    their times a list as long.
    """
    ratings = {} if ratings is None else ratings
    try:
        if settings.task == "click" and not hasattr(ratings, "items"):
            items = as_ids(ratings)
            values = np.ones(len(items), np.float32)
        else:
            ratings = dict(ratings.items())  # a Series has items too
            items, values = as_ids(list(ratings)), np.array(list(ratings.values()), np.float32)
    except (AttributeError, TypeError, ValueError):
        raise DanserError("A visitor's ratings must map each item to a number.") from None
    if times is None or hasattr(times, "items"):
        times = {} if times is None else dict(times.items())
        by_item = dict(zip(as_ids(list(times)), times.values(), strict=True))
        times = [by_item.get(item) for item in items]
    times = list(times)
    if len(times) != len(items):
        raise DanserError(f"There are {len(times):,} times for {len(items):,} rows.")
    moments, dated = np.full(len(items), np.inf), [time is not None for time in times]
    moments[dated] = as_times([time for time in times if time is not None])
    return items, values, moments


def check_social(settings: Settings) -> None:
    if settings.user_graph == "none":
        raise DanserError("This model was trained without links; train again to use friends.")


def _column(table: pd.DataFrame, argument: str) -> pd.Series:
    names = list(map(str, table.columns))
    if argument in ("candidates", "exclude") and len(names) > 1 and matches(names, _USER):
        raise DanserError(
            f"`{argument}` is one list for all users, and this table has a column of users. Pass "
            "its column of items, or ask for each user apart."
        )
    fits = matches(names, _COLUMNS.get(argument, _ITEM))
    if len(names) == 1 and not matches(names, _ITEM if argument in _COLUMNS else _USER):
        fits = [0]
    if len(fits) != 1:
        raise DanserError(f"Pass one column of this table as `{argument}`; it has {names}.")
    return table.iloc[:, fits[0]]


def _no_file(argument: str, name: Any) -> DanserError:
    return DanserError(
        f"--{argument} takes ids, and {os.fspath(name)!r} looks like a file. Pass the ids in it: "
        "in Python a table or its column, on the command line A,B,C (in a --flagfile, if many)."
    )
