"""Calling the history encoder: for a few users' logs, and for everyone in a graph."""

import functools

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


def of_log(
    encoder: HistoryEncoder, settings: Settings, graph: Graph, log: Log, users: tf.Tensor | int
) -> Encodings:
    """Return the encoding of each of so many `users`, after the last of their rows in the log."""
    return _of_log(encoder, settings, graph.encoded.items, graph.sequences, log, users)


def _of_log(
    encoder: HistoryEncoder,
    settings: Settings,
    known: Vocabulary,
    stored: Sequences,
    log: Log,
    users: tf.Tensor | int,
) -> Encodings:
    gaps = stored.gaps(log, settings.ordered_baskets)
    windows = sequences.latest(log, gaps, users, settings.encoder_rows)
    rows, log_shares = (tf.gather(table, known.places(windows.items)) for table in known)
    last = tf.maximum(windows.sizes - 1, 0)[:, None]
    if registry.overrides(type(encoder), "call"):
        vectors = tf.gather(encoder(rows, windows.gaps), last, batch_dims=1)[:, 0]
    else:
        vectors = encoder._encoded(rows, windows.gaps, last)[:, 0]
    vectors = tf.ensure_shape(vectors, (None, encoder.width))
    baskets = tf.cumsum(tf.cast(windows.gaps > 0, tf.int32), axis=1)
    in_latest = baskets == tf.gather(baskets, last, batch_dims=1)
    familiar = tf.cast(tf.reduce_any(in_latest & (log_shares > NEVER), axis=1), tf.float32)
    log_totals = tf.reduce_logsumexp(known.logits(vectors), axis=1)
    return Encodings(vectors * familiar[:, None], log_totals * familiar, familiar)


def with_everyone(graph: Graph, encoder: HistoryEncoder | None, settings: Settings) -> Graph:
    """Return the graph with the encodings of all its users, if there is an encoder."""
    if encoder is None:
        return graph
    stored = graph.sequences
    known = vocabulary(encoder)
    encode = functools.partial(_of_log, encoder, settings, known, stored)
    everyone, size = tf.range(len(stored.starts) - 1), block_size(known)
    blocks = [everyone[at : at + size] for at in range(0, len(everyone), size)]
    parts = in_parallel(lambda users: encode(stored.log(users), len(users)), blocks)
    users = each(lambda *columns: tf.concat(columns, 0), *parts)
    return graph._replace(encoded=Encoded(users, known))


def block_size(known: Vocabulary) -> int:
    """Return how many users are encoded in one call."""
    return min(max(BLOCK_LOGITS // len(known.vectors), 256), 1024)
