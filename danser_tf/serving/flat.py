"""Look-ups in flat lists, where a column of ascending owners says whose each entry is."""

import tensorflow as tf

from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import KEY_BASE


def sizes(owners: tf.Tensor, wanted: tf.Tensor) -> tf.Tensor:
    """Return how many entries each wanted owner has."""
    return tf.searchsorted(owners, wanted, "right") - tf.searchsorted(owners, wanted)


def entries(owners: tf.Tensor, wanted: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the wanted owners' entries end to end: each one's place in `wanted`, and its own."""
    starts, counts = tf.searchsorted(owners, wanted), sizes(owners, wanted)
    return adjacency.repeat(tf.range(tf.size(wanted)), counts), adjacency.positions(starts, counts)


def find(
    listed: tuple[tf.Tensor, tf.Tensor], wanted: tuple[tf.Tensor, tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return whether each wanted (owner, member) is listed, and at which place.

    Each owner's members must ascend.
    """
    keys, asked = (
        tf.cast(owners, tf.int64) * KEY_BASE + tf.cast(members, tf.int64)
        for owners, members in (listed, wanted)
    )
    place = tf.searchsorted(keys, asked)
    return tf.gather(tf.pad(keys, [[0, 1]], constant_values=-1), place) == asked, place


def ranks(owners: tf.Tensor, keys: tf.Tensor) -> tf.Tensor:
    """Return each key's place among those of its owner, from 0 for the lowest."""
    by_key = tf.argsort(keys, stable=True)
    by_owner = tf.gather(by_key, tf.argsort(tf.gather(owners, by_key), stable=True))
    return tf.math.invert_permutation(by_owner) - tf.searchsorted(owners, owners)
