"""Ratings, links and pairs, from files or DataFrames."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import cells
from danser_tf.reading.columns import LINKS, PAIRS, RATINGS, Layout, find_columns
from danser_tf.reading.containers import unpack
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.repeats import merged
from danser_tf.reading.text import Text

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Notes = tuple[str, ...]
TASKS = ("rating", "click", "like")
_SERIAL = re.compile(r"|#|Unnamed: 0|[Ii]ndex|(.*[ _])?id|.*(Id|ID)|.*:token")


class Ratings(NamedTuple):
    """Rows of user, item, rating, maybe timestamp, and count."""

    rows: pd.DataFrame  # one a pair
    log: pd.DataFrame  # as they came
    notes: Notes
    task: str


class _Table:
    """A source's cells, the roles of its columns, and the notes on reading it."""

    def __init__(self, source: Source, layout: Layout, options: ReadOptions) -> None:
        self.layout, self.options, self.flag = layout, options, f"--{layout.prefix}columns"
        if isinstance(source, pd.DataFrame):
            self.name = f"The DataFrame of {layout.title.lower()}"
        elif isinstance(source, str | os.PathLike):
            self.name, source = os.fspath(source), Path(source).expanduser()
        else:
            raise DanserError(f"Expected a path or a DataFrame; got {type(source).__name__}.")
        content = unpack(source) if isinstance(source, Path) else source
        self.text = None
        if isinstance(content, bytes):
            self.text = Text(self.name, content, layout, options)
            self.header, width, self.notes = self.text.header, self.text.width, self.text.notes
        else:
            in_index = [n for n in content.index.names if n is not None and n not in content]
            self.frame = (content.reset_index(in_index) if in_index else content).reset_index(
                drop=True
            )
            labels, width, self.notes = self.frame.columns, self.frame.shape[1], []
            self.header = None if labels.dtype.kind == "i" else [str(name) for name in labels]
            if width < 2 or (self.frame.empty and isinstance(source, Path)):
                raise DanserError(f"{self.name} is empty or has fewer than two columns.")
        self.labels = self.header or [f"column {n + 1}" for n in range(width)]
        spec = getattr(options, f"{layout.prefix}columns")
        self.roles = find_columns(self.name, self.header, width, layout, spec)
        self.spec = spec or ""
        self.guessing = not (self.header or spec)
        self.listed = bool(spec and "=" not in spec)
        self.semicolons = self.text is not None and self.text.delimiter == ";"
        if self.text:
            local = self.semicolons or options.decimal == "comma"  # 1.234 may be a thousand
            ids = [n for role, n in self.roles.items() if role in layout.ids and n is not None]
            self.frame = self.text.parse(list(range(width)) if local else ids)

    def column(self, place: int) -> pd.Series:
        return self.frame.iloc[:, place]

    def unused(self) -> list[int]:
        return [n for n in range(len(self.labels)) if n not in self.roles.values()]

    def read(self, role: str, convert: Callable[..., Any], *settings: Any) -> Any:
        place = self.roles[role]
        assert place is not None
        try:
            return convert(self.column(place), *settings)
        except cells.BadCell as bad:
            where = f"line {self.text.line_of(bad.row)}" if self.text else f"row {bad.row + 1}"
            optional = f" To leave that column out, pass {self.flag}={role}=_"
            raise DanserError(
                f"{self.name}, {where}: the {role} cell ({self.labels[place]}) {bad}."
                + (optional if role == "timestamp" else "")
            ) from None

    def ids(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The two id columns, and a key for each row's pair."""
        how = (True, self.text.garbled) if self.text else ()
        ids, pair = {}, 0
        for role in self.layout.ids:
            codes, names = self.read(role, cells.ids, *how)
            ids[role], pair = names[codes], pair * len(names) + codes
        return pd.DataFrame(ids, dtype=object, copy=False), np.asarray(pair)

    def numbers(self, role: str) -> np.ndarray:
        return self.read(role, cells.numbers, self.options.decimal, self.semicolons)

    def guess(self, third: str) -> None:
        """Without names, only `id, id, [number], [time]` is taken on trust."""
        rest = self.unused()
        if rest and cells.is_time(self.column(rest[-1])):
            self.roles["timestamp"] = rest.pop()
        if len(rest) > 1:
            raise self.unclear(f"{len(self.labels)} columns and no header", f"_,{third}")
        if rest:
            self.roles[third] = rest[0]

    def unclear(self, cause: str, example: str) -> DanserError:
        return DanserError(
            f"{self.name}{f', line {self.text.first_line}' if self.text else ''}: {cause}. List "
            f"the columns in order, with _ for one to skip, as in "
            f"{self.flag}={','.join(self.layout.ids)},{example}"
        )

    def report(self, counts: dict[str, int]) -> Notes:
        used = sorted((n, role) for role, n in self.roles.items() if n is not None)
        read = ", ".join(r if self.labels[n] == r else f"{r} = {self.labels[n]}" for n, r in used)
        if unused := self.unused():
            read += f"; not used: {', '.join(self.labels[n] or '(no name)' for n in unused)}"
        source = "a DataFrame" if self.name.startswith("The DataFrame of") else self.name
        notes = [f"read {len(self.frame):,} rows from {source} ({read})", *self.notes]
        notes += [note.format(f"{count:,}") for note, count in counts.items() if count]
        return tuple(f"{self.layout.title}: {note}." for note in notes)


def as_ids(values: Any) -> np.ndarray:
    """Ids as an array of str. The integer 7 and the float 7.0 are "7"; a missing id is an error."""
    if not hasattr(values, "dtype") or not np.ndim(values):  # inference would round long integers
        many = pd.api.types.is_list_like(values)
        values = pd.Series(list(values) if many else [values], dtype=object)
    if np.ndim(values) != 1:
        raise DanserError(f"Ids must be a flat list; got the shape {np.shape(values)}.")
    try:
        codes, names = cells.ids(pd.Series(values).reset_index(drop=True))
        return names[codes]
    except cells.BadCell as bad:
        raise DanserError(f"Id number {bad.row + 1} {bad}.") from None


def read_pairs(source: Source, options: ReadOptions = DETECT) -> pd.DataFrame:
    """The user and item of every row, in order, repeats too."""
    return _Table(source, PAIRS, options).ids()[0]


def read_ratings(
    source: Source, options: ReadOptions = DETECT, task: str | None = None
) -> tuple[pd.DataFrame, Notes]:
    """The merged rows and the notes of `read_log`."""
    read = read_log(source, options, task)
    return read.rows, read.notes


def read_log(source: Source, options: ReadOptions, task: str | None) -> Ratings:
    if task not in (None, *TASKS):
        raise DanserError(f"--task must be one of {', '.join(TASKS)}; got {task!r}.")
    table = _Table(source, RATINGS, options)
    if table.frame.empty:
        raise DanserError(f"{table.name} has no rows.")
    if table.guessing:
        table.guess("rating")
    log, keys = table.ids()
    log["rating"], found = _targets(table, "rating" if task == "like" else task)
    if (place := table.roles.get("timestamp")) is not None:
        log["timestamp"] = table.read(
            "timestamp", cells.seconds, table.labels[place], options.date_order, options.decimal
        )
    log["count"] = _counts(table, found)
    rows = merged(log, found == "click", keys)
    kept = "latest" if "timestamp" in log else "last"
    rule = "a clicked pair stays clicked" if found == "click" else f"each keeps its {kept} row"
    notes = table.report({f"merged {{}} repeated pair(s); {rule}": len(log) - len(rows)})
    return Ratings(rows, log, notes, task or found)


def _counts(table: _Table, task: str) -> np.ndarray | float:
    """How often each row happened. What is no positive number counts once."""
    place = table.roles.get("count")
    if place is None or (task != "click" and "count" not in table.spec):
        table.roles.pop("count", None)
        return 1.0
    try:
        values = table.numbers("count")
    except DanserError:
        values = pd.to_numeric(table.column(place).astype(object), errors="coerce").to_numpy(float)
    return np.where((values > 0) & (values < np.inf), values, 1.0)


def _targets(table: _Table, task: str | None) -> tuple[np.ndarray, str]:
    """What the model is to predict for each row, and the task."""
    order = ("label", "rating") if task == "click" else ("rating", "label")
    given = [role for role in order if table.roles.get(role) is not None]
    stated = "count" in table.spec
    if (
        not given
        and table.roles.get("count") is not None
        and (stated or "rating" not in table.roles)
    ):
        given, task = ["count"], task or ("click" if stated else None)
    if not given:
        _check_no_target(table, task)
        table.notes.append("there is no rating column, so every row is a click")
        return np.ones(len(table.frame)), "click"
    role = given[0]
    for other in given[1:]:
        del table.roles[other]
    values = table.numbers(role)
    levels = set(pd.unique(values))
    binary = levels <= {0, 1} or levels <= {-1, 1}
    if task is None and role != "rating" and not binary:
        raise DanserError(
            f"{table.name}: {table.labels[table.roles[role] or 0]!r} could hold ratings or counts "
            "of clicks. Pass --task=rating or --task=click."
        )
    if task == "rating" or (task is None and role == "rating"):
        if table.guessing and len(levels) > 101 and (values % 1 == 0).all():
            raise table.unclear("the third column looks more like ids or counts than ratings", "_")
        if task is None and binary and len(levels) == 2:
            table.notes.append("the ratings have two values; if they are labels, use --task=click")
        table.roles["rating"] = table.roles.pop(role)
        return values, "rating"
    zeros = int((values <= 0).sum())
    if not binary and role == "label" and table.roles.get("count") is None:
        table.roles["count"] = table.roles.pop(role)
    if not binary and role == "rating" and table.roles.get("count") is not None and not table.spec:
        del table.roles[role]
        return _targets(table, task)
    if binary or role != "rating":
        if not levels <= {0, 1}:
            table.notes.append(f"a value above 0 is a click; {zeros:,} row(s) are non-clicks")
        return (values > 0).astype(float), "click"
    if zeros and table.guessing:
        raise table.unclear(
            f"{zeros:,} value(s) are 0 or less: non-clicks if the third column is a `label` or "
            "count, clicks if it is a `rating`",
            "label",
        )
    hint = f", also the {zeros:,} rated 0 or less (see --columns=label=NAME)" if zeros else ""
    table.notes.append(f"the ratings are ignored and every row is a click{hint}")
    return np.ones(len(values)), "click"


def _check_no_target(table: _Table, task: str | None) -> None:
    """Refuse to read rows as clicks while a column of ratings or labels may have been missed."""
    if task == "rating":
        raise DanserError(
            f"{table.name} has no rating column among {table.labels}. Name it with "
            "--columns=rating=NAME, or use --task=click."
        )
    for place in [] if {"rating", "label"} & set(table.roles) else _numeric(table):
        values = {cells.number(cell) for cell in table.column(place).unique()[:3]}
        if task is None or values in ({0, 1}, {-1, 1}):
            raise DanserError(
                f"{table.name}: {table.labels[place]!r} may hold ratings or labels. If so, pass "
                f"--columns=rating={place + 1}. If every row is a click, pass --columns=rating=_"
            )


def _numeric(table: _Table) -> list[int]:
    """The columns without a role that hold numbers, but for row numbers, ids and times."""
    found = []
    for place in table.unused():
        column = table.column(place)
        sample = [cell for cell in column.head(200).dropna() if str(cell).strip()]
        numeric = 2 * sum(
            cells.is_number(c) or np.isfinite(cells.number(c)) for c in sample
        ) >= max(1, len(sample))
        if numeric and not _SERIAL.fullmatch(table.labels[place]) and not cells.is_time(column):
            found.append(place)
    return found


def read_links(source: Source, options: ReadOptions = DETECT) -> tuple[pd.DataFrame, Notes]:
    """Rows of user, friend and edge features. A repeated link keeps its last row."""
    table = _Table(source, LINKS, options)
    if table.guessing:
        table.guess("weight")
    (links, keys), roles = table.ids(), table.roles
    repeat = pd.Series(keys).duplicated(keep="last").to_numpy()
    features = {n: role for role, n in roles.items() if role not in (*LINKS.ids, "timestamp")}
    for place in [] if table.listed else _numeric(table):
        name = table.labels[place]
        features[place] = f"{name}_{place + 1}" if name in roles else name
        roles[features[place]] = place
    distrust = np.zeros(len(links), dtype=bool)
    for place, role in sorted((n, role) for n, role in features.items() if n is not None):
        values = table.numbers(role)
        named = role == "weight" and table.header and not table.listed
        links[table.labels[place] if named and table.labels[place] not in links else role] = values
        if role == "weight" or ("weight" not in roles and set(pd.unique(values)) == {-1, 1}):
            distrust |= values < 0
            if (values == 0).any():
                table.notes.append(f"kept {(values == 0).sum():,} link(s) of weight 0")
        elif (values < 0).any():
            table.notes.append(
                f"{role!r} is kept as a feature; if its negative values mean distrust, pass "
                f"--social_columns=weight={place + 1}"
            )
    loop = links["user"].to_numpy() == links["friend"].to_numpy()
    stated = ~loop & ~repeat
    dropped = stated & distrust & (options.negative_links == "drop")
    kept, added = links[stated & ~dropped], 0
    if options.undirected:  # a link that the file states itself, even as distrust, stands
        back = kept.rename(columns={"user": "friend", "friend": "user"})
        new = ~pd.concat([links, back]).duplicated(["user", "friend"]).to_numpy()[len(links) :]
        kept, added = pd.concat([kept, back[new]]), new.sum()
    counts = {
        "dropped {} self-link(s)": loop.sum(),
        "merged {} repeated link(s), keeping the last row": (repeat & ~loop).sum(),
        "dropped {} distrust link(s) (see --negative_links)": dropped.sum(),
        "kept {} distrust link(s)": (stated & distrust & ~dropped).sum(),
        "added {} reverse link(s)": added,
    }
    return kept.reset_index(drop=True), table.report(counts)
