"""All lists on Yelp with rules, beside the same without. Prices and brands are synthetic."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from danser_tf.config import SHORTLIST
from experiments import lists
from experiments.benchmarks import harness

EXCLUSIONS = 50  # of each user
BRANDS = 50


def benchmark(data_dir: str | None) -> dict:
    train, _, links, *_ = lists.split(lists.CASES["yelp"], data_dir)
    rng, users, items = np.random.default_rng(0), train["user"].unique(), train["item"].unique()
    shares = 1 / np.arange(1, BRANDS + 1)
    tables = {
        "rows": train[["user", "item"]],
        "links": links,
        "items": pd.DataFrame(
            {
                "item": items,
                "price": rng.integers(100, size=len(items)),
                "brand": [f"b{n}" for n in rng.choice(BRANDS, len(items), p=shares / shares.sum())],
            }
        ),
        "barred": pd.DataFrame(
            {
                "user": np.repeat(users, EXCLUSIONS),
                "item": rng.choice(train["item"].to_numpy(), EXCLUSIONS * len(users)),
            }
        ),
    }
    with tempfile.TemporaryDirectory() as scratch:
        at = {name: Path(scratch, name) for name in (*tables, "run", "lists")}
        for name, table in tables.items():
            table.to_csv(at[name], index=False)
        files = (
            f"--ratings={at['rows']}",
            f"--social={at['links']}",
            f"--item_features={at['items']}",
        )
        harness.danser("train", *files, "--split=none", "--noexport", f"--out={at['run']}")
        ask = (
            "recommend",
            f"--model={at['run']}",
            f"--shortlist={SHORTLIST}",
            f"--out={at['lists']}",
        )
        rules = f"--exclude_file={at['barred']}", "--where=price<10", "--at_most=brand:2"
        seconds = [harness.danser(*ask, *more)["seconds"] for more in ((), rules, (), rules)]
        full = pd.read_csv(at["lists"])["user"].value_counts().eq(10).mean()
    plain, ruled = np.mean(seconds[::2]), np.mean(seconds[1::2])
    return {"plain_seconds": plain, "seconds": ruled, "ratio": ruled / plain, "full_lists": full}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "rules", benchmark))
