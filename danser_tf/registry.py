"""Classes of a user's own: how a run names them, and how they are found again.

A name is only ever looked up among the classes that are registered with Keras. Nothing is imported.
"""

import keras

from danser_tf.errors import DanserError


def entry(own: type) -> dict[str, str]:
    """Return how a run names this class. The module is kept only to tell a user what to import."""
    return {"name": keras.saving.get_registered_name(own), "module": own.__module__}


def find(stored: dict[str, str]) -> type[keras.layers.Layer]:
    """Return the registered class that this `entry` names, or say which one to import."""
    name, module = stored["name"], stored["module"]
    found = keras.saving.get_registered_object(name)
    if isinstance(found, type) and issubclass(found, keras.layers.Layer):
        return found
    where = "the script or notebook that trained it" if module == "__main__" else f"{module!r}"
    advice = f"Import or define it first; it came from {where}."
    if ">" not in name:  # the mark between a registered name's package and its class
        advice = f"It came from {where}. Import it, and {_in_scope(name)}."
    raise DanserError(
        f"The model has the class {name!r}, which is not registered with Keras in this process. "
        f"{advice} A SavedModel needs no class."
    )


def warning_if_unregistered(own: type) -> str:
    """Return a warning if a run that names this class could not be loaded, else nothing."""
    if keras.saving.get_registered_object(entry(own)["name"]) is not None:
        return ""
    return (
        f"{own.__name__} is not registered with Keras. Give it the decorator "
        f"@keras.saving.register_keras_serializable(), or {_in_scope(own.__name__)}."
    )


def is_built_in(kind: type) -> bool:
    """Whether this class is the package's own."""
    return kind.__module__.partition(".")[0] == "danser_tf"


def overrides(kind: type, *methods: str) -> bool:
    """Whether a user's class, or a base of their own, has its own version of any of these."""
    definers = (next(base for base in kind.__mro__ if name in vars(base)) for name in methods)
    return not all(map(is_built_in, definers))


def _in_scope(name: str) -> str:
    return f"load the run inside `with keras.saving.custom_object_scope({{{name!r}: {name}}})`"
