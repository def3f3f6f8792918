"""Train a competitor for the runner: its stored search, then one fit on all training rows."""

from pathlib import Path

import numpy as np
import pandas as pd

from experiments import records
from experiments.competitors import COMPETITORS
from experiments.competitors.base import Interactions
from experiments.protocols import PROTOCOLS, Problem
from experiments.search import search


def applies(run: records.Run, task: str) -> bool:
    """A competitor that draws nothing at random is run once."""
    competitor = COMPETITORS[run.model]
    if competitor.timed and PROTOCOLS[run.protocol][1] != "candidates":
        return False
    return task in competitor.tasks and (competitor.seeded or run.seed == 0)


def settings(run: records.Run, problem: Problem, results: Path) -> dict:
    """The searched settings. The search runs once a protocol and serves every seed."""
    path = results / run.protocol / "search" / f"{run.model}.json"
    with records.claim(path, wait=True):
        found = records.read(path)
        if found.get("fingerprint") != problem.fingerprint:
            found = {"fingerprint": problem.fingerprint, "commit": records.commit()}
            found |= search(COMPETITORS[run.model], problem)
            records.write(path, found)
    return found["settings"]


class Rival:
    """A trained competitor that answers as `danser_tf.Recommender` does."""

    def __init__(self, run: records.Run, problem: Problem, settings: dict) -> None:
        data = Interactions(problem.train, problem.links, problem.task)
        self.model = COMPETITORS[run.model](data, run.seed, **settings)
        self.model.fit()

    def predict(self, pairs: pd.DataFrame) -> pd.DataFrame:
        return pairs.assign(prediction=self.model.predict(pairs))

    def recommend(self, users: list[str], k: int) -> pd.DataFrame:
        return self.model.recommend(np.array(users, dtype=object), k)
