"""Lists and objects that were written as JSON, or printed by Python. Nothing in them is run."""

import ast
import json
import re
import warnings
from typing import Any

_NESTED = re.compile(r"""(?s)\[\s*[\[{(].*\]|\{\s*(u?['"]|\d).*:.*\}""")


def python_literal(text: str) -> Any:
    """Return the value of a literal such as `{'id': 7}`. Any other text raises a ValueError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of escapes that Python no longer allows
            return ast.literal_eval(text.strip())
    except (SyntaxError, TypeError, ValueError, MemoryError, RecursionError):
        raise ValueError("it holds more than plain values, or is cut short") from None


def parsed(cell: Any) -> Any:
    """Return the list or the object that a cell of text spells, and any other cell as it is.

    A flat list that is not JSON is left as text, because NumPy prints `['a' 'b']`, which Python
    would read as one word. So is a flat list of numbers, whose spelling may matter.
    """
    if not isinstance(cell, str) or cell.lstrip()[:1] not in ("[", "{"):
        return cell
    nested = _NESTED.fullmatch(cell.strip())
    if not nested and '"' not in cell:
        return cell
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        pass
    try:
        return python_literal(re.sub(r"(?<=\w')\s+(?=')", ", ", cell)) if nested else cell
    except ValueError:
        return cell
