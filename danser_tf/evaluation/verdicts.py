"""What a test comes to, in the one wording that `train`, the report and `compare` share."""

from typing import Any, NamedTuple

from danser_tf.evaluation.breakdown import MODEL

MANY_CUT_OFF = 0.1  # of the held-out rows


class Verdict(NamedTuple):
    """A model beside the best simple baseline or another run, in one figure of one test."""

    part: str  # which rows: "test", "validation" or, to `compare`, "given"
    figure: str
    baseline: str
    own: float
    theirs: float
    lead: float  # above zero if the model is better
    margin: float | None  # half the width of the lead's 95% interval, if the rows give one

    @property
    def standing(self) -> str:
        """Either "better", "worse" or, where chance could explain the difference, "level"."""
        if self.margin is None or abs(self.lead) <= self.margin:
            return "level"
        return "better" if self.lead > 0 else "worse"

    @property
    def words(self) -> str:
        """The part of the `sentence` that matters, such as "12% better"."""
        if self.standing == "level":
            return "about as good"
        if not self.theirs:
            return self.standing
        share = abs(self.lead) / self.theirs
        return f"{share:.{0 if share > 0.095 else 1}%} {self.standing}"

    def sentence(self, model: str = "The model", rival: str | None = None) -> str:
        """Return the verdict in words. By default the `rival` is called the best baseline."""
        rival = rival or f"the best simple baseline, {self.baseline}"
        joint, outcome = "than", "That is more than chance would explain."
        if self.standing == "level":
            joint, outcome = "as", "These rows cannot tell the two apart."
        return (
            f"{model} is {self.words} {joint} {rival}: "
            f"{self.figure} {self.own:.4f} against {self.theirs:.4f} on the {self.part} rows. "
            f"{outcome}"
        )


def of(report: dict[str, Any]) -> Verdict | None:
    """Return the verdict on what `breakdown` has kept of a test, if that is enough for one."""
    if "lead" not in report:
        return None
    (figure, estimates), baseline = next(iter(report["overall"].items())), report["lead"]["over"]
    own, theirs = estimates[MODEL][0], estimates[baseline][0]
    return Verdict(report["part"], figure, baseline, own, theirs, *report["lead"]["by"])


def of_cut_baskets(report: dict[str, Any]) -> str | None:
    """Return a caveat if many held-out rows belong to baskets that the model knew in part."""
    share = report.get("cut_baskets", 0.0)
    if share < MANY_CUT_OFF:
        return None
    return (
        f"The split cuts through baskets: {share:.0%} of the {report['part']} rows share their "
        "user and their time with a row that the model knew. For those rows the figures measure "
        "how a basket is completed, and not what is taken later."
    )
