"""What a run tells its user: its choices, its figures, and how to read them."""

from typing import Any

from danser_tf.config import SHORTLIST, Settings
from danser_tf.serving import evaluation


def of_non_clicks(settings: Settings, count: int) -> str:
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
    return (
        f"The model lacks the {count:,} rows that it was tested on, so its lists may hold them. To "
        "serve it, add those rows with `update`, or train with --split=none."
    )


def brief(figures: dict[str, float]) -> str:
    """An epoch's figures: the one that decides, and in brackets the more usual ones."""
    name = evaluation.deciding(figures)
    if name is None:
        return "has no figure"
    others = [f"{n} {figures[n]:.4f}" for n in ("mae", "ndcg@10") if n in figures]
    return f"{name} {figures[name]:.4f}" + (f" ({', '.join(others)})" if others else "")


def shortfall(metrics: dict[str, Any], settings: Settings) -> str | None:
    """Words for a model that ends below a baseline: on the test rows, else the validation rows."""
    part = "test" if "test" in metrics else "validation"
    own = metrics[part]
    rivals = metrics["baselines" if part == "test" else "validation_baselines"]
    name = "rmse" if settings.task == "rating" else "auc" if settings.impressions else "ndcg@10"
    if name not in own:
        return None
    sign = -1 if name == "rmse" else 1
    best = max(rivals, key=lambda rival: sign * rivals[rival][name])
    if sign * own[name] >= sign * rivals[best][name]:
        return None
    return (
        f"The model is worse than the baseline of {best} on the {part} rows: {name} "
        f"{own[name]:.4f} against {rivals[best][name]:.4f}. Check what was read with `inspect`; a "
        "small log may hold too little to learn from."
    )


def table(metrics: dict[str, Any]) -> str:
    """The figures of validation, the test and the baselines side by side, with notes."""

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
    if name := evaluation.deciding(metrics["validation"]):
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
