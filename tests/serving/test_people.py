"""Similar users, and an item's audience."""

import numpy as np
import pandas as pd
import pytest

from danser_tf import preset
from danser_tf.data.corpus import Corpus
from danser_tf.serving import people
from danser_tf.serving.people import People


def table(text, *columns):
    return pd.DataFrame(map(list, text.split()), columns=columns, dtype=object)


def test_people_are_found_by_friends_and_by_taste_with_both_as_reasons(monkeypatch):
    rows = table("ax ay az cx cy dz ez fw gw", "user", "item").assign(rating=1.0)
    corpus = Corpus.build(rows, table("ab bc bf hg", "user", "friend"))
    found = People(corpus, preset(task="click"))
    lists = found.similar(np.array([*"ag"], object), 9, exclude_friends=True)
    own = lists[lists["user"] == "a"].set_index("similar_user")
    assert list(own.index) == [*"cfde"] and own["rank"].tolist() == [1, 2, 3, 4]
    assert own.loc["c", ["common_friends", "common_items", "friend"]].tolist() == [1, 2, "b"]
    assert own.loc["d", "item"] == "z" and pd.isna(own.loc["d", "friend"])
    taste = people.TASTE * 2 / 3**0.5 / (8 * 7) ** 0.5
    assert own.loc["c", "score"] == pytest.approx(0.25 + (0.25 + people.STRANGER) * taste)
    assert set(lists["similar_user"][lists["user"] == "g"]) == {"f", "h"}  # g follows nobody
    assert "b" in set(found.similar(np.array(["a"], object), 9, False)["similar_user"])
    monkeypatch.setattr("danser_tf.graph.chunking.BLOCK_WORK", 1)
    assert found.similar(np.array([*"ag"], object), 9, True)["score"].equals(lists["score"])


@pytest.mark.parametrize("task", ["rating", "click"])
def test_an_audience_follows_the_predictions_of_those_who_lack_the_item(trained, task):
    model = trained("tuned", task)
    with pytest.warns(UserWarning, match="1 unknown item"):
        found = model.audience(["i1", "nothing"], 999)
    lists = model.recommend(k=1, candidates=["i1"])
    assert set(found["user"]) == set(lists["user"]) and found["score"].is_monotonic_decreasing
    np.testing.assert_allclose(found["prediction"], model.predict(found)["prediction"], rtol=1e-5)
    assert len(model.audience(["i1"], 999, include_seen=True)) == 120 > len(found)
    rows = np.bincount(model._corpus.rows["user"])[model._corpus.users(found["user"])]
    if task == "click":
        assert np.corrcoef(found["score"] / found["prediction"], rows)[0, 1] > 0.99
    else:
        assert found["score"].equals(found["prediction"])
