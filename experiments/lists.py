"""Lists: DANSER beside its peers, on clicks, likes, logs in time, visits and new items."""

import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from absl import flags

import danser_tf
from danser_tf.config import SHORTLIST
from danser_tf.data.public import load_dataset
from danser_tf.data.splits import split_test
from experiments import catalogues, records, runner, visits
from experiments.competitors import COMPETITORS
from experiments.competitors.base import Interactions
from experiments.mean_influence import MeanSocialInfluence
from experiments.scoring import per_user, per_visit

PEERS: dict[str, dict[str, float]] = {
    "popularity": {},
    "recent": {},
    "ease": {"penalty": 60},
    "als": {},
    "dan": {},
    "latest": {},
    "habit": {},
    "sasrec": {},
    "content": {},
    "lightfm": {},
}
ENCODER = "Xenova/all-MiniLM-L6-v2"
FUSIONS = {f"danser-{name[0]}": name for name in ("weights", "max", "average", "concat")}
VISIT_PARTS: dict[str, dict] = {  # each takes one piece away
    "danser-no-encoder": {"history_encoder": False},
    "danser-no-friends": {},
    "danser-mean": {"parts": {"social_influence": MeanSocialInfluence}},
}
VARIANTS: dict[str, dict] = {  # of DANSER
    "danser-plain": {"item_features": None},
    "danser-noise": {},
    "danser": {},
    "danser-encoder": {"text_encoder": ENCODER},
    "danser-updated": {},  # which is given the visits' rows by `update`
    "danser-next": {"horizon": "next"},
    "danser-ordered": {"ordered_baskets": True},
    **{name: {"fusion": fusion} for name, fusion in FUSIONS.items()},
    **VISIT_PARTS,
}
LEAST_ROWS = 5  # of a user whose last row is tested
WINDOW = 0.1  # of a log, to test on


class Case(NamedTuple):
    dataset: str
    k: int = 10  # the cutoff that is reported
    like: float | None = None  # the lowest rating of a test row that counts
    until: float | None = None  # where the window of test rows ends, as a share of the log
    last: bool = False  # whether to test on each user's latest new item instead
    basket: bool = False  # or on all the new items of their latest time
    repeats: bool = False  # whether a pair that comes again is a row, and may be listed
    items: str | None = None  # read attributes, and list the "old" items, the "new" ones or "all"
    visits: bool = False  # whether lists are for visits, each of which has one row to be found
    validation: bool = False  # whether the published validation visits are scored instead
    figures: tuple[str, ...] = ("ndcg",)  # that are reported
    noised: bool = False  # whether attributes of pure noise are tried here
    fused: bool = False  # whether the policy is set beside the plain fusions here

    def suits(self, model: str) -> bool:
        if model in VISIT_PARTS:
            return self.dataset == "delicious"
        if model in VARIANTS:
            return {
                "danser": True,
                "danser-plain": self.items in ("old", "all"),
                "danser-noise": self.noised,
                "danser-encoder": self.dataset in ("citeulike", "travel"),
                "danser-updated": self.dataset == "beauty",  # where a user has one visit
                "danser-next": self.basket,
                "danser-ordered": self.last and self.dataset == "retail",
            }.get(model, self.fused)
        if self.visits or model == "sasrec":
            return model == "sasrec" and (self.visits or self.last)
        if self.repeats or model == "habit":
            return self.repeats and model == "habit"
        if COMPETITORS[model].described or self.items == "new":
            return COMPETITORS[model].described and self.items is not None
        return not COMPETITORS[model].timed or self.last or self.basket or bool(self.until)


class Split(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame  # the rows that are to be found
    links: pd.DataFrame
    items: pd.DataFrame | None = None
    visits: pd.DataFrame | None = None  # if there are any, a test row's `user` names its visit


GROUPS = {
    "clicks": {
        **{name: Case(name, 20) for name in ("yelp", "epinions_clicks", "douban")},
        "lastfm": Case("lastfm", noised=True),
    },
    "likes": {"filmtrust": Case("filmtrust", like=3), "ciao": Case("ciao", like=4)},
    "time": {
        f"{name}_{until}": Case(name, until=until)
        for name in ("ciao", "lastfm_tags", "gowalla")
        for until in (0.9, 1.0)
    },
    "next": {
        **{f"{name}_last": Case(name, last=True) for name in ("ciao", "gowalla", "retail")},
        "retail_basket": Case("retail", basket=True),
        "gowalla_repeats": Case("gowalla", until=1.0, repeats=True),
        "retail_repeats": Case("retail", until=1.0, repeats=True, fused=True),
    },
    "visits": {
        "delicious_visits": Case("delicious", 20, repeats=True, visits=True, figures=("hr", "mrr")),
        "beauty_visits": Case("beauty", visits=True),
    },
    "cold": {
        "citeulike_cold": Case("citeulike", 20, items="new", figures=("recall",)),
        **{f"{name}_cold": Case(name, until=1.0, items="new") for name in ("travel", "gowalla")},
    },
    "open": {
        "travel_open": Case("travel", until=1.0, items="all"),
        "gowalla_open": Case("gowalla", until=1.0, items="all", fused=True),
        "gowalla_old": Case("gowalla", until=1.0, items="old", noised=True),
    },
}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}
REPORTED = list(CASES)
CASES["delicious_validation"] = CASES["delicious_visits"]._replace(validation=True)
CASES["demo"] = Case("demo", like=4)


def split(case: Case, data_dir: str | None) -> Split:
    if case.visits:
        return _of_visits(case, data_dir)
    if not (case.until or case.last or case.basket or case.items):
        data = load_dataset(case.dataset, data_dir, task="like" if case.like else "click")
        rows = data.ratings[["user", "item", "rating"]]
        train, test = split_test(rows, "random") if data.test is None else (rows, data.test)
        return Split(train, test[test["rating"] >= (case.like or 1)], data.links)
    log, items, links, test = catalogues.load(case.dataset, data_dir)
    train, test = _in_time(case, log) if test is None else (log, test)
    train, test = train.assign(rating=1.0), test.assign(rating=1.0)
    old, known = test["item"].isin(train["item"]), test["user"].isin(train["user"])
    if items is None or not case.items:
        return Split(train, test[known & old], links)
    catalogue = pd.concat([train] if case.items == "old" else [train, test])["item"]
    wanted = {"old": old, "new": ~old, "all": True}[case.items]
    return Split(train, test[known & wanted], links, items[items["item"].isin(catalogue)])


def _of_visits(case: Case, data_dir: str | None) -> Split:
    if case.dataset == "delicious":
        data = visits.delicious(data_dir, case.validation)
    else:
        data = visits.beauty(data_dir)
    return Split(data.train.assign(rating=1.0), data.test, data.links, visits=data.visits)


def _in_time(case: Case, log: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    log = log.sort_values("timestamp", kind="stable")
    log = log if case.repeats else log.drop_duplicates(["user", "item"])
    if case.until:
        cut, end = (int(round(at, 6) * len(log)) for at in (case.until - WINDOW, case.until))
        return log[:cut], log[cut:end].drop_duplicates(["user", "item"])
    own = log.groupby("user")["timestamp"]
    last = own.cumcount(ascending=False) == 0
    if case.basket:
        last = (log["timestamp"] == own.transform("max")) & (own.transform("nunique") > 1)
    last &= own.transform("size") >= LEAST_ROWS
    return log[~last], log[last]


def lists(model: str, case: Case, data: Split, seed: int) -> pd.DataFrame:
    """Train the model, and return its first 20 items for each test user or visit."""
    (train, test, links, items, visited), only_new = data, case.items == "new"
    users = pd.unique(test["user"].to_numpy(object))
    if model in PEERS:
        rows = Interactions(train.assign(rating=1.0), links, "click", items, only_new)
        peer = COMPETITORS[model](rows, seed, **PEERS[model])
        peer.fit()
        if visited is not None:
            return peer.recommend_visits(visited, 20, case.repeats)
        return peer.recommend(users, 20, case.repeats)
    asked: dict = {"task": "like" if case.like else "click", "item_features": items, "seed": seed}
    asked |= {"horizon": "next" if case.last or case.visits else "period", "repeats": case.repeats}
    if model == "danser-noise":
        asked["item_features"] = catalogues.noise(train["item"].unique())
    friends = links if len(links) and model != "danser-no-friends" else None
    fitted = danser_tf.Recommender.fit(train, friends, split="none", **asked | VARIANTS[model])
    if visited is not None and model == "danser-updated":
        fitted = fitted.update(visited.drop(columns="visit"))
    elif visited is not None:
        return fitted.recommend(visits=visited, k=20, shortlist=SHORTLIST)
    new = items[~items["item"].isin(train["item"])] if items is not None and only_new else None
    return fitted.recommend(users, 20, candidates=new, shortlist=SHORTLIST)


def score(case: Case, test: pd.DataFrame, ranked: pd.DataFrame) -> dict[str, float]:
    """Return each figure as a mean over the test users or visits."""
    if case.visits:
        values = per_visit(test, ranked.rename(columns={"visit": "user"}))
    else:
        values = per_user(test, ranked, case.k)
    return {name: float(series.mean()) for name, series in values.items()}


def main(argv: list[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "data_dir", None, "One folder a data set; else they are downloaded.", values
    )
    flags.DEFINE_string("results_dir", None, "For the records; else experiments/results.", values)
    flags.DEFINE_string("lists_dir", None, "A folder to keep the lists in.", values)
    flags.DEFINE_list("cases", REPORTED, f"Of {', '.join(CASES)}.", values)
    flags.DEFINE_list("models", [*VARIANTS, *PEERS], "DANSER and its peers.", values)
    flags.DEFINE_integer("seed", 0, "Of the models.", flag_values=values)

    def act() -> None:
        runner.check("cases", values.cases, CASES)
        runner.check("models", values.models, [*VARIANTS, *PEERS])
        folder = Path(values.results_dir or records.RESULTS) / "lists"
        folder.mkdir(parents=True, exist_ok=True)
        for name in values.cases:
            data = split(case := CASES[name], values.data_dir)
            for model in filter(case.suits, values.models):
                ranked = lists(model, case, data, values.seed)
                figures = score(case, data.test, ranked)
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
