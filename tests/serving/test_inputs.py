"""The SavedModel reads ids and times as Python does."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf.data.corpus import Corpus
from danser_tf.export import inputs
from danser_tf.reading.tables import as_times

DAY = 1705276800  # 2024-01-15 00:00 UTC
ASKED = ["14713", "14713.0", "14713.00", "'14713'", f"{14713:.18e}", "14713.5", "014713", "7"]
ASKED += ["7.0", "007", "-3.0", "", "ü", "'a\nb'", "14713.0\n"]


@pytest.mark.parametrize(
    "known", [["14713.0", "7.0"], ["14713", "-3", "ü"], ["007", "14713"], ["'7'", "7", "7.0"]]
)
def test_ids_are_found_in_the_same_spellings(known):
    rows = pd.DataFrame({"user": known, "item": "a", "rating": 1.0}, dtype=object)
    corpus = Corpus.build(rows, pd.DataFrame(columns=["user", "friend"]))
    ids, expected = inputs.Ids(corpus.user_ids), corpus.users(ASKED)
    assert ids.index(tf.constant(ASKED)).numpy().tolist() == expected.tolist()
    spelled = ids.spelled(tf.constant(ASKED)).numpy()
    assert [name.decode() for name in spelled] == corpus.spelled(ASKED).tolist()
    assert np.count_nonzero(expected) >= 2


@pytest.mark.parametrize(
    "times",
    [
        [],
        [DAY, DAY * 1e3, DAY * 1e6, DAY * 1e9, -DAY * 1e3, 0],
        [45306, 45306.75],
        [45306, 5],
        [202401, 199912],
        [20240115, 20240229, 19000301, 20991231],
        [20240115, 20230229],
        [20240115] * 30 + [0, DAY],
        [2024011510, 2024123123],
        [202401151059],
        [20240115105901, 20000229000000],
        [20240115245901],
    ],
)
def test_times_are_read_in_the_same_notations(times):
    found = inputs.seconds(tf.constant([*times, np.inf], tf.float64))
    assert found.numpy().tolist() == [*as_times(times).tolist(), np.inf]
