"""A corpus with its graph, model and pipeline, as a run assembles them."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import config
from danser_tf.data.corpus import Corpus
from danser_tf.data.described import NO_FEATURES, Features
from danser_tf.data.scale import Scale
from danser_tf.features import batches, opinions
from danser_tf.features.attributes import features, groups
from danser_tf.features.attributes.table import Attributes
from danser_tf.features.building import build_graph
from danser_tf.reading.attributes import read_attributes
from danser_tf.reading.options import DETECT
from danser_tf.training import assembly, cuts, shared, views
from danser_tf.training.encoding import Encoding
from danser_tf.training.pipeline import Pipeline

STARS = Scale((1.0, 2.0, 3.0, 4.0, 5.0), mean=3.0)


class World:
    def __init__(self, ratings, links, preset, task="rating", features=NO_FEATURES, **settings):
        design = assembly.Design.of(settings.pop("network", None), settings.pop("parts", None))
        repeats, ordered = (settings.get(name, False) for name in ("repeats", "ordered_baskets"))
        self.corpus = Corpus.build(ratings, links, repeats=repeats, ordered_baskets=ordered)
        usual = {"xla": False, "recency": 0, "folds": 3}
        usual["impressions"] = task == "click" and not ratings["rating"].all()
        derived = {"usual_weight": settings.pop("usual_weight", 0.0)}
        chosen = dataclasses.replace(config.preset(preset, task, **usual | settings), **derived)
        self.settings = chosen.resolved(len(ratings), users=len(self.corpus.user_ids))
        if features.given():
            self.corpus = self.corpus.with_features(features)
            of_users, of_items = map(groups.count, features)
            self.settings = dataclasses.replace(
                self.settings, user_groups=of_users, item_groups=of_items, new_items=True
            )
        self.scale = Scale() if task == "click" else STARS
        encoding = None
        if self.settings.history_encoder:  # which stays untrained
            known = cuts.without_targets(self.corpus, ratings, self.settings)
            encoding = Encoding(known, self.settings, design)
            self.settings = encoding.settings
        encoder = encoding and encoding.encoder
        self.data = views.training_set(self.corpus, ratings, self.settings, self.scale, encoder)
        shapes = assembly.blueprint(self.corpus, self.data.graph, self.settings, self.scale)
        self.model = assembly.new_model(shapes, design)
        if encoding:
            self.model.history_encoder.set_weights(encoder.get_weights())

    @functools.cached_property
    def graph(self):
        """The graph of all rows."""
        return build_graph(self.corpus, self.settings, self.scale)

    def pipeline(self, **options):
        return Pipeline(self.data, self.settings, self.scale, **options)

    def scramble(self, spread=0.5):
        """Weights far from their start, so that every path matters."""
        rng = np.random.default_rng(0)
        for weight in self.model.trainable_weights:
            weight.assign(rng.normal(0, spread, weight.shape))
        return self

    def training_batch(self, rows=slice(None)):
        """These target rows as training sees them, with the neighbours of inference."""
        table, graph = self.data.rows.iloc[rows], self.data.graph
        columns = (table[name].to_numpy(np.int32) for name in ("user", "item", "view"))
        pairs = opinions.Pairs(*map(tf.constant, columns))
        asked = opinions.ask(graph, pairs, self.settings) if self.settings.opinions else None
        batch = batches.sample(graph, self.settings, batches.Request(pairs, asked, None))
        return batch if config.view_count(self.settings) else shared.without_targets(batch)


def described(rows):
    """Random attributes in every group, all of which count. Each side has five new ids."""
    rng, tables = np.random.default_rng(0), {}
    for side in ("user", "item"):
        ids = [*sorted(set(rows[side]))[1:], *(f"new{n}" for n in range(5))]
        cells = {
            side: ids,
            "title": [" ".join(rng.choice(["red", "old", "tea", "cup", "big"], 2)) for _ in ids],
            "brand": rng.choice([*"abcd", None], len(ids)),
            "price": rng.integers(1, 40, len(ids)),
            "lat": rng.normal(50, 0.05, len(ids)),
            "lon": rng.normal(8, 0.05, len(ids)),
            "image": list(rng.normal(size=(len(ids), 5))),
        }
        table = Attributes.of(read_attributes(pd.DataFrame(cells), side, DETECT))
        weights = {source.name: 1.0 for source in features.sources(table)}
        tables[side] = dataclasses.replace(table, weights=weights)
    return Features(**tables)


def awkward(task="rating"):
    """A small graph with isolated users, a friend who rated nothing, lone rows and self-links."""
    rng = np.random.default_rng(3)
    pairs = [(f"u{u}", f"i{i}") for u in range(6) for i in range(6) if rng.random() < 0.6]
    pairs = [*(pairs[n] for n in rng.permutation(len(pairs))), ("hermit", "rare")]
    values = rng.integers(1, 6, len(pairs)) if task == "rating" else rng.random(len(pairs)) < 0.8
    ratings = pd.DataFrame(pairs, columns=["user", "item"]).assign(rating=values.astype(float))
    ends = ["u0 u1", "u0 u2", "u0 u0", "u1 u0", "u2 idle", "u2 u3", "u2 u4", "u3 u3", "idle u1"]
    links = pd.DataFrame([end.split() for end in ends], columns=["user", "friend"])
    return ratings, links.assign(chats=rng.integers(0, 9, 9), likes=rng.integers(0, 9, 9))
