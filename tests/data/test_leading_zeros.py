"""Ids that lost their leading zeros in a spreadsheet are matched, or the cause is named."""

import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions, Scale, Settings
from danser_tf.data import arrivals, requests
from danser_tf.data.corpus import Corpus
from danser_tf.data.dataset import read_dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOG = pd.DataFrame({"user": ["007", "042", "300"], "item": ["0306406152", "080442957X", "1"]})
CAUSE = "differ only in leading zeros.*spreadsheet"


def corpus_of(log):
    return Corpus.build(read_dataset(log).read.log, pd.DataFrame(columns=["user", "friend"]))


def updated(corpus, **columns):
    rows, settings = pd.DataFrame(columns), Settings(task="click")
    return arrivals.updated(corpus, rows, None, ReadOptions(), settings, Scale())[0]


def test_links_get_their_zeros_back():
    data = read_dataset(LOG, pd.DataFrame({"user": [7, 42, 300], "friend": [42.0, 300.0, 9.0]}))
    assert data.links.to_numpy().tolist() == [["007", "042"], ["042", "300"], ["300", "009"]]


def test_a_day_gets_its_zeros_back_and_so_do_its_new_ids():
    corpus = updated(corpus_of(LOG[:2]), user=[7, 8], item=[306406152, 306406152])
    corpus = updated(corpus, user=["008"], item=["080442957X"])
    assert sorted(corpus.user_ids) == ["007", "008", "042"]
    assert len(corpus.item_ids) == 2 and len(corpus.rows) == 4


def test_a_request_finds_a_padded_id():
    corpus = corpus_of(LOG)
    assert corpus.spelled(["7", "42.0", "8"]).tolist() == ["007", "042", "8"]


def test_zeros_that_may_tell_ids_apart_are_kept_and_named():
    log = pd.DataFrame({"user": ["007", "1", "2", "3"], "item": "a"})
    with pytest.warns(UserWarning, match=f"'7' and '007' {CAUSE}"):
        assert len(updated(corpus_of(log), user=[7], item="a").user_ids) == 5
    both = read_dataset(log.assign(user=["007", "1", "2", "7"]))
    assert "'007' and '7' differ only in leading zeros" in both.describe()


def test_a_log_that_lost_its_zeros_is_named_as_the_cause():
    log = LOG.assign(user=[7, 42, 300])
    with pytest.raises(DanserError, match=CAUSE), pytest.warns(UserWarning, match=CAUSE):
        read_dataset(log, pd.DataFrame({"user": ["007"], "friend": ["042"]}))
    with pytest.warns(UserWarning, match=f"'042' and '42' {CAUSE}"):
        updated(corpus_of(log), user=["042"], item="1")
    with pytest.warns(UserWarning, match=f"'007' and '7' {CAUSE}"):
        requests.ids(["007"], "users", corpus_of(log).user_ids)
