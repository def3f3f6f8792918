"""The history encoder's layer, and the windows of rows that it is given."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from danser_tf.graph import sequences
from danser_tf.graph.sequences import Log, Sequences
from danser_tf.layers import HistoryEncoder

WIDTH, HEADS = 8, 4
GAPS = np.float32([[1e9, 0, 0, 30, 5e5, 0], [1e9, 2, 2, 2, 0, 9e8]])


@pytest.fixture(scope="module")
def encoder():
    layer, rng = HistoryEncoder(5, WIDTH, dropout=0.5), np.random.default_rng(0)
    layer.build()
    for weight in layer.trainable_weights:
        weight.assign(rng.normal(0, 0.3, weight.shape))
    return layer


def rows():
    return np.random.default_rng(1).normal(size=(*GAPS.shape, WIDTH)).astype(np.float32)


def by_hand(encoder, vectors, gaps):
    """The encoding after the last of one user's rows, a row and a head at a time."""
    w = {weight.name: weight.numpy().astype(float) for weight in encoder.weights}

    def unit(vector):
        return vector / np.sqrt(np.mean(vector**2) + 1e-6)

    def scale(seconds):
        return min(int(np.log1p(seconds)), 19)

    baskets, times = np.cumsum(gaps > 0), np.cumsum(gaps.astype(float))
    read = [
        unit(vector + w["gap_vectors"][: scale(gaps[baskets == basket][0]) + 1].sum(0) / 20)
        for vector, basket in zip(vectors, baskets, strict=True)
    ]
    latest = np.mean([r for r, b in zip(read, baskets, strict=True) if b == baskets[-1]], axis=0)
    gathered = []
    for head, part in enumerate(np.split(np.arange(WIDTH), HEADS)):
        scores = [
            (latest @ w["query"])[part] @ (row @ w["key_value"])[part] / len(part) ** 0.5
            + 8 * w["distance_bias"][baskets[-1] - basket, head]
            + w["time_bias"][: scale(times[-1] - time) + 1, head].sum()
            for row, basket, time in zip(read, baskets, times, strict=True)
        ]
        attention = np.exp(scores) / np.exp(scores).sum()
        gathered += list(attention @ (np.array(read) @ w["key_value"])[:, WIDTH + part])
    state = latest + np.array(gathered) @ w["mixer"]
    state += np.maximum(state @ w["hidden"] + w["hidden_bias"], 0) @ w["kernel"]
    return unit(state) * w["gain"] + w["bias"]


def test_each_encoding_follows_the_equations_and_needs_no_later_row(encoder):
    found = encoder(rows(), GAPS).numpy()
    for user, place in np.ndindex(GAPS.shape):
        expected = by_hand(encoder, rows()[user, : place + 1], GAPS[user, : place + 1])
        np.testing.assert_allclose(found[user, place], expected, atol=2e-5)


def test_the_shortcut_for_one_place_gives_what_call_does(encoder):
    found = encoder._encoded(tf.constant(rows()), tf.constant(GAPS), tf.constant([[5], [3]]))
    np.testing.assert_allclose(
        found[:, 0], encoder(rows(), GAPS).numpy()[[0, 1], [5, 3]], atol=1e-5
    )


def test_the_order_counts_between_baskets_and_not_within_one(encoder):
    def last(order):
        return encoder(rows()[:1, order], GAPS[:1]).numpy()[0, -1]

    np.testing.assert_allclose(last([2, 0, 1, 3, 5, 4]), last(list(range(6))), atol=1e-5)
    assert not np.allclose(last([0, 1, 3, 2, 4, 5]), last(list(range(6))), atol=1e-3)


def test_dropout_follows_the_seed(encoder):
    first, again, other = (
        encoder(rows(), GAPS, seed=tf.constant([n, 0], tf.int64)) for n in (1, 1, 9)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other) and not np.allclose(first, encoder(rows(), GAPS))


def test_it_is_saved_and_loaded_in_a_keras_model(encoder, tmp_path):
    inputs = keras.Input((6, WIDTH)), keras.Input((6,))
    keras.Model(inputs, encoder(*inputs)).save(tmp_path / "encoder.keras")
    found = keras.models.load_model(tmp_path / "encoder.keras")((rows(), GAPS))
    np.testing.assert_allclose(found, encoder(rows(), GAPS), atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("ordered", [False, True])
def test_a_window_holds_each_users_latest_rows_however_baskets_are_listed(seed, ordered):
    rng, most, users = np.random.default_rng(seed), 4, 7
    size = 10 * seed  # the first log is empty
    owners, items = rng.integers(users, size=size), rng.permutation(size) + 1
    times = np.sort(rng.integers(8, size=size)) * 60.0
    stored = Sequences.of(owners, items, times, users)
    log = stored.log(tf.range(users))
    windows = sequences.latest(log, stored.gaps(log, ordered), users, most)
    for user in range(users):
        own = list(zip(times[owners == user], items[owners == user], strict=True))
        own = own if ordered else sorted(own)
        expected = [item for _, item in own[-most:]]
        assert windows.sizes[user] == len(expected)
        assert list(windows.items[user]) == expected + [0] * (
            windows.items.shape[1] - len(expected)
        )
        gaps = np.diff([time for time, _ in own[-most:]])
        gaps = np.maximum(gaps, sequences.TIED_GAP) if ordered else gaps
        np.testing.assert_array_equal(windows.gaps[user, 1 : len(expected)], gaps[: len(expected)])


def test_rows_without_a_time_come_now_and_at_the_usual_pace():
    stored = Sequences.of(np.array([1, 1, 1, 2]), np.arange(4), np.array([0.0, 20, 40, 900]), 3)
    log = Log(tf.constant([0, 0, 0, 1]), tf.range(4), tf.constant([40, *[np.inf] * 3], tf.float64))
    assert list(stored.gaps(log, False)) == [sequences.FIRST_GAP, 860, 20, sequences.FIRST_GAP]
