"""One loaded run, and what the server must know of it beside its answers."""

import functools
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import event_file, padding, posted
from danser_tf.data.corpus import UNKNOWN
from danser_tf.errors import DanserError
from danser_tf.reading.cells import plain_id
from danser_tf.reading.memory import Remembering
from danser_tf.reading.options import DETECT
from danser_tf.recommender import Recommender
from danser_tf.runs import store
from danser_tf.server import notices
from danser_tf.server.events import Posted
from danser_tf.server.schemas import RunSummary

KINDS = 1024  # of event, whose meanings are remembered


class ServedRun:
    """A `Recommender` with its run's facts. It never changes, so a request holds on to one."""

    def __init__(self, folder: Path) -> None:
        trained = store.load(folder)
        if not all(np.isfinite(values).all() for values in trained.model.get_weights()):
            raise DanserError(f"The run in {folder} is damaged: some weights are not numbers.")
        self.recommender = Recommender(trained)
        self.corpus, self.record = trained.corpus, trained.record
        self.settings, self.task = trained.model.settings, tasks.of(trained.model.settings)
        self.lowest_rating, *_, self.top_rating = map(float, trained.model.scale.levels)
        self.reading = Remembering.recall(self.record.get("read"), DETECT)
        meaning = functools.partial(_meaning, self.reading, self.settings)
        self.meaning = functools.lru_cache(KINDS)(meaning)
        corpus = self.corpus
        self._rows = [_ByUser(rows) for rows in (corpus.rows, corpus.clicks) if rows is not None]
        self._links = _ByUser(corpus.links)
        self.summary = RunSummary(
            id=store.identity(folder),
            path=str(folder),
            loaded_at=datetime.now(UTC),
            task=self.settings.task,
            users=len(corpus.user_ids),
            items=len(corpus.item_ids),
            updates=len(self.record.get("updates", [])),
        )

    def taken_in(self, file_id: str) -> int:
        """Return the last serial of that events file which an update has put into this run."""
        return event_file.taken_in(self.record, file_id)

    def spelled(self, user: str) -> str:
        """Return a user's id as the run spells it, such as `00731` for `731`."""
        if user in self.corpus.user_ids:
            return user
        return self.corpus.spelled(np.array([user], object))[0]

    def spellings(self, user: str) -> set[str]:
        """Return the ids under which a user's events may have been stored, by earlier runs too."""
        own = self.spelled(user)
        others = {user, plain_id(own), padding.bare(own) if padding.is_padded(own) else own}
        return {own, *(other for other in others if self.spelled(other) == own)}

    def known_items(self, items: list[str]) -> np.ndarray:
        """Return which of these items the run knows."""
        return self.corpus.items(np.array(items, object)) != UNKNOWN

    def lacking(self, user: str, events: list[Posted]) -> list[Posted]:
        """Return those of a known user's events that the run does not hold.

        A run that was trained anew has no serial to go by, so a row is told by its item and time,
        as an update tells it.
        """
        if not events:
            return events
        index = self.corpus.user_ids.get_loc(user) + 1
        held: set[tuple] = set()
        for rows in self._rows if self.corpus.timed else ():
            items = self.corpus.item_ids[rows.of(index, "item") - 1]
            held.update(zip(items, rows.of(index, "timestamp").tolist(), strict=True))
        friends = set(self.corpus.user_ids[self._links.of(index, "friend") - 1])
        return [e for e in events if (e.item, e.timestamp) not in held and e.friend not in friends]


class _ByUser:
    """Finds one user's rows in a table of the corpus, without a copy of the table."""

    def __init__(self, table: pd.DataFrame) -> None:
        users = table["user"].to_numpy(np.int32)
        self._columns = {name: table[name].to_numpy() for name in table}
        self._order = np.argsort(users).astype(np.int32)
        self._starts = np.append(0, np.bincount(users).cumsum())

    def of(self, user: int, column: str) -> np.ndarray:
        """Return a column's values in the rows of the user who has this index."""
        start, stop = self._starts.take([user, user + 1], mode="clip")
        return self._columns[column][self._order[start:stop]]


def _meaning(reading: Remembering, settings: Settings, kind: str | None) -> posted.Meaning:
    with notices.collecting():  # the reader's doubts are for the update, which sees all the kinds
        return posted.meaning(kind, reading, settings)
