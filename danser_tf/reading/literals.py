"""Lists and objects that were written as JSON, or printed by Python. Nothing in them is run."""

import ast
import json
import re
import warnings
from typing import Any

_NESTED = re.compile(r"""(?s)\[\s*[\[{(].*\]|\{\s*(u?['"]|\d).*:.*\}""")
TUPLE = re.compile(r"""(?s)\s*\((?=.*,)(\s*['"].*['"],?\s*)\)\s*""")


class _NanAsNone(ast.NodeTransformer):
    """pandas prints a missing value as `nan`, which to Python is a name and no literal."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(None) if node.id == "nan" else node


def python_literal(text: str) -> Any:
    """Return the value of a literal such as `{'id': 7}`. Any other text raises a ValueError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of escapes that Python no longer allows
            tree = ast.parse(text.strip(), mode="eval")
            return ast.literal_eval(_NanAsNone().visit(tree) if "nan" in text else tree)
    except (SyntaxError, TypeError, ValueError, MemoryError, RecursionError):
        raise ValueError("it holds more than plain values, or is cut short") from None


def parsed(cell: Any) -> Any:
    """Return the list or the object that a cell of text spells, and any other cell as it is.

    A flat list that is not JSON is left as text, because NumPy prints `['a' 'b']`, which Python
    would read as one word. So is a flat list of numbers, whose spelling may matter.
    """
    if isinstance(cell, str) and (in_tuple := TUPLE.fullmatch(cell)):
        cell = f"[{in_tuple[1]}]"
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
