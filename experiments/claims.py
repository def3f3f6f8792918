"""Each claim of the paper's section 4 as a set of comparisons, and the verdict that they give."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments import sensitivity, table3
from experiments.comparison import Interval, Results, interval, tallies
from experiments.published import NAMES
from experiments.table2 import SEVEN

ERRORS, CLICKS = ("mae", "rmse"), ("auc", "precision@10")
HIGHER_IS_BETTER = (*CLICKS, "recall@10", "ndcg@10")
MATTERS = 0.001  # the smallest difference in any figure that counts as one
VARIANTS = table3.VARIANTS | sensitivity.VARIANTS


class Claim(NamedTuple):
    """Each of `better` beats each of `worse` on each metric; `a<b` compares two metrics."""

    text: str
    better: Sequence[str]
    worse: Sequence[str]
    metrics: Sequence[str] = ERRORS
    kind: str = "rating"


def _ends(setting: str, *ends: int) -> list[str]:
    return [f"{setting}={sensitivity.VALUES[setting][end]}" for end in ends]


DANSER, SIMPLER = ["danser"], ["dualgcn", "dualemb"]
FUSIONS = [f"danser-{letter}" for letter in "wmac"]
BY_HISTORY = ["user_spread_most_history<user_spread_least_history"]
MORE_FRIENDS = ["user_mae_most_friends<user_mae_least_friends"]
FEWER_FRIENDS = ["user_mae_least_friends<user_mae_most_friends"]
ABLATIONS = (
    ("Averaging neighbours helps", ["dualgcn"], ["dualemb"]),
    ("Attention beats averaging", DANSER, ["dualgcn"]),
    ("Both graphs help", DANSER, ["usergat", "itemgat"]),
    ("The social graph helps more than the item graph", ["usergat"], ["itemgat"]),
    ("The policy beats the other four fusions", DANSER, FUSIONS),
)
CLAIMS = (
    Claim("DANSER beats all seven on ratings, all rows", DANSER, SEVEN),
    Claim("The same, active users", DANSER, SEVEN, ["mae_active", "rmse_active"]),
    Claim("DANSER beats all seven on clicks", DANSER, SEVEN, CLICKS, "candidates"),
    Claim("The same, ranking the catalogue", DANSER, SEVEN, ["ndcg@10"], "ranking"),
    *(
        claim
        for text, better, worse in ABLATIONS
        for claim in (
            Claim(text, better, worse),
            Claim("The same, ranking the catalogue", better, worse, ["ndcg@10"], "ranking"),
        )
    ),
    Claim("DualEMB beats DELF", ["dualemb"], ["delf"]),
    Claim("DANSER is best for cold users", DANSER, SIMPLER, ["user_mae_least_history"]),
    Claim("DANSER's error varies least among users", DANSER, SIMPLER, ["user_spread"]),
    Claim("Errors vary less with a longer history", DANSER, DANSER, BY_HISTORY),
    Claim("With many friends DANSER gets better", DANSER, DANSER, MORE_FRIENDS),
    Claim("With many friends DualGCN gets worse", ["dualgcn"], ["dualgcn"], FEWER_FRIENDS),
    Claim("Too large a lambda hurts", DANSER, _ends("regularization", -1), ["mae"]),
    Claim("Too little or too much dropout hurts", DANSER, _ends("dropout", 0, -1), ["mae"]),
    Claim("Too small or too large a D hurts", DANSER, _ends("dim", 0, -1), ["mae"]),
    Claim("A larger F helps", _ends("neighbors", -1), _ends("neighbors", 0), ["mae"]),
)
MATRIX_METHODS, NEURAL = ["trustmf", "trustsvd"], ["delf", "nscr"]
COMPETITOR_CLAIMS = (
    Claim(
        "TrustMF and TrustSVD fall behind on clicks", NEURAL, MATRIX_METHODS, CLICKS, "candidates"
    ),
    Claim("NSCR beats the linear methods", ["nscr"], ["svdpp", *MATRIX_METHODS]),
    Claim("DELF beats TrustSVD and NSCR", ["delf"], ["trustsvd", "nscr"], CLICKS, "candidates"),
)


def verdict(gains: Sequence[Interval | None]) -> str:
    """One clear loss refutes a claim; it holds only if every comparison is a clear gain.

    Clear means beyond the interval, and large enough to matter.
    """
    known = [gain for gain in gains if gain]
    if any(gain.centre < -max(gain.margin, MATTERS) for gain in known):
        return "does not hold"
    if len(known) < len(gains):
        return "incomplete" if known else "not run"
    if all(gain.centre > max(gain.margin, MATTERS) for gain in known):
        return "holds"
    nil = any(gain.centre + gain.margin < MATTERS for gain in known)
    return "no gain that matters" if nil else "within noise"


def judge(claim: Claim, results: Results, preset: str) -> list[str]:
    """[claim, verdict, its weakest comparison], on the first protocol that has runs for it."""
    for protocol in results.protocols(claim.kind):
        gains = {}
        for better, worse in itertools.product(claim.better, claim.worse):
            first, second = (_runs(results, protocol, preset, name) for name in (better, worse))
            if "=" in worse and first and first == second:  # the preset sits at this end itself
                setting = worse.split("=")[0]
                (better,) = _ends(setting, 1 if [worse] == _ends(setting, 0) else -2)
                first = _runs(results, protocol, preset, better)
            names = f"{NAMES.get(better, better)} over {NAMES.get(worse, worse)}, "
            for metric in claim.metrics:
                gains[names * (better != worse) + metric] = _gain(metric, first, second)
        if known := {label: gain for label, gain in gains.items() if gain}:
            outcome = verdict(list(gains.values()))
            deciding = [k for k in known if verdict([known[k]]) == outcome] or known
            label = min(deciding, key=lambda k: known[k].centre / max(known[k].margin, MATTERS))
            evidence = f"{protocol}: {label.replace('<', ' below ')} {known[label]}"
            return [claim.text, outcome, evidence]
    return [claim.text, "not run", ""]


def _runs(results: Results, protocol: str, preset: str, name: str) -> list[dict]:
    if name in VARIANTS:
        return results.runs(protocol, preset, VARIANTS[name])
    return results.runs(protocol, name)


def _gain(metric: str, better: list[dict], worse: list[dict]) -> Interval | None:
    own, _, other = metric.partition("<")
    sides = [tallies(worse, other or own), tallies(better, own)]
    return interval(own, *(sides[::-1] if own in HIGHER_IS_BETTER else sides))


def judge_case(results: Results, preset: str) -> list[list[str]]:
    """The three claims of the case study."""
    texts = (
        "Homophily weights stay the same across pairs",
        "Influence weights change with the pair",
        "Influence favours friends who rated the item",
    )
    runs = [run for name in results.protocols("rating") for run in results.runs(name, preset)]
    run = next((run for run in runs if len(run.get("case", {}).get("pairs", [])) == 4), None)
    if run is None:
        return [[text, "not run", ""] for text in texts]
    pairs, lines = run["case"]["pairs"], []
    alike = (("friends", 0, 1), ("friends", 2, 3), ("related_items", 0, 2), ("related_items", 1, 3))
    for text, gat in zip(texts, ("homophily", "influence"), strict=False):
        change = max(
            np.abs(np.subtract(pairs[a][side][gat], pairs[b][side][gat])).max()
            for side, a, b in alike
        )
        holds = (change > MATTERS) == (gat == "influence")
        evidence = f"{run['protocol']}: largest change of a weight {change:.4f}"
        lines.append([text, "holds" if holds else "does not hold", evidence])
    gap = interval("gap", np.array([run["case"]["influence_gap"]], dtype=float))
    evidence = f"{run['protocol']}: their extra weight, in even shares, {gap}" if gap else ""
    return [*lines, [texts[2], verdict([gap]), evidence]]
