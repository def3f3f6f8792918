"""One command's absl flags, with those that derive from `Settings` and `ReadOptions`."""

import dataclasses
import difflib
import os
import textwrap
import typing
from collections.abc import Iterable, Sequence
from typing import Any

from absl import flags

from danser_tf import config
from danser_tf.errors import DanserError
from danser_tf.reading import urls
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.origins import STANDARD_INPUT, Origin

_DEFINERS: dict[type, Any] = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    list: flags.DEFINE_list,
    str: flags.DEFINE_string,
}
_OF_OTHER_FILES = ("social_", "undirected", "negative_links", "item_", "user_")  # reading flags


class _SwitchOrFile(flags.BooleanFlag):
    """A switch that also names a file to write, if its value is no word for true or false."""

    file: str | None = None

    def parse(self, argument: Any) -> None:
        try:
            super().parse(argument)
        except flags.IllegalFlagValueError:
            if argument.lower() in ("yes", "no", "y", "n", "on", "off"):  # meant for the switch
                raise
            self.file = os.path.expanduser(argument)


class Flags:
    """A parsed flag is an attribute. One with no default is None unless it was given."""

    def __init__(self, command: str) -> None:
        self.command, self.values = command, flags.FlagValues()
        self.spellings: dict[str, str] = {}
        self.inputs: list[str] = []  # the files that the command line names for reading
        self._required: list[str] = []
        self._help = ["\nFlags:", _entry("--flagfile=FILE", "Read more flags, one a line.")]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.values, name)

    def add(self, name: str, form: Any, text: str, default: Any = None, need: bool = False) -> None:
        """`form` is a type, a tuple of choices, or for text the word that stands for it."""
        if isinstance(form, tuple):
            flags.DEFINE_enum(name, default, form, text, flag_values=self.values)
            word = "|".join(form)
        else:
            if not (name in self.values and isinstance(self.values[name], _SwitchOrFile)):
                define = _DEFINERS.get(form, flags.DEFINE_string)
                define(name, default, text, flag_values=self.values)
            word = {int: "N", float: "X", list: "A,B", str: "TEXT"}.get(form, form)
        self.spellings[name] = f"--[no]{name}" if form is bool else f"--{name}={word}"
        self._required += [name] * need
        note = " Required." if need else f" Default: {shown(default)}." if default else ""
        self._help.append(_entry(self.spellings[name], text + note))

    def add_file_to_switch(self, name: str, text: str) -> None:
        """Let `--name=FILE` name an output, beside the switch of this name that is added later."""
        self.values[name] = _SwitchOrFile(name, None, text)
        self._help.append(_entry(f"--{name}=FILE", text))

    def file_of_switch(self, name: str) -> str | None:
        """The file that was given to a flag of `add_file_to_switch`, if any."""
        if (file := typing.cast(_SwitchOrFile, self.values[name]).file) == "":
            raise DanserError(f"--{name} is empty.")
        if file and urls.is_url(file):
            raise DanserError(f"--{name} takes a path, not a URL.")
        return file

    def add_model(self) -> None:
        self.add("model", "RUN", "A run folder.", need=True)

    def add_features(self, encoder: bool) -> None:
        self.add("item_features", "FILE", "Items and their attributes. An item may have no rows.")
        self.add("user_features", "FILE", "Users and their attributes.")
        if encoder:
            text = (
                "A folder, or an ONNX model on Hugging Face, to read their text. Else words count."
            )
            self.add("text_encoder", "NAME", text)

    def add_reading(self, links: bool) -> None:
        self.add_heading("Reading files (detected unless given)")
        for field in dataclasses.fields(ReadOptions):
            if links or not field.name.startswith(_OF_OTHER_FILES):
                self.add(field.name, _form(field), field.metadata["help"], field.default)

    def add_heading(self, text: str) -> None:
        self._help.append(f"\n{text}:")

    def add_settings(self, everyday: bool) -> None:
        """The few settings that a user may need, or those for research."""
        for field in config.choosable():
            if field.name not in self.values and everyday == (field.name in config.EVERYDAY):
                values = preset_values(field.name).items()
                presets = "; ".join(f"{preset}: {value}" for preset, value in values)
                text = field.metadata["help"] + ("" if everyday else f" [{presets}]")
                self.add(field.name, _form(field), text)

    def help(self) -> str:
        return "\n".join(self._help)

    def parse(self, arguments: list[str]) -> "Flags":
        see = f"See `danser {self.command} --help`."
        self.values.set_gnu_getopt()
        try:
            stray = self.values(["danser", *arguments])[1:]
        except flags.UnrecognizedFlagError as error:
            hint = suggestion(f"--{error.flagname}", [f"--{name}" for name in self.values])
            raise DanserError(f"There is no flag --{error.flagname}.{hint} {see}") from None
        except (flags.Error, ValueError) as error:
            raise DanserError(f"{str(error).removeprefix('ERROR:: ')}. {see}") from None
        if stray:
            raise DanserError(f"Unexpected argument {stray[0]!r}; write --flag=value. {see}")
        for name, value in self.given(self.values).items():
            if value == "":  # most likely an unset shell variable
                raise DanserError(f"--{name} is empty.")
            if self.spellings[name].endswith(("=FILE", "=DIR", "=RUN")):
                self.values[name].value = os.path.expanduser(value)  # bash does not
        self._note_inputs()
        for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
            if argument.startswith("--flagfile"):
                self.inputs.append(os.path.expanduser(argument.partition("=")[2] or following))
        if missing := [self.spellings[n] for n in self._required if self.values[n].value is None]:
            raise DanserError(f"Give {' and '.join(missing)}. {see}")
        return self

    def _note_inputs(self) -> None:
        """Add the files that flags name to `inputs`, and refuse a URL or `-` that cannot work."""
        piped = []
        for name, value in self.given(self.values).items():
            spelling = self.spellings[name]
            if spelling.endswith("=FILE") and name != "out":
                piped += [f"--{name}"] * (value == STANDARD_INPUT)
                if file := Origin(value).file:
                    self.inputs.append(str(file))
            elif spelling.endswith(("=FILE", "=DIR", "=RUN")):
                if urls.is_url(value):
                    raise DanserError(f"--{name} takes a path, not a URL.")
                self.inputs += [value] * (name != "out")
        if len(piped) > 1:
            raise DanserError(f"Only one of {' and '.join(piped)} can be -, for standard input.")

    def given(self, names: Iterable[str]) -> dict[str, Any]:
        """The values of those flags that were on the command line or in a flag file."""
        known = [self.values[name] for name in names if name in self.values]
        return {flag.name: flag.value for flag in known if flag.present}

    def check_positive(self, *names: str) -> None:
        for name, value in self.given(names).items():
            if value < 1:
                raise DanserError(f"--{name} must be at least 1; got {value}.")

    def reading(self) -> ReadOptions:
        return ReadOptions(**self.given(field.name for field in dataclasses.fields(ReadOptions)))

    def settings(self) -> dict[str, Any]:
        """The overrides, checked."""
        given = self.given(field.name for field in dataclasses.fields(config.Settings))
        for name, value in given.items():
            if isinstance(value, list):
                given[name] = tuple(int(part) if part.isdecimal() else part for part in value)
        config.check(
            self.preset, self.task, {n: value for n, value in given.items() if n != "task"}
        )
        return given


def preset_values(name: str) -> dict[str, str]:
    """A setting's value in each preset, with that for clicks and likes where it differs."""
    values = {}
    for preset in config.PRESETS:
        rating, click = (getattr(config.preset(preset, task), name) for task in ("rating", "click"))
        differs = rating != click and name != "task"
        values[preset] = shown(rating) + f" (lists: {shown(click)})" * differs
    return values


def shown(value: Any) -> str:
    """A value as it is written in a flag."""
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return "from the data" if value is None else str(value).lower()


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.75)
    return f" Did you mean {close[0]}?" if close else ""


def _form(field: dataclasses.Field) -> Any:
    if typing.get_origin(field.type) is tuple:
        return list
    kinds: Sequence = typing.get_args(field.type) or [field.type]  # of `int | None`, the first
    return field.metadata.get("choices") or kinds[0]


def _entry(spelling: str, text: str) -> str:
    lines = textwrap.wrap(text, 72, break_on_hyphens=False)
    lines = ["", *lines] if len(spelling) > 23 else lines
    return f"  {spelling:<24} {lines[0]}".rstrip() + "".join(f"\n{'':27}{x}" for x in lines[1:])
