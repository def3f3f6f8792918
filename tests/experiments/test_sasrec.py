"""SASRec on a synthetic log in which the row before last decides the next."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from experiments.catalogues import NO_LINKS
from experiments.competitors import COMPETITORS, sasrec
from experiments.competitors.base import Interactions
from experiments.competitors.self_attention import PADDING

ITEMS = 12


@pytest.fixture(scope="module")
def model():
    """Each user has two interleaved runs of items that count upwards, from random starts."""
    rng, rows = np.random.default_rng(0), [("ann", "0"), ("ann", "6")]
    for user in range(300):
        starts = rng.integers(ITEMS, size=2)
        steps = range(rng.integers(4, 12))
        rows += [(f"u{user}", str((starts[n % 2] + n // 2) % ITEMS)) for n in steps]
    log = pd.DataFrame(rows, columns=["user", "item"]).assign(rating=1.0)
    fitted = COMPETITORS["sasrec"](Interactions(log, NO_LINKS, "click"), 0, dropout=0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sasrec, "BATCH_ROWS", 128)
        fitted.fit()
    return fitted


def visits(*rows):
    return pd.DataFrame(rows, columns=["visit", "user", "item"])


def test_the_row_before_last_decides(model):
    pairs = [(a, b) for a in range(ITEMS) for b in range(ITEMS)]
    rows = visits(*((f"{a}-{b}", "", str(item)) for a, b in pairs for item in (a, b)))
    first = model.recommend_visits(rows, 1, repeats=True).set_index("visit")["item"]
    assert np.mean([first[f"{a}-{b}"] == str((a + 1) % ITEMS) for a, b in pairs]) > 0.9
    assert len(model.validation) < sasrec.MOST_EPOCHS


def test_a_visit_follows_the_stored_rows_and_passes_over_unknown_items(model):
    assert model.recommend(np.array(["ann"], object), 1)["item"].tolist() == ["1"]
    rows = visits(("v", "ann", "1"), ("w", "ann", "new"), ("v", "ann", "new"), ("x", "", "new"))
    listed = model.recommend_visits(rows, ITEMS).groupby("visit")["item"].agg(list)
    assert (listed["v"][0], listed["w"][0]) == ("7", "1")
    assert set(listed["x"]) - set(listed["v"]) == {"0", "6", "1"}


def test_a_pair_has_the_score_that_ranks_it(model):
    listed = model.recommend(np.array(["ann"], object), ITEMS, repeats=True)
    pairs = pd.DataFrame({"user": "ann", "item": [*listed["item"], "new"]})
    assert (np.diff(model.predict(pairs)) <= 0).all()


def test_a_state_depends_on_neither_padding_nor_later_rows(model):
    plain = model.network(np.array([[1, 2, 3]], np.int32))[0]
    other = model.network(np.array([[PADDING, PADDING, 1, 2, 9]], np.int32))[0]
    np.testing.assert_allclose(plain[:2], other[2:4], atol=1e-4)
    assert not np.allclose(plain[2], other[4], atol=1e-2)


@pytest.mark.parametrize("length", [2, 50, 51, 52, 101, 777])
def test_an_epoch_predicts_each_row_but_the_first_once(length):
    histories = [np.arange(length), np.arange(1), np.arange(0), length + np.arange(3)]
    targets = []
    for batch in sasrec._batches(histories, np.random.default_rng(length)):
        assert batch.shape[1] <= sasrec.LENGTH + 1
        targets += batch[:, 1:][batch[:, :-1] != PADDING].tolist()
    assert sorted(targets) == [*range(1, length), length + 1, length + 2]


def test_the_written_gradients_equal_tensorflows():
    rng, targets = np.random.default_rng(0), tf.constant([2, 0, 2])
    states, embeddings = (tf.Variable(rng.normal(size=(rows, 4))) for rows in (3, 5))
    with tf.GradientTape() as tape:
        logits = tf.matmul(states, embeddings, transpose_b=True)
        losses = tf.nn.sparse_softmax_cross_entropy_with_logits(targets, logits)
    expected = tape.gradient(losses, [states, embeddings])
    written = sasrec.cross_entropy_gradients(states, embeddings, targets)
    np.testing.assert_allclose(np.vstack(written), np.vstack(expected), atol=1e-9)


def test_a_log_with_no_row_to_hold_out_is_refused():
    log = pd.DataFrame({"user": [*"aab"], "item": [*"xyx"], "rating": 1.0})
    with pytest.raises(ValueError, match="three rows or more"):
        sasrec.SasRec(Interactions(log, NO_LINKS, "click"), 0).fit()
