"""CSV output whose ids are safe in a spreadsheet and come back exactly when read."""

import csv
import re
from collections.abc import Iterable
from typing import TextIO

import pandas as pd

# A long number as a spreadsheet spoils it. The reader refuses such an id unless it is guarded.
ROUNDED = re.compile(r"\d(?:[.,]\d+)?E\+\d\d\Z")
# Both patterns look past apostrophes, so that an id that seems guarded gets a guard of its own.
_RISKY = re.compile(rf"'*(?:(?!-\d+\Z)[=+\-@#]|{ROUNDED.pattern})")
_SPACED = re.compile(r"\A'*[\s\ufeff]|[\s\ufeff]'*\Z|[\r\n]")


def guard(text: str) -> str:
    """Put an apostrophe before a formula, and two around an id whose spaces would be trimmed."""
    if _SPACED.search(text):
        return f"'{text}'"
    return f"'{text}" if _RISKY.match(text) else text


def unguard(cell: str) -> str:
    """The inverse of `guard`. Any other cell is returned as it is."""
    return next((text for text in (cell[1:-1], cell[1:]) if guard(text) == cell), cell)


def write_csv(frames: Iterable[pd.DataFrame], stream: TextIO) -> None:
    """Write the frames as they come, under one header. Open a file with newline=""."""
    for number, frame in enumerate(frames):
        guarded, quoting = {}, csv.QUOTE_MINIMAL
        for name in frame.columns.intersection(
            [
                "user",
                "item",
                "friend",
                "similar",
                "similar_user",
                "related_item",
                "title",
                "related_title",
            ]
        ):
            changes = {
                text: safe
                for text in frame[name].unique()
                if isinstance(text, str) and (safe := guard(text)) != text
            }
            if changes:
                guarded[name] = [changes.get(text, text) for text in frame[name].tolist()]
            if any("\r" in text for text in changes):  # minimal quoting overlooks a lone CR
                quoting = csv.QUOTE_NONNUMERIC
        frame.assign(**guarded).to_csv(
            stream, header=number == 0, index=False, lineterminator="\n", quoting=quoting
        )
