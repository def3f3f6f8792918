"""The lines under a table that are no part of it: sums, counts of rows and a report's last word."""

import re
from collections.abc import Callable

import pandas as pd

from danser_tf.reading import amounts

MOST_ROWS = 8  # of a footer
_TOTAL = (
    r"(grand |sub-? ?)?totals?|sum|summe|gesamt(summe|ergebnis)?|totale|totaal|total général"
    r"|合計|合计|总计|итого"
)
_COUNT = r"\d[\d,.]* (rows?|items?|products?|records?|users?)( \w+)?"
_SURE = re.compile(
    rf"(?i)\**({_TOTAL})(:.*| ?\(.*\)| {_COUNT})?\**|\(?{_COUNT}\)?\.?"
    r"|`{3,}\w*|~{3,}|:?[-=_*]{3,}:?"
)
_SUMMARY = re.compile(
    rf"(?i)({_TOTAL}|average|avg|mean|median|count|minimum|maximum|generated|exported)"
    r"([ :].*)?"
)
SENTENCE_WORDS = 3  # a line with so many words and no other cell is a remark


def is_label(cell: str) -> bool:
    """Return whether a cell is plainly a footer's, such as `Total`, `(12 rows)` or a fence."""
    return bool(_SURE.fullmatch(cell.strip()))


def length(frame: pd.DataFrame, is_data: Callable[[list[str]], bool]) -> int:
    """Return how many of a table's last rows are its footer. The first row never is.

    `is_data` tells from a row's cells that its ids are real, whatever else it looks like.
    """
    last = frame.iloc[1:].tail(MOST_ROWS).to_numpy(object)[::-1]
    for count, row in enumerate(last):
        cells = [str(cell).strip() for cell in row]
        if is_data(cells) or not _reads_as_footer(list(filter(None, cells))):
            return count
    return len(last)


def _reads_as_footer(filled: list[str]) -> bool:
    if not filled or is_label(filled[0]):
        return True
    if _SUMMARY.fullmatch(filled[0]):
        return all(amounts.is_amount(cell, money=True) for cell in filled[1:])
    return len(filled) == 1 and len(filled[0].split()) >= SENTENCE_WORDS
