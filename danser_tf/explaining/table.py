"""An explanation as plain text, and the wording that the HTML page shares."""

from typing import Any

FALLBACK = "A fallback: the model does not know this user or this item."


def render(why: dict[str, Any]) -> str:
    """Ids come last in a line, so that no id can push a column out of place."""
    lines = [
        f"user  {visible(why['user'])}",
        f"item  {visible(why['item'])}",
        " ".join(outcome(why)),
    ]
    lines += [FALLBACK] * why["fallback"]
    lines += ["", "   weight  interaction"]
    lines += [f"{weight:9.3f}  {name}" for name, weight in why["policy"].items()]
    for title, own, entries in (
        ("friend", "(the user)", why["friends"]),
        ("related item", "(the item)", why["related_items"]),
    ):
        lines += ["", f"homophily  influence  {why['task']:>7}  {title}"]
        for entry in entries:
            name = own if entry["self"] else visible(entry["id"])
            weights = f"{entry['homophily']:9.3f}  {entry['influence']:9.3f}"
            lines.append(f"{weights}  {opinion(entry, why['task']) or '-':>7}  {name}")
    return "\n".join(lines)


def outcome(why: dict[str, Any]) -> tuple[str, str]:
    if why["task"] == "click":
        return "chance of a click", f"{why['prediction']:.3g}"
    return "predicted rating", f"{why['prediction']:.2f}"


def opinion(entry: dict[str, Any], task: str) -> str:
    if entry["rating"] is None:
        return ""
    return "clicked" if task == "click" else f"{entry['rating'] + 0:.4g}"


def visible(text: str) -> str:
    """The text with escapes in place of control characters, direction marks and the like."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
