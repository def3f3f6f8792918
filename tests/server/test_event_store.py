"""The events file: what counts as a retry, and what a deletion leaves."""

import contextlib
import random
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from danser_tf import DanserError
from danser_tf.data import event_file
from danser_tf.server import events
from danser_tf.server.events import EventStore, Outcome, Posted, ReusedId
from tests.server.servers import query

CLICK = Posted("ann", "i1")
NEW, RETRY, LATE = Outcome(stored=1), Outcome(duplicates=1), Outcome(discarded=1)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "events.db"


@pytest.fixture
def store(file):
    with contextlib.closing(EventStore(file)) as store:
        yield store


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The store's time, which stands still unless a test moves it."""

    class Clock:
        now = int(time.time())

        def time(self):
            return self.now

    monkeypatch.setattr(events, "time", clock := Clock())
    return clock


def on_disk(file):
    return b"".join(path.read_bytes() for path in file.parent.glob(f"{file.name}*"))


@pytest.mark.parametrize("mark", [{"event_id": "a"}, {"timestamp": 1e9}])
def test_an_event_with_an_id_or_a_time_counts_once_for_good(store, clock, mark):
    event = CLICK._replace(**mark)
    assert store.add([event, event]) == Outcome(stored=1, duplicates=1)
    clock.now += 10**6
    assert store.add([event]) == RETRY
    assert store.add([event._replace(user="bo")]) == NEW
    assert store.add([CLICK._replace(**{name: value * 2 for name, value in mark.items()})]) == NEW


def test_an_event_with_neither_is_a_retry_for_a_minute(store, clock):
    batch = [CLICK._replace(event="view"), CLICK, CLICK, Posted("ann", friend="bo")]
    assert store.add(batch) == Outcome(stored=4)
    clock.now += events.RETRY_SECONDS - 1
    assert store.add(batch) == Outcome(duplicates=4)
    clock.now += 2
    assert store.add(batch) == Outcome(stored=4)


def test_a_change_of_mind_is_no_retry(store):
    five, three = CLICK._replace(rating=5.0), CLICK._replace(rating=3.0)
    assert [store.add([five, three]) for _ in range(2)] == [Outcome(2), Outcome(duplicates=2)]
    assert store.add([five]) == NEW
    assert [event.rating for event in store.of_user({"ann"}, 0, False)] == [5, 3, 5]


def test_a_reused_id_stores_nothing(store, file):
    with pytest.raises(ReusedId, match="'a'"):
        store.add([CLICK._replace(event_id="a"), Posted("ann", "i2", event_id="a")])
    assert query(file, "SELECT * FROM events") == []


def test_retries_that_race_through_two_servers_count_once(store, file):
    with contextlib.closing(EventStore(file)) as other, ThreadPoolExecutor(4) as pool:
        outcomes = list(pool.map(lambda one: one.add([CLICK]), [store, other] * 4))
    assert sorted(outcomes) == [RETRY] * 7 + [NEW]


def test_deleted_users_leave_no_bytes_in_the_file_or_its_log(store, file):
    users, rng = [f"person-{n:02}@example.org" for n in range(30)], random.Random(0)
    for batch in range(10):
        owners = rng.choices(users, k=300)
        rows = [Posted(u, f"of-{u}-{n}", event_id=f"{u}/{batch}/{n}") for n, u in enumerate(owners)]
        store.add([*rows, *(Posted(user, friend=users[batch]) for user in users[10:])])
    for user in users[:20]:
        assert store.delete({user}) > 0 and store.erase()
        assert user.encode() not in on_disk(file)
    assert {user for (user,) in query(file, "SELECT user FROM events")} == set(users[20:])


def test_erasing_waits_for_a_reader_and_outlives_the_server(store, file):
    store.add([Posted("secret-name", "i1")])
    with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM events").fetchall()
        store.delete({"secret-name"})
        assert not store.erase() and store.of_user({"secret-name"}, 0, False) == []
    with contextlib.closing(EventStore(file)) as restarted:
        assert restarted.erase() and b"secret-name" not in on_disk(file)


def test_a_late_retry_does_not_undo_a_deletion_but_a_return_counts(store, clock):
    by_id, by_time = CLICK._replace(event_id="a"), CLICK._replace(timestamp=clock.now - 1.0)
    link = Posted("bo", friend="ann", event_id="b")
    store.add([by_id, by_time, link])
    assert store.delete({"ann"}) == 3
    assert [store.add([event]) for event in (by_id, by_time, link)] == [LATE] * 3
    clock.now += 5
    assert (
        store.add([CLICK._replace(timestamp=clock.now), CLICK._replace(event_id="c")]).stored == 2
    )
    assert store.deleted({"ann", "bo"}, 0) == {"ann"}


def test_new_events_are_news_when_the_clock_goes_back(store, file, clock):
    store.add([CLICK])
    record = event_file.read_news(file, {}).record
    clock.now -= 3600
    store.add([Posted("ann", "i2")])
    assert event_file.read_news(file, record).rows["item"].tolist() == ["i2"]


def test_new_events_are_news_after_a_restore_from_a_copy(file, clock):
    EventStore(file).close()
    copy = shutil.copy(file, file.with_name("copy.db"))
    with contextlib.closing(EventStore(file)) as store:
        store.add([CLICK, Posted("ann", "i2")])
        record = event_file.read_news(file, {}).record
    clock.now += 1
    with contextlib.closing(EventStore(copy)) as store:
        store.add([Posted("ann", "i3")])
    assert event_file.read_news(copy, record).rows["item"].tolist() == ["i3"]


def test_another_kind_of_file_is_refused_and_left_alone(file):
    query(file, "CREATE TABLE events (user, item)")
    before = file.read_bytes()
    with pytest.raises(DanserError, match="did not make"):
        EventStore(file)
    assert file.read_bytes() == before and not event_file.is_event_file(file)
    file.write_text("user,item\n" * 100)
    with pytest.raises(DanserError, match="not a database"):
        EventStore(file)
