"""Turning the functions of inference into graphs, as seldom as possible.

Each takes `Tables`, perhaps after a model or its settings, and then tensors or nested tuples of
tensors and None.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf

from danser_tf import machine
from danser_tf.serving.tables import Tables

_SHARED: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("shared", default=None)


def traced(function: Callable, example: tuple, fixed: int = 0) -> Callable:
    """Return `function` as a graph, for arguments like the `example`.

    The first `fixed` arguments keep their shapes; in the others, the first axis may vary.
    """
    outline = tf.nest.map_structure(lambda part: part is not None or None, example)
    specs = [tf.TensorSpec(t.shape, t.dtype) for t in tensors_of(example[:fixed])]
    specs += _specs(example[fixed:])

    def run(*tensors: tf.Tensor) -> Any:
        return function(*filled(outline, list(tensors)))

    graph = tf.function(run, specs, autograph=False).get_concrete_function()
    return lambda *arguments: graph(*tensors_of(arguments))


def shared(function: Callable) -> Callable:
    """While `sharing`, the function is traced once, however many graphs call it.

    That holds as long as no later call leaves an axis open that the first call had fixed.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _SHARED.get() is None:
            return function(*arguments)
        read, known = _SHARED.get()  # type: ignore[misc]
        place = next(n for n, argument in enumerate(arguments) if isinstance(argument, Tables))
        model, own = arguments[:place], arguments[place + 1 :]
        key = function, layout(own)
        for specs, graph in known.setdefault(key, []):
            if all(map(tf.TensorSpec.is_subtype_of, _specs(own), specs)):
                return graph(*own)
        graph = traced(lambda *own: function(*model, read(), *own), own)
        known[key].append((_specs(own), graph))
        return graph(*own)

    return call


def layout(structure: Any) -> str:
    """Return a key that tells nested tuples apart by their fields, and by which are None."""
    return repr(tf.nest.map_structure(lambda part: part is None, structure))


def _specs(structure: Any) -> list[tf.TensorSpec]:
    return [
        tf.TensorSpec([None, *t.shape[1:]] if t.shape.rank else [], t.dtype)
        for t in tensors_of(structure)
    ]


@contextlib.contextmanager
def sharing(read: Callable) -> Iterator[None]:
    """Within this, `shared` functions are traced once, and get the tables from `read`."""
    token = _SHARED.set((read, {}))
    try:
        yield
    finally:
        _SHARED.reset(token)


def concatenated(part: Callable, count: tf.Tensor, spec: Any) -> Any:
    """Return `part(0)` to `part(count - 1)` end to end, from a graph loop.

    `spec` describes the result of one part.
    """
    specs = tf.nest.flatten(spec)
    start = [
        tf.TensorArray(s.dtype, count, infer_shape=False, element_shape=s.shape) for s in specs
    ]

    def body(n: tf.Tensor, arrays: list) -> tuple:
        values = tf.nest.flatten(part(n))
        return n + 1, [array.write(n, value) for array, value in zip(arrays, values, strict=True)]

    at_once = max(machine.cores(), 2)  # an export may be served where there are more
    _, arrays = tf.while_loop(lambda n, _: n < count, body, (0, start), parallel_iterations=at_once)
    return tf.nest.pack_sequence_as(spec, [array.concat() for array in arrays])


def tensors_of(structure: Any) -> list[tf.Tensor]:
    """Return the tensors of a nested tuple in order, without the fields that are None."""
    return [part for part in tf.nest.flatten(structure) if part is not None]


def filled(outline: Any, tensors: list[tf.Tensor]) -> Any:
    """Return a structure like `outline` that holds these tensors: the inverse of `tensors_of`."""
    supply = iter(tensors)
    return tf.nest.map_structure(lambda part: None if part is None else next(supply), outline)
