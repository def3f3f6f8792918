"""Guards what users rely on. After a deliberate change, run `make surface`."""

import dataclasses
import inspect
import re
import tempfile
from pathlib import Path

import tensorflow as tf
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

import danser_tf
from danser_tf import cli, config
from danser_tf.cli import flags

SURFACE = Path(__file__).with_name("surface.txt")
SETTINGS = Path(__file__).parents[1] / "docs" / "settings.md"
EVERYDAY_FLAGS = (
    "Most runs need only `--ratings`, `--social`, `--out` and `--split` ([cli.md](cli.md#train)), "
    "and these."
)
STALE = "If the change is meant, run `make surface`."


def python_lines():
    for module in (danser_tf, danser_tf.layers):
        for name in module.__all__:
            thing, path = getattr(module, name), f"python {module.__name__}.{name}"
            yield from members(path, thing) if inspect.isclass(thing) else [path + shape(thing)]


def members(path, cls):
    """What the package's own classes define; what Keras or Python add is theirs to guard."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("danser_tf")]
    yield f"{path} extends {next(base for base in cls.__mro__ if base not in ours).__name__}"
    fields = {}
    if dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"):
        fields = inspect.signature(cls).parameters
        yield from (f"{path} field {plain(field)}" for field in fields.values())
    elif any("__init__" in vars(base) for base in ours):
        yield path + shape(cls.__init__)
    for name in sorted({name for base in ours for name in vars(base)} - set(fields)):
        if not name.startswith("_"):
            member = getattr(cls, name)
            is_method = inspect.isroutine(member) and callable(member)  # unlike a cached property
            yield f"{path}.{name}{shape(member) if is_method else ''}"


def shape(function):
    return plain(inspect.signature(function))


def plain(part):
    """Without module paths, which differ between releases of the libraries."""
    text = re.sub(r"\b(?:[a-z_]\w*\.)+(?=[A-Za-z])", "", str(part))
    return text.replace(repr(danser_tf.ReadOptions()), "ReadOptions()")


def flag_lines():
    for command in cli.COMMANDS:
        own = cli.flags_of(command)
        for name, spelling in own.spellings.items():
            default = own.values[name].default
            yield f"flag {command} {spelling}" + f" (default {default})" * (default is not None)


def signature_lines(folder):
    model = SavedModel.FromString(Path(folder, "saved_model.pb").read_bytes())
    for name, ends in sorted(model.meta_graphs[0].signature_def.items()):
        for end in () if name.startswith("__") else ("inputs", "outputs"):
            for key, tensor in sorted(getattr(ends, end).items()):
                kind, size = tf.as_dtype(tensor.dtype).name, tf.TensorShape(tensor.tensor_shape)
                yield f"signature {name} {end[:-1]} {key}: {kind} {size}"


def checked_in(kind):
    return [line for line in SURFACE.read_text().splitlines() if line.startswith(kind)]


def settings_page():
    lines = [
        "# Settings",
        "",
        "Each setting is a flag of `danser train`, a keyword of `Recommender.fit` and a field of",
        "`danser_tf.Settings`. One that is given overrides the preset, which is "
        f"`{config.DEFAULT_PRESET}` by default.",
        "A run records the values it used, also those derived from the data, in `run.json`.",
    ]
    bounds = {"least": "≥", "above": ">", "most": "≤", "below": "<"}
    header = [
        "",
        f"| flag | {' | '.join(f'`{name}`' for name in config.PRESETS)} | allowed | meaning |",
        "| --- " * (3 + len(config.PRESETS)) + "|",
    ]
    everyday = ["", "## Everyday settings", "", EVERYDAY_FLAGS, *header]
    research = ["", "## Research settings", "", "[model.md](model.md) explains them.", *header]
    for field in config.choosable():
        rules, values = field.metadata, flags.preset_values(field.name)
        allowed = [f"`{choice}`" for choice in rules.get("choices", ())]
        allowed += [f"{sign} {rules[rule]}" for rule, sign in bounds.items() if rule in rules]
        if field.name == "task":
            values = dict.fromkeys(values, flags.shown(None))
        flag = f"`--{'[no]' * (field.type in (bool, bool | None))}{field.name}`"
        (everyday if field.name in config.EVERYDAY else research).append(
            f"| {' | '.join([flag, *values.values(), ', '.join(allowed), rules['help']])} |"
        )
    lines += [
        *everyday,
        *research,
        "",
        "The flags for reading files are in [data.md](data.md#flags).",
        "",
    ]
    return "\n".join(
        [*lines, "`make surface` generates this page from the settings' declarations.", ""]
    )


def test_python_names_are_as_checked_in():
    assert list(python_lines()) == checked_in("python"), STALE


def test_prepare_takes_the_arguments_of_fit_but_for_those_of_a_run():
    of_fit, of_prepare = (
        {name: parameter.default for name, parameter in inspect.signature(f).parameters.items()}
        for f in (danser_tf.Recommender.fit, danser_tf.prepare)
    )
    for name in ("out", "resume", "overwrite", "strategy", "callbacks"):
        del of_fit[name]
    assert of_prepare == of_fit


def test_flags_are_as_checked_in():
    assert list(flag_lines()) == checked_in("flag"), STALE


def test_the_settings_page_is_current():
    assert SETTINGS.read_text(encoding="utf-8") == settings_page(), STALE


# The signatures are compared in serving/test_saved_model.py, which has an export at hand.

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        model = danser_tf.Recommender.fit(dataset="demo", epochs=1, batch_size=4096, xla=False)
        lines = [*python_lines(), *flag_lines(), *signature_lines(model.export(f"{scratch}/m"))]
    SURFACE.write_text("\n".join(lines) + "\n")
    SETTINGS.write_text(settings_page(), encoding="utf-8")
