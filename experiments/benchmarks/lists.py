"""What a list costs on Yelp: from a cold start, with a shortlist, and in a larger catalogue."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import danser_tf
from danser_tf.config import SHORTLIST
from danser_tf.data.synthetic import long_tailed, planted
from experiments import lists
from experiments.benchmarks import harness
from experiments.scoring import per_user

SAMPLE = 2000  # users whose exact lists are compared, and whose lists are timed in Python


def commands(train: pd.DataFrame, links: pd.DataFrame, run: Path) -> dict:
    """Train the run, and time a command for one list beside the imports that it needs."""
    train[["user", "item"]].to_csv(run.with_name("rows.csv"), index=False)
    links.to_csv(run.with_name("links.csv"), index=False)
    harness.job(run.parent, run, 20)
    ask = "recommend", f"--model={run}", f"--shortlist={SHORTLIST}"
    importing = [sys.executable, "-c", "import tensorflow, keras"]
    imports = min(
        harness.timed(subprocess.run, importing, capture_output=True)[0] for _ in range(2)
    )
    cold = min(
        harness.danser(*ask, f"--users={train['user'].iloc[0]}")["seconds"] for _ in range(2)
    )
    return {"cold_list": {"seconds": cold, "import_seconds": imports, "ratio": cold / imports}}


def shortlist(model: "danser_tf.Recommender", test: pd.DataFrame) -> dict:
    users = test["user"].drop_duplicates().sample(SAMPLE, random_state=0).to_numpy(object)
    test = test[test["user"].isin(users)]
    seconds, exact = harness.timed(model.recommend, users, 20)
    short = model.recommend(users, 20, shortlist=SHORTLIST)
    ndcg = [per_user(test, ranked, 20)["ndcg@20"].mean() for ranked in (exact, short)]
    everything = model.recommend(users[:100], 10**9)
    unknown = model.predict(everything[["user"]].drop_duplicates().assign(item="no such item"))
    bar = unknown.set_index("user")["prediction"][everything["user"]].to_numpy()

    return {
        "ndcg_lost": 1 - ndcg[1] / ndcg[0],
        "exact_ms_a_user": 1000 * seconds / SAMPLE,
        "unknown_outscores": (everything["score"].to_numpy() < bar).mean(),
    }


def catalogue_growth() -> dict:
    """The least ms a list, in a synthetic log of Yelp's size and in ten such side by side."""
    small, friends, _ = planted(task="click")
    model = danser_tf.Recommender.fit(small[["user", "item"]], friends, split="none", epochs=1)
    rows, links = long_tailed(19_500, 22_000, 370_000, 360_000)
    rows, figures = rows[["user", "item"]], {}
    users = rows["user"].drop_duplicates().sample(2 * SAMPLE, random_state=0).to_numpy()
    for copies in (1, 10):
        marks = ["", *(f"#{n}" for n in range(1, copies))]
        grown = model.update(
            *(pd.concat(table + mark for mark in marks) for table in (rows, links))
        )
        seconds = min(
            harness.timed(grown.recommend, users, shortlist=SHORTLIST)[0] for _ in range(4)
        )
        figures[f"{copies}x_ms_a_user"] = 1000 * seconds / len(users)
    return figures


def benchmark(data_dir: str | None) -> dict:
    train, test, links, *_ = lists.split(lists.CASES["yelp"], data_dir)
    with tempfile.TemporaryDirectory() as scratch:
        figures = commands(train, links, run := Path(scratch, "run"))
        figures["shortlist"] = shortlist(danser_tf.Recommender.load(run), test)
    return figures | {"catalogue": catalogue_growth()}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "lists", benchmark))
