"""What a prediction may not depend on."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Opinions, Recommender
from danser_tf.data.splits import split_test
from danser_tf.data.synthetic import planted
from danser_tf.evaluation.metrics import auc
from danser_tf.features.building import build_graph
from danser_tf.serving import queries
from danser_tf.training.cuts import row_folds
from tests.tiny_job import optimized
from tests.worlds import World, awkward

QUICK = {"xla": False, "batch_size": 256, "folds": 3}


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_test_ratings_change_no_prediction(tiny, trained, preset, monkeypatch):
    ratings, links = tiny()
    test = split_test(ratings, "random")[1]
    ratings.loc[test.index, "rating"] = 6 - test["rating"]
    untraced = Recommender(dataclasses.replace(trained(preset)._trained, traces=None))
    monkeypatch.setattr(
        "danser_tf.training.preparation.MANY_ROWS", 0
    )  # nor does a late served graph
    with optimized():  # as the shared model was
        other = Recommender.fit(ratings, links, preset=preset, split="random", epochs=2, **QUICK)
    pd.testing.assert_frame_equal(other.predict(test), untraced.predict(test), check_exact=True)
    assert other.metrics["test"]["rmse"] != trained(preset).metrics["test"]["rmse"]


@pytest.mark.parametrize("task", ["rating", "click"])
@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_a_pair_is_hidden_from_its_own_histories(tiny, preset, task):
    ratings, links = tiny(task)
    selves = pd.DataFrame({"user": ["u1", "u2"], "friend": ["u1", "u2"]})
    world = World(ratings, pd.concat([links, selves]), preset, task, epochs=1, history=4)
    for batch, targets in world.pipeline().dataset():
        real = targets.weights.numpy() > 0
        for side, other in (batch, batch[::-1]):
            centre, target = side.nodes.numpy()[:, :1], other.nodes.numpy()[:, :1]
            assert not (side.histories.numpy()[:, 0] == target)[real].any()
            assert not (side.nodes.numpy()[:, 1:] == centre)[real].any()


@pytest.mark.parametrize("views", [None, 0])
def test_a_rating_does_not_reach_its_own_inputs(tiny, views):
    """Evidence is never trained on a shared graph, even if that is asked for."""
    ratings, links = tiny()
    before = World(ratings, links, "tuned", views=views, folds=2)
    place = row_folds(len(ratings), before.settings) == 1
    ratings.loc[place, "rating"] = 6 - ratings["rating"]
    after = World(ratings, links, "tuned", views=views, folds=2)
    own, others = (np.flatnonzero(before.data.rows["view"] == n) for n in (1, 0))
    batches = [world.training_batch(own) for world in (before, after)]
    tf.nest.map_structure(np.testing.assert_array_equal, *batches)
    assert len(batches[0].item.opinions.pairs)
    evidence = (world.training_batch(others).user.evidence for world in (before, after))
    assert not np.array_equal(*evidence)


@pytest.mark.parametrize(
    ("preset", "task"),
    [("paper", "click"), ("tuned", "click"), ("tuned", "like"), ("tuned", "rating")],
)
def test_a_target_is_seen_as_a_served_pair_is(tiny, preset, task):
    """Its inputs are those that inference gives with a graph that was never told of its fold."""
    ratings, links = tiny("rating" if task == "like" else task)
    world = World(ratings, links, preset, task, folds=3, like_threshold=4.0)
    rows, last = world.corpus.rows, np.flatnonzero(world.data.rows["view"] == 2)
    others = dataclasses.replace(world.corpus, rows=rows[row_folds(len(rows), world.settings) != 2])
    graph = build_graph(others, world.settings, world.scale)
    pairs = (tf.constant(world.data.rows[end].to_numpy()[last]) for end in ("user", "item"))
    served = queries.stored_batch(world.model, graph, *pairs)
    assert len(last) > 200
    for trained, side in zip(world.training_batch(last), served, strict=True):
        tf.nest.map_structure(np.testing.assert_array_equal, trained, side)


@pytest.mark.slow
def test_clicks_with_no_structure_but_popularity_teach_nothing_else():
    rng = np.random.default_rng(0)
    chances = np.arange(4, 1504) ** -1.0
    items = rng.choice(1500, 24000, p=(chances := chances / chances.sum()))
    clicks = pd.DataFrame({"user": rng.integers(2000, size=24000), "item": items}).drop_duplicates()
    links = pd.DataFrame(rng.integers(2000, size=(6000, 2)), columns=["user", "friend"])
    train, test = split_test(clicks, "random")
    model = Recommender.fit(train, links, split="none", epochs=2, views=2, taste_dim=8, xla=False)
    counts = train["item"].value_counts()

    def gain(pairs, scores, popularity):
        """The AUC over that of popularity, against as many items drawn evenly."""
        labels = np.repeat([1, 0], len(pairs) // 2)
        return auc(labels, scores) - auc(labels, popularity)

    test = test[test["item"].isin(counts.index)]
    drawn = test.assign(item=rng.choice(counts.index, len(test)))
    pairs = pd.concat([test, drawn])
    assert (
        -0.02
        < gain(pairs, model.predict(pairs)["prediction"], counts[pairs["item"]].to_numpy())
        < 0.01
    )

    # Training pairs, as training sees them: a leak would tell them from drawn items.
    world = World(
        train.astype(str).assign(rating=1.0),
        links.astype(str),
        "tuned",
        "click",
        folds=6,
        views=1,
        taste_dim=8,
    )
    targets = world.data.rows
    known = np.diff(world.data.graph.item.rated.starts)
    drawn = targets.assign(item=rng.choice(np.flatnonzero(known), len(targets)))
    world.data = world.data._replace(rows=(pairs := pd.concat([targets, drawn])))
    assert (
        -0.02
        < gain(pairs, model.model(world.training_batch()).numpy(), known[pairs["item"]])
        < 0.01
    )

    users = test["user"].drop_duplicates()[:300]
    lists = model.recommend(users, k=len(counts))
    bands = pd.cut(counts, [0, 1, 3, 10, 50, np.inf]).set_axis(counts.index.astype(str))
    predicted = lists["score"].groupby(bands[lists["item"]].to_numpy()).sum() / len(users)
    # Far more held-out clicks than the test rows, whose smallest band is too noisy to compare.
    later = pd.DataFrame(
        {"user": rng.choice(users, 10**5), "item": rng.choice(1500, 10**5, p=chances)}
    )
    found = bands[later.astype(str).merge(lists)["item"]].value_counts(normalize=True)
    # The rarest band has 2% of the clicks: about a hundred targets to learn its level from.
    np.testing.assert_allclose(predicted / predicted.sum(), found[predicted.index], 0.15, 0.004)
    assert 0.7 < predicted.sum() < 1.6  # the served graph is a quarter larger than a view
    unknown = model.predict(pd.DataFrame({"user": users, "item": "new"})).set_index("user")
    assert (
        lists["score"].to_numpy() < unknown["prediction"][lists["user"]].to_numpy()
    ).mean() < 0.6


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_padding_changes_nothing(preset):
    tight, loose = (
        World(
            *awkward(), preset, neighbors=size, history=size, item_threshold=1, min_rows=0
        ).scramble()
        for size in (6, 17)
    )
    batch = loose.training_batch()
    junk = tf.where(batch.user.nodes[..., None] == 0, 9.0, batch.user.edges)
    user = batch.user._replace(edges=junk)
    if user.opinions:
        pairs, senders, features = user.opinions
        more = tf.pad(features, [[0, 3], [0, 0]], constant_values=2)
        user = user._replace(opinions=Opinions(tf.concat([pairs, [-1] * 3], 0), senders, more))
    forward = loose.model.interact(*loose.model.attend(batch._replace(user=user)))
    np.testing.assert_allclose(
        forward.logits,
        tight.model.interact(*tight.model.attend(tight.training_batch())).logits,
        atol=1e-5,
    )
    for attended, side in zip(
        forward.user.attention + forward.item.attention,
        (user, user, batch.item, batch.item),
        strict=True,
    ):
        assert not attended.weights[side.nodes == 0].numpy().any()


@pytest.mark.slow
def test_shuffled_ratings_teach_nothing():
    ratings, links, _ = planted(400, 200)
    ratings["rating"] = np.random.default_rng(0).permutation(ratings["rating"].to_numpy())
    train, test = split_test(ratings, "random")
    by_mean = np.sqrt(np.mean((test["rating"] - train["rating"].mean()) ** 2))
    rmse = Recommender.fit(ratings, links, epochs=4, **QUICK).metrics["test"]["rmse"]
    # No better than the mean; and no worse, as it would be had it learned from a leak in training.
    assert by_mean - 0.005 < rmse < by_mean + 0.03
