"""A model's variables under names that do not depend on the order in which they were made."""

from collections.abc import Mapping

import keras
import numpy as np

from danser_tf.model import Danser

Arrays = dict[str, np.ndarray]


def named(model: Danser) -> dict[str, keras.Variable]:
    """Each weight under the path of its layers' names; a shared one under the first of them."""

    def paths(layer: keras.Layer, prefix: str) -> dict[int, str]:
        found = {id(variable): prefix + variable.name for variable in layer.variables}
        parts = [part for part in vars(layer).values() if isinstance(part, keras.Layer)]
        for part in sorted(parts, key=lambda part: part.name, reverse=True):
            found |= paths(part, f"{prefix}{part.name}/")
        return found

    names = paths(model, "")
    variables = {names[id(variable)]: variable for variable in model.variables}
    assert len(variables) == len(names), "two weights have one name"
    return variables


def with_optimizers(model: Danser) -> dict[str, keras.Variable]:
    """All that a training step changes."""
    return named(model) | {
        f"optimizer_{group}/{place}": variable
        for group, variables in enumerate(model._optimizer_variables())
        for place, variable in enumerate(variables)
    }


def values(variables: Mapping[str, keras.Variable]) -> Arrays:
    return {name: np.array(variable.numpy()) for name, variable in variables.items()}


def assign(variables: Mapping[str, keras.Variable], arrays: Arrays) -> None:
    """Set every variable; ValueError unless the arrays are exactly theirs."""
    wanted = {(name, tuple(variable.shape)) for name, variable in variables.items()}
    if odd := wanted ^ {(name, array.shape) for name, array in arrays.items()}:
        raise ValueError(f"the weight {min(odd)[0]} does not fit the model")
    for name, variable in variables.items():
        variable.assign(arrays[name])


def without_nodes(model: Danser, users: np.ndarray, items: np.ndarray) -> Danser:
    """The model with id embeddings only for the nodes that are marked as staying."""
    config, arrays = model.get_config(), values(named(model))
    staying = {
        side: kept[: config[f"{side}s"][0] + 1] for side, kept in (("user", users), ("item", items))
    }
    if all(kept.all() for kept in staying.values()):
        return model
    for (side, kept), other in zip(staying.items(), ("item", "user"), strict=True):
        config[f"{side}s"][0] = int(kept.sum()) - 1
        for name in (f"{side}_domain/embedding/table", f"{side}_domain/offset/table"):
            if name in arrays:
                arrays[name] = arrays[name][kept]
        if model.settings.history:  # the factors that the other side pools, stored flat
            name = f"{other}_domain/pooling/table"
            arrays[name] = arrays[name].reshape(len(kept), -1)[kept].ravel()
    smaller = Danser.from_config(config)
    assign(named(smaller), arrays)
    return smaller
