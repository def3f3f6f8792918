"""Calling the history encoder: for a few users' logs, and for everyone in a graph."""

import numpy as np
import tensorflow as tf

from danser_tf import registry
from danser_tf.config import Settings
from danser_tf.features.expectations import NEVER, Encoded, Encodings, Vocabulary
from danser_tf.graph import sequences
from danser_tf.graph.adjacency import each
from danser_tf.graph.placement import in_parallel
from danser_tf.graph.sequences import Log, Sequences
from danser_tf.graph.sides import Graph
from danser_tf.layers import HistoryEncoder

LARGEST_EXPONENT = 80.0  # e to this power fits a float32, and no trained encoder comes near it
BLOCK_LOGITS = 2**21  # held at once: a user has one for every item


def vocabulary(encoder: HistoryEncoder) -> Vocabulary:
    """Return the encoder's present tables. An item that it was not trained on has no vector."""
    counts = tf.convert_to_tensor(encoder.counts.value)
    vectors = encoder.embedding(tf.range(tf.size(counts)))
    log_shares = tf.math.log(counts / tf.reduce_sum(counts))
    trained = counts > 0
    return Vocabulary(
        tf.where(trained[:, None], vectors, 0.0), tf.where(trained, log_shares, NEVER)
    )


def vectors(
    encoder: HistoryEncoder,
    settings: Settings,
    known: Vocabulary,
    stored: Sequences,
    log: Log,
    users: tf.Tensor | int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the encoder's result after the last row that each of so many `users` has in the log.

    With it comes whether the encoder was trained on any item of that user's latest basket.
    """
    gaps = stored.gaps(log, settings.ordered_baskets)
    windows = sequences.latest(log, gaps, users, settings.encoder_rows)
    rows, log_shares = (tf.gather(table, known.places(windows.items)) for table in known)
    last = tf.maximum(windows.sizes - 1, 0)[:, None]
    if registry.overrides(type(encoder), "call"):
        found = tf.gather(encoder(rows, windows.gaps), last, batch_dims=1)
    else:
        found = encoder._encoded(rows, windows.gaps, last)
    baskets = tf.cumsum(tf.cast(windows.gaps > 0, tf.int32), axis=1)
    in_latest = baskets == tf.gather(baskets, last, batch_dims=1)
    familiar = tf.reduce_any(in_latest & (log_shares > NEVER), axis=1)
    return tf.ensure_shape(found[:, 0], (None, encoder.width)), familiar


def _log_totals(known: Vocabulary, encodings: tf.Tensor) -> tf.Tensor:
    """Return `reduce_logsumexp` of each encoding's logits, in half of its passes over them."""
    products = tf.matmul(encodings, known.vectors, transpose_b=True)  # [users, items]
    lifts = tf.exp(tf.minimum(products, LARGEST_EXPONENT))
    totals = tf.linalg.matvec(lifts, tf.exp(known.log_shares))
    return tf.math.log(tf.maximum(totals, float(np.exp(-LARGEST_EXPONENT))))


def of_log(
    encoder: HistoryEncoder, settings: Settings, graph: Graph, log: Log, users: tf.Tensor | int
) -> Encodings:
    """Return the encoding of each of so many `users`, who have the rows of this log."""
    known = graph.encoded.items
    found, familiar = vectors(encoder, settings, known, graph.sequences, log, users)
    familiar = tf.cast(familiar, tf.float32)
    log_totals = _log_totals(known, found)
    return Encodings(found * familiar[:, None], log_totals * familiar, familiar)


def with_everyone(
    graph: Graph,
    encoder: HistoryEncoder | None,
    settings: Settings,
    needed: np.ndarray | None = None,
) -> Graph:
    """Return the graph with the encodings of all its users, if there is an encoder.

    If only the `needed` users' are ever read, the others get that of a user without rows.
    """
    if encoder is None:
        return graph
    stored, known = graph.sequences, vocabulary(encoder)
    graph = graph._replace(encoded=Encoded(None, known))
    size = min(max(BLOCK_LOGITS // len(known.vectors), 256), 1024)
    places = np.zeros(len(stored.starts) - 1, np.int32)
    chosen = np.arange(len(places)) if needed is None else np.union1d(0, needed)
    places[chosen] = np.arange(len(chosen))

    def block(start: int) -> Encodings:
        users = tf.constant(chosen[start : start + size], tf.int32)
        return of_log(encoder, settings, graph, stored.log(users), len(users))

    parts = in_parallel(block, range(0, len(chosen), size))
    users = each(lambda *columns: tf.gather(tf.concat(columns, 0), places), *parts)
    return graph._replace(encoded=Encoded(users, known))


def renewed(
    graph: Graph, encoder: HistoryEncoder, settings: Settings, earlier: Graph | None
) -> Graph:
    """Return `with_everyone`'s graph. Users with the rows of an `earlier` one are not redone."""
    if earlier is None or earlier.encoded is None:
        return with_everyone(graph, encoder, settings)
    now, before = _digests(graph.sequences), _digests(earlier.sequences)[: len(graph.user.means)]
    same = np.append((now[: len(before)] == before).all(axis=1), np.zeros(len(now) - len(before)))
    fresh = with_everyone(graph, encoder, settings, np.flatnonzero(same == 0)).encoded
    places = np.arange(len(now)) + np.where(same, 0, len(earlier.user.means))
    users = each(
        lambda old, new: tf.gather(tf.concat([old, new], 0), places),
        earlier.encoded.users,
        fresh.users,
    )
    return graph._replace(encoded=fresh._replace(users=users))


def _digests(stored: Sequences) -> np.ndarray:
    """Return two sums over each user's log, of which a change to that log moves one."""
    sizes = np.diff(stored.starts)
    owners, times = np.repeat(np.arange(len(sizes)), sizes), np.asarray(stored.times)
    sums = (
        np.bincount(owners, values, len(sizes)) for values in (times, times * stored.items.numpy())
    )
    return np.column_stack(list(sums))
