"""Storing posted events and deletions, and finding those of one user.

Nothing is cached, so memory does not grow with the events, and several servers on one machine can
share a file. `data/event_file.py` has the file's layout.
"""

import collections
import contextlib
import hashlib
import json
import sqlite3
import threading
import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from danser_tf.data import event_file
from danser_tf.errors import DanserError
from danser_tf.server import limits

SERIALS_A_SECOND = 1_000_000
RETRY_SECONDS = 60  # for so long, the same event without an id or a time is taken for a retry
CHECKPOINT_WAIT_MS = 200  # for readers to leave; new events wait meanwhile
_COLUMNS = "user, item, friend, rating, event, timestamp, event_id"
_OF_PAIR = "FROM posted WHERE user = ? AND item IS ? AND friend IS ?"
_AMONG = "IN (SELECT value FROM json_each(?))"


class Posted(NamedTuple):
    """A row, which has an `item`, or a link, which has a `friend`."""

    user: str
    item: str | None = None
    friend: str | None = None
    rating: float | None = None
    event: str | None = None
    timestamp: float | None = None  # in Unix seconds; every stored event has one
    event_id: str | None = None

    @property
    def pair(self) -> tuple[str, str | None, str | None]:
        return self.user, self.item, self.friend


class Outcome(NamedTuple):
    """How many of a request's events were new, were retries, and came from before a deletion."""

    stored: int = 0
    duplicates: int = 0
    discarded: int = 0


class ReusedId(DanserError):
    """An event has the id of a different one, so counting it as a retry would lose it."""


class EventStore:
    """An events file that any thread may use. Reading never waits for a write."""

    def __init__(self, path: Path) -> None:
        self._write_lock, self._read_lock = threading.RLock(), threading.Lock()
        self._rewritten_through = 0  # the serial up to which this process has vacuumed the file
        try:
            self._writer = _connect(path)
            self._prepare(path)
            self._reader = _connect(path)
            self.id: str = self._reader.execute("SELECT id FROM file").fetchone()[0]
        except sqlite3.Error as error:
            raise DanserError(f"Cannot use {path} as the events file: {error}.") from None

    def _prepare(self, path: Path) -> None:
        """Make the tables in an empty file, and refuse a database that is not an events file."""
        self._writer.execute("PRAGMA synchronous = FULL")  # so a commit outlives a power cut too
        self._writer.execute("PRAGMA secure_delete = ON")
        with self._transaction() as database:
            if database.execute("PRAGMA application_id").fetchone()[0] != event_file.APPLICATION_ID:
                if database.execute("SELECT 1 FROM sqlite_master").fetchone():
                    raise DanserError(
                        f"{path} is a database that `danser serve` did not make. Give --events a "
                        "file of its own."
                    )
                for statement in event_file.SCHEMA:
                    database.execute(statement)
                database.execute("INSERT INTO file VALUES (?, 0, 0)", [uuid.uuid4().hex])
                database.execute(f"PRAGMA application_id = {event_file.APPLICATION_ID}")
                database.execute(f"PRAGMA user_version = {event_file.FORMAT}")
            event_file.check_format(database, path)
        self._writer.execute("PRAGMA journal_mode = WAL")

    def close(self) -> None:
        """Close the file, which moves the write-ahead log into it."""
        with self._write_lock, self._read_lock:
            self._reader.close()
            self._writer.close()

    def add(self, events: Sequence[Posted]) -> Outcome:
        """Store those of the events that are new. All are on disk on return, or none is."""
        counts: collections.Counter[str] = collections.Counter()
        named = {name for event in events for name in (event.user, event.friend) if name}
        last_ratings = {event.pair: event.rating for event in events}
        with self._transaction() as database:
            deleted = _deletions(database, named)
            first = serial = _next_serial(database)
            for event in events:
                if _predates_deletion(database, event, deleted):
                    counts["discarded"] += 1
                elif _is_retry(database, event, first, last_ratings[event.pair]):
                    counts["duplicates"] += 1
                else:
                    if event.timestamp is None:
                        event = event._replace(timestamp=serial / SERIALS_A_SECOND)
                    database.execute(
                        f"INSERT INTO posted (serial, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                        (serial, *event),
                    )
                    counts["stored"] += 1
                    serial += 1
            if counts["stored"]:
                database.execute("UPDATE file SET last_serial = ?", [serial - 1])
        return Outcome(**counts)

    def delete(self, spellings: Collection[str]) -> int:
        """Remove all that names one user, note the deletion, and return how many events went.

        The note holds a hash of the id and not the id. Call `erase` afterwards.
        """
        theirs, names = f"FROM posted WHERE user {_AMONG} OR friend {_AMONG}", _json(spellings)
        with self._transaction() as database:
            serial = _next_serial(database)
            ids = database.execute(f"SELECT user, event_id {theirs}", [names, names]).fetchall()
            hashes = [[_id_hash(user, event_id)] for user, event_id in ids if event_id is not None]
            database.executemany("INSERT OR IGNORE INTO deleted_events VALUES (?)", hashes)
            database.execute(f"DELETE {theirs}", [names, names])
            for user_hash in event_file.stored_hashes(spellings):
                database.execute("REPLACE INTO deletions VALUES (?, ?)", [user_hash, serial])
            database.execute("UPDATE file SET last_serial = ?", [serial])
            if ids:
                database.execute("UPDATE file SET to_erase = ?", [serial])
        return len(ids)

    def erase(self) -> bool:
        """Clear deleted events from the file's bytes, if any are left. Return whether all are gone.

        `secure_delete` misses the copies that SQLite leaves when it moves rows between pages, so
        the file is rewritten. The old pages last until no other program is reading them.
        """
        with self._write_lock:
            (serial,) = self._writer.execute("SELECT to_erase FROM file").fetchone()
            if not serial:
                return True
            if self._rewritten_through < serial:
                self._writer.execute("VACUUM")
                self._rewritten_through = serial
            self._writer.execute(f"PRAGMA busy_timeout = {CHECKPOINT_WAIT_MS}")
            try:
                busy, *_ = self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            finally:
                self._writer.execute(f"PRAGMA busy_timeout = {1000 * event_file.LOCK_SECONDS:.0f}")
            if not busy:
                self._writer.execute("UPDATE file SET to_erase = 0 WHERE to_erase = ?", [serial])
            return not busy

    def of_user(self, spellings: Collection[str], after: int, both_ways: bool) -> list[Posted]:
        """Return a user's latest events with serials `after` this one, in the order of their times.

        If links hold `both_ways`, those that others made to the user come too, turned round.
        """
        query = f"SELECT {_COLUMNS}, serial FROM posted WHERE user {_AMONG} AND serial > ?"
        values: list[Any] = [_json(spellings), after]
        if both_ways:
            query += (
                " UNION ALL SELECT friend, item, user, rating, event, timestamp, event_id, serial "
                f"FROM posted WHERE friend {_AMONG} AND serial > ?"
            )
            values += values
        with self._read_lock:
            latest = f"{query} ORDER BY serial DESC LIMIT {limits.FRESH_EVENTS}"
            rows = self._reader.execute(latest, values).fetchall()
        return sorted((Posted(*row[:-1]) for row in reversed(rows)), key=lambda e: e.timestamp or 0)

    def deleted(self, users: Collection[str], after: int) -> set[str]:
        """Return those of the users whose deletion has a serial `after` this one."""
        with self._read_lock:
            serials = _deletions(self._reader, users)
        return {user for user, serial in serials.items() if serial > after}

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._write_lock, self._writer:  # the connection commits, or rolls back on an error
            self._writer.execute("BEGIN IMMEDIATE")
            yield self._writer


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(
        path, event_file.LOCK_SECONDS, isolation_level=None, check_same_thread=False
    )


def _json(values: Collection[Any]) -> str:
    return json.dumps(list(values), ensure_ascii=False)


def _next_serial(database: sqlite3.Connection) -> int:
    """Return the present microsecond, or a later one if the clock has been set back."""
    (last,) = database.execute("SELECT last_serial FROM file").fetchone()
    return max(last + 1, int(time.time() * SERIALS_A_SECOND))


def _id_hash(user: str, event_id: str) -> bytes:
    return hashlib.blake2b(_json([user, event_id]).encode(), digest_size=16).digest()


def _deletions(database: sqlite3.Connection, users: Collection[str]) -> dict[str, int]:
    """Return the serial of the latest deletion of each of these users who has one."""
    if not users or not database.execute("SELECT 1 FROM deletions LIMIT 1").fetchall():
        return {}
    hashes = event_file.stored_hashes(users)
    query = f"SELECT user_hash, serial FROM deletions WHERE user_hash {_AMONG}"
    serials = dict(database.execute(query, [_json(hashes)]).fetchall())
    return {user: serials[key] for user, key in zip(users, hashes, strict=True) if key in serials}


def _predates_deletion(
    database: sqlite3.Connection, event: Posted, deleted: dict[str, int]
) -> bool:
    """Return whether the event's time or its id shows that a deletion has already covered it."""
    serials = [deleted[name] for name in (event.user, event.friend) if name in deleted]
    if not serials:
        return False
    if event.timestamp is not None and event.timestamp <= max(serials) / SERIALS_A_SECOND:
        return True
    if event.event_id is None:
        return False
    query = "SELECT 1 FROM deleted_events WHERE id_hash = ?"
    return bool(database.execute(query, [_id_hash(event.user, event.event_id)]).fetchall())


def _is_retry(
    database: sqlite3.Connection, event: Posted, first: int, last_rating: float | None
) -> bool:
    """Return whether the event is stored already: by its id, else its time, else its content.

    Args:
        first: the serial at which this request's own events begin.
        last_rating: the last rating that this request gives the event's pair.
    """
    content = (*event.pair, event.rating, event.event)
    if event.event_id is not None:
        query = "SELECT user, item, friend, rating, event FROM posted WHERE user=? AND event_id=?"
        stored = database.execute(query, [event.user, event.event_id]).fetchone()
        if stored not in (None, content):
            raise ReusedId(
                f"The id {event.event_id!r} is already that of a different event of this user. "
                "Give each event an id of its own. Nothing was stored."
            )
        return stored is not None
    alike = f"SELECT 1 {_OF_PAIR} AND rating IS ? AND event IS ?"
    if event.timestamp is not None:
        query = f"{alike} AND timestamp = ?"
        return bool(database.execute(query, [*content, event.timestamp]).fetchall())
    window = first - RETRY_SECONDS * SERIALS_A_SECOND, first - 1
    if not database.execute(f"{alike} AND serial BETWEEN ? AND ?", [*content, *window]).fetchall():
        return False
    # Someone who rates 5, then 3 and then 5 again has changed their mind, and is not retrying.
    query = f"SELECT rating {_OF_PAIR} AND serial < ? ORDER BY serial DESC LIMIT 1"
    return database.execute(query, [*event.pair, first]).fetchone()[0] == last_rating
