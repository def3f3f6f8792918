"""Cheap stateless random numbers for the compiled step."""

import tensorflow as tf

FLOAT_BITS = 24  # a float32 holds so many exactly, so no number is rounded up to 1


def uniform(shape: tf.Tensor | tuple, seed: tf.Tensor) -> tf.Tensor:
    """Return numbers in [0, 1) that depend on the two-number `seed` alone, with or without XLA.

    Each is a hash of its position. Compiled by XLA for a CPU, that is over ten times as fast as
    `tf.random.stateless_uniform`; without XLA it is somewhat slower. Only the low 32 bits of each
    part of the seed count, and there can be at most 2**31 - 1 numbers.
    """
    first, second = (tf.cast(part, tf.uint32) for part in tf.unstack(seed, 2))
    position = tf.cast(tf.range(tf.reduce_prod(shape)), tf.uint32)
    bits = _scramble(tf.bitwise.bitwise_xor(_scramble(position + _scramble(first)), second))
    top = tf.cast(tf.bitwise.right_shift(bits, 32 - FLOAT_BITS), tf.int32)
    return tf.reshape(tf.cast(top, tf.float32) / 2**FLOAT_BITS, shape)


def _scramble(bits: tf.Tensor) -> tf.Tensor:
    """Return a well-mixed uint32 for each uint32, by the finaliser of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = _fold(bits, shift) * factor
    return _fold(bits, 16)


def _fold(bits: tf.Tensor, shift: int) -> tf.Tensor:
    return tf.bitwise.bitwise_xor(bits, tf.bitwise.right_shift(bits, shift))
