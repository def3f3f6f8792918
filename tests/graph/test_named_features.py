"""The features' names in their order, on which the weights of every trained model depend."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import config
from danser_tf.data.corpus import Corpus
from danser_tf.data.described import Features
from danser_tf.data.scale import Scale
from danser_tf.features import evidence, messages, opinions, overlap
from danser_tf.features.building import build_graph
from danser_tf.graph import networks
from danser_tf.graph.rows import Details
from danser_tf.graph.sides import PerSide
from tests.worlds import STARS, awkward, described

COUNTS = "log_count log_degree"
RATED = (
    "offset log_variance partner_offset neighbor_offset favors_popular "
    "above_level_1 above_level_2 above_level_3 above_level_4"
)
MEANS = "partner_log_count neighbor_log_count"
RECENT = "recent_count_0.01 recent_count_0.04 recent_count_0.16 latest_age first_age"
CLICKS = "recent_clicks_0.04 recent_clicks_0.16 recent_clicks_0.64"

COMMON = "log_common log_cosine cosine node_log_count neighbor_log_count"
DEGREES = "node_log_degree neighbor_log_degree"
EDGES = "edge_0 edge_1 edge_2 edge_3"  # outgoing, the two columns of the links, incoming
RATER = "offset_gap neighbor_log_variance"
FOLLOWS = "log_near log_follows follows_share"
ORDER = "age recent_in_order fading_1 fading_4 log_lag"
HABIT = f"clicks {CLICKS} log_span span neighbor_repeated_share candidate_repeated_share itself"

# A kind of model has its settings, its evidence and its opinions' features. Names in square
# brackets are on the users' side only, and names in round ones on the items'.
KINDS = {
    "ratings": (
        {"task": "rating"},
        f"{COUNTS} {RATED} {MEANS} inverse_count",
        f"verdict rating agreement {RATER} {COMMON} candidate_log_count {DEGREES} [{EDGES}]",
    ),
    "ratings in time": (
        {"task": "rating", "recency": 9},
        f"{COUNTS} {RATED} {MEANS} inverse_count {RECENT}",
        f"verdict rating agreement {RATER} {COMMON} candidate_log_count {DEGREES} [{EDGES}] age",
    ),
    "clicks": (
        {"task": "click"},
        f"{COUNTS} {MEANS} inverse_count",
        f"verdict {COMMON} log_weight {DEGREES} [{EDGES}]",
    ),
    "likes": (
        {"task": "like"},
        f"{COUNTS} {RATED} {MEANS} inverse_count",
        f"verdict rating {RATER} {COMMON} log_weight {DEGREES} [{EDGES}]",
    ),
    "clicks in time": (
        {"task": "click", "recency": 9, "order": False},
        f"{COUNTS} {MEANS} inverse_count {RECENT}",
        f"verdict {COMMON} log_weight (log_near) {DEGREES} [{EDGES}] age",
    ),
    "clicks in order": (
        {"task": "click", "recency": 9},
        f"{COUNTS} {MEANS} inverse_count {RECENT} in_latest_basket",
        f"verdict {COMMON} log_weight ({FOLLOWS}) {DEGREES} [{EDGES}] {ORDER}",
    ),
    "repeats": (
        {"task": "click", "recency": 9, "repeats": True},
        f"{COUNTS} {MEANS} inverse_count {RECENT} in_latest_basket {CLICKS} log_clicks_per_pair "
        "log_repeated_share",
        f"verdict {COMMON} log_weight ({FOLLOWS}) {DEGREES} [{EDGES}] {ORDER} {HABIT}",
    ),
    "clicks with attributes": (
        {"task": "click", "item_groups": 1},
        f"{COUNTS} {MEANS} (is_new similar_log_count group_0_log_count group_0_likeness) "
        "inverse_count",
        f"verdict {COMMON} log_weight {DEGREES} [{EDGES}] (likeness_0 log_likeness_0)",
    ),
    "likes in order with attributes": (
        {"task": "like", "recency": 9, "item_groups": 1},
        f"{COUNTS} {RATED} {MEANS} inverse_count {RECENT} (is_new similar_log_count similar_offset "
        "similar_recent_count group_0_log_count group_0_offset group_0_recent_count "
        "group_0_likeness) in_latest_basket",
        f"verdict rating {RATER} {COMMON} log_weight ({FOLLOWS}) {DEGREES} [{EDGES}] "
        f"(likeness_0 log_likeness_0) {ORDER}",
    ),
}


def by_side(names):
    def without(pattern):
        return [name.strip("[]()") for name in re.sub(pattern, "", names).split()]

    return PerSide(user=without(r"\(.*?\)"), item=without(r"\[.*?\]"))


def build(task, item_groups=0, **changes):
    ratings, links = awkward("click" if task == "click" else "rating")
    ratings["timestamp"] = np.arange(len(ratings))
    settings = config.preset("tuned", task, **{"recency": 0} | changes).resolved(len(ratings))
    corpus = Corpus.build(ratings, links, repeats=settings.repeats)
    if item_groups:
        brands = dataclasses.replace(described(ratings).item, weights={"brand": 1.0})
        corpus = corpus.with_features(Features(item=brands))
        settings = dataclasses.replace(settings, item_groups=item_groups, new_items=True)
    return build_graph(corpus, settings, Scale() if task == "click" else STARS), settings


@pytest.mark.parametrize("kind", KINDS)
def test_the_names_and_their_order(kind, monkeypatch):
    choices, of_evidence, of_opinions = KINDS[kind]
    tables, asked = [], []
    stacked, named_features = evidence.stacked, opinions.named_features

    def stack(columns):
        tables.append(columns)
        return stacked(columns)

    def name(*arguments):
        asked.append(named_features(*arguments))
        return asked[-1]

    monkeypatch.setattr(evidence, "stacked", stack)
    monkeypatch.setattr(opinions, "named_features", name)
    graph, settings = build(**choices)
    users, items = np.divmod(np.arange(49, dtype=np.int32), 7)
    found = opinions.ask(graph, opinions.Pairs.served(*map(tf.constant, (users, items))), settings)
    assert tuple(map(list, tables)) == by_side(of_evidence)
    assert tuple(map(list, asked)) == by_side(of_opinions)
    for side, columns in zip(found, asked, strict=True):
        assert len(side.pairs)
        np.testing.assert_array_equal(side.features, np.column_stack(list(columns.values())))
    for columns in tables:
        read = evidence.Statistics(stacked(columns))
        for column in columns.keys() & set(dir(read)):
            np.testing.assert_array_equal(getattr(read, column), columns[column])


def test_the_columns_of_links_and_the_kinds_of_message():
    assert overlap.Walks._fields == ("common", "weight", "near", "follows", "itself")
    assert overlap.Walks._fields[networks.WEIGHT] == "weight"
    assert overlap.Agreement._fields == ("common", "own", "theirs", "product")
    assert networks.COMMON == overlap.COMMON == 0
    assert messages.MESSAGES == [messages.TASTE, messages.CONTENT, messages.AUDIENCE]


def test_evidence_has_the_values_that_its_names_say():
    """One user with two ratings and one friend."""
    items = tf.constant([[1.0, 0.0, 0.5], [3.0, 0.0, -0.5]])  # log_count, log_degree, offset
    rated = tf.constant([0, 0]), Details(tf.constant([1.0, -1.0])), items
    linked = tf.constant([0]), tf.constant([[2.0, 0.0, 0.25]])
    sums = evidence.NeighborSums.of_each(evidence.Statistics(linked[1]), has_ratings=True)
    columns = evidence.named(1, rated, sums, np.array([-1.0, 0.0, 1.0]), prior=5.0)
    wanted = {
        "log_count": np.log(3) / 2,
        "log_degree": np.log(2) / 2,
        "offset": 0.0,  # the residuals are 0.5 and -0.5
        "log_variance": np.log((0.5 + 3) / (2 + 3)),
        "partner_offset": 0.0,
        "neighbor_offset": 4 * 2 * 0.25 / (2 + 3),
        "favors_popular": 4 * (0.5 * 1 - 0.5 * 3) / (2 + 9),
        "above_level_1": 2 * -1 / (2 + 3),
        "above_level_2": 2 * 1 / (2 + 3),
        "partner_log_count": (1 + 3) / (2 + 1),
        "neighbor_log_count": 2 / (1 + 1),
        "inverse_count": 1 / 3,
    }
    assert pd.DataFrame(columns).iloc[0].to_dict() == pytest.approx(wanted, abs=1e-6)
