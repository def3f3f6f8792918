"""danser compare --model=RUN --against=RUN --ratings=FILE [FLAGS]"""

import json

import pandas as pd

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags

STATUSES = {"better": 0, "level": 3, "worse": 4}  # 1 is a bug's, and 2 a mistake's
_NAMES = {"a": "model", "b": "against"}


def define(flags: Flags) -> None:
    text = "The exit status is 0 if it is better, 4 if it is worse, and 3 if the rows cannot tell."
    flags.add("model", "RUN", f"The run to judge. {text}", need=True)
    flags.add("against", "RUN", "The run to beat, such as the one that is served.", need=True)
    flags.add("ratings", "FILE", "Later rows, which neither run has been given.", need=True)
    text = "The table has one figure for each segment, and JSON has all."
    flags.add("format", ("table", "json"), text, "table")
    flags.add_reading(links=False)


def run(flags: Flags) -> int:
    read = flags.reading()
    with output.working("Comparing"):
        table = danser_tf.compare(flags.model, flags.against, flags.ratings, read=read)
    print(_as_json(table) if flags.format == "json" else _as_text(table))
    return STATUSES[table.attrs["verdict"]]


def _as_json(table: pd.DataFrame) -> str:
    figures = json.loads(table.rename(columns=_NAMES).to_json(orient="index"))
    return json.dumps({**table.attrs, "figures": figures}, indent=2)


def _as_text(table: pd.DataFrame) -> str:
    """Return the overall figures, one figure of each segment, the overlap and the verdict."""
    facts, overall = table.attrs, table["segment"] == "all"
    # Segments of items have no figure of whole lists, and show the first that they do have.
    main_first = sorted(
        table.index[~overall], key=lambda label: label.split()[0] != facts["figure"]
    )
    chosen = table.loc[main_first].drop_duplicates("segment").index
    shown = table[overall | table.index.isin(chosen)]
    cells = [["", *_NAMES.values(), "difference", "95% interval", "users", ""]]
    cells += [_cells(str(label), line) for label, line in shown.iterrows()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), word]).rstrip()
        for label, *numbers, word in cells
    ]
    if not overall.all():
        lines.insert(1 + overall.sum(), "")
    overlap = f"The two runs' top tens share {facts['overlap']:.0%} of their items."
    return "\n".join(
        [*lines, "", f"{facts['rows']:,} rows were scored. {overlap}", facts["summary"]]
    )


def _cells(label: str, line: pd.Series) -> list[str]:
    interval = f"{line['low']:+.4f} to {line['high']:+.4f}"
    return [
        label,
        f"{line['a']:.4f}",
        f"{line['b']:.4f}",
        f"{line['difference']:+.4f}",
        "too few users" if pd.isna(line["low"]) else interval,
        f"{line['users']:,}",
        "" if line["standing"] == "level" else line["standing"],
    ]
