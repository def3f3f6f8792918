"""Ids such as `00731`, whose leading zeros a spreadsheet drops when it takes them for numbers."""

import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import islice

import pandas as pd

FEW_SHORTER = 0.1  # if more of the numbers are short, `7` and `007` may well be two ids
LONGEST = 20  # digits
PROBES = 200  # unknown ids that are looked up with other zeros


def bare(name: str) -> str:
    return name.lstrip("0") or "0"


def is_padded(name: str) -> bool:
    return name.startswith("0") and len(name) > 1 and name.isdecimal()


def padded_ids(known: list[str]) -> dict[str, str]:
    """Return a map from `731` to `00731`, if the known numbers are filled up with zeros as a rule.

    The map is empty if they are not, and it leaves out a number that several known ids share.
    """
    padded = list(filter(is_padded, known))
    if not padded:
        return {}
    width, lengths = min(map(len, padded)), [len(name) for name in known if name.isdecimal()]
    if sum(length < width for length in lengths) > FEW_SHORTER * len(lengths):
        return {}
    shared = Counter(map(bare, padded))
    return {bare(name): name for name in padded if shared[bare(name)] == 1}


def lost_width(ids: Iterable[str], padded: dict[str, str]) -> int:
    """Return the one width of the `padded_ids` if none of these `ids` has its zeros, and else 0."""
    widths = set(map(len, padded.values()))
    return widths.pop() if len(widths) == 1 and not any(map(is_padded, ids)) else 0


def explanation(ids: Iterable[str], known: pd.Index) -> str:
    """Return a sentence on an unknown id that is a known one but for leading zeros, or ""."""
    unknown = (name for name in ids if name.isdecimal() and name not in known)
    for name in islice(unknown, PROBES):
        spellings = (bare(name).zfill(width) for width in range(1, LONGEST + 1))
        if twin := next((spelling for spelling in spellings if spelling in known), None):
            return (
                f"{name!r} and {twin!r} differ only in leading zeros, and count as two ids. If a "
                "spreadsheet has dropped the zeros, export the ids as text."
            )
    return ""


def warn_of_twins(ids: Iterable[str], known: pd.Index) -> None:
    """Warn if an unknown id is a known one but for leading zeros."""
    if cause := explanation(ids, known):
        warnings.warn(cause, stacklevel=3)
