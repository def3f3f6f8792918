"""The first day and the days after, on a synthetic shop's log with guests and returns."""

import contextlib
import io
import warnings
from pathlib import Path
from types import SimpleNamespace

import keras
import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, Recommender, cli
from danser_tf.data.corpus import Corpus
from danser_tf.data.splits import split_test, split_validation
from danser_tf.data.synthetic import planted
from danser_tf.evaluation import measuring
from danser_tf.reading.links import LinkLog
from tests.worlds import World

PAIR = ["user", "item"]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The README's first command, on a log in which one row in twenty is a return."""
    folder, (log, links, _) = tmp_path_factory.mktemp("shop"), planted(120, 80, task="click")
    log = log.drop(columns="rating").assign(quantity=np.where(log.index % 20, 2, -2))
    log.loc[split_test(log, "random")[1].index[:2], PAIR] = [["late", "i1"], ["u1", "rare"]]
    pd.concat([log, log[:300].assign(user=None)]).to_csv(folder / "log.csv", index=False)
    links.to_csv(folder / "links.csv", index=False)
    flags = "--ratings=log.csv --social=links.csv --task=click --out=run --noexport"
    quick = "--epochs=2 --folds=3 --views=1 --taste_dim=8"
    with contextlib.chdir(folder), contextlib.redirect_stderr(io.StringIO()) as err:
        assert cli.main(f"train {flags} {quick}".split()) == 0
    return SimpleNamespace(log=log, said=err.getvalue(), model=Recommender.load(folder / "run"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("shortlist", [None, 12])
def test_everyone_gets_a_list_with_nothing_that_they_took_or_returned(shop, shortlist):
    lists = shop.model.recommend(shortlist=shortlist)
    assert set(lists["user"]) == set(shop.log["user"]) and len(lists) == 10 * 121
    assert lists.merge(shop.log[PAIR]).empty
    first = lists["item"][0]
    visitor = {"ratings": {first: 0}, "shortlist": shortlist}
    assert first not in set(shop.model.recommend_visitor(70, **visitor)["item"])


def test_the_test_rows_are_scored_before_they_join(shop):
    counts = shop.model.metrics["test_rows"]
    assert (counts["unknown_user"], counts["unknown_item"]) == (1, 1)
    assert "skipped 300 of" in shop.said and "test rows have now joined" in shop.said


def test_returns_leave_negatives_drawn(shop):
    metrics = shop.model.metrics
    assert "taken for returns or dislikes" in shop.said and "--impressions" in shop.said
    assert metrics["test"]["ndcg@10"] > 1.3 * metrics["baselines"]["popularity"]["ndcg@10"]


def test_the_validation_figure_is_that_of_the_model_with_all_training_rows(shop):
    trained, rows = shop.model._trained, split_test(shop.log, "random")[0]
    rows = rows.assign(rating=(rows["quantity"] > 0) * 1.0)
    train, held = split_validation(rows, trained.model.settings.validation_share, 0)
    corpus = Corpus.build(train, trained.corpus.link_log)
    figures = measuring.validate(trained.scorer_of(corpus), corpus, held)
    assert figures["ndcg@100"] == pytest.approx(trained.metrics["validation"]["ndcg@100"], 1e-3)


def test_a_model_that_lacks_its_test_rows_says_so_until_it_has_them(trained, tiny, tmp_path):
    model, test = trained("tuned", "click"), split_test(tiny("click")[0], "random")[1]
    model.update(test[:100]).save(tmp_path)
    with pytest.warns(UserWarning, match=f"lacks the {len(test) - 100} rows.*--split=none"):
        Recommender.load(tmp_path).recommend_batches()
    with warnings.catch_warnings(action="error"):
        model.update(tiny("click")[0]).recommend_batches()
    with pytest.warns(UserWarning, match="lacks the"):
        Recommender.load(Path(__file__).parent / "runs/stored/format_2/likes").recommend_batches()


@pytest.mark.parametrize("task", ["rating", "click"])
def test_evaluate_leaves_known_pairs_out_and_gives_trainings_figures(trained, tiny, task):
    model, (known, test) = trained("tuned", task), split_test(tiny(task)[0], "random")
    with pytest.warns(UserWarning, match="already knows 200 of .* left out of the figures"):
        figures = model.evaluate(pd.concat([known[:200], test]))
    assert figures == pytest.approx(model.metrics["test"], abs=1e-5)


def test_one_non_click_leaves_items_without_rows_as_they_were(trained):
    model, pairs = trained("tuned", "click"), pd.DataFrame({"user": ["u1", "u2"], "item": "new"})
    after = model.update(pd.DataFrame({"user": ["u3"], "item": ["odd"], "label": 0}))
    np.testing.assert_allclose(*(one.predict(pairs)["prediction"] for one in (model, after)), 1e-3)


def test_nightly_updates_list_what_a_fresh_graph_lists(trained, tiny):
    (rows, links), model = tiny("click"), trained("tuned", "click")._trained
    nightly = Corpus.build(rows[:500], links[:100]).extended(rows[500:], LinkLog.of(links[100:]))
    one, other = (
        Recommender(model.updated(corpus)).recommend()[PAIR]
        for corpus in (nightly, Corpus.build(rows, links))
    )
    assert len(one.merge(other)) > 0.95 * len(one)


def test_ids_may_come_as_a_table_and_what_would_be_misread_is_refused(trained):
    model = trained("tuned", "click")
    best = model.recommend(["u0"], k=4)
    rest = model.recommend(best[["user"]][:1], k=2, exclude=best[["item", "rank"]][:2])
    assert rest["item"].tolist() == best["item"][2:].tolist()
    assert len(model.recommend(["u0"], candidates=dict.fromkeys(best["item"], 1))) == 4
    for by_user in (best[:2], {"u0": list(best["item"][:2])}):
        assert model.recommend(["u0"], k=2, exclude=by_user)["item"].equals(rest["item"])
    for wrong, words in (
        ({"candidates": {"u0": "i1"}}, "map each user to a list"),
        ({"exclude": "sold_out.csv"}, "looks like a file"),
        ({"users": Path("users")}, "looks like a file"),
        ({"users": best[["item"]]}, "Pass one column"),
    ):
        with pytest.raises(DanserError, match=words):
            model.recommend(**wrong)
    with pytest.warns(UserWarning, match="None of the 2 excluded"):
        model.recommend_batches(exclude=["1", "2"])


def test_lists_follow_changed_weights_and_sort_ratings_before_clipping_them(trained, tmp_path):
    trained("paper").save(tmp_path)
    model = Recommender.load(tmp_path)
    model.recommend(["u1"])
    model.model.set_weights([weight * 0.7 for weight in model.model.get_weights()])
    lists = model.recommend(["u1"], shortlist=30)
    np.testing.assert_allclose(lists["score"], model.predict(lists)["prediction"], atol=1e-5)
    model.model.head.bias.assign_add([10.0])
    clipped = model.recommend(["u1"], shortlist=30)
    assert set(clipped["score"]) == {5} and clipped["item"].equals(lists["item"])


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_a_global_half_precision_policy_changes_nothing(preset):
    def step():
        world = World(*planted(24, 24)[:2], preset)
        world.model.compile()
        world.model.train_step(next(iter(world.pipeline().dataset())))
        return world.model(world.training_batch())

    usual = step()
    keras.config.set_dtype_policy("mixed_float16")
    try:
        np.testing.assert_allclose(step(), usual, atol=1e-6)
    finally:
        keras.config.set_dtype_policy("float32")
