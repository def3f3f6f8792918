"""A log read day by day leaves the rows and links that it leaves when read whole."""

import warnings

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions, Scale, Settings
from danser_tf.data import arrivals
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset
from danser_tf.reading import clock

START, DAY, FAR = 1_700_000_000, 86_400, 7_300_000_000  # the last is in the year 2201
STARS = Scale((2.0, 3.0, 4.0, 5.0))


def whole(rows, links=None, task="rating", **read):
    data = read_dataset(rows, links, ReadOptions(**read), task)
    return Corpus.build(data.read.log, data.link_log, task == "click")


def update(corpus, rows=None, links=None, task="rating", **read):
    """By way of its stored form, as a nightly job goes."""
    settings, scale = Settings(task=task), Scale() if task == "click" else STARS
    corpus = Corpus.from_arrays(corpus.to_arrays())
    return arrivals.updated(corpus, rows, links, ReadOptions(**read), settings, scale)[0]


def rows_of(corpus):
    rows = corpus.rows
    return rows.assign(user=corpus.user_ids[rows.user - 1], item=corpus.item_ids[rows.item - 1])


def links_of(corpus):
    names = corpus.user_ids
    return {(names[u - 1], names[v - 1]): rest for u, v, *rest in corpus.links.itertuples(False)}


def table(text, columns="user item rating timestamp"):
    rows = [line.split() for line in text.split(",")]
    return pd.DataFrame(rows, columns=columns.split()[: len(rows[0])])


def days(rng, task):
    """Synthetic days with repeats, corrections, distrust, nothing at all, and odd times."""

    def times(day, count):
        usual = START + day * DAY + rng.integers(4, size=count) * 3600  # with many ties
        odd = rng.choice([0, START - 99 * DAY, START + DAY, FAR + day], count)
        return np.where(rng.random(count) < 0.1, odd, usual)

    for day in range(6):
        rows, links = (40, 30) if day == 0 else rng.choice([0, 1, 25], 2)
        people, values = 5 + 2 * day, [0, 1, 1] if task == "click" else [1, 2, 3, 4, 5]
        yield (
            pd.DataFrame(
                {
                    "user": rng.integers(people, size=rows),
                    "item": rng.integers(4 + day, size=rows),
                    "label" if task == "click" else "rating": rng.choice(values, rows),
                    "timestamp": times(day, rows),
                }
            ),
            pd.DataFrame(
                {
                    "user": rng.integers(people, size=links),
                    "friend": rng.integers(people, size=links),
                    "trust": rng.choice([-1, 0, 1, 2, 3], links),
                    "timestamp": np.where(rng.random(links) < 0.2, np.nan, times(day, links)),
                }
            ),
        )


def links_by_hand(statements, undirected):
    last = {}
    for user, friend, trust, *when in statements.itertuples(False):
        link = str(user), str(friend)
        before = last.get(link, (-np.inf,))[0]
        moment = when[0] if when and when[0] < FAR else before
        if user != friend and moment >= before:
            last[link] = moment, trust
    links = {link: [trust] for link, (_, trust) in last.items() if trust >= 0}
    return links | {k[::-1]: v for k, v in links.items() if undirected and k[::-1] not in last}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("task", ["rating", "click"])
def test_any_sequence_of_updates_equals_reading_everything_at_once(task, timed, seed):
    log = list(days(np.random.default_rng(seed), task))
    if not timed:
        log = [[part.drop(columns="timestamp") for part in day] for day in log]
    options = {"task": task, "undirected": bool(seed % 2)}
    nightly = whole(*log[0], **options)
    for day in log[1:]:
        nightly = update(nightly, *day, **options)
    rows, links = (pd.concat(parts, ignore_index=True) for parts in zip(*log, strict=True))
    at_once = whole(rows, links, **options)
    compared = slice(None) if timed else ["user", "item", "rating", "count"]  # in the same order
    pd.testing.assert_frame_equal(rows_of(nightly)[compared], rows_of(at_once)[compared])
    assert links_of(nightly) == links_of(at_once) == links_by_hand(links, options["undirected"])


def test_a_link_that_turns_negative_goes_with_its_implied_reverse():
    rows = table("a x 3,b x 4,c y 5")
    corpus = whole(rows, table("a b 1,a c 2", "user friend trust"), undirected=True)
    corpus = update(corpus, links=table("a b -1", "user friend weight"), undirected=True)
    assert links_of(corpus) == {("a", "c"): [2], ("c", "a"): [2]}


def test_sending_all_links_every_night_does_not_grow_the_run():
    links = table("a b,b c", "user friend")
    corpus = whole(table("a x 3,b x 4,c y 5"), links)
    assert len(update(update(corpus, links=links), links=links).link_log) == 2


@pytest.mark.parametrize(
    "content",
    [
        "",
        "[]",
        "user,friend,item,event\n",
        "user,friend,item,event\n,a,x,view\n",
        "user,friend,item,event\na,a,x,scroll\n",
    ],
)
def test_a_quiet_day_changes_nothing(tmp_path, content):
    (file := tmp_path / "today").write_text(content)
    corpus = whole(table("a x,b y"), table("a b", "user friend"), "click")
    links = None if "view" in content else file
    for quiet in ((file, links), (pd.DataFrame(), pd.DataFrame())):
        after = update(corpus, *quiet, task="click", drop_events="scroll")
        assert after.rows.equals(corpus.rows) and links_of(after) == links_of(corpus)
    with pytest.raises(DanserError):
        whole(file, task="click", drop_events="scroll")


def test_two_newcomers_may_become_friends():
    corpus = whole(table("a x 3,b y 4"), table("a b", "user friend"))
    assert ("m", "n") in links_of(update(corpus, links=table("m n", "user friend")))


def test_a_first_one_star_is_kept_and_another_scale_is_refused():
    corpus = whole(table("a x 2,b y 5"))
    with pytest.warns(UserWarning, match="1 rating.*such as 1, lie off the model's scale, 2 to 5"):
        assert update(corpus, table("a y 4,b x 1")).rows["rating"].tolist() == [2, 5, 4, 1]
    with pytest.raises(DanserError, match="rating 90 is off"):
        update(corpus, table("a y 40,b x 90"))


def test_a_mistyped_year_loses_no_later_correction():
    corpus = whole(table("a x 3 2025-01-01,b y 4 2025-03-01"))
    with pytest.warns(UserWarning, match="1 row.*far in the future, as late as 2205-03-02"):
        corpus = update(corpus, table("b x 4 2205-03-02"))
    with warnings.catch_warnings(action="error"):
        corpus = update(update(corpus, table("a y 5")), table("a y 2 2025-03-04,b x 3 2025-03-05"))
    assert corpus.rows["rating"].tolist() == [3, 4, 2, 3]
    with pytest.warns(UserWarning, match="1 rating.* change nothing.*'a''s of 'y'"):
        assert update(corpus, table("a y 5 2024-03-06")).rows.equals(corpus.rows)


def test_a_log_that_runs_on_into_the_future_has_no_strays():
    for start in (START, FAR):
        assert not clock.strays(start + np.arange(1000.0) * 90 * DAY).any()
    assert clock.strays(np.array([FAR, FAR + DAY, FAR + 400 * DAY, np.nan])).sum() == 1


def test_each_update_without_times_is_later_than_the_one_before():
    corpus = whole(table("a x 3 2025-01-01,b y 4 2025-03-01"))
    for user in "cde":
        corpus = update(corpus, table(f"{user} x 3"))
    assert (np.diff(corpus.rows["timestamp"]) > 0).all()


LINKS = "a b 1 2025-01-02,c a 1 2025-01-04,b c 1 2025-01-06,a b -1 2025-01-08"


@pytest.mark.parametrize(
    ("held", "links"),
    [
        ("a z 3 2025-01-09", "ca bc"),
        ("a z 3 2025-01-06,b z 3 2025-01-20", "ab ca"),  # not one of the cut's own day
        ("c z 3 2025-01-03,b z 3 2025-01-07", "ab"),  # c's own cut comes before the log's
        ("a z 3", "ab ca"),
        ("a z 3 2024-12-01,b z 3 2025-01-06", "ca bc"),  # a random split has no cut
    ],
)
def test_held_out_rows_see_the_links_as_they_stood_before_them(held, links):
    rows = table("c x 3 2025-01-01,a x 3 2025-01-05,b y 4 2025-01-05")
    corpus = whole(rows, table(LINKS, "user friend trust time"))
    held = read_dataset(table(held)).ratings
    assert list(map("".join, links_of(corpus.as_of(held)))) == links.split()
