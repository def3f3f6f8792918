"""Turning the functions of inference into graphs, as seldom as possible.

Each takes `Tables`, perhaps after a model or its settings, and then tensors or nested tuples of
tensors and None.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import tensorflow as tf

from danser_tf import machine
from danser_tf.serving.tables import Tables

_SHARED: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("shared", default=None)


def traced(function: Callable, example: tuple) -> Callable:
    """Return `function` as a graph, for arguments like the `example` but of any lengths."""
    outline = tf.nest.map_structure(lambda part: part is not None or None, example)

    def run(*tensors: tf.Tensor) -> Any:
        return function(*filled(outline, list(tensors)))

    graph = tf.function(run, _specs(example), autograph=False).get_concrete_function()
    return lambda *arguments: _called(graph, tensors_of(arguments))


def _called(graph: Any, tensors: list[tf.Tensor]) -> Any:
    """Call a concrete function. Its own check of each argument takes as long as a short list."""
    if tf.executing_eagerly() and hasattr(graph, "_call_flat"):
        return graph._call_flat(tensors, graph.captured_inputs)
    return graph(*tensors)


def once(method: Callable) -> Callable:
    """While `sharing`, a method of tensors is traced once, however many graphs call it."""

    @functools.wraps(method)
    def call(owner: Any, *arguments: Any) -> Any:
        return _shared_call((method, id(owner)), functools.partial(method, owner), arguments)

    return call


def shared(function: Callable) -> Callable:
    """The same as `once` for a function of `Tables`, which its trace then reads for itself."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (state := _SHARED.get()) is None:
            return function(*arguments)
        place = next(n for n, argument in enumerate(arguments) if isinstance(argument, Tables))
        model, own, read = arguments[:place], arguments[place + 1 :], state[0]
        return _shared_call(function, lambda *own: function(*model, read(), *own), own)

    return call


def _shared_call(name: Hashable, function: Callable, arguments: tuple) -> Any:
    """Call the function's trace. It gets another only if an axis is open that was fixed before."""
    if (state := _SHARED.get()) is None:
        return function(*arguments)
    known, wanted = state[1].setdefault((name, layout(arguments)), []), _specs(arguments)
    for specs, graph in known:
        if all(map(tf.TensorSpec.is_subtype_of, wanted, specs)):
            return graph(*arguments)
    graph = traced(function, arguments)
    known.append((wanted, graph))
    return graph(*arguments)


def layout(structure: Any) -> Hashable:
    """Return a key that tells nested tuples apart by their fields, and by which are None."""
    if isinstance(structure, tuple | list):
        return type(structure), *map(layout, structure)
    return structure is None


def widths(structure: Any) -> Hashable:
    """Return a key that is the same for nested tuples that one `traced` function can take."""
    return layout(structure), *_specs(structure)


def _specs(structure: Any) -> list[tf.TensorSpec]:
    """Return the tensors' types, with the axes left open that count rows, links or nodes."""
    parts = structure if type(structure) is tuple else (structure,)
    tables = [part for part in parts if isinstance(part, Tables)]
    by_view = [side.evidence for one in tables for side in (one.graph.user, one.graph.item)]

    def shape(tensor: tf.Tensor) -> list[int | None]:
        if any(tensor is evidence for evidence in by_view):
            return [1, None, tensor.shape[2]]
        if any(tensor is one.usual_edge for one in tables):
            return list(tensor.shape)
        return [None, *tensor.shape[1:]] if tensor.shape.rank else []

    return [tf.TensorSpec(shape(tensor), tensor.dtype) for tensor in tensors_of(structure)]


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
    if isinstance(structure, tuple | list):  # which takes `tf.nest` several times as long
        return [tensor for part in structure if part is not None for tensor in tensors_of(part)]
    return [] if structure is None else [structure]


def filled(outline: Any, tensors: list[tf.Tensor]) -> Any:
    """Return a structure like `outline` that holds these tensors: the inverse of `tensors_of`."""
    supply = iter(tensors)
    return tf.nest.map_structure(lambda part: None if part is None else next(supply), outline)
