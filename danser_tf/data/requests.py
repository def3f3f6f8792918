"""The ids and rows in a request, however they were given. What would be misread is refused."""

import os
import re
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import padding
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.errors import DanserError
from danser_tf.reading import urls
from danser_tf.reading.choices import read_choices
from danser_tf.reading.columns import LINKS, PAIRS, matches
from danser_tf.reading.objects import as_frame
from danser_tf.reading.origins import STANDARD_INPUT, Origin
from danser_tf.reading.tables import as_ids, as_times

_FILE_NAME = re.compile(r"(?i).+\.(csv|tsv|txt|dat|jsonl?|parquet|xlsx|gz|bz2|xz|zip)")
_USER, _ITEM = PAIRS.roles["user"], PAIRS.roles["item"]
_NAMED = (os.PathLike, Origin)
EVERYONE = ""  # which no id is
_COLUMNS = {
    "users": _USER,
    "forget_users": _USER,
    "friends": LINKS.roles["friend"],
}  # any other argument holds items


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
                f"`{argument}` is a mapping, and its key {found[0]!r} is no known id. Candidates "
                "and exclusions by user map each user to a list of items."
            )
    if len(found) == 1 and found[0] not in known and urls.asks_for_rows(found[0]):
        raise _no_file(argument, found[0])
    # Ids may themselves be the names of files.
    lone = len(found) == 1 and found[0] not in known and not _FILE_NAME.fullmatch(known[0])
    if lone and _FILE_NAME.fullmatch(found[0]):
        raise _no_file(argument, found[0])
    padding.warn_of_twins(filter(padding.is_padded, found), known)
    return found


class ByUser(NamedTuple):
    """Items for each of some users, who need not be known."""

    corpus: Corpus
    users: pd.Index
    starts: np.ndarray  # [users + 1] in `items`
    items: np.ndarray

    @classmethod
    def from_pairs(cls, corpus: Corpus, users: np.ndarray, items: np.ndarray) -> "ByUser":
        codes, distinct = pd.factorize(corpus.spelled(users))
        starts = np.append(0, np.bincount(codes).cumsum())
        return cls(
            corpus, pd.Index(distinct, object), starts, items[np.argsort(codes, kind="stable")]
        )

    @property
    def most(self) -> int:
        return int(np.diff(self.starts).max(initial=1))

    def of(self, users: np.ndarray) -> tuple[np.ndarray, ...]:
        """The items of these users end to end, after where each one's start and their number."""
        places = self.users.get_indexer(pd.Index(self.corpus.spelled(users), object))
        parts = [self.items[slice(*self.starts[n : n + 2]) if n >= 0 else slice(0)] for n in places]
        sizes = np.array([len(part) for part in parts], np.int32)
        return sizes.cumsum(dtype=np.int32) - sizes, sizes, np.concatenate([self.items[:0], *parts])


def choices(
    corpus: Corpus, candidates: Any, exclude: Any
) -> tuple[np.ndarray, ByUser | None, ByUser | None]:
    """Which items are allowed for everyone, and any candidates and exclusions by user."""
    candidates, exclude = (_as_named(one, corpus.item_ids) for one in (candidates, exclude))
    allowed, offered, barred = corpus.on_offer.copy(), None, None
    if candidates is not None:
        users, names = _pairs(candidates, "candidates", corpus.item_ids)
        items = corpus.items(names)
        allowed &= np.bincount(items, minlength=len(allowed)) > 0
        if unknown := int((items == UNKNOWN).sum()):
            warnings.warn(f"{unknown:,} unknown candidate(s) were left out.", stacklevel=4)
        if (users != EVERYONE).any():
            if (users == EVERYONE).any():
                raise DanserError("`candidates` must be for everyone or by user, not some of each.")
            offered = ByUser.from_pairs(corpus, users, items)
    users, names = _pairs(exclude, "exclude", corpus.item_ids)
    items, common = corpus.items(names), users == EVERYONE
    if len(names) and not items.any():
        warnings.warn(
            f"None of the {len(names):,} excluded id(s), such as {names[0]!r}, is a known item, "
            "so nothing is excluded.",
            stacklevel=4,
        )
    allowed[items[common]] = False
    if not common.all():
        barred = ByUser.from_pairs(corpus, users[~common], items[~common])
    return allowed, offered, barred


def check_counts(**counts: Any) -> None:
    for name, value in counts.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise DanserError(f"--{name} must be a whole number, at least 1; got {value!r}.")


def _as_named(values: Any, known: pd.Index) -> Any:
    """Return the origin of a whole argument that is a database URL or `-`, and no item's id.

    The text in a list is always an id, so a list from a stranger can make nothing be read.
    """
    if not isinstance(values, str) or values in known:
        return values
    named = values == STANDARD_INPUT or urls.asks_for_rows(values)
    return Origin(values, keep=True) if named else values


def _pairs(values: Any, argument: str, known: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Users and items, from ids, a table, a mapping by user, a path, or a list of ids and paths."""
    if isinstance(values, list | tuple) and any(isinstance(one, _NAMED) for one in values):
        parts = [_pairs(one, argument, known) for one in values]
        users, items = map(np.concatenate, zip(*parts, strict=True))
        return users, items
    if isinstance(values, os.PathLike):
        values = Origin(values, keep=True)
    if isinstance(values, Origin):
        values = read_choices(values, known)
    if isinstance(values, Mapping) and any(map(pd.api.types.is_list_like, values.values())):
        own = [as_ids(items) for items in values.values()]
        return as_ids(list(values)).repeat([len(items) for items in own]), np.concatenate(own)
    items = ids(values, argument, known)
    if hasattr(values, "columns"):
        table = as_frame(values, links=False)
        if table.shape[1] > 1 and matches(list(map(str, table.columns)), _USER):
            return as_ids(_column(table, "users")), items
    return np.full(len(items), EVERYONE, object), items


def visit(ratings: Any, times: Any, settings: Settings) -> tuple[np.ndarray, ...]:
    """The items, ratings and Unix times of a visit. A row without a time gets infinity.

    Both arguments map items to values. Clicks may instead be a list of items, which can repeat, and
    their times a list as long.
    """
    ratings = {} if ratings is None else ratings
    try:
        if tasks.of(settings).reads_clicks and not hasattr(ratings, "items"):
            items = as_ids(ratings)
            values = np.ones(len(items), np.float32)
        else:
            rows = list(ratings.items())  # a Series has items too, and may repeat one
            items = as_ids([item for item, _ in rows])
            values = np.array([value for _, value in rows], np.float32)
    except (AttributeError, TypeError, ValueError):
        raise DanserError("A visitor's ratings must map each item to a number.") from None
    times = _for_each(times, items, "times")
    moments, dated = np.full(len(items), np.inf), [time is not None for time in times]
    moments[dated] = as_times([time for time in times if time is not None])
    return items, values, moments


def weights(given: Any, items: np.ndarray, settings: Settings) -> np.ndarray:
    """The weights of a visit's rows, in the forms that its times have. NaN is the usual weight."""
    if not settings.usual_weight:
        raise DanserError("This model was trained without weights; train again to use them.")
    values = _for_each(given, items, "weights")
    if not all(
        value is None or (isinstance(value, Real) and 0 < float(value) < 1e30) for value in values
    ):
        raise DanserError("Each of a visitor's weights must be a number above 0, or None.")
    return np.array([np.nan if value is None else value for value in values], np.float32)


def _for_each(given: Any, items: np.ndarray, argument: str) -> list[Any]:
    """A value or None for each of a visit's items, from a list as long or from a mapping."""
    if given is None or hasattr(given, "items"):
        given = {} if given is None else dict(given.items())
        by_item = dict(zip(as_ids(list(given)), given.values(), strict=True))
        given = [by_item.get(item) for item in items]
    given = list(given)
    if len(given) != len(items):
        raise DanserError(f"There are {len(given):,} {argument} for {len(items):,} rows.")
    return given


def check_social(settings: Settings) -> None:
    if settings.user_graph == "none":
        raise DanserError("This model was trained without links; train again to use friends.")


def column_of(names: list[str], argument: str) -> int:
    """Return the place of the one column, among those of a table, that fits this argument."""
    fits = matches(names, _COLUMNS.get(argument, _ITEM))
    if len(names) == 1 and not matches(names, _ITEM if argument in _COLUMNS else _USER):
        fits = [0]
    if len(fits) != 1:
        raise DanserError(f"Pass one column of this table as `{argument}`; it has {names}.")
    return fits[0]


def _column(table: pd.DataFrame, argument: str) -> pd.Series:
    return table.iloc[:, column_of(list(map(str, table.columns)), argument)]


def _no_file(argument: str, name: Any) -> DanserError:
    advice = "Pass the ids in it: in Python a table or its column, on the command line A,B,C."
    if argument in ("candidates", "exclude"):
        form = "a str outside any list" if urls.is_url(name) else "a pathlib.Path"
        advice = f"Give it as --{argument}_file, or in Python as {form}."
    kind = "database" if urls.is_url(name) else "file"
    return DanserError(
        f"--{argument} takes ids, and {Origin(name).name!r} looks like a {kind}. {advice}"
    )


def shard(given: Any) -> tuple[int, int]:
    """Which of how many parts, from 0. Part N is part 0, so that a scheduler may count from 1."""
    pair = isinstance(given, tuple | list) and len(given) == 2
    if pair and all(isinstance(number, int | np.integer) for number in given):
        part, parts = given
        if 0 <= part <= parts and parts:
            return part % parts, parts
    raise DanserError(
        f"--shard must be a part I of N, with I from 0 to N and N above 0; got {given!r}."
    )
