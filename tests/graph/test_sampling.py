"""Graphs, look-ups and the pipeline, against plain Python on random data."""

import collections
import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import config
from danser_tf.features import item_links, opinions, overlap, svd, taste
from danser_tf.features.attributes.alike import Likeness
from danser_tf.graph import adjacency, chunking, networks, noise, sampling
from danser_tf.graph.adjacency import Adjacency
from danser_tf.graph.rows import Details
from danser_tf.training import opinion_cache
from danser_tf.training.cuts import row_folds
from danser_tf.training.negatives import Negatives
from danser_tf.training.opinion_cache import OpinionCache
from tests.worlds import World


def random_pairs(seed, left=30, right=25, count=200):
    keys = np.random.default_rng(seed).choice(left * right, count, replace=False)
    return 1 + keys // right, 1 + keys % right


def as_sets(found):
    return [set(found.members[a:b].tolist()) for a, b in itertools.pairwise(found.starts)]


@pytest.mark.parametrize("seed", range(4))
def test_intersections_are_those_of_sets(seed):
    left, right = (
        Adjacency.of(*random_pairs(seed + n, count=c), np.zeros(c), 32)
        for n, c in ((0, 200), (9, 60 * seed))
    )
    a, b = np.random.default_rng(seed).integers(32, size=(2, 300), dtype=np.int32)
    pair, in_left, in_right = (part.numpy() for part in adjacency.intersect(left, a, right, b))
    wanted = [
        (n, m) for n in range(300) for m in sorted(as_sets(left)[a[n]] & as_sets(right)[b[n]])
    ]
    assert sorted(zip(pair, left.members[in_left], strict=True)) == wanted
    np.testing.assert_array_equal(
        right.keys[in_right], b[pair] * np.int64(2**32) + left.members[in_left]
    )


@pytest.mark.parametrize(("seed", "tau"), [(0, 0), (1, 1), (2, 3)])
def test_the_item_network_links_items_with_enough_common_users(monkeypatch, seed, tau):
    monkeypatch.setattr(chunking, "BLOCK_WORK", 100)
    users, items = random_pairs(seed)
    raters = [set(users[items == item]) for item in range(26)]
    wanted = [
        {j for j in range(26) if j != i and len(raters[i] & raters[j]) > tau} for i in range(26)
    ]
    settings = config.Settings(item_threshold=tau)
    assert as_sets(networks.item_network(users, items, 26, settings)) == wanted

    capped = config.preset("paper", item_threshold=tau, max_related=3)
    for i, kept in enumerate(as_sets(networks.item_network(users, items, 26, capped))):
        cosine = {j: len(raters[i] & raters[j]) / np.sqrt(len(raters[j])) for j in wanted[i]}
        assert sorted(cosine[j] for j in kept) == sorted(cosine.values())[-3:]


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_hubs_do_not_blow_up_the_item_network(preset):
    """Five users who rated all 50,000 items, and an item that all 50,000 users rated."""
    everything = np.arange(1, 50_001)
    users = np.concatenate([np.repeat(np.arange(1, 6), 50_000), everything])
    items = np.concatenate([np.tile(everything, 5), np.full(50_000, 50_001)])
    settings = config.preset(preset)
    links = len(networks.item_network(users, items, 50_002, settings).members)
    assert settings.graph_history < links <= settings.graph_history**2


def test_followers_are_friends_with_their_own_flag():
    links = pd.DataFrame(
        {"user": [1, 2, 1, 3], "friend": [2, 1, 3, 3], "chats": [0, 1, np.e - 1, 5]}
    )
    network = networks.social_network(links, 4, followers=True)
    assert as_sets(network) == [set(), {2, 3}, {1}, {1}]
    wanted = [[1, 0, 1, 0], [1, 1, 0, 0], [1, np.log(2), 1, 0], [0, 0, 1, 0]]
    np.testing.assert_allclose(network.values[:-1], wanted, atol=1e-6)


@pytest.mark.parametrize("size", [0, 3, 5, 6, 12, 101])
def test_neighbours_are_distinct_and_equally_likely(size):
    phases = noise.uniform((2, 20000), tf.constant([size, 1]))
    place, real = (part.numpy() for part in sampling.choose(tf.fill([20000], size), 5, phases))
    assert (real.sum(axis=1) == min(size, 5)).all()
    assert (np.diff(np.sort(place), axis=1) > 0).all()
    np.testing.assert_allclose(
        np.bincount(place[real], minlength=size) / 20000, 5 / max(size, 5), rtol=0.12
    )


def test_each_epoch_has_every_row_once_and_fresh_neighbours(tiny):
    world = World(*tiny(), "paper", neighbors=2, epochs=2, batch_size=500)
    pipeline = world.pipeline()
    epochs = [{}, {}]
    for step, (batch, targets) in enumerate(pipeline.dataset()):
        real = targets.weights.numpy() > 0
        for friends, item in zip(
            batch.user.nodes.numpy()[real], batch.item.nodes.numpy()[real, 0], strict=True
        ):
            assert (
                epochs[step // pipeline.steps].setdefault((friends[0], item), friends[1:]).base
                is friends.base
            )
    rows = set(zip(world.corpus.rows["user"], world.corpus.rows["item"], strict=True))
    assert set(epochs[0]) == set(epochs[1]) == rows
    assert np.mean([set(epochs[0][pair]) != set(epochs[1][pair]) for pair in rows]) > 0.5


@pytest.mark.parametrize("task", ["rating", "click"])
def test_remembered_opinions_are_those_found_afresh(tiny, monkeypatch, task):
    monkeypatch.setattr(chunking, "BLOCK_WORK", 200_000)
    world = World(*tiny(task), "tuned", task, folds=2)
    remembering, searching = world.pipeline(), world.pipeline()
    assert remembering._cache
    searching._cache, searching._asked = None, world.data.graph
    (one, _), (two, _) = (next(iter(pipeline.dataset())) for pipeline in (remembering, searching))
    for sides in zip(one, two, strict=True):
        a, b = (np.column_stack(s.opinions)[np.lexsort(s.opinions[:2])] for s in sides)
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_the_pipeline_is_plain_ops_and_the_sampler_compiles(tiny):
    pipeline = World(*tiny("click"), "tuned", "click", folds=2).pipeline()
    graph = tf.compat.v1.GraphDef.FromString(pipeline.dataset()._as_serialized_graph().numpy())
    ops = {node.op for function in graph.library.function for node in function.node_def}
    assert "GatherV2" in ops and not any("PyFunc" in op for op in ops)
    request, _ = next(iter(pipeline.dataset(sampled=False)))
    compiled = tf.function(pipeline.sampler(), jit_compile=True, autograph=False)(request)
    close = functools.partial(np.testing.assert_allclose, atol=1e-5)
    adjacency.each(close, compiled, next(iter(pipeline.dataset()))[0])


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_negatives_are_unseen_in_their_view_and_fresh_for_id_embeddings(tiny, preset):
    world = World(
        *tiny("click"), preset, "click", epochs=2, batch_size=2000, folds=2, views=1, min_rows=0
    )
    rows = world.corpus.rows
    known = rows[row_folds(len(rows), world.settings) != 0]
    seen = set(zip(known["user"], known["item"], strict=True))
    clicked = set(zip(world.corpus.rows["user"], world.corpus.rows["item"], strict=True))
    pipeline, negatives = world.pipeline(), [collections.Counter(), collections.Counter()]
    for step, (batch, targets) in enumerate(pipeline.dataset()):
        columns = batch.user.nodes[:, 0], batch.item.nodes[:, 0], targets.ratings, targets.weights
        for user, item, label, weight in zip(*(c.numpy() for c in columns), strict=True):
            assert not weight or (
                (user, item) not in seen and ((user, item) in clicked or not label)
            )
            negatives[step // pipeline.steps][user, item] += bool(weight) * (1 - label)
    assert negatives[0].total() > 0.5 * world.settings.negatives * len(world.data.rows)
    assert negatives[0] != negatives[1]


def test_labelled_clicks_are_used_as_they_are(tiny):
    ratings, links = tiny()
    ratings["rating"] = (ratings["rating"] > 3).astype(float)
    world = World(ratings, links, "tuned", "click", epochs=1, folds=2)
    targets = [targets for _, targets in world.pipeline().dataset()]
    assert sum(t.weights.numpy().sum() for t in targets) == len(ratings)
    assert sum((t.weights * t.ratings).numpy().sum() for t in targets) == ratings["rating"].sum()
    assert len(world.graph.user.rated.members) - 1 == ratings["rating"].sum()


@pytest.mark.slow
def test_the_step_is_compiled_by_default_and_once(tiny):
    assert config.preset().xla and config.preset("paper").xla
    world = World(*tiny(), "tuned", xla=True, epochs=2, batch_size=700)
    pipeline, model, traces = world.pipeline(), world.model, []
    model.compile(2 * pipeline.steps)
    step = model._step_gradients
    model._step_gradients = lambda *data: traces.append(data) or step(*data)
    model.fit(
        pipeline.dataset(), epochs=2, steps_per_epoch=pipeline.steps, verbose=0, shuffle=False
    )
    assert model.jit_compile and len(traces) == 1
    shapes = {str(adjacency.each(lambda t: t.shape, batch)) for batch in pipeline.dataset()}
    assert len(shapes) == 1


def test_with_walks_an_item_chooses_those_that_it_is_related_to():
    users, items = random_pairs(0)
    settings = config.preset("tuned", "click", max_related=3)
    network = item_links.network(users, items, 26, settings)
    raters, rows = [set(users[items == item]) for item in range(26)], np.bincount(users)

    def weight(i, j):
        return sum(1 / rows[user] for user in raters[i] & raters[j])

    links = list(zip(network.owners(), network.members, strict=False))
    assert network.values[:-1, networks.COMMON].tolist() == [
        len(raters[i] & raters[j]) for i, j in links
    ]
    np.testing.assert_allclose(
        network.values[:-1, networks.WEIGHT], [weight(*link) for link in links], 1e-5
    )
    for j in range(1, 26):
        strength = {
            i: len(raters[i] & raters[j]) * weight(i, j) / len(raters[i])
            for i in range(1, 26)
            if i != j
        }
        chosen = sorted(strength[i] for i, sender in links if sender == j)
        np.testing.assert_allclose(chosen, sorted(strength.values())[-3:], 1e-3)


def test_the_shifts_undo_the_choice_of_negatives(tiny):
    """Weighing each drawn item by exp(shift) counts every usable item once."""
    world = World(*tiny("click"), "tuned", "click", folds=2)
    row = world.data.rows.reset_index().query("view == 1").iloc[0]
    rows = tf.fill([8000], np.int32(row.name))
    drawn = Negatives(world.data, world.settings).draw(rows, tf.constant([1, 2], tf.int64))
    items, usable, shifts = (part.numpy().reshape(8000, -1)[:, 1:].ravel() for part in drawn)
    counted = np.bincount(items, usable * np.exp(shifts)) / 8000
    known = world.corpus.rows[row_folds(len(world.corpus.rows), world.settings) != 1]
    wanted = set(known["item"]) - set(known["item"][known["user"] == row["user"]])
    assert set(np.flatnonzero(counted)) == wanted
    np.testing.assert_allclose(counted[list(wanted)], 1, atol=0.2)


@pytest.mark.parametrize("exact", [False, True])
def test_tastes_span_the_leading_singular_vectors(exact):
    rng = np.random.default_rng(0)
    users = rng.integers(1, 61, 900)
    items = users % 3 * 10 + rng.integers(1, 11, 900)  # three groups that share nothing
    users, items = np.unique(np.stack([users, items]), axis=1)
    nobody = Adjacency.of(users[:0], users[:0], np.zeros(0), 61)
    settings = config.Settings(taste_dim=3, exact_taste=exact)
    vectors = taste.singular_vectors(
        settings,
        Adjacency.of(users, items, Details(0 * users), 61),
        nobody,
        31,
        Likeness(None, [], None),
    )[1][0][:, :-1]
    unit = vectors[1:] / np.linalg.norm(vectors[1:], axis=1, keepdims=True)
    np.testing.assert_allclose(unit @ unit.T, np.kron(np.eye(3), np.ones((10, 10))), atol=0.05)


@pytest.mark.parametrize(("rows", "recency"), [(1, 0), (3, 0), (3, 3)])
def test_a_tiny_log_of_items_taken_once_gives_finite_losses(rows, recency):
    clicks = pd.DataFrame(
        {"user": [*"abc"], "item": [*"xyz"], "rating": 1.0, "timestamp": [1, 2, 3]}
    )
    links = pd.DataFrame({"user": ["a"], "friend": ["b"]})
    world = World(clicks[:rows], links, "tuned", "click", recency=recency, folds=2)
    world.model.compile()
    assert np.isfinite(world.model.train_step(next(iter(world.pipeline().dataset())))["loss"])
    assert all(np.isfinite(weight).all() for weight in world.model.get_weights())


@pytest.mark.parametrize(("users", "items"), [(90, 70), (70, 90), (90, 5)])
def test_tastes_are_the_same_by_either_solver_and_in_any_numbering(monkeypatch, users, items):
    ends = random_pairs(0, users, items, users * items // 5)
    settings = config.Settings(taste_dim=8, exact_taste=True)
    nobody = Adjacency.of(ends[0][:0], ends[0][:0], None, users + 1)

    def nearness(user_ids, item_ids):
        rated = Adjacency.of(user_ids[ends[0]], item_ids[ends[1]], Details(0 * ends[0]), users + 1)
        vectors = taste.singular_vectors(
            settings, rated, nobody, items + 1, Likeness(None, [], None)
        )[1][0][item_ids, :-1]
        return vectors @ vectors.T

    dense = nearness(np.arange(users + 1), np.arange(items + 1))
    monkeypatch.setattr(svd, "DENSE_SIDE", 0)
    shuffled = (np.append(0, 1 + np.random.default_rng(0).permutation(n)) for n in (users, items))
    np.testing.assert_allclose(nearness(*shuffled), dense, atol=0.03)


def test_a_batch_with_more_opinions_than_its_capacity_loses_none(tiny):
    pipeline = World(*tiny(), "tuned", xla=True).pipeline()
    roomy, _ = next(iter(pipeline.dataset()))
    pipeline._capacities = [7, 7]
    for one, other in zip(roomy, next(iter(pipeline.dataset()))[0], strict=True):
        real = int(np.sum(one.opinions.pairs >= 0))
        assert 7 < real <= len(other.opinions.pairs) < real + 7
        np.testing.assert_array_equal(one.opinions.features[:real], other.opinions.features[:real])


def test_too_many_opinions_are_not_remembered(tiny, monkeypatch):
    world = World(*tiny(), "tuned", folds=2)
    pairs = opinions.Pairs(*world.data.columns("user", "item", "view"))
    most = max(len(side.links) for side in OpinionCache.of(world.data.graph, pairs).sides)
    for limit, kept in ((most, True), (most - 1, False)):
        monkeypatch.setattr(opinion_cache, "MOST_OPINIONS", limit)
        assert (OpinionCache.of(world.data.graph, pairs) is not None) == kept


def test_nearness_is_read_for_each_link():
    users, items = np.array([1, 1, 1, 2, 2]), np.array([1, 2, 3, 3, 1])
    network = item_links.network(users, items, 4, config.preset("tuned", "click", recency=5))
    assert network.members[:2].tolist() == [2, 3]
    np.testing.assert_allclose(network.values[:2, overlap.NEAR], [1, 1 + 2**-0.5])
    ordered = config.preset("tuned", "click", recency=5, order=True)
    follows = item_links.network(users, items, 4, ordered).values[:-1, overlap.FOLLOWS]
    np.testing.assert_allclose(follows, [0, 1, 1, 0, 2**-0.5, 1])  # 1 after 2, 1 after 3, ...
