"""Cheap stateless random numbers for the compiled step."""

import tensorflow as tf


def uniform(shape: tf.Tensor | tuple, seed: tf.Tensor) -> tf.Tensor:
    """Numbers in [0, 1) that depend on the two-number `seed` alone, with or without XLA.

    Each is a multiply-and-shift hash of its position. On a CPU, XLA compiles and runs that
    several times as fast as the Philox generator of `tf.random.stateless_uniform`.
    """
    first, second = (tf.cast(part, tf.uint32) for part in tf.unstack(seed, 2))
    position = tf.cast(tf.range(tf.reduce_prod(shape)), tf.uint32)
    bits = _scramble(tf.bitwise.bitwise_xor(_scramble(position + _scramble(first)), second))
    top = tf.cast(tf.bitwise.right_shift(bits, 8), tf.int32)
    return tf.reshape(tf.cast(top, tf.float32) / 2**24, shape)


def _scramble(bits: tf.Tensor) -> tf.Tensor:
    """The finaliser of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = _fold(bits, shift) * factor
    return _fold(bits, 16)


def _fold(bits: tf.Tensor, shift: int) -> tf.Tensor:
    return tf.bitwise.bitwise_xor(bits, tf.bitwise.right_shift(bits, shift))
