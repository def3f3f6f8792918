"""Every code path that a size selects gives the same, with empty and exactly full blocks too."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from danser_tf import Recommender, answers
from danser_tf.graph import chunking
from danser_tf.serving import queries, scorer, scores, tables
from danser_tf.training import views
from tests.worlds import World

BLOCK = 4
COUNTS = [0, BLOCK, BLOCK + 1]  # no block, a full one, and one that spills


@pytest.fixture
def small_blocks(monkeypatch):
    def shrink(items):
        for module, name, value in (
            (answers, "LIST_USERS", 2 * BLOCK),
            (answers, "REASON_PAIRS", 3 * BLOCK),
            (scorer, "BLOCK", 3 * BLOCK),
            (queries, "GRID_PAIRS", BLOCK * (items + 1)),
            (scores, "TILE_PAIRS", BLOCK * (items + 1) // 3),  # which cuts through users
            (tables, "BLOCK", items + 1),
            (tables, "MOST_COLUMNS", 0),
            (chunking, "BLOCK_WORK", 20_000),
        ):
            monkeypatch.setattr(module, name, value)

    return shrink


def test_answers_do_not_depend_on_the_size_of_blocks(trained, small_blocks):
    model, rng = trained("tuned", "click"), np.random.default_rng(0)
    groups = [rng.choice([*model._corpus.user_ids, "nobody"], count) for count in COUNTS]

    def ask(model):
        for users in groups:
            yield model.recommend(users, k=3)
            yield (lists := model.recommend(users, k=3, shortlist=9, reasons=True))
            yield model.predict(lists)

    expected = list(ask(model))
    small_blocks(len(model._corpus.item_ids))
    found = ask(Recommender(dataclasses.replace(model._trained, traces=None)))
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-3)


@pytest.mark.parametrize("columns", [0, 1000])
def test_the_shortlists_of_a_view_do_not_depend_on_its_number_of_users(tiny, monkeypatch, columns):
    world = World(*tiny("click"), "tuned", "click", views=1, taste_dim=0)
    users, expected = np.unique(world.data.rows["user"]), world.data.shortlists
    monkeypatch.setattr(views, "BLOCK", BLOCK)
    monkeypatch.setattr(tables, "MOST_COLUMNS", columns)
    for count in [*COUNTS, 21 * BLOCK]:  # so many blocks are traced
        traces = scorer.Traces(world.settings)
        found = views._shortlists(world.data.graph, world.settings, users[:count], traces)
        np.testing.assert_array_equal(np.sort(found), np.sort(expected[:count]))
