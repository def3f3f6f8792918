"""An explanation as plain text, and the wording that the HTML page shares."""

from typing import Any

FALLBACK = "A fallback: the model does not know this user or this item."
REASONS = 3  # named in the summary
LATELY = 5  # an item that was taken fewer rows ago is named for what follows it
TOGETHER = 2  # alike items with fewer users in common are named for being alike
_TIMES = {1: "once", 2: "twice"} | {
    count: f"{word} times"
    for count, word in enumerate(["three", "four", "five", "six", "seven", "eight", "nine"], 3)
}


def render(why: dict[str, Any]) -> str:
    """Ids come last in a line, so that no id can push a column out of place."""
    lines = [
        summary(why),
        "",
        f"user  {visible(why['user'])}",
        f"item  {labelled(why['item'], why)}",
        " ".join(outcome(why)),
    ]
    lines += [FALLBACK] * why["fallback"]
    lines += ["", "   weight  interaction"]
    sides = [("related item", "(the item)", why["related_items"])]
    if has_friends(why):
        sides.insert(0, ("friend", "(the user)", why["friends"]))
    for name, weight in why["policy"].items():
        lines.append(
            f"{weight:9.3f}  {name if has_friends(why) else name.replace('social', 'user')}"
        )
    when = "when".ljust(12) if any(map(day, why["friends"] + why["related_items"])) else ""
    for title, own, entries in sides:
        lines += ["", f"homophily  influence     effect  {why['task']:>7}  {when}{title}"]
        for entry in entries:
            name = labelled(entry["id"], why) if own == "(the item)" else visible(entry["id"])
            name = own if entry["self"] else name
            weights = f"{entry['homophily']:9.3f}  {entry['influence']:9.3f}"
            weights += f"  {effect(entry, why) or '-':>9}  {opinion(entry, why['task']) or '-':>7}"
            lines.append(f"{weights}  {day(entry).ljust(len(when))}{name}")
    return "\n".join(lines)


def has_friends(why: dict[str, Any]) -> bool:
    """Whether the model used any friend of this user. If not, no view speaks of friends."""
    return len(why["friends"]) > 1


def summary(why: dict[str, Any]) -> str:
    """One sentence that names the largest reasons for the prediction and against it."""
    ranked = sorted(_entries(why), key=lambda both: -abs(both[1].get("effect", 0)))[:REASONS]
    clauses = []
    for verb, sign in (("raised", 1), ("lowered", -1)):
        named = [
            _reason(*both, why) for both in ranked if sign * both[1].get("effect", 0) > _least(why)
        ]
        clauses += [f"{verb} most by {' and by '.join(named)}"] * bool(named)
    measure, value = outcome(why)
    any_one = "any one friend or item" if has_friends(why) else "any one item"
    rest = f"is {', and '.join(clauses)}" if clauses else f"owes little to {any_one}"
    return f"The {measure}, {value}, {rest}."


def main_reason(why: dict[str, Any]) -> str:
    """The friend or item that raises the prediction most."""
    raising = [both for both in _entries(why) if both[1].get("effect", 0) > _least(why)]
    if raising:
        return _reason(*max(raising, key=lambda both: both[1]["effect"]), why)
    return "overall taste and popularity"


def _entries(why: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """The entries that may be named as reasons: those that stand for a rating or a click."""
    sides = ("friend", why["friends"]), ("item", why["related_items"])
    return [(kind, entry) for kind, side in sides for entry in side if entry["rating"] is not None]


def _reason(kind: str, entry: dict[str, Any], why: dict[str, Any]) -> str:
    name = titled(entry["id"], why) if kind == "item" else visible(entry["id"])
    if entry["self"] and "times" in entry:
        times = _TIMES.get(entry["times"], f"{entry['times']} times")
        return f"habit (took it {times}, last on {day(entry)}, {effect(entry, why)})"
    if entry.get("followed") and entry["ago"] < LATELY and entry["effect"] > 0:
        when = {0: "last", 1: "one row ago"}.get(entry["ago"], f"{entry['ago']} rows ago")
        return f"order (follows {name}, taken {when}, {effect(entry, why)})"
    did = opinion(entry, why["task"])
    did = f"rated {did}" if did and why["task"] != "click" else did
    if did and entry.get("alike") and entry["together"] < TOGETHER:
        did = "took" if why["task"] == "click" else did
        return f"likeness (like {name}, which you {did}, {effect(entry, why)})"
    facts = [f"{did} on {day(entry)}" if day(entry) else did, effect(entry, why)]
    return f"{kind} {name} ({', '.join(filter(None, facts))})"


def _least(why: dict[str, Any]) -> float:
    """The smallest effect worth naming."""
    return 0.005 if why["task"] == "rating" else 0.01 * why["prediction"]


def effect(entry: dict[str, Any], why: dict[str, Any]) -> str:
    """In points of the scale, or as a share of the chance."""
    if "effect" not in entry or (entry["self"] and not entry["effect"]):
        return ""
    if why["task"] == "rating":
        return f"{entry['effect']:+.2f}" if abs(entry["effect"]) >= 0.005 else "0"
    share = entry["effect"] / max(why["prediction"], 1e-30)
    return f"{share:+,.0%}" if abs(share) >= 0.005 else "0"


def day(entry: dict[str, Any]) -> str:
    return (entry.get("time") or "").partition("T")[0]


def outcome(why: dict[str, Any]) -> tuple[str, str]:
    if why["task"] != "rating":
        return f"chance of a {why['task']}", _chance(why["prediction"])
    return "predicted rating", f"{why['prediction']:.2f}"


def _chance(value: float) -> str:
    if value >= 0.001:
        return f"{value:.{1 if value >= 0.01 else 2}%}"
    return f"1 in {float(f'{1 / value:.2g}'):,.0f}" if value > 1e-9 else "next to none"


def opinion(entry: dict[str, Any], task: str) -> str:
    if entry["rating"] is None:
        return ""
    return "clicked" if task == "click" else f"{entry['rating'] + 0:.4g}"


def titled(item: str, why: dict[str, Any]) -> str:
    """An item's title in quotes, or else its id."""
    return f'"{visible(why["titles"][item])}"' if item in why["titles"] else visible(item)


def labelled(item: str, why: dict[str, Any]) -> str:
    """An item's id, and any title."""
    return f"{visible(item)}  {visible(why['titles'].get(item, ''))}".removesuffix("  ")


def visible(text: str) -> str:
    """The text with escapes in place of control characters, direction marks and the like."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
