"""Lists: DANSER beside its peers, on clicks, likes and logs in time."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from absl import flags

import danser_tf
from danser_tf.config import SHORTLIST
from danser_tf.data.public import load_dataset
from danser_tf.data.splits import split_test
from danser_tf.reading.tables import as_text
from experiments import records, runner
from experiments.competitors import COMPETITORS
from experiments.competitors.base import Interactions
from experiments.scoring import per_user

PEERS: dict[str, dict[str, float]] = {
    "popularity": {},
    "recent": {},
    "ease": {"penalty": 60},
    "als": {},
    "dan": {},
    "latest": {},
    "habit": {},
}
LEAST_ROWS = 5  # of a user whose last row is tested
WINDOW = 0.1  # of a log, to test on


class Case(NamedTuple):
    dataset: str
    k: int = 10  # the cutoff that is reported
    like: float | None = None  # the lowest rating of a test row that counts
    until: float | None = None  # where the window of test rows ends, as a share of the log
    last: bool = False  # whether to test on each user's latest new item instead
    repeats: bool = False  # whether a pair that comes again is a row, and may be listed

    def suits(self, model: str) -> bool:
        if model == "danser":
            return True
        if self.repeats or model == "habit":
            return self.repeats and model == "habit"
        return not COMPETITORS[model].timed or self.last or self.until is not None


GROUPS = {
    "clicks": {
        **{name: Case(name, 20) for name in ("yelp", "epinions_clicks", "douban")},
        "lastfm": Case("lastfm"),
    },
    "likes": {"filmtrust": Case("filmtrust", like=3), "ciao": Case("ciao", like=4)},
    "time": {
        f"{name}_{until}": Case(name, until=until)
        for name in ("ciao", "lastfm_tags", "gowalla")
        for until in (0.9, 1.0)
    },
    "next": {
        **{f"{name}_last": Case(name, last=True) for name in ("ciao", "gowalla")},
        "gowalla_repeats": Case("gowalla", until=1.0, repeats=True),
    },
}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}
CASES["demo"] = Case("demo", like=4)


def split(case: Case, data_dir: str | None) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Training rows, the test rows that are to be found, and links."""
    data = load_dataset(case.dataset, data_dir, task="like" if case.like else "click")
    if case.until or case.last:  # test rows whose user and item are known
        log = as_text(data.read.log).sort_values("timestamp", kind="stable")
        log = log if case.repeats else log.drop_duplicates(["user", "item"])
        log = log[["user", "item", "timestamp"]].assign(rating=1.0)
        if case.until:
            cut, end = (int(round(at, 6) * len(log)) for at in (case.until - WINDOW, case.until))
            train, test = log[:cut], log[cut:end].drop_duplicates(["user", "item"])
        else:
            own = log.groupby("user")["item"]
            last = (own.cumcount(ascending=False) == 0) & (own.transform("size") >= LEAST_ROWS)
            train, test = log[~last], log[last]
        known = test["user"].isin(train["user"]) & test["item"].isin(train["item"])
        return train, test[known], data.links
    rows = data.ratings[["user", "item", "rating"]]
    train, test = split_test(rows, "random") if data.test is None else (rows, data.test)
    return train, test[test["rating"] >= (case.like or 1)], data.links


def lists(
    model: str, case: Case, train: pd.DataFrame, links: pd.DataFrame, users: np.ndarray, seed: int
) -> pd.DataFrame:
    if model == "danser":
        task = "like" if case.like else "click"
        asked: dict = {"horizon": "next" if case.last else "period", "repeats": case.repeats}
        fitted = danser_tf.Recommender.fit(
            train, links, task=task, split="none", seed=seed, **asked
        )
        return fitted.recommend(users, 20, shortlist=SHORTLIST)
    peer = COMPETITORS[model](
        Interactions(train.assign(rating=1.0), links, "click"), seed, **PEERS[model]
    )
    peer.fit()
    return peer.recommend(users, 20, case.repeats)


def main(argv: list[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "data_dir", None, "One folder a data set; else they are downloaded.", values
    )
    flags.DEFINE_string("results_dir", None, "For the records; else experiments/results.", values)
    flags.DEFINE_string("lists_dir", None, "A folder to keep the lists in.", values)
    flags.DEFINE_list("cases", list(CASES)[:-1], f"Of {', '.join(CASES)}.", values)
    flags.DEFINE_list("models", ["danser", *PEERS], "DANSER and its peers.", values)
    flags.DEFINE_integer("seed", 0, "Of the models.", flag_values=values)

    def act() -> None:
        runner.check("cases", values.cases, CASES)
        runner.check("models", values.models, ["danser", *PEERS])
        folder = Path(values.results_dir or records.RESULTS) / "lists"
        folder.mkdir(parents=True, exist_ok=True)
        for name in values.cases:
            train, test, links = split(case := CASES[name], values.data_dir)
            users = test["user"].to_numpy(object)
            for model in filter(case.suits, values.models):
                ranked = lists(model, case, train, links, pd.unique(users), values.seed)
                figures = {n: float(s.mean()) for n, s in per_user(test, ranked, case.k).items()}
                record = {
                    "case": name,
                    "model": model,
                    "seed": values.seed,
                    "commit": records.commit(),
                }
                stem = f"{name},{model}.seed{values.seed}"
                records.write(folder / f"{stem}.json", record | {"test": figures})
                if values.lists_dir:
                    ranked.to_csv(Path(values.lists_dir, f"{stem}.csv"), index=False)
                print(
                    name, model, *(f"{n} {value:.4f}" for n, value in figures.items()), flush=True
                )

    return runner.command(__doc__, values, argv, act)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
