"""A model's variables under names that do not depend on the process that made them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import keras
import numpy as np

from danser_tf.errors import DanserError
from danser_tf.layers import OtherGraph
from danser_tf.model import Danser
from danser_tf.parts import Sizes

Arrays = dict[str, np.ndarray]


def named(model: keras.Layer) -> dict[str, keras.Variable]:
    """Return each variable under its path, such as "user_domain/homophily/kernel".

    Keras numbers the layers and weights that have no name in the order in which a process makes
    them. So a layer goes by the attribute that holds it, and a weight without a name by its place.
    """
    found: dict[str, keras.Variable] = {}
    seen: set[int] = set()
    for path, layer in _layers(model):
        inner = {id(v) for child in _children(layer).values() for v in child.variables}
        for place, variable in enumerate(v for v in layer.variables if id(v) not in inner):
            if id(variable) not in seen:
                name = variable.name
                if re.fullmatch(r"variable(_\d+)?", name) or path + name in found:
                    name = f"variable_{place}"
                found[path + name] = variable
                seen.add(id(variable))
    return found


def _layers(layer: keras.Layer, path: str = "") -> Iterator[tuple[str, keras.Layer]]:
    """Yield a layer and all within it, each with its path, in the order of those paths."""
    yield path, layer
    for name, child in sorted(_children(layer).items()):
        yield from _layers(child, f"{path}{name}/")


def _children(layer: keras.Layer) -> dict[str, keras.Layer]:
    """Return the layers directly within this one. Those in a list or a dict go by their place."""
    attributes = {id(value): name for name, value in sorted(vars(layer).items(), reverse=True)}
    children = layer._flatten_layers(include_self=False, recursive=False)
    return {attributes.get(id(child), f"layer_{n}"): child for n, child in enumerate(children)}


def with_optimizers(model: Danser) -> dict[str, keras.Variable]:
    """Return all the variables that a training step changes."""
    return named(model) | {
        f"optimizer_{group}/{place}": variable
        for group, variables in enumerate(model._optimizers.state())
        for place, variable in enumerate(variables)
    }


def values(variables: Mapping[str, keras.Variable]) -> Arrays:
    """Return a copy of each variable's value, under the same name."""
    return {name: np.array(variable.numpy()) for name, variable in variables.items()}


def assign(variables: Mapping[str, keras.Variable], arrays: Arrays) -> None:
    """Set every variable; ValueError unless the arrays are exactly theirs."""
    wanted = {(name, tuple(variable.shape)) for name, variable in variables.items()}
    if odd := wanted ^ {(name, array.shape) for name, array in arrays.items()}:
        raise ValueError(f"the weight {min(odd)[0]} does not fit the model")
    for name, variable in variables.items():
        variable.assign(arrays[name])


def twin(model: Danser, **changes: Any) -> Danser:
    """Return a new, uncompiled model of the same classes, with these `changes` to its config."""
    classes = {"parts": dict(model._blueprint.replaced)}  # which need not be registered
    return type(model).from_config(model.get_config() | classes | changes)


def without_nodes(model: Danser, users: np.ndarray, items: np.ndarray) -> Danser:
    """Return the model with weights for only those nodes that are marked as staying.

    The other nodes' rows go, and later nodes move up, as they do in the corpus.
    """
    config, arrays = model.get_config(), values(named(model))
    staying = {"user": users, "item": items}
    known = {side: staying[side][: count + 1] for side, count in model.node_counts.items()}
    if all(kept.all() for kept in known.values()):
        return model
    changes: dict[str, Any] = {"node_counts": {s: int(k.sum()) - 1 for s, k in known.items()}}
    for side, other in (("user", "item"), ("item", "user")):
        sizes = Sizes(*config[f"{side}s"])
        kept, encoded = (staying[side][: count + 1] for count in (sizes.nodes, sizes.encoded))
        sizes = sizes._replace(nodes=int(kept.sum()) - 1, encoded=int(encoded.sum()) - 1)
        changes[f"{side}s"] = list(sizes)
        if side == "item" and model.history_encoder is not None:
            for name in ("history_encoder/embedding/table", "history_encoder/counts"):
                arrays[name] = arrays[name][encoded]
        for name in (f"{side}_domain/embedding/table", f"{side}_domain/offset/table"):
            if name in arrays:
                arrays[name] = arrays[name][kept]
        if model.settings.history:  # the factors that the other side pools, stored flat
            name = f"{other}_domain/pooling/table"
            arrays[name] = arrays[name].reshape(len(kept), -1)[kept].ravel()
    fewest = min(len(kept) for kept in known.values() if not kept.all())
    for path, layer in _layers(model):
        if isinstance(layer, OtherGraph):
            kept = known[layer.side]
            new_index = np.where(kept, np.cumsum(kept) - 1, 0)
            arrays[f"{path}links"] = new_index[arrays[f"{path}links"][kept]]
            arrays[f"{path}table"] = arrays[f"{path}table"][kept]
        elif isinstance(layer, keras.layers.Embedding) and layer.input_dim >= fewest:
            raise _cannot_renumber(f"the Embedding {path[:-1]} may have a row for each node")
    smaller = twin(model, **changes)
    try:
        assign(named(smaller), arrays)
    except ValueError as error:
        raise _cannot_renumber(f"{error} once it has fewer nodes") from None
    return smaller


def _cannot_renumber(cause: str) -> DanserError:
    return DanserError(
        f"Removing a user or an item renumbers the nodes, and {cause}. Keep such vectors in a "
        "danser_tf.layers.OtherGraph, or train again without those rows."
    )
