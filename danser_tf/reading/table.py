"""A source's cells, the roles of its columns, and the notes on reading it."""

import dataclasses
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import cells, footers, inputs, line_items, lists
from danser_tf.reading.columns import LINKS, RATINGS, Layout, find_columns, plain
from danser_tf.reading.errors import BadCell, NeedsFlags, NoRows
from danser_tf.reading.formats import BY_LINE
from danser_tf.reading.memory import Remembering, decisions
from danser_tf.reading.objects import as_frame
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.origins import Origin
from danser_tf.reading.text import Form, Text

_ALL = slice(None)
_SERIAL = re.compile(r"|#|Unnamed: 0|[Ii]ndex|(.*[ _.])?id|.*(Id|ID)|.*:token")


class Table:
    """`frame` is indexed by the source's row numbers.

    `decided` is what training has settled about such tables, and `settled` says
    whether this is a later file that is read by it. `input` is what a run keeps of this table.
    """

    def __init__(self, source: Any, layout: Layout, options: ReadOptions) -> None:
        self.layout, self.flag = layout, f"--{layout.prefix}columns"
        self.origin = origin = Origin.of(source)  # None for a table in memory
        self.path = origin.path if origin else None
        self.name = origin.name if origin else f"The table of {layout.title.lower()}"
        self.decided: dict[str, Any] = {}
        if isinstance(options, Remembering):
            stored = decisions(options, layout.title)
            # If training has left no decisions, one day's small file must not make them for good.
            self.decided = stored if stored or options.training else {}
        self.settled = bool(self.decided)
        try:
            content = origin.read(layout) if origin else as_frame(source, layout is LINKS)
            self.input = inputs.Input(source, layout.title, origin.name if origin else None)
            if isinstance(options, Remembering):
                self.input.sha256 = origin.sha256 if origin else inputs.checksum(content)
                options.inputs.append(self.input)
            self._open(content, options)
        except MemoryError:
            raise DanserError(f"{self.name} does not fit in this process's memory.") from None
        self.guessing = not (self.header or self.spec)
        if layout in (RATINGS, LINKS):
            if self.text and not self.settled:
                self.decided["form"] = self.text.form._asdict()
            if self.header and not self.settled:
                self._remember_roles()
            self._check_order()
            self._skip_footer()
            self._unfold()
        self.input.rows = self.input.owners = len(self.frame)

    def _open(self, content: bytes | pd.DataFrame, options: ReadOptions) -> None:
        if not isinstance(options, Remembering):
            self._load(content, options)
            return
        title, others = self.layout.title, options.for_other_files()
        recalls = others and title in options.labels
        if recalls and (
            self._loads_as_before(content, options) or self._loads_rearranged(content, options)
        ):
            self.notes.append("read with the flags of training")
        else:
            self._load(content, others or options)
        options.labels.setdefault(title, self.labels)

    def _loads_as_before(self, content: bytes | pd.DataFrame, options: Remembering) -> bool:
        """Whether what a run recalls of its files' form suits this one.

        That takes the same columns, or those that were chosen by name.
        """
        if not self._loads(content, options):
            return False
        if self.text and not self.header and self.text.starts_with_names():
            return False
        by_name = "=" in self.spec and not re.search(r"=\s*\d+\s*(,|$)", self.spec)
        return by_name or self.labels == options.labels[self.layout.title]

    def _loads_rearranged(self, content: bytes | pd.DataFrame, options: Remembering) -> bool:
        """Whether this has the named columns of training in another order, or with more or fewer.

        The recalled flags then hold, but for the one that chose columns by their places.
        """
        name = self.flag.removeprefix("--")
        dropped: dict[str, Any] = {name: None} if name in options.recalled else {}
        if not self._loads(content, dataclasses.replace(options, **dropped)) or not self.header:
            return False
        own, trained = set(self.header), set(options.labels[self.layout.title])
        return own <= trained or trained <= own

    def _loads(self, content: bytes | pd.DataFrame, options: ReadOptions) -> bool:
        try:
            self._load(content, options)
        except NoRows:
            raise
        except DanserError:
            return False
        return True

    def _load(self, content: bytes | pd.DataFrame, options: ReadOptions) -> None:
        self.options, self.spec = options, getattr(options, f"{self.layout.prefix}columns") or ""
        self.listed = bool(self.spec and "=" not in self.spec)
        self.text, self.notes, layout = None, list[str](), self.layout
        self.line_of: Callable[[int], int] | None = None
        if isinstance(content, bytes):
            usual = Form(**self.decided["form"]) if "form" in self.decided else None
            self.text = text = Text(self.name, content, layout, self.options, usual)
            self.header, width, self.notes = text.header, text.width, text.notes
            self.line_of = text.line_of
        else:
            if self.origin and content.attrs.get(BY_LINE):
                self.line_of = content.index.__getitem__
            in_index = [n for n in content.index.names if n is not None and n not in content]
            content = content.reset_index(in_index) if in_index else content
            content = content.reset_index(drop=True)
            if layout is RATINGS:
                records, content = len(content), line_items.with_a_row_an_item(content)
                if lacking := records - content.index.nunique():
                    self.notes.append(f"skipped {lacking:,} record(s) that list no item")
            self.frame, width = content, content.shape[1]
            self.header = None if content.columns.dtype.kind == "i" else list(map(str, content))
            if not len(content) and (self.origin or width < 2):
                raise NoRows(f"{self.name} is empty.")
            if width < 2:
                raise DanserError(f"{self.name} has fewer than two columns.")
        self.labels = self.header or [f"column {n + 1}" for n in range(width)]
        trained = self._trained_roles()
        self.roles = find_columns(self.name, self.header, width, layout, self.spec, trained)
        self._chosen_in_training = trained.keys() & set(self.decided.get("stated", ()))
        self.semicolons = self.text is not None and self.text.delimiter == ";"
        if self.text:
            local = self.semicolons or self.options.decimal == "comma"  # 1.234 may be a thousand
            as_text = local or layout.describes
            ids = [self.place(role) for role in layout.ids]
            self.frame = self.text.parse(list(range(width)) if as_text else ids, self.path)

    def _remember_roles(self) -> None:
        """Note the name of the column in each role, and the roles that a flag chose."""
        roles = {role: place for role, place in self.roles.items() if role in self.layout.roles}
        self.decided["roles"] = {
            role: None if place is None else plain(self.labels[place])
            for role, place in roles.items()
        }
        self.decided["stated"] = [role for role in roles if self.stated(role)]

    def _trained_roles(self) -> dict[str, int | None]:
        """Return the places of the columns that had roles in training, wherever they stand now.

        There are none if the file lacks those id columns, or if a flag of this command has a say.
        """
        roles, names = self.decided.get("roles"), [plain(name) for name in self.header or ()]
        recalled = self.options.recalled if isinstance(self.options, Remembering) else ()
        if not roles or (self.spec and self.flag.removeprefix("--") not in recalled):
            return {}
        if any(names.count(roles[role]) != 1 for role in self.layout.ids):
            return {}
        places = {role: names.index(name) for role, name in roles.items() if names.count(name) == 1}
        return {role: None for role, name in roles.items() if name is None} | places

    def _check_order(self) -> None:
        """Warn if rows without names are read in another order than training had."""
        roles, header = self.decided.get("roles"), self.decided.get("form", {}).get("header")
        if not (self.guessing and self.text and roles and header):
            return
        if [roles[role] for role in self.layout.ids] != [plain(name) for name in header[:2]]:
            self.doubt(
                f"there is no header, so the rows are read as {', '.join(self.layout.ids)}, but "
                f"training had the columns {', '.join(header)}. See {self.flag}"
            )

    def _skip_footer(self) -> None:
        """Leave out the last rows if they are sums or remarks, and not about a pair of ids."""
        places = [self.place(role) for role in self.layout.ids]

        def is_data(row: list[str]) -> bool:
            totals = [n for n in places if footers.is_label(row[n]) and self._holds_codes(n)]
            return all(row[n] for n in places) and not totals

        if self.text and not self.text.ragged:
            self.skip_last(footers.length(self.frame, is_data))

    def _holds_codes(self, place: int) -> bool:
        """Return whether the first ids in this column all have a digit or are addresses."""
        first = self.column(place).iloc[:-1].head(200)
        return all(re.search(r"[\d@]", str(cell)) for cell in first)

    def skip_last(self, count: int) -> None:
        """Leave out so many rows at the end, and say so."""
        if count:
            first = next((cell for cell in map(str, self.frame.iloc[-count]) if cell.strip()), "")
            rows = "row," if count == 1 else f"{count} rows, from"
            self.notes.append(f"skipped the last {rows} {first.strip()[:40]!r}")
            self.keep(np.arange(len(self.frame)) < len(self.frame) - count)

    def _unfold(self) -> None:
        """Give each id in a list a row. Text is taken for lists only if no user has two rows."""
        (user, other), flag = map(self.place, self.layout.ids), f"--{self.layout.prefix}lists"
        stated = getattr(self.options, flag[2:])
        found = stated is None and lists.evidence(self.column(other), self.labels[other])
        decided = self.decided_of(other)
        if stated is None and "lists" in decided:
            stated = decided["lists"]
        elif found == "maybe":
            stated = self.column(user).is_unique
            reading, opposite = ("several ids", "false") if stated else ("one id", "true")
            self.doubt(
                f"each cell of {self.labels[other]} is read as {reading}. If that is wrong, pass "
                f"{flag}={opposite}; else {flag}={str(stated).lower()} settles it"
            )
        if not self.settled:
            decided["lists"] = bool(stated or found == "surely")
        if stated or found == "surely":
            self.notes.append(f"{len(self.frame):,} row(s) held lists of ids")
            self.frame = lists.exploded(self.frame, other)

    def decided_of(self, place: int) -> dict[str, Any]:
        """Return what the run has decided about this column, for a reader to use and add to."""
        name = plain(self.labels[place]) if self.header else f"{place + 1} of {len(self.labels)}"
        return self.decided.setdefault("columns", {}).setdefault(name, {})

    def has(self, role: str) -> bool:
        return self.roles.get(role) is not None

    def stated(self, role: str) -> bool:
        """Return whether a flag chose this role's column, now or in training."""
        in_flag = re.search(rf"(^|,)\s*{role}\s*(=|,|$)", self.spec)
        return bool(in_flag) or role in self._chosen_in_training

    def place(self, role: str) -> int:
        place = self.roles[role]
        assert place is not None
        return place

    def column(self, place: int) -> pd.Series:
        return self.frame.iloc[:, place]

    def unused(self) -> list[int]:
        return [n for n in range(len(self.labels)) if n not in self.roles.values()]

    def numeric(self) -> list[int]:
        """The columns without a role that hold numbers, but for row numbers, ids and times."""

        def holds_numbers(column: pd.Series) -> bool:
            sample = [cell for cell in column.head(200).dropna() if str(cell).strip()]
            numbers = sum(cells.is_number(c) or np.isfinite(cells.number(c)) for c in sample)
            return 2 * numbers >= max(1, len(sample)) and not cells.is_time(column)

        free = (n for n in self.unused() if not _SERIAL.fullmatch(self.labels[n]))
        return [n for n in free if holds_numbers(self.column(n))]

    def read(self, role: str, convert: Callable[..., Any], *settings: Any) -> Any:
        try:
            return convert(self.column(self.place(role)), *settings)
        except BadCell as bad:
            where = f"line {self.line_of(bad.row)}" if self.line_of else f"row {bad.row + 1}"
            if self.path and self.path.is_dir():
                where += " of its parts joined" if self.text or not self.line_of else " of a part"
            optional = f" To leave that column out, pass {self.flag}={role}=_"
            message = (
                f"{self.name}, {where}: the {role} cell ({self.labels[self.place(role)]}) {bad}."
                + (optional if role == "timestamp" else "")
            )
            raise (NeedsFlags(message, bad.flags) if bad.flags else DanserError(message)) from None

    def keep(self, rows: np.ndarray) -> None:
        """Leave out all but these rows, and the categories that only the others have."""
        self.frame = self.frame[rows]
        for place in np.flatnonzero(self.frame.dtypes == "category").tolist():
            self.frame.isetitem(place, self.column(place).cat.remove_unused_categories())

    def skip_blank(self, role: str) -> None:
        """Leave out the rows that lack this id."""
        blank = cells.blank(self.column(self.place(role)))
        if blank.all():
            raise NoRows(f"{self.name} has only rows without {role} ids. See {self.flag}.")
        if blank.any():
            self.notes.append(f"skipped {blank.sum():,} row(s) without an id")
            self.keep(~blank)

    def ids(self) -> pd.DataFrame:
        """The id columns, as categories."""
        how = (True, self.text.garbled) if self.text else ()
        ids = {role: self.read(role, cells.ids, *how) for role in self.layout.ids}
        self.input.owners = len(ids[self.layout.ids[0]].categories)
        for role, column in ids.items():
            trusted = self.stated(role) or self.settled
            if not trusted and cells.are_dates(list(set(column[:200]))):
                self.doubt(f"the {role} ids look like times, such as {column[0]}. See {self.flag}")
        return pd.DataFrame(ids, copy=False)

    def numbers(self, role: str, rows: np.ndarray | slice = _ALL) -> np.ndarray:
        """Return `cells.numbers` of this column in these rows."""
        how = self.options.decimal, self.semicolons, self.decided_of(self.place(role))
        return self.read(role, lambda column: cells.numbers(column.iloc[rows], *how))

    def seconds(self, rows: np.ndarray | slice = _ALL) -> tuple[np.ndarray, bool]:
        """Return `cells.seconds` of the timestamps in these rows."""
        how = self.options, self.decided_of(self.place("timestamp"))
        return self.read("timestamp", lambda column: cells.seconds(column.iloc[rows], *how))

    def guess(self, third: str) -> None:
        """Without names, only `id, id, [number], [time]` is taken on trust."""
        rest = self.unused()
        known_as_time = len(rest) > 1 and self.decided_of(rest[-1]).get("times")
        if known_as_time or (rest and cells.is_time(self.column(rest[-1]))):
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

    def doubt(self, message: str) -> None:
        """Warn of a reading that may be wrong. The message names the flag that settles it."""
        warnings.warn(f"{self.name}: {message}.", stacklevel=2)

    def report(self, counts: dict[str, int]) -> tuple[str, ...]:
        used = sorted((n, role) for role, n in self.roles.items() if n is not None)
        read = ", ".join(r if self.labels[n] == r else f"{r} = {self.labels[n]}" for n, r in used)
        if unused := self.unused():
            read += f"; not used: {', '.join(self.labels[n] or '(no name)' for n in unused)}"
        source = self.name if self.origin else "a table"
        notes = [f"read {len(self.frame):,} rows from {source} ({read})", *self.notes]
        notes += [note.format(f"{count:,}") for note, count in counts.items() if count]
        return tuple(f"{self.layout.title}: {note}." for note in notes)
