"""Match a catalogue's ids with a log's where a spreadsheet has dropped the leading zeros of one."""

import warnings
from typing import Any

import pandas as pd

from danser_tf.reading.cells import undressed_number


def matched(
    ids: pd.Index, known: pd.Index, decided: dict[str, Any], flag: str
) -> tuple[pd.Index, int]:
    """Return the `ids` with as many leading zeros as the `known` ids have, and how many changed.

    Ids that the log has not seen yet follow the others, so that its later rows find them. Where
    zeros may tell ids apart, as with `007` beside `8`, nothing changes and a warning says why.
    """
    numbers = [name for name in known if name.isdecimal()]
    if not numbers:
        return ids, 0
    given, ids = ids, _undressed(ids, known)
    unknown = [name for name in ids[~ids.isin(known)] if name.isdecimal()]
    if not unknown:
        return ids, int((given != ids).sum())
    twins = pd.Series(numbers, [_bare(name) for name in numbers], object)
    twins = twins[~twins.index.duplicated(keep=False) & ~twins.isin(ids).to_numpy()].to_dict()
    changes = {name: twins[_bare(name)] for name in unknown if _bare(name) in twins}
    widths = {len(name) for name in numbers}
    if not any(name != _bare(name) for name in numbers):  # the log has lost its zeros, if any
        if changes or decided.get("drop_zeros"):
            decided["drop_zeros"] = True
            changes = {name: _bare(name) for name in unknown}
    elif len(widths) == 1 and not any(name != _bare(name) for name in unknown):
        changes = {name: name.zfill(max(widths)) for name in unknown}
    elif doubtful := [name for name in changes if len(name) in widths]:
        warnings.warn(
            f"{len(doubtful):,} id(s) of {flag} differ from known ones only in leading zeros, as "
            f"{doubtful[0]!r} and {changes[doubtful[0]]!r} do, and count as other ids. If a "
            "spreadsheet has dropped the zeros, export the ids as text.",
            stacklevel=2,
        )
        changes = {name: twin for name, twin in changes.items() if len(name) not in widths}
    respelled = pd.Index([changes.get(name, name) for name in ids], dtype=object)
    respelled = respelled.where(~respelled.duplicated(keep=False), ids)
    return respelled, int((respelled != given).sum())


def _undressed(ids: pd.Index, known: pd.Index) -> pd.Index:
    """Return the ids with each unknown one such as `12.0` or `'012` as its digits."""
    digits = pd.Index([undressed_number(name) for name in ids], dtype=object)
    numbers = [name.isdecimal() for name in digits]
    return digits.where(~ids.isin(known) & ~digits.duplicated(keep=False) & numbers, ids)


def _bare(name: str) -> str:
    return name.lstrip("0") or "0"
