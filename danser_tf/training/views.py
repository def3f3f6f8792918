"""What the model trains on: rows, each with a graph that does not know it.

A view is a graph built from some rows by the code that builds the served graph, and target rows
that are not among them: without times a random fold, and with times what came next, in the log or
for each user. With attributes, its catalogue also holds the targets' items that are new to it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf import machine, tasks
from danser_tf.config import Settings, most_targets, view_count
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.features.building import build_graph
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.rows import later_rows
from danser_tf.graph.sides import Graph, as_tensors, stacked, without_search
from danser_tf.layers import HistoryEncoder
from danser_tf.serving import candidates, encodings, profiles, rules, tables, tracing, walks
from danser_tf.serving.rules import ListRequest
from danser_tf.serving.scorer import Traces
from danser_tf.training import cuts, prefixes, shared
from danser_tf.training.cuts import Cut
from danser_tf.training.prefixes import Prefixes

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
    corpus: Corpus,
    log: pd.DataFrame,
    settings: Settings,
    scale: Scale,
    encoder: HistoryEncoder | None = None,
) -> TrainingSet:
    """Return the views of a corpus.

    Args:
        log: its rows as they came, by raw id, with repeats.
        encoder: if the settings have a history encoder, one that has seen no target.
    """
    if not view_count(settings):
        return TrainingSet(shared.graph(corpus, settings, scale), corpus.rows.assign(view=0))
    parts = cuts.of(corpus, log, settings)
    most = max(len(cut.later) for cut in parts)  # stacked views need equally many prefixes
    traces = Traces(settings)

    def view(number: int, cut: Cut) -> TrainingSet:
        graph = build_graph(cut.known, settings, scale, cut.later["item"].to_numpy())
        # A prefix has an encoding of its own, so only friends' are read beside those.
        read = None if cut.log is None else np.asarray(graph.user.links.members)
        graph = encodings.with_everyone(graph, encoder, settings, read)
        targets = _targets(number, corpus, graph, cut.later, settings).assign(view=np.int32(number))
        if cut.log is not None:
            own = Prefixes(*(targets[name].to_numpy() for name in ("user", "start", "stop")))
            targets["user"] = len(graph.user.means) + np.arange(len(targets), dtype=np.int32)
            graph = prefixes.added(graph, cut.log, own.padded(most), settings, scale, encoder)
        lists = None
        if tasks.of(settings).draws_negatives and settings.shortlist_negatives:
            users, place = np.unique(targets["user"], return_inverse=True)
            targets = targets.assign(shortlist=place)
            lists = _shortlists(graph, settings, users, traces)
        return TrainingSet(without_search(graph) if len(parts) > 1 else graph, targets, lists)

    graphs, rows, lists = map(list, zip(*in_parallel(view, range(len(parts)), parts), strict=True))
    machine.release_memory()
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
    if settings.usual_weight:
        indexed["weight"] = rows.get("weight", np.nan)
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


def _shortlists(graph: Graph, settings: Settings, users: np.ndarray, traces: Traces) -> np.ndarray:
    """Return the items that these users' hard negatives are drawn from, [users, SHORTLIST]."""
    if not len(users):
        return np.zeros((0, SHORTLIST), np.int32)
    known = tables.Tables(graph, retrieval=tables.retrieval(graph))
    size = min(BLOCK, walks.most_users(known))
    blocks = [tf.constant(users[at : at + size], tf.int32) for at in range(0, len(users), size)]
    pick = traces.ready(_picked, (known, blocks[0]), tracing.widths(known), len(blocks))
    return np.concatenate(in_parallel(lambda some: pick(known, some), blocks))


def _picked(settings: Settings, known: tables.Tables, users: tf.Tensor) -> tf.Tensor:
    kinds = as_tensors(rules.kinds(settings, False))
    request = ListRequest(known.retrieval.popular, 1, SHORTLIST, *kinds)
    people = profiles.stored(settings, known, users)
    items = candidates.shortlist(settings, known, people, request).items
    return tf.pad(items, [[0, 0], [0, SHORTLIST - tf.shape(items)[1]]])
