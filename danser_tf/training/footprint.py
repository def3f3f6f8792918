"""How much memory a job will take, said before it starts."""

import warnings

from danser_tf import machine

# Bytes on top of what the process holds once the files are read, fitted to the benchmarks' peaks.
FIXED, ROW, LINK, NODE = 0.75e9, 130, 400, 3500


def needed(rows: int, links: int, nodes: int) -> float:
    """Roughly. Nodes are users and items."""
    return FIXED + ROW * rows + LINK * links + NODE * nodes


def check(rows: int, links: int, nodes: int) -> None:
    """Warn if the job does not fit. It goes on, as the estimate is rough and there may be swap."""
    need, free = needed(rows, links, nodes), machine.free_memory()
    if need <= free:
        return
    share = (free - FIXED) / (need - FIXED)
    advice = "run it with more memory"
    if share > 0:
        advice += f", or on the latest {round(share * rows, -3):,.0f} rows and their users' links"
    warnings.warn(
        f"This job needs about {need / 1e9:.1f} GB more memory, and {free / 1e9:.1f} GB is free, "
        f"so it is likely to be killed. Stop it, and {advice}.",
        stacklevel=2,
    )
