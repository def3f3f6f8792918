"""Prints the seconds for one click through `update` and then that user's list, in one process.

`release` runs this file under two versions of the package, so it uses only public names.
"""

import statistics
import sys
import time

import pandas as pd

import danser_tf

CLICKS = 9


def median_seconds(run: str, later_rows: str) -> float:
    """Give the run one of the later rows after another."""
    model, seconds = danser_tf.Recommender.load(run), []
    clicks = pd.read_csv(later_rows).drop_duplicates("user").head(CLICKS)
    model.recommend(clicks["user"][:1], shortlist=500)
    for number in range(len(clicks)):
        click, started = clicks.iloc[[number]], time.perf_counter()
        model = model.update(click)
        model.recommend(click["user"], shortlist=500)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


if __name__ == "__main__":
    print(median_seconds(*sys.argv[1:]))
