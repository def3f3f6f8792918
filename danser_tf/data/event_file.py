"""The SQLite file in which `danser serve` keeps posted events, and how an update reads it.

Every row, link and deletion has a serial, which is the microsecond at which it was stored and
rises strictly. A run records the file's id with the last serial that it took in, and whatever has
a later serial is news to that run. Because serials follow the clock, that still holds after the
file has been restored from an older copy.
"""

import contextlib
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading.cells import plain_id

APPLICATION_ID = int.from_bytes(b"DNSR")  # in SQLite's header, where it marks the kind of file
FORMAT = 1
LOCK_SECONDS = 30.0
RECORD_KEY = "events"  # in run.json: the last serial that was taken in, by the id of each file
# The views have only columns that the readers know, so they can be read as any other table can.
SCHEMA = (
    """CREATE TABLE file (
        id TEXT NOT NULL,
        last_serial INTEGER NOT NULL,
        to_erase INTEGER NOT NULL -- the serial of a deletion whose bytes may linger, or 0
    )""",
    """CREATE TABLE posted (
        serial INTEGER PRIMARY KEY,
        user TEXT NOT NULL,
        item TEXT,
        friend TEXT,
        rating REAL,
        event TEXT,
        timestamp REAL NOT NULL,
        event_id TEXT,
        CHECK ((item IS NULL) != (friend IS NULL))
    )""",
    "CREATE INDEX by_user ON posted (user)",
    "CREATE INDEX by_pair ON posted (user, item, friend)",
    "CREATE INDEX by_friend ON posted (friend) WHERE friend IS NOT NULL",
    "CREATE UNIQUE INDEX by_event_id ON posted (user, event_id) WHERE event_id IS NOT NULL",
    "CREATE TABLE deletions (user_hash INTEGER PRIMARY KEY, serial INTEGER NOT NULL)",
    "CREATE TABLE deleted_events (id_hash BLOB PRIMARY KEY) WITHOUT ROWID",
    """CREATE VIEW events AS
        SELECT user, item, rating, coalesce(rating, 1) > 0 AS label, event, timestamp
        FROM posted WHERE item IS NOT NULL ORDER BY serial""",
    """CREATE VIEW links AS
        SELECT user, friend, timestamp FROM posted WHERE friend IS NOT NULL ORDER BY serial""",
)


class News(NamedTuple):
    """What an events file holds that a run has not taken in, all as of one moment."""

    path: Path
    rows: pd.DataFrame  # user, item, rating, event and timestamp, in the order of their arrival
    links: pd.DataFrame  # user, friend and timestamp
    deleted: np.ndarray  # the `user_hashes` of the users who were deleted
    record: dict[str, Any]  # the entry that the run's record gets once it has taken these in


def is_event_file(path: Path) -> bool:
    """Return whether `danser serve` made this file. Looking takes no lock and writes nothing."""
    if not path.is_file():
        return False
    try:
        with contextlib.closing(_connect(path, "immutable=1")) as database:
            # SQLite would otherwise refuse a file that a checkpoint is just making longer.
            database.execute("PRAGMA writable_schema = ON")
            return database.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    except sqlite3.Error:
        return False


def check_format(database: sqlite3.Connection, path: Path) -> None:
    """Refuse an events file that a later release has written."""
    if (found := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
        raise DanserError(f"The events file {path} has format version {found}. Upgrade danser-tf.")


def taken_in(record: dict[str, Any], file_id: str) -> int:
    """Return the last serial of this events file that the run with this record holds, or 0."""
    return record.get(RECORD_KEY, {}).get(file_id, 0)


def stored_hashes(users: Iterable[str]) -> list[int]:
    """Return `corpus.user_hashes` as the signed integers that SQLite keeps.

    Every request needs one, and for so few ids that function takes ten times as long.
    """
    names = np.array([plain_id(user) for user in users], object)
    return pd.util.hash_array(names, categorize=False).view(np.int64).tolist()


def read_news(path: Path, record: dict[str, Any]) -> News:
    """Return what is news to the run with this record. A server may be writing meanwhile."""
    try:
        with contextlib.closing(_connect(path, "mode=ro")) as database:
            database.execute("BEGIN")
            check_format(database, path)
            file_id, last = database.execute("SELECT id, last_serial FROM file").fetchone()
            held = taken_in(record, file_id)

            def posted(*columns: str) -> pd.DataFrame:
                query = (
                    f"SELECT user, {', '.join(columns)}, timestamp FROM posted "
                    f"WHERE serial > ? AND {columns[0]} IS NOT NULL ORDER BY serial"
                )
                return pd.read_sql_query(query, database, params=(held,))

            rows, links = posted("item", "rating", "event"), posted("friend")
            deletions = database.execute("SELECT user_hash FROM deletions WHERE serial > ?", [held])
            deleted = np.array([user_hash for (user_hash,) in deletions], np.int64).view(np.uint64)
    except (sqlite3.Error, pd.errors.DatabaseError) as error:
        raise DanserError(f"Cannot read the events file {path}: {error}.") from None
    serials = record.get(RECORD_KEY, {}) | {file_id: max(held, last)}
    return News(path, rows, links, deleted, {RECORD_KEY: serials})


def _connect(path: Path, parameter: str) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?{parameter}"
    return sqlite3.connect(address, LOCK_SECONDS, uri=True, isolation_level=None)
