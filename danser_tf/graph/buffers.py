"""Large numpy arrays that become tensors without TensorFlow copying them.

numpy asks Linux for huge pages and TensorFlow does not, so numpy fills a large buffer up to ten
times as fast. TensorFlow can use such a buffer as it is, if it is aligned as its own are.
"""

import math

import numpy as np
import tensorflow as tf

LARGE_BYTES, ALIGNMENT = 2**22, 64


class _Room(np.ndarray):
    """The memory behind an array from `empty`."""


def empty(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """Return an array that `as_tensor` will not copy. Once it is filled, it must not be changed."""
    room = _Room(math.prod(shape) * np.dtype(dtype).itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % ALIGNMENT)


def zeros(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """Return such an array with zeros in it."""
    array = empty(shape, dtype)
    array[...] = 0
    return array


def as_tensor(array: np.ndarray) -> tf.Tensor:
    """Return the array's content as a tensor in host memory."""
    if array.nbytes < LARGE_BYTES:
        # A conversion alone holds on to a second copy of an array until some op has run.
        return tf.identity(array)
    aligned = array.flags.c_contiguous and array.ctypes.data % ALIGNMENT == 0
    if not (aligned and isinstance(array.base, _Room)):
        original, array = array, empty(array.shape, array.dtype)
        array[...] = original
    return tf.experimental.dlpack.from_dlpack(array.__dlpack__())
