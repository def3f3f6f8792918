"""The figures of lists, and the baselines that stand beside a model's."""

import numpy as np
import pandas as pd
import pytest

from danser_tf import config
from danser_tf.data.corpus import Corpus
from danser_tf.data.synthetic import planted
from danser_tf.evaluation import baselines, measuring, metrics, neighbors
from danser_tf.graph import chunking

NO_LINKS = pd.DataFrame({"user": [], "friend": []}, dtype=object)


def table(text, **columns):
    rows = pd.DataFrame(
        [list(pair) for pair in text.split()], columns=["user", "item"], dtype=object
    )
    return rows.assign(**{"rating": 1.0} | columns)


def test_ranking_scores_by_hand():
    lists = np.array([[5, 1, 2], [3, 0, 0]])
    found = metrics.ranking_scores(np.array([0, 0, 1, 1]), np.array([2, 7, 3, 0]), lists, [3])
    best = 1 + 1 / np.log2(3)
    assert found == pytest.approx({"precision@3": 1 / 3, "recall@3": 0.5, "ndcg@3": 0.75 / best})


def test_popularity_and_recent_popularity_list_what_is_unseen():
    corpus = Corpus.build(table("ax bx cx ay by dz", timestamp=np.arange(6.0)), NO_LINKS)
    found = baselines.of(corpus, config.preset(task="click"))
    names, users = np.append("", corpus.item_ids), corpus.users(np.array(["a", "d", "?"]))
    lists = {
        name: ["".join(row) for row in names[one.top(users, 3)]] for name, one in found.items()
    }
    assert lists.pop("item kNN") == lists["recent popularity"]  # as z is like nothing
    assert lists == {"popularity": ["z", "xy", "xyz"], "recent popularity": ["z", "yx", "zyx"]}


def test_the_context_counts_unknown_ids_and_scores_offsets():
    corpus = Corpus.build(table("ax ay bx by", rating=[5.0, 3.0, 4.0, 2.0]), NO_LINKS)
    test = table("?! ?! ?!", rating=[3.5, 4.5, 2.5])
    asked = config.preset(), corpus, pd.concat([test, table("?x", rating=4.0)])
    assert measuring.counts(*asked) == {"all": 4, "unknown_user": 4, "unknown_item": 3}
    error = measuring.measure(baselines.Offsets(corpus), *asked)["mae"]
    assert error == pytest.approx(0.5)  # x is 2 / (2 + 2) above 3.5


def test_a_later_epoch_loses_to_noise_in_lists_only_when_clearly_worse():
    def kept(name, now, best):
        figures = {name: now}
        return measuring.improves(figures, *map(measuring.criterion, (figures, {name: best})))

    assert kept("ndcg@100", 0.099, 0.1) and not kept("ndcg@100", 0.09, 0.1)
    assert kept("rmse", 0.99, 1.0) and not kept("rmse", 1.001, 1.0) and not kept("auc", 0.799, 0.8)


CIRCLES = table("ax ay bx by cx ds dt es et fs ft gs gt hs")


def test_item_knn_lists_what_goes_with_a_users_own_items_before_what_is_popular():
    corpus = Corpus.build(CIRCLES, NO_LINKS)
    knn = baselines.of(corpus, config.preset(task="click"))["item kNN"]
    names, users = np.append("", corpus.item_ids), corpus.users(np.array(["c", "h", "?"]))
    assert ["".join(row) for row in names[knn.top(users, 4)]] == ["yst", "txy", "stxy"]
    assert names[knn.top(users[:1], 2, among=names != "y")].tolist() == [["s", "t"]]
    scores = knn.predict(users[[0, 0]], corpus.items(np.array(["y", "s"])))["prediction"]
    assert scores == pytest.approx([2 / (6**0.5 + neighbors.SHRINKAGE), 0], abs=1e-6)


def test_item_knn_heeds_the_kind_of_list_where_repeats_count():
    corpus = Corpus.build(CIRCLES.assign(timestamp=np.arange(14.0)), NO_LINKS, repeats=True)
    knn = baselines.of(corpus, config.preset(task="click", repeats=True))["item kNN"]
    names, user = np.append("", corpus.item_ids), corpus.users(np.array(["a"]))
    lists = [set(names[knn.top(user, 2, only)[0]]) for only in ("", "again", "new")]
    assert lists == [{"x", "y"}, {"x", "y"}, {"s", "t"}]


def test_item_knn_predicts_a_rating_from_the_users_similar_items():
    rows = table("ax ay bx by cx dx", rating=[5.0, 5.0, 1.0, 1.0, 5.0, 1.0])
    corpus = Corpus.build(rows, NO_LINKS)
    pairs = corpus.users(np.array(["c", "d"])), corpus.items(np.array(["y", "y"]))
    found = {
        n: one.predict(*pairs)["prediction"]
        for n, one in baselines.of(corpus, config.preset()).items()
    }
    assert np.sign(found["item kNN"] - found["offsets"]).tolist() == [1, -1]


@pytest.mark.parametrize("timed", [True, False])
def test_item_knn_counts_fewer_rows_of_heavy_users_only(timed, monkeypatch):
    monkeypatch.setattr(neighbors, "PAIRS", 0)
    users = np.repeat([1, 2, 3], [2, 5000, 5000])
    kept = neighbors._within_budget(users, timed)
    counts = np.bincount(users[kept])
    assert counts[1] == 2 and 0.6 < counts @ counts / (neighbors.PAIRS_A_ROW * len(users)) < 1.3
    assert (kept[2] == 5002 - counts[2]) == timed


def test_item_knn_gives_the_same_in_blocks_of_any_size(monkeypatch):
    corpus, found = Corpus.build(planted(30, 40, task="click")[0], NO_LINKS), []
    users = np.arange(31)[::-1]
    for work in (chunking.BLOCK_WORK, 50):
        monkeypatch.setattr(chunking, "BLOCK_WORK", work)
        knn = baselines.of(corpus, config.preset(task="click"))["item kNN"]
        found.append([knn.top(users, 5), knn.predict(users, users)["prediction"]])
    np.testing.assert_equal(*found)
