"""Each short cut against the plain way, and at its limits."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import tensorflow as tf

from danser_tf import config, top_k
from danser_tf.errors import DanserError
from danser_tf.features import item_links
from danser_tf.graph import adjacency, networks, noise, paired
from danser_tf.graph.adjacency import Adjacency


def random_lists(count):
    owners, members = np.divmod(np.random.default_rng(count).permutation(40 * 50)[:count], 50)
    return Adjacency.of(owners, members, None, 40)


@pytest.mark.parametrize("k", [1, 3, 20])
def test_top_k_keeps_the_first_of_tied_scores_or_none(k):
    rng = np.random.default_rng(k)
    starts = np.cumsum([0, 0, *rng.integers(12, size=30)])
    scores = rng.integers(5, size=starts[-1])
    split, whole = top_k.mask(starts, scores, k), top_k.mask(starts, scores, k, split_ties=False)
    for start, stop in itertools.pairwise(starts):
        own = scores[start:stop]
        assert set(np.flatnonzero(split[start:stop])) == set(np.argsort(-own, kind="stable")[:k])
        assert whole[start:stop].tolist() == [np.sum(own >= score) <= k for score in own]


def test_top_k_agrees_on_sparse_and_dense_rows():
    scores = np.random.default_rng(0).random((6, 9))
    rows, columns = top_k.of_sparse_rows(sp.csr_array(scores), 4).nonzero()
    np.testing.assert_array_equal(rows, np.repeat(np.arange(6), 4))
    np.testing.assert_array_equal(columns.reshape(6, 4), np.sort(top_k.of_dense_rows(scores, 4)))


@pytest.mark.parametrize("count", [0, 300, 2000])
def test_both_intersections_agree(count):
    lists = random_lists(count)
    searched, walked = np.divmod(np.arange(40 * 40, dtype=np.int32), 40)
    traced = np.column_stack(adjacency.intersect(lists, searched, lists, walked))
    in_numpy = np.column_stack(adjacency.intersect_sorted(lists, searched, walked))
    assert sorted(map(tuple, traced)) == sorted(map(tuple, in_numpy))


def test_the_sieve_passes_every_member_and_few_others():
    lists = random_lists(500)
    owners, members = np.divmod(np.arange(40 * 50, dtype=np.int32), 50)
    passed = adjacency.sifted(lists, adjacency.salts(lists, owners), members).numpy()
    present = adjacency.find(lists, owners, members)[0].numpy()
    assert present.sum() == 500 and passed[present].all() and passed[~present].mean() < 0.25


def test_keys_keep_the_largest_indices_apart_and_in_order():
    owners, members = np.array([*itertools.product([0, 1, 2**31 - 1], repeat=2)], np.int32).T
    keys = adjacency.pair_keys(owners, members)
    assert (np.diff(keys) > 0).all()
    np.testing.assert_array_equal(adjacency.split_keys(keys), (owners, members))


def test_repeat_holds_for_the_largest_index():
    values, sizes = np.array([[adjacency.MOST_INDICES - 1, 7, 0, 5] * 2, [3, 0, 2, 1] * 2], "i4")
    np.testing.assert_array_equal(adjacency.repeat(values, sizes), np.repeat(values, sizes))


def test_lists_beyond_the_largest_index_are_refused(monkeypatch):
    monkeypatch.setattr(adjacency, "MOST_INDICES", 256)
    assert len(random_lists(255).members) == 256
    with pytest.raises(DanserError, match="at most 256 nodes, rows or links"):
        random_lists(256)


def test_paired_counts_are_exact_up_to_their_limit_and_refused_beyond(monkeypatch):
    largest = paired.pack(paired.LARGEST_EXACT_COUNT - 1, 0.25) + paired.pack(1, 0.5)
    assert paired.unpack(largest) == (paired.LARGEST_EXACT_COUNT, 0.75)
    monkeypatch.setattr(paired, "LARGEST_EXACT_COUNT", 2)
    with pytest.raises(DanserError, match="at most 2 users; one has 3"):
        networks.item_network(np.array([1, 2, 3]), np.array([1, 1, 1]), 2, config.Settings())


def test_links_are_ordered_by_their_rounded_strength_and_then_by_a_hash():
    rng = np.random.default_rng(0)
    strengths = np.float32(10.0 ** rng.integers(-30, 30, 2000) * rng.uniform(0.9995, 1.0005, 2000))
    items = rng.choice(2**20, 2000, replace=False).astype(np.int32)
    rounded = strengths.view(np.int32) >> 11  # the exponent and 12 binary digits
    hashes = items.astype(np.int64) * 40503 % 2**20
    scores = item_links.rounded_order(strengths, items)
    assert len(set(scores)) == 2000 > 4 * len(set(rounded))
    np.testing.assert_array_equal(np.argsort(-scores), np.lexsort([hashes, -rounded]))


def test_noise_is_uniform_below_one_and_follows_both_parts_of_its_seed():
    seeds = [1, 2], [1, 3], [2, 2], [2**31 - 1, -1]
    draws = np.array([noise.uniform((20_000,), tf.constant(seed)) for seed in seeds])
    assert draws.min() >= 0 and draws.max() < 1
    np.testing.assert_allclose(np.histogram(draws, 10, (0, 1))[0] / draws.size, 0.1, atol=0.005)
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(4), atol=0.03)
