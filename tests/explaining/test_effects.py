"""An effect is what really changes when a neighbour is taken out."""

import dataclasses

import pytest
import tensorflow as tf

from danser_tf.graph.adjacency import take
from danser_tf.serving import queries


@pytest.mark.parametrize(
    ("preset", "task"), [("paper", "rating"), ("tuned", "rating"), ("tuned", "click")]
)
def test_an_effect_is_the_difference_of_two_forward_passes(trained, preset, task):
    model = trained(preset, task)
    corpus, item = model._corpus, model.recommend(["u3"], k=1)["item"][0]
    why, pair = model.explain("u3", item), (corpus.users(["u3"]), corpus.items([item]))
    batch = queries.stored_batch(model.model, model._scorer.graph, *map(tf.constant, pair))
    for name, entries, index in (
        ("user", why.friends, corpus.users),
        ("item", why.related_items, corpus.items),
    ):
        assert entries[0]["effect"] == 0 and max(abs(entry["effect"]) for entry in entries) > 1e-5
        for entry in entries[1:6]:
            side, (node,) = getattr(batch, name), index([entry["id"]])
            side = side._replace(nodes=tf.where(side.nodes == node, 0, side.nodes))
            if side.opinions:
                others = tf.where(side.opinions.senders != node)[:, 0]
                side = side._replace(opinions=take(side.opinions, others))
            without = float(model.model.call(batch._replace(**{name: side}))[0])
            assert entry["effect"] == pytest.approx(why.prediction - without, abs=3e-6)


def test_reasons_name_the_neighbours_with_the_largest_effects(trained):
    model = trained("tuned", "click")
    lists = model.recommend(["u3", "nobody"], k=2, reasons=True)
    assert lists["friend"][2:].isna().all()
    for row in lists[:2].itertuples():
        why = model.explain(row.user, row.item)
        best = [
            max(side, key=lambda entry: entry["effect"])
            for side in (why.friends, why.related_items)
        ]
        assert [row.friend, row.related_item] == [entry["id"] for entry in best]
        top = max(best, key=lambda entry: entry["effect"])
        weighty = dataclasses.replace(why, prediction=50 * top["effect"])
        assert f" {top['id']} (clicked, +" in str(weighty).splitlines()[0]
    assert list(model.recommend([], reasons=True))[-2:] == ["friend", "related_item"]
