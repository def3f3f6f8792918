"""Where tensors live: what is pinned to the host, and tables that stay on a device."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import tensorflow as tf

from danser_tf import machine
from danser_tf.graph.adjacency import each

HOST = "/device:CPU:0"
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def on_host(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Pin a function's ops to the CPU. Work on lists of varying length gains nothing elsewhere."""

    @functools.wraps(function)
    def pinned(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with tf.device(HOST):
            return function(*arguments, **options)

    return pinned


def in_parallel(function: Callable, *arguments: Iterable) -> list:
    """Return `map(function, ...)` as a list, from a thread for each core, with ops on the CPU."""
    return machine.in_parallel(on_host(function), *arguments)


class Resident:
    """Nested tuples of tables as variables, which a strategy or a server keeps on its devices.

    TensorFlow holds int32 in host memory even for a GPU, so such tables become int64, and
    `adjacency.take` narrows what it reads from them.
    """

    def __init__(self, tables: Any) -> None:
        def variable(table: tf.Tensor) -> tf.Variable:
            wide = tf.cast(table, tf.int64) if table.dtype == tf.int32 else table
            return tf.Variable(wide, trainable=False)

        self.variables = each(variable, tables)

    def read(self) -> Any:
        """Return the tables as tensors. Once a variable is gathered from, each read copies it."""
        return each(tf.convert_to_tensor, self.variables)
