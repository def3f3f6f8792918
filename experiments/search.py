"""Choose a competitor's settings on validation rows, which are cut from the training rows."""

import numpy as np

from danser_tf.data.splits import split_validation
from danser_tf.evaluation.metrics import TOP
from experiments.competitors.base import Competitor, Interactions
from experiments.competitors.baselines import Offsets
from experiments.competitors.embedding import EmbeddingModel
from experiments.competitors.trustpro import TrustPro
from experiments.protocols import Problem, with_negatives
from experiments.scoring import per_user

VALIDATION_SHARE = 0.05
PATIENCE = 3  # rounds without a gain
GAIN = 2e-4  # a smaller one does not count
# What an embedding model starts from; `steps` is an upper limit.
CLICKS = {"learning_rate": 0.2, "batch_share": 0.25, "negatives": 2}
START: dict[str, dict[str, float]] = {
    "rating": {"dim": 10, "steps": 200, "penalty": 24, "learning_rate": 0.04, "batch_share": 1},
    "candidates": {"dim": 10, "steps": 200, "penalty": 8, **CLICKS},
    "ranking": {"dim": 32, "steps": 250, "penalty": 4, **CLICKS},
}


class Validation:
    """Judges a model, lower being better: by RMSE, by 1 - AUC, or by 1 - NDCG@10.

    An embedding model is judged too often to rank the catalogue each time, so for it the
    reciprocal rank of a click among 100 sampled items stands in for NDCG.
    """

    def __init__(self, problem: Problem) -> None:
        self.kind = problem.kind
        train, held = split_validation(
            problem.train, VALIDATION_SHARE, 0, self.kind == "candidates"
        )
        self.data = Interactions(train, problem.links, problem.task)
        self.negatives = {"rating": 0, "candidates": 5, "ranking": 100}[self.kind]
        self.held = held
        if self.negatives:
            held = with_negatives(held, train, self.negatives)
        self.pairs, self.truth = self.data.number(held), held["rating"].to_numpy()

    def loss(self, model: Competitor) -> float:
        if self.kind == "rating":
            scores = model.score(*self.pairs).clip(self.data.ratings.min(), self.data.ratings.max())
            return float(np.sqrt(np.mean((scores - self.truth) ** 2)))
        if self.kind == "ranking" and not isinstance(model, EmbeddingModel):
            ranked = model.recommend(np.array(self.held["user"].unique(), dtype=object), TOP)
            return 1 - float(per_user(self.held, ranked)["ndcg@10"].mean())
        users, items = (part.reshape(-1, 1 + self.negatives) for part in self.pairs)
        scores = model.score(users[:, :1], items)
        ahead = ((1 + np.sign(scores[:, 1:] - scores[:, :1])) / 2).sum(axis=1)
        losses = ahead / self.negatives if self.kind == "candidates" else 1 - 1 / (1 + ahead)
        return float(np.average(losses, weights=1 / np.bincount(users[:, 0])[users[:, 0]]))

    def trial(self, competitor: type[Competitor], settings: dict) -> dict:
        """The settings with their loss; for an embedding model, with its best number of steps."""
        model = competitor(self.data, 0, **settings)
        if not isinstance(model, EmbeddingModel):
            model.fit()
            return {**model.settings, "loss": round(self.loss(model), 5)}
        best, waited = {"loss": np.inf}, 0
        for steps in model.rounds():
            loss, waited = round(self.loss(model), 5), waited + 1
            if loss < best["loss"] - GAIN:
                best, waited = {**model.settings, "steps": steps, "loss": loss}, 0
            if waited == PATIENCE:
                break
        return best


def search(competitor: type[Competitor], problem: Problem) -> dict:
    """Take each setting in turn, and walk down or else up its ladder while the loss falls."""
    if not competitor.ladders:
        return {"settings": {}, "trials": []}
    validation = Validation(problem)
    start: dict[str, float] = {}
    if issubclass(competitor, EmbeddingModel):
        start |= START[problem.kind]
    if problem.task == "rating" and issubclass(competitor, (EmbeddingModel, TrustPro)):
        start |= search(Offsets, problem)["settings"]
    settings = competitor(validation.data, 0, **start).settings
    trials = [best := validation.trial(competitor, settings)]
    for name, ladder in competitor.ladders.items():
        rung = ladder.index(settings[name])
        for onward in (ladder[:rung][::-1], ladder[rung + 1 :]):
            for value in onward:
                trials.append(validation.trial(competitor, settings | {name: value}))
                if not trials[-1]["loss"] < best["loss"] - GAIN:
                    break
                best, settings = trials[-1], settings | {name: value}
            if settings[name] != ladder[rung]:
                break
    return {"settings": {name: best[name] for name in settings}, "trials": trials}
