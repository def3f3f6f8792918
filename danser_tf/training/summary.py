"""What a run tells its user: its choices, its figures, and how to read them."""

from typing import Any

from danser_tf.config import SHORTLIST, Settings
from danser_tf.evaluation import measuring
from danser_tf.evaluation.verdicts import Verdict

OF_WEIGHTS = (
    "The model follows the heavier rows, but the test counts all rows alike. To score one type of "
    "event alone, give `evaluate` such as --click_events=purchase."
)


def of_non_clicks(settings: Settings, count: int) -> str:
    """Say whether a log's non-clicks are taken for impressions or for returns."""
    if settings.impressions:
        return (
            f"The {count:,} non-clicks are taken for impressions, so no negatives are drawn. If "
            "they are returns or dislikes, give --noimpressions."
        )
    return (
        f"The {count:,} non-clicks are taken for returns or dislikes: negatives are drawn, and no "
        "list holds those pairs. If they are what was shown and passed over, give --impressions."
    )


def of_lacking(count: int) -> str:
    """Say that the model was not given its test rows, and how to add them."""
    return (
        f"The model lacks the {count:,} rows that it was tested on, so its lists may hold them. To "
        "serve it, add those rows with `update`, or train with --split=none."
    )


def brief(figures: dict[str, float]) -> str:
    """Return an epoch's deciding figure, with the more usual ones in brackets."""
    name = measuring.deciding(figures)
    if name is None:
        return "has no figure"
    others = [f"{n} {figures[n]:.4f}" for n in ("mae", "ndcg@10") if n in figures]
    return f"{name} {figures[name]:.4f}" + (f" ({', '.join(others)})" if others else "")


def of_shortfall(verdict: Verdict) -> str:
    """Say that the model is worse than a baseline, and what to check."""
    return (
        f"{verdict.sentence()} Check what was read with `inspect`; a small log may hold too little "
        "to learn from."
    )


def of_baskets(share: float, settings: Settings) -> str:
    """Say which job each horizon does on a log that has this `share` of its rows in baskets."""
    chosen = f"This run has --horizon={settings.horizon}."
    if not settings.recency:
        chosen = "This run reads no times, as its test rows are not the latest; --split=time does."
    elif settings.horizon == "next" and not settings.ordered_baskets:
        chosen += (
            " If the file lists each basket in the order of its filling, give --ordered_baskets."
        )
    return (
        f"{share:.0%} of the rows share their time with another row of their user, as the lines of "
        "a basket do. On such a log --horizon=next learns to complete a basket that has been "
        "begun, and the default --horizon=period learns what a user takes later, such as the whole "
        f"next basket. {chosen}"
    )


def table(metrics: dict[str, Any]) -> str:
    """Return the figures of validation, the test and the baselines side by side, with notes."""

    def cell(value: float | None) -> str:
        return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4f}"

    parts = {part: metrics[part] for part in ("validation", "test") if metrics.get(part)}
    parts |= metrics.get("baselines") or metrics.get("validation_baselines", {})
    names = dict.fromkeys(name for figures in parts.values() for name in figures)
    rows = [["", *parts], *([n, *(cell(part.get(n)) for part in parts.values())] for n in names)]
    widths = [max(12, len(part) + 2) for part in parts]
    left = max(15, *map(len, names), 0)
    lines = [name.ljust(left) + "".join(map(str.rjust, cells, widths)) for name, *cells in rows]
    return "\n".join([*lines, *_notes(metrics, "ranked_users" in names)])


def _notes(metrics: dict[str, Any], lists: bool) -> list[str]:
    notes = []
    if name := measuring.deciding(metrics["validation"]):
        notes.append(f"The epoch was chosen by {name} on the validation rows.")
    part = "test" if "test" in metrics else "validation"
    if counts := metrics.get(f"{part}_rows"):
        notes.append(
            f"Baselines are on the {counts['all']:,} {part} rows, of which "
            f"{counts['unknown_user']:,} have an unknown user and "
            f"{counts['unknown_item']:,} an unknown item."
        )
    if lists:
        notes.append(f"Lists use --shortlist={SHORTLIST}, and every {part} user has one.")
    if "ndcg@10_new_items" in metrics.get(part, {}):
        notes.append(
            "New items have no rows. Their figure ranks only them, and so does the old ones'."
        )
    if part == "test" and metrics["validation"] and metrics["test"]:
        notes.append(_why_columns_differ(metrics))
    return notes


def _why_columns_differ(metrics: dict[str, Any]) -> str:
    advice = "Compare the test with the baselines, not with validation"
    if "to_find" not in metrics.get("validation_rows", {}):
        return f"{advice}: that has other rows, and fewer."
    validation, test = (
        metrics[f"{part}_rows"]["to_find"] / metrics[part]["ranked_users"]
        for part in ("validation", "test")
    )
    return (
        f"{advice}: a test user has {test:.1f} items to find and a validation user "
        f"{validation:.1f}, and precision and NDCG rise with that number."
    )
