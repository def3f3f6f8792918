"""The flags that say what a list may hold."""

from typing import Any

from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError
from danser_tf.reading.origins import Origin


def define(flags: Flags) -> None:
    flags.add("candidates", list, "Choose among these items only.")
    flags.add("candidates_file", "FILE", "The same from a column of items, or user,item pairs.")
    flags.add("exclude", list, "Never list these items.")
    flags.add("exclude_file", "FILE", "The same from a column of items, or user,item pairs.")
    flags.add("where", list, "Conditions on the item features, as in 'price<20,genre=Comedy'.")
    flags.add("at_most", "COLUMN:N", "List so many items of one value at most, as in brand:2.")


def describe(flags: Flags) -> dict[str, Any]:
    """The rules' keywords for a request."""
    options = flags.given(["candidates", "exclude", "where", "at_most"])
    if flags.candidates_file and "candidates" in options:
        raise DanserError("Give --candidates or --candidates_file, not both.")
    if flags.candidates_file:
        options["candidates"] = Origin(flags.candidates_file, keep=True)
    if flags.exclude_file:
        options["exclude"] = [*(flags.exclude or ()), Origin(flags.exclude_file, keep=True)]
    return options
