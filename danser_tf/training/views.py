"""What the model trains on: rows, each with a graph that does not know it.

A view is a graph built from some rows by the code that builds the served graph, and target rows
that are not among them: without times a random fold, and with times what came next, in the log or
for each user. With attributes, its catalogue also holds the targets' items that are new to it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import (
    HELD_OUT_WHOLE,
    NEXT_ROWS,
    Settings,
    most_targets,
    view_count,
)
from danser_tf.data import baskets, splits
from danser_tf.data.corpus import CLICK, Corpus
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.features.building import build_graph
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.rows import later_rows
from danser_tf.graph.sides import Graph, stacked
from danser_tf.reading.repeats import merged, oldest_first
from danser_tf.reading.tables import as_text
from danser_tf.serving import candidates, profiles, rules, tables, tracing, walks
from danser_tf.serving.rules import ListRequest
from danser_tf.training import shared

SHORTLIST = 256  # the items that hard negatives are drawn from
BLOCK = 32  # users in one call


class TrainingSet(NamedTuple):
    """The graphs of all views as one, and their targets."""

    graph: Graph
    rows: pd.DataFrame  # user, item, rating, `view` and any `shortlist`, a row of `shortlists`
    shortlists: np.ndarray | None = None  # [users of all views, SHORTLIST]

    def columns(self, *names: str) -> list[tf.Tensor]:
        """Return these columns of the target rows as int32 tensors."""
        return [tf.constant(self.rows[name].to_numpy(np.int32)) for name in names]


def training_set(
    corpus: Corpus, log: pd.DataFrame, settings: Settings, scale: Scale
) -> TrainingSet:
    """Return the views of a corpus. `log` has its rows as they came, by raw id, with repeats."""
    if not view_count(settings):
        return TrainingSet(shared.graph(corpus, settings, scale), corpus.rows.assign(view=0))

    def view(number: int, known: Corpus, later: pd.DataFrame) -> TrainingSet:
        graph = build_graph(known, settings, scale, later["item"].to_numpy())
        targets = _targets(number, corpus, graph, later, settings).assign(view=np.int32(number))
        if not (tasks.of(settings).draws_negatives and settings.shortlist_negatives):
            return TrainingSet(graph, targets)
        users, place = np.unique(targets["user"], return_inverse=True)
        return TrainingSet(
            graph, targets.assign(shortlist=place), _shortlists(graph, settings, users)
        )

    parts = _by_time(corpus, log, settings) if settings.recency else _by_chance(corpus, settings)
    views = in_parallel(view, range(len(parts)), *zip(*parts, strict=True))
    graphs, rows, lists = zip(*views, strict=True)
    targets = pd.concat(rows, ignore_index=True)
    if lists[0] is None:
        return TrainingSet(stacked(graphs), targets)
    targets["shortlist"] += np.cumsum([0, *map(len, lists)])[targets["view"]]
    return TrainingSet(stacked(graphs), targets, np.concatenate(lists))


def held_out_set(
    corpus: Corpus, graph: Graph, rows: pd.DataFrame, settings: Settings
) -> TrainingSet:
    """Return the corpus's `graph` as one view, whose targets are these held-out rows by raw id."""
    indexed = rows.assign(user=corpus.users(rows["user"]), item=corpus.items(rows["item"]))
    targets = _targets(0, corpus, graph, indexed, settings)
    if targets.empty:
        raise DanserError("The validation rows hold no target. Give a larger validation_share.")
    return TrainingSet(graph, targets.assign(view=0))


def _targets(
    number: int, corpus: Corpus, graph: Graph, rows: pd.DataFrame, settings: Settings
) -> pd.DataFrame:
    """Return the rows that a view trains on, from among these `rows` that it lacks."""
    if tasks.of(settings).draws_negatives:
        rows = rows[tasks.of(settings).is_positive(rows["rating"])]
    if (
        tasks.of(settings).draws_negatives and not settings.new_items
    ):  # being new would give a target away
        known = np.diff(graph.item.rated.starts)[rows["item"]] > 0
        rows = rows[known] if known.any() else rows  # in a tiny log, all may be new
    most = most_targets(settings, len(corpus.rows))
    if settings.user_targets and tasks.of(settings).draws_negatives:
        shuffled = np.random.default_rng([settings.seed, number, 2]).permutation(len(rows))
        later = later_rows(rows["user"].to_numpy()[shuffled])
        rows = rows.iloc[np.sort(shuffled[later < settings.user_targets])]
    if len(rows) > most:
        chosen = np.random.default_rng([settings.seed, number]).random(len(corpus.user_ids) + 1)
        rows = rows[chosen[rows["user"]] * len(rows) < most]
    return rows


def row_folds(rows: int, settings: Settings) -> np.ndarray:
    """Return a random fold for each of so many rows, which follows from the seed."""
    assert settings.folds, "the settings must be resolved"
    rng = np.random.default_rng([settings.seed, settings.folds])
    return rng.integers(settings.folds, size=rows, dtype=np.int32)


def _by_chance(corpus: Corpus, settings: Settings) -> list[tuple[Corpus, pd.DataFrame]]:
    """Return each fold with the other rows. With attributes, some nodes lose all their rows."""
    rows, folds, parts = corpus.rows, row_folds(len(corpus.rows), settings), []
    for number in range(view_count(settings)):
        known, rng = folds != number, np.random.default_rng([settings.seed, number, 1])
        for side, groups in (("item", settings.item_groups), ("user", settings.user_groups)):
            if groups:
                nodes = rows[side].to_numpy()
                known &= rng.random(nodes.max() + 1)[nodes] >= HELD_OUT_WHOLE
        parts.append((dataclasses.replace(corpus, rows=rows[known]), rows[folds == number]))
    return parts


def _by_time(
    corpus: Corpus, log: pd.DataFrame, settings: Settings
) -> list[tuple[Corpus, pd.DataFrame]]:
    """Return the latest stretches of the log, each with the rows and links that came before it."""
    raw = oldest_first(log) if settings.ordered_baskets else baskets.in_neutral_order(log)
    clicks = tasks.of(settings).reads_clicks
    log = raw.assign(user=corpus.users(raw["user"]), item=corpus.items(raw["item"]))
    stretch, parts = _stretches(log, settings), []
    for number in range(view_count(settings)):
        earlier, during = stretch > number, log[stretch == number]
        before = (
            log.iloc[: earlier.sum()] if settings.horizon == "period" else log[earlier]
        )  # no copy
        known = oldest_first(merged(before, clicks))
        every = before.loc[before["rating"] > 0, CLICK] if settings.repeats else None
        past = dataclasses.replace(corpus, rows=known, clicks=every).as_of(
            as_text(raw[stretch == number])
        )
        targets = (
            merged(during, clicks)
            if settings.repeats
            else splits.new_pairs(during, known, clicks)[0]
        )
        parts.append((past, targets))
    return parts


def _stretches(log: pd.DataFrame, settings: Settings) -> np.ndarray:
    """Return for each row in time order how many stretches before the end it lies.

    A stretch is a fold of the log or, for the next row, a few new pairs of each user's. A user's
    first row is then in none.
    """
    assert settings.folds
    if settings.horizon == "period":
        cuts = np.linspace(0, len(log), settings.folds + 1).astype(int)
        return settings.folds - np.searchsorted(cuts, np.arange(len(log)), "right")
    counted = pd.Series(settings.repeats | ~log.duplicated(["user", "item"]).to_numpy())
    by_user = counted.groupby(log["user"].to_numpy())
    so_far, total = by_user.cumsum().to_numpy(), by_user.transform("sum").to_numpy()
    return np.where(so_far > 1, (total - so_far) // NEXT_ROWS, settings.folds)


def _shortlists(graph: Graph, settings: Settings, users: np.ndarray) -> np.ndarray:
    known = tables.Tables(graph, retrieval=tables.retrieval(graph))
    request = ListRequest(known.retrieval.popular, 1, SHORTLIST, *rules.kinds(settings, False))

    def pick(some: tf.Tensor) -> tf.Tensor:
        people = profiles.stored(settings, known, some)
        items = candidates.shortlist(settings, known, people, request).items
        return tf.pad(items, [[0, 0], [0, SHORTLIST - tf.shape(items)[1]]])

    if not len(users):
        return np.zeros((0, SHORTLIST), np.int32)
    size = min(BLOCK, walks.most_users(known))
    blocks = [tf.constant(users[at : at + size], tf.int32) for at in range(0, len(users), size)]
    if len(blocks) > 20:
        pick = tracing.traced(pick, (blocks[0],))
    return np.concatenate(in_parallel(pick, blocks))
