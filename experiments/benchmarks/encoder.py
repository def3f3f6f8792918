"""What `--horizon=next` costs with and without a history encoder, and what a visit's list costs."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

import danser_tf
from danser_tf.config import SHORTLIST
from experiments import lists
from experiments.benchmarks import harness

CASES = ("delicious_visits", "beauty_visits", "gowalla_last")
VISITS, ROUNDS = 1000, 3


def job(folder: Path, data: lists.Split, repeats: bool, release: Path) -> dict:
    """Return the seconds from files to everyone's list, today and with the last release."""
    data.train.drop(columns="rating").to_csv(folder / "rows.csv", index=False)
    if len(data.links):
        data.links.to_csv(folder / "links.csv", index=False)
    flags = ["--horizon=next", "--repeats"] if repeats else ["--horizon=next"]
    seconds = [
        harness.job(folder, folder / name, 20, code, *flags)["seconds"]
        for name, code in (("run", None), ("released", release))
    ]
    return harness.compared("seconds", [seconds])


def visit_cost(model: "danser_tf.Recommender", visits: pd.DataFrame) -> dict:
    """Return the milliseconds of a visit's list, and of a list for the same user as stored."""
    chosen = visits["visit"].drop_duplicates().sample(VISITS, random_state=0)
    visits = visits[visits["visit"].isin(chosen)]
    asked: list[dict] = [{"visits": visits}, {"users": visits.drop_duplicates("visit")["user"]}]
    rounds = [
        [harness.timed(model.recommend, shortlist=SHORTLIST, **whom)[0] for whom in asked]
        for _ in range(ROUNDS)
    ]
    of_visit, of_user = (1000 * min(seconds) / VISITS for seconds in zip(*rounds, strict=True))
    return {"ms": of_visit, "stored_user_ms": of_user, "ratio": of_visit / of_user}


def benchmark(data_dir: str | None) -> dict:
    figures, visits = {}, {}
    with tempfile.TemporaryDirectory() as scratch, harness.released() as release:
        for name in CASES:
            (folder := Path(scratch, name)).mkdir()
            data = lists.split(lists.CASES[name], data_dir)
            figures[name] = job(folder, data, lists.CASES[name].repeats, release)
            visits[name] = data.visits
        for name, table in visits.items():
            model = danser_tf.Recommender.load(Path(scratch, name, "run"))
            figures[name]["has_encoder"] = bool(model.settings.history_encoder)
            if table is not None:
                figures[name]["visit"] = visit_cost(model, table)
    return figures


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "encoder", benchmark))
