"""How much memory a job will take, said before it starts."""

import warnings

from danser_tf import machine

# Bytes on top of what the process holds once the files are read, fitted to the benchmarks' peaks.
FIXED, ROW, LINK, NODE = 0.75e9, 130, 400, 3500
DESCRIBED = 9000  # more for an item with attributes, which has links in every graph


def needed(rows: int, links: int, nodes: int, described: int = 0) -> float:
    """Roughly. Nodes are users and items."""
    return FIXED + ROW * rows + LINK * links + NODE * nodes + DESCRIBED * described


def check(rows: int, links: int, nodes: int, described: int = 0) -> None:
    """Warn if the job does not fit. It goes on, as the estimate is rough and there may be swap."""
    need, free = needed(rows, links, nodes, described), machine.free_memory()
    if need <= free:
        return
    without_rows = needed(0, 0, described, described)
    share = (free - without_rows) / (need - without_rows)
    advice = "run it with more memory"
    if share > 0:
        advice += f", or on the latest {round(share * rows, -3):,.0f} rows and their users' links"
    elif described and free > FIXED:
        advice += ", or with fewer items in --item_features"
    warnings.warn(
        f"This job needs about {need / 1e9:.1f} GB more memory, and {free / 1e9:.1f} GB is free, "
        f"so it is likely to be killed. Stop it, and {advice}.",
        stacklevel=2,
    )
