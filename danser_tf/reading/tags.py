"""The tags in a cell: separated text, lists within lists, or the names in JSON objects."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from danser_tf.reading import lists
from danser_tf.reading.literals import TUPLE, parsed

BARS, COMMA, SPACE = "|;", ",", " "  # the separators that a column can have
_BRACKETED = re.compile(r"(?s)\s*(\[.*\]|\{.*\})\s*")
_NAME_KEYS = ("name", "label", "tag", "title", "description", "value")
_ID_KEY = re.compile(r"\d+|/m/\w+")
_DENIALS = ("", "false", "no", "none", "null", "nan", "0", "0.0")


def is_list(cell: Any) -> bool:
    """Whether a cell is a list or an object, or is text that is bracketed like one."""
    if isinstance(cell, str):
        return bool(_BRACKETED.fullmatch(cell) or TUPLE.fullmatch(cell))
    return pd.api.types.is_list_like(cell)


def separator(column: Iterable[Any], tokens: bool = False) -> str | None:
    """Return what separates the tags in a column of text, or None if no cell shows it.

    A space is part of a tag, as in "Science Fiction", unless the column is declared
    to hold `tokens`.
    """
    texts = [cell.strip() for cell in column if isinstance(cell, str) and not is_list(cell)]
    barred = sum("|" in text or ";" in text for text in texts)
    unbarred = [text for text in texts if "|" not in text and ";" not in text]
    with_commas = sum("," in text for text in unbarred)
    spaced = [text for text in unbarred if " " in text and "," not in text]
    quoted = any(text.startswith("'") for text in spaced)  # as in 'Toys', 'Board Games'
    if tokens and spaced and not quoted and len(spaced) >= barred + with_commas:
        return SPACE
    if barred and 4 * barred >= with_commas:  # the commas are then inside tags
        return BARS
    return COMMA if with_commas or (tokens and quoted) else None


def of_cell(cell: Any, mark: str | None) -> list[Any]:
    """Return the tags in a cell of a column whose `separator` is `mark`."""
    cell = parsed(cell)
    if not isinstance(cell, str):
        return _leaves(cell)
    if is_list(cell):
        return lists.split(cell)
    if mark == BARS or re.search("[|;]", cell):
        return re.split("[|;]", cell)
    if mark == SPACE or re.fullmatch(r"[\d ]+", cell):  # a space is no part of a number
        return cell.split()
    parts = [tag.replace("\\,", ",") for tag in re.split(r"(?<!\\),", cell)]  # WooCommerce escapes
    return [re.sub(r"\A\s*'(.*)'\s*\Z", r"\1", tag) for tag in parts]


def lists_objects(cell: Any) -> bool:
    """Whether a cell is a list with objects in it."""
    cell = parsed(cell)
    if isinstance(cell, str | dict) or not is_list(cell):
        return False
    return any(isinstance(part, dict) for part in cell)


def holds_records(cell: Any) -> bool:
    """Whether a cell lists objects that have no names, such as the addresses of images."""
    cell = parsed(cell)
    objects = [part for part in cell if isinstance(part, dict)] if lists_objects(cell) else []
    return any(_name(record, listed=True) is None for record in objects)


def _leaves(cell: Any) -> list[Any]:
    """Return the values in lists of any depth, in order, with each object's tags in its place."""
    found, waiting = [], [cell]
    while waiting:
        part = waiting.pop()
        if isinstance(part, dict):
            found += _of_object(part, listed=part is not cell)
        elif isinstance(part, list) and part and all(map(_is_pair, part)):  # a Parquet map
            found += _of_object(dict(part), listed=False)
        elif pd.api.types.is_list_like(part):
            waiting += reversed(list(part))
        elif not pd.isna(part):
            found.append(part)
    return found


def _is_pair(part: Any) -> bool:
    return isinstance(part, tuple) and len(part) == 2 and isinstance(part[0], str)


def _of_object(record: dict, listed: bool) -> list[Any]:
    """`{"id": 28, "name": "Action"}`, `{"28": "Action"}` and `{"Action": 5}` all give Action."""
    if (name := _name(record, listed)) is not None:
        return [name]
    if all(_ID_KEY.fullmatch(str(key)) and isinstance(one, str) for key, one in record.items()):
        return list(record.values())
    return [key for key, value in record.items() if str(value).lower() not in _DENIALS]


def _name(record: dict, listed: bool) -> str | None:
    """Return what an object calls itself. A lone object's "title" may be one detail of many."""
    texts = {str(key).lower(): value for key, value in record.items() if isinstance(value, str)}
    keys = _NAME_KEYS if listed or "id" in record else _NAME_KEYS[:1]
    name = next((texts[key] for key in keys if key in texts), None)
    if name is not None or not listed:
        return name
    names = [text for key, text in texts.items() if key.endswith("name") and "file" not in key]
    for inner in record.values():  # as in {"node": {"name": "Action"}}
        if isinstance(inner, dict) and isinstance(inner.get("name"), str):
            names.append(inner["name"])
    return names[0] if len(names) == 1 else None
