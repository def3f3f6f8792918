"""What a social file says of links, and the links that stand after all of it."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import cells, clock, placeholders
from danser_tf.reading.columns import LINKS
from danser_tf.reading.errors import NoRows
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.repeats import greatest
from danser_tf.reading.table import Table

ENDS = list(LINKS.ids)


@dataclass(frozen=True, eq=False)
class LinkLog:
    """Statements about links, in the order in which they came.

    Those that were overruled stay, so that the links of any moment can be told, and so that reading
    a log in parts gives what reading it whole does.
    """

    rows: pd.DataFrame  # user and friend as text, then the edge features
    times: np.ndarray  # NaN where a statement has none
    trusted: np.ndarray  # false for distrust, which takes the link away
    both_ways: np.ndarray  # whether it also stands for the reverse link

    @classmethod
    def of(cls, links: pd.DataFrame | None = None) -> "LinkLog":
        """These links as they stand, without times; by default none."""
        if links is None:
            links = pd.DataFrame(columns=ENDS, dtype=object)
        everywhere = np.ones(len(links), bool)
        return cls(links, np.full(len(links), np.nan), everywhere, ~everywhere)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> "LinkLog":
        if chosen.dtype == bool and chosen.all():
            return self
        rows = self.rows.iloc[chosen].reset_index(drop=True)
        return LinkLog(rows, self.times[chosen], self.trusted[chosen], self.both_ways[chosen])

    def followed_by(self, later: "LinkLog") -> "LinkLog":
        """Both logs, with this one's features. A statement that comes again is kept once."""
        if not len(later):
            return self
        missing = [name for name in self.rows if name not in later.rows]
        if missing and later.trusted.any():
            raise DanserError(
                f"These links lack the columns {missing}, which the model was trained with."
            )
        rows = later.rows.reindex(columns=self.rows.columns, fill_value=0.0)
        both = LinkLog(
            pd.concat([self.rows, rows], ignore_index=True),
            np.concatenate([self.times, later.times]),
            np.concatenate([self.trusted, later.trusted]),
            np.concatenate([self.both_ways, later.both_ways]),
        )
        return both[~both.rows[ENDS].assign(at=both.times).duplicated(keep="last").to_numpy()]

    def last_words(self) -> "LinkLog":
        """Each link's latest statement. One without a time overrules all that came before it."""
        return self[self._is_last]

    @functools.cached_property
    def _is_last(self) -> np.ndarray:
        link, distinct = pd.factorize(self._keys()[0])
        if len(distinct) == len(self):
            return np.ones(len(self), bool)
        place = np.arange(len(self))
        undated = np.isnan(self.times) | clock.strays(self.times)
        if not undated.all():
            times = pd.Series(np.where(undated, -np.inf, self.times))
            times = times.mask(undated, times.groupby(link).cummax()).to_numpy()
            place = np.where(times == greatest(link, times), place, -1)
        return np.arange(len(self)) == greatest(link, place)

    def standing(self) -> pd.DataFrame:
        """user, friend and features. A link that is stated, even as distrust, is not implied."""
        last = self.last_words()
        links = last[last.trusted].rows
        if last.both_ways.any():
            stated, reverse = last._keys()
            implied = last.rows[last.trusted & last.both_ways & ~np.isin(reverse, stated)]
            links = pd.concat([links, implied.rename(columns={"user": "friend", "friend": "user"})])
        return links.reset_index(drop=True)

    @functools.cached_property
    def numbered(self) -> tuple[np.ndarray, np.ndarray]:
        """The place of both ends of each statement among the ids, [2, statements], and the ids."""
        codes, ids = pd.factorize(np.concatenate([self.rows[end] for end in ENDS]))
        return codes.astype(np.int32).reshape(2, -1), ids

    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        """A number for each statement's link, and that of the reverse link."""
        codes, ids = self.numbered
        users, friends = codes.astype(np.int64)
        return users * len(ids) + friends, friends * len(ids) + users


def read_links(source: Any, options: ReadOptions = DETECT) -> tuple[LinkLog, tuple[str, ...]]:
    """The file's statements, less its self-links, and the notes on reading it."""
    table = Table(source, LINKS, options)
    if table.guessing:
        table.guess("weight")
    for end in ENDS:
        missing = placeholders.find(table, end)
        placeholders.skip(table, end, missing.placeholder, missing.words)
    rows = table.ids().astype(object)
    distrust = _read_features(table, rows)
    trusted = ~distrust | (options.negative_links == "keep")
    loop = rows["user"].to_numpy() == rows["friend"].to_numpy()
    log = LinkLog(rows, _times(table), trusted, np.full(len(rows), options.undirected))[~loop]
    table.input.note_times(log.times)
    last = log.last_words()
    kept = "last" if np.isnan(log.times).all() else "latest"
    added = len(last.standing()) - last.trusted.sum() if options.undirected else 0
    counts = {
        "dropped {} self-link(s)": loop.sum(),
        f"merged {{}} repeated link(s), keeping the {kept} row": len(log) - len(last),
        "dropped {} distrust link(s) (see --negative_links)": (~last.trusted).sum(),
        "kept {} distrust link(s)": (distrust & trusted & ~loop).sum(),
        "added {} reverse link(s)": added,
    }
    return log, table.report(counts)


def read_links_if_any(source: Any, options: ReadOptions) -> tuple[LinkLog, tuple[str, ...]]:
    """`read_links`, for a file that may have no rows."""
    try:
        return read_links(source, options)
    except NoRows as empty:
        return LinkLog.of(), (f"Links: {empty}",)


def _read_features(table: Table, rows: pd.DataFrame) -> np.ndarray:
    """Add the edge features to `rows`, and say which rows state distrust."""
    roles = table.roles
    features = {n: role for role, n in roles.items() if role not in (*ENDS, "timestamp")}
    for place in [] if table.listed else _further_features(table):
        name = table.labels[place]
        features[place] = f"{name}_{place + 1}" if name in roles else name
        roles[features[place]] = place
    distrust = np.zeros(len(rows), dtype=bool)
    for place, role in sorted((n, role) for n, role in features.items() if n is not None):
        values = table.numbers(role)
        named = role == "weight" and table.header and not table.listed
        rows[table.labels[place] if named and table.labels[place] not in rows else role] = values
        if role == "weight" or ("weight" not in roles and _is_sign(table, place, values)):
            distrust |= values < 0
            if (values == 0).any():
                table.notes.append(f"kept {(values == 0).sum():,} link(s) of weight 0")
        elif (values < 0).any():
            table.notes.append(
                f"{role!r} is kept as a feature; if its negative values mean distrust, pass "
                f"--social_columns=weight={place + 1}"
            )
    return distrust


def _further_features(table: Table) -> list[int]:
    """Return the columns without a role that hold numbers, or that did in training."""
    numeric = table.numeric()
    return [n for n in table.unused() if table.decided_of(n).setdefault("feature", n in numeric)]


def _is_sign(table: Table, place: int, values: np.ndarray) -> bool:
    """Return whether a column holds just 1 and -1, for trust and distrust, counting earlier files.

    The answer stands for good once the column has shown two values.
    """
    decided = table.decided_of(place)
    if "is_sign" not in decided:
        levels = {*pd.unique(values)[:3].tolist(), *decided.pop("levels", ())}
        if len(levels) < 2:
            decided["levels"] = list(levels)
            return False
        decided["is_sign"] = levels == {-1, 1}
    return decided["is_sign"]


def _times(table: Table) -> np.ndarray:
    """When each link was made. A cell may be empty."""
    times = np.full(len(table.frame), np.nan)
    if not table.has("timestamp"):
        return times
    decided = table.decided_of(table.place("timestamp"))
    if not (decided.get("times", True) or table.stated("timestamp")):
        del table.roles["timestamp"]
        return times
    dated = ~cells.blank(table.column(table.place("timestamp")))
    try:
        if dated.any():
            times[dated] = table.seconds(dated)[0]
            decided.setdefault("times", True)
    except DanserError as error:
        if not table.settled:
            decided["times"] = False
        table.doubt(f"the links' times are not used{str(error).removeprefix(table.name)}")
        del table.roles["timestamp"]
    return times
