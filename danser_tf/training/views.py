"""What the model trains on: rows, each with a graph that does not know it.

A view is a graph built from some rows by the code that builds the served graph, and target rows
that are not among them: without times a random fold, and with times what came next.
Ratings can instead share one graph that holds them all, and be hidden in it one by one.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf.config import MOST_TARGETS, Settings, draws_negatives, lowest_positive
from danser_tf.data import splits
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.graph.sides import Graph, build_graph, in_parallel, stacked
from danser_tf.reading.repeats import merged
from danser_tf.serving import profiles, shortlists, tables, tracing, walks

SHORTLIST = 256  # the items that hard negatives are drawn from
BLOCK = 32  # users in one call


class Lessons(NamedTuple):
    """The graphs of all views as one, and their targets."""

    graph: Graph
    rows: pd.DataFrame  # user, item, rating, `fold` and, with negatives, the row of `shortlists`
    drawn: bool = False  # whether the rows are clicks or likes that need negatives drawn
    shortlists: np.ndarray | None = None  # [users of all views, SHORTLIST]

    def columns(self, *names: str) -> list[tf.Tensor]:
        return [tf.constant(self.rows[name].to_numpy(np.int32)) for name in names]


def lessons(corpus: Corpus, log: pd.DataFrame, settings: Settings, scale: Scale) -> Lessons:
    """`log` has the corpus's rows as they came, by raw id, with any repeats."""
    if not settings.views:
        folds = (1 + row_folds(len(corpus.rows), settings)) * settings.evidence
        graph = build_graph(corpus, settings, scale, folds if settings.evidence else None)
        return Lessons(graph, corpus.rows.assign(fold=folds))
    negatives = draws_negatives(settings)

    def view(fold: int, known: Corpus, targets: pd.DataFrame) -> Lessons:
        graph = build_graph(known, settings, scale)
        if negatives:  # were an item new to the view a target, being new would give it away
            targets = targets[targets["rating"] >= lowest_positive(settings)]
            least = 0 if settings.task == "click" else -np.inf
            usable = targets["item"].isin(known.rows["item"][known.rows["rating"] > least])
            targets = targets[usable | (not usable.any())]  # in a tiny log, all may be new
        if settings.min_rows > len(corpus.rows) and len(targets) > MOST_TARGETS:
            chosen = np.random.default_rng([settings.seed, fold]).random(len(corpus.user_ids) + 1)
            targets = targets[chosen[targets["user"]] * len(targets) < MOST_TARGETS]
        users, place = np.unique(targets["user"], return_inverse=True)
        lists = (
            _shortlists(graph, settings, users)
            if negatives and settings.shortlist_negatives
            else None
        )
        return Lessons(
            graph, targets.assign(fold=np.int32(fold), shortlist=place), negatives, lists
        )

    parts = _by_time(corpus, log, settings) if settings.recency else _by_chance(corpus, settings)
    graphs, rows, _, lists = zip(
        *in_parallel(view, range(settings.views), *zip(*parts, strict=True)), strict=True
    )
    targets = pd.concat(rows, ignore_index=True)
    if lists[0] is None:
        return Lessons(stacked(graphs), targets, negatives)
    targets["shortlist"] += np.cumsum([0, *map(len, lists)])[targets["fold"]]
    return Lessons(stacked(graphs), targets, negatives, np.concatenate(lists))


def row_folds(rows: int, settings: Settings) -> np.ndarray:
    rng = np.random.default_rng([settings.seed, settings.folds])
    return rng.integers(settings.folds, size=rows, dtype=np.int32)


def _by_chance(corpus: Corpus, settings: Settings) -> list[tuple[Corpus, pd.DataFrame]]:
    rows, folds = corpus.rows, row_folds(len(corpus.rows), settings)
    return [
        (dataclasses.replace(corpus, rows=rows[folds != n]), rows[folds == n])
        for n in range(settings.views or 0)
    ]


def _by_time(
    corpus: Corpus, log: pd.DataFrame, settings: Settings
) -> list[tuple[Corpus, pd.DataFrame]]:
    """The latest stretches of the log, each with the rows and links that came before it."""
    raw, clicks = log.sort_values("timestamp", kind="stable"), settings.task == "click"
    log = raw.assign(user=corpus.users(raw["user"]), item=corpus.items(raw["item"]))
    cuts = np.linspace(len(log), 0, settings.folds + 1).astype(int)
    parts = []
    for end, cut in itertools.pairwise(cuts[: 1 + (settings.views or 0)]):
        known = merged(log[:cut], clicks).sort_values("timestamp", kind="stable")
        past = dataclasses.replace(corpus, rows=known).as_of(raw[cut:end])
        parts.append((past, splits.new_pairs(log[cut:end], known, clicks)[0]))
    return parts


def _shortlists(graph: Graph, settings: Settings, users: np.ndarray) -> np.ndarray:
    known = tables.Tables(graph, routes=tables.routes(graph))

    def pick(some: tf.Tensor) -> tf.Tensor:
        people = profiles.stored(settings, known, some)
        items = shortlists.pick(known, people, known.routes.popular, SHORTLIST, False)[2]
        return tf.pad(items, [[0, 0], [0, SHORTLIST - tf.shape(items)[1]]])

    if not len(users):
        return np.zeros((0, SHORTLIST), np.int32)
    size = min(BLOCK, walks.most_users(known))
    blocks = [tf.constant(users[at : at + size], tf.int32) for at in range(0, len(users), size)]
    if len(blocks) > 20:
        pick = tracing.traced(pick, (blocks[0],))
    return np.concatenate(in_parallel(pick, blocks))
