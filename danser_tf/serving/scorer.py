"""Inference on node indices. Python and the SavedModel both run these functions."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.graph import opinions, sampling
from danser_tf.graph.batch import Batch
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser, Forward
from danser_tf.serving import catalogue, profiles
from danser_tf.serving.catalogue import Tables

BLOCK = 4096  # pairs or nodes in one call
GRID_PAIRS = 1_000_000  # scores held at once, unless one user's alone are more
GRID_USERS = 64


def predict(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """`prediction` and, from a distribution, `median` and `std`."""
    return model.outputs(forward(model, tables, users, items)[1].logits)


def forward(
    model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor
) -> tuple[Batch, Forward]:
    """The model's pass over these pairs, always with the same neighbours."""
    settings, pairs = model.settings, opinions.Pairs.unseen(users, items)
    rated = settings.task == "rating"
    asked = opinions.ask(tables.graph, pairs, rated) if settings.opinions else None
    batch = sampling.sample(tables.graph, settings, sampling.Request(pairs, asked, None))
    sides = zip(batch, tables.envelopes, strict=True)
    batch = Batch(*(side._replace(envelopes=tf.gather(known, side.nodes)) for side, known in sides))
    return batch, model.interact(*model.attend(batch))


def recommend(
    model: Danser,
    tables: Tables,
    users: tf.Tensor,
    items: tf.Tensor,
    k: tf.Tensor,
    include_seen: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each user's best of the distinct `items`, and their scores. Item 0 ends a short list."""
    step = tf.clip_by_value(GRID_PAIRS // (tf.size(items) + 1), 1, GRID_USERS)
    padded = tf.pad(users, [[0, 1 - tf.minimum(tf.size(users), 1)]])  # the loop must run once

    def part(n: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        some = padded[n * step : (n + 1) * step]
        known = profiles.stored(model, tables.graph, tables.envelopes[0], some)
        return _best(model, tables, known, items, k, include_seen)

    spec = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
    best, scores = catalogue.concatenated(part, -(-tf.size(padded) // step), spec)
    return best[: tf.size(users)], scores[: tf.size(users)]


def predict_visitor(model: Danser, tables: Tables, visitor: tuple, items: tf.Tensor) -> dict:
    """`predict` for one visitor: (rated items, their ratings, friends)."""
    distinct, place = tf.unique(tf.pad(items, [[1, 0]]))
    logits = catalogue.logits(model, tables, _visiting(model, tables, visitor), distinct)
    return model.outputs(tf.gather(logits[:, 0], place[1:]))


def recommend_visitor(
    model: Danser,
    tables: Tables,
    visitor: tuple,
    items: tf.Tensor,
    k: tf.Tensor,
    include_seen: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """`recommend` for one visitor."""
    return _best(model, tables, _visiting(model, tables, visitor), items, k, include_seen)


def _visiting(model: Danser, tables: Tables, visitor: tuple) -> profiles.Profiles:
    return profiles.visiting(model, tables.graph, tables.envelopes[0], tables.usual_edge, visitor)


def _best(
    model: Danser,
    tables: Tables,
    known: profiles.Profiles,
    items: tf.Tensor,
    k: tf.Tensor,
    include_seen: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    k, items = tf.minimum(k, tf.size(items)), tf.pad(items, [[0, 1]])  # never an empty grid
    scores = tf.transpose(
        model.outputs(catalogue.logits(model, tables, known, items))["prediction"]
    )
    place = tf.gather(catalogue.places(tables, items), known.rows.items)
    seen = tf.stack([known.rows.owners, place], axis=1)[(place >= 0) & ~include_seen]
    scores = tf.tensor_scatter_nd_update(scores, seen, tf.fill(tf.shape(seen)[:1], -np.inf))
    scores, best = tf.math.top_k(scores[:, :-1], k)
    real = scores > -np.inf
    return tf.where(real, tf.gather(items, best), 0), tf.where(real, scores, 0.0)


class Scorer:
    """The functions above for one model and graph, on numpy arrays of any length."""

    def __init__(self, model: Danser, graph: Graph) -> None:
        self.model, self.graph = model, graph
        self._traced: dict[Callable, Callable] = {}
        self._envelopes: tuple[tf.Tensor, ...] = ()
        self._whole: Tables | None = None

    def refresh(self) -> None:
        """Forget what was worked out from the model's weights. Call it when they have changed."""
        self._envelopes, self._whole = (), None

    def tables(self, whole: bool = True) -> Tables:
        """What inference reads. Pairs need only the graph and the envelopes, not the `whole`."""
        if not self._envelopes:
            domains = self.model.user_domain, self.model.item_domain
            self._envelopes = tuple(
                _in_blocks(domain.pooling.envelopes, side.recent[:, :-1], size=8 * BLOCK)
                for domain, side in zip(domains, self.graph, strict=True)
            )
        if not whole:
            return Tables(self.graph, self._envelopes)
        if self._whole is None:
            describe = functools.partial(catalogue.describe_items, self.model, self.graph)
            edges = self.graph.user.links.values.numpy()
            outgoing = edges[
                edges.any(axis=1) & (edges[:, 0] > 0 if self.model.settings.followers else True)
            ]
            self._whole = Tables(
                self.graph,
                self._envelopes,
                _in_blocks(describe, tf.range(len(self.graph.item.recent)), size=4 * BLOCK),
                catalogue.backlinks(self.graph) if self.model.settings.opinions else None,
                tf.constant(np.median(outgoing, axis=0) if len(outgoing) else edges[-1]),
            )
        return self._whole

    def call(self, function: Callable, *arguments: Any, whole: bool = True) -> Any:
        """`function(model, tables, *arguments)` as a graph, traced once; the result in numpy."""
        tables = self.tables(whole)
        inputs = tensors_of(tables), tf.nest.map_structure(tf.convert_to_tensor, arguments)
        if function not in self._traced:
            layout = tf.nest.map_structure(lambda part: part is not None or None, tables)

            def run(tensors: list, arguments: tuple) -> Any:
                return function(self.model, filled(layout, tensors), *arguments)

            fixed = [tf.TensorSpec.from_tensor(tensor) for tensor in inputs[0]]
            free = tf.nest.map_structure(
                lambda a: tf.TensorSpec([None] * a.ndim, a.dtype), inputs[1]
            )
            traced = tf.function(run, [fixed, free], autograph=False)
            self._traced[function] = traced.get_concrete_function()
        return tf.nest.map_structure(lambda result: result.numpy(), self._traced[function](*inputs))

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        def block(users: np.ndarray, items: np.ndarray) -> dict:
            return self.call(predict, users, items, whole=False)

        return tf.nest.map_structure(np.asarray, _in_blocks(block, users, items, size=BLOCK))

    def top(
        self, users: np.ndarray, k: int, items: np.ndarray | None = None, include_seen: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """`recommend`, by default over the whole catalogue."""
        if items is None:
            items = np.arange(1, len(self.graph.item.recent), dtype=np.int32)
        return self.call(recommend, users, items, min(int(k), len(items)), include_seen)


def _in_blocks(function: Callable, *columns: Any, size: int) -> Any:
    starts = range(0, max(len(columns[0]), 1), size)
    parts = [function(*(column[at : at + size] for column in columns)) for at in starts]
    return tf.nest.map_structure(lambda *values: tf.concat(values, axis=0), *parts)


def tensors_of(tables: Tables) -> list[tf.Tensor]:
    return [part for part in tf.nest.flatten(tables) if part is not None]


def filled(layout: Tables, tensors: list[tf.Tensor]) -> Tables:
    """Tables like `layout` that hold these tensors: the inverse of `tensors_of`."""
    supply = iter(tensors)
    return tf.nest.map_structure(lambda part: None if part is None else next(supply), layout)
