"""One page for the person who must decide whether to ship a model."""

from typing import Any

from danser_tf.evaluation import verdicts
from danser_tf.explaining import document, table
from danser_tf.explaining.document import escaped

SHOWN_UPDATES = 3
_COLOURS = ("var(--blue)", "#8d97a8", "var(--orange)", "#3d9970", "#9467bd", "#b8952e")
_STYLE = """
h2.part { margin: 20px 0 8px; font-size: 20px; font-weight: 400 } .verdict { font-size: 18px }
h3 { font-size: 13px; font-weight: 400; color: var(--soft); margin: 8px 0 2px }
.chart th { width: 27%; min-width: 76px; vertical-align: top; color: var(--ink) }
small { color: var(--soft) }
.chart th small, li small { display: block } .chart tr { border-top: 1px solid #8884 }
.bar { display: flex; align-items: center; gap: 8px; font-size: 12px; height: 18px }
.bar svg { flex: 1; width: 0; height: 14px; overflow: visible } .bar span { flex: 0 0 96px }
.bar line { stroke: var(--ink); stroke-width: 1.5 }
.origin { font-size: 13px } .origin th { width: 84px; vertical-align: top }
.origin th, .origin td { padding-block: 1px } .origin td { overflow-wrap: anywhere }
.key { display: inline-block; margin-right: 14px; font-size: 13px }
.key::before { content: ""; display: inline-block; width: 11px; height: 11px; margin-right: 5px;
  border-radius: 3px; background: var(--colour) }
.user { display: flex; flex-wrap: wrap; gap: 0 16px } .user div { flex: 1 150px; min-width: 0 }
.user div + div { flex: 2 230px } ol, ul { margin: 0; padding-left: 20px } li { margin-bottom: 3px }
"""
_MEASURES = {
    "ndcg@10": ("NDCG@10", "How high what a user took stands in their top ten. The best is 1."),
    "recall@10": ("Recall@10", "The share of what was taken that the user's top ten held."),
    "auc": ("AUC", "How often a click outscores an item that was passed over. Chance gives 0.5."),
    "rmse": ("RMSE", "The typical error of a rating; large ones count more. Lower is better."),
    "mae": ("MAE", "The mean error of a rating. Lower is better."),
}
_SLICES = {
    "rows": "By the user's number of rows",
    "friends": "By the user's number of friends",
    "popularity": "By the item's number of rows",
}


def render(
    kept: dict[str, Any], today: dict[str, Any], updated: bool, origin: list[tuple[str, str]]
) -> str:
    """Return the report's page, from what `breakdown` has `kept` and a `sample` of the lists.

    It opens with the run's `origin`, whose lines have a label, or none if they go on from the last.
    """
    sizes = ", ".join(f"{count:,} {name}" for name, count in today["sizes"].items())
    slices = dict(kept.get("slices", {}))
    if not today["sizes"]["links"]:
        slices.pop("friends", None)
    body = f"""<header><h1>How good is this model?</h1><p>{today["task"]}s: {sizes}</p></header>
{_origin(origin)}
<section><div class="verdict">{verdict(kept)}</div><p>{_basis(kept, updated)}</p></section>
<main>{"".join(_overall(*both) for both in kept.get("overall", {}).items())}
{"".join(_slice(*both) for both in slices.items())}
{_coverage(today)}</main>
<h2 class="part">Some users, from light to heavy</h2>
<p>A reason names the friend or item that adds most to the score, and how much of it that is.</p>
<main>{"".join(_user(user, today["task"]) for user in today["users"])}</main>"""
    return document.whole("DANSER: report", _STYLE, body)


def verdict(kept: dict[str, Any]) -> str:
    """Return one sentence that compares the model with its best baseline."""
    if (found := verdicts.of(kept)) is None:
        return "This run kept too little of a test for a verdict. Train it again to get one."
    return escaped(found.sentence()).replace(found.words, f"<b>{found.words}</b>", 1)


def _origin(lines: list[tuple[str, str]]) -> str:
    """Return where the run came from. The middle of a long chain of updates is folded away."""

    def rows(some: list[tuple[str, str]]) -> str:
        cells = (f"<tr><th>{escaped(label)}<td>{escaped(text)}" for label, text in some)
        return f'<table class="origin">{"".join(cells)}</table>'

    updates = [n for n, (label, _) in enumerate(lines) if label.startswith("update ")]
    body = rows(lines)
    if len(updates) > SHOWN_UPDATES:
        start, stop = updates[0], updates[-SHOWN_UPDATES]
        summary = f"<summary>{len(updates) - SHOWN_UPDATES:,} earlier update(s)</summary>"
        folded = f"<details>{summary}{rows(lines[start:stop])}</details>"
        body = rows(lines[:start]) + folded + rows(lines[stop:])
    return f"<section><h2>Where this run came from</h2>{body}</section>"


def _basis(kept: dict[str, Any], updated: bool) -> str:
    if not kept:
        return ""
    notes = [f"The figures are of the {kept['part']} rows"]
    if "rows" in kept:
        notes[0] += f", {kept['rows']:,} by {kept['users']:,} users. Lines are 95% intervals"
    if kept["part"] == "validation":
        notes.append("Those rows also chose the epoch, which flatters the model a little")
    if updated:
        notes.append("They were taken in training, and the model has been updated since")
    return f"{'. '.join(notes)}. {verdicts.of_cut_baskets(kept) or ''}".strip()


def _overall(name: str, figures: dict[str, list]) -> str:
    title, meaning = _MEASURES[name]
    longest = _longest([figures])
    rows = "".join(
        f"<tr><th>{escaped(model)}<td>{_bar(estimate, longest, colour, '.3f')}"
        for (model, estimate), colour in zip(figures.items(), _COLOURS, strict=False)
    )
    return f'<section><h2>{title}</h2><p>{meaning}</p><table class="chart">{rows}</table></section>'


def _slice(name: str, part: dict[str, Any]) -> str:
    unit = "rows" if name == "popularity" or part["measure"] == "rmse" else "users"
    lines = [line | {"note": f"{line['count']:,} {unit}"} for line in part["lines"]]
    chart = _chart(_with_new_items(lines) if name == "popularity" else lines, ".3f")
    return (
        f"<section><h2>{_SLICES[name]}</h2><p>{_MEASURES[part['measure']][0]}</p>{chart}</section>"
    )


def _coverage(today: dict[str, Any]) -> str:
    share = today["covered"] / max(today["on_offer"], 1)
    return f"""<section><h2>Coverage, and the lean to popular items</h2>
<p>The top tens of {today["listed_users"]:,} users hold <b>{share:.0%}</b> of the catalogue:
{today["covered"]:,} of {today["on_offer"]:,} items. The bars say how the lists,
the users' own rows and the catalogue divide among items with so many rows.</p>
{_chart(_with_new_items(today["lean"]), ".0%")}</section>"""


def _with_new_items(lines: list[dict]) -> list[dict]:
    return [line | {"label": "new items"} if line["label"] == "none" else line for line in lines]


def _chart(lines: list[dict], form: str) -> str:
    """Return a bar chart with a group of bars for each line, and a key."""
    colours = dict(zip(lines[0]["figures"], _COLOURS, strict=False))
    longest = _longest([line["figures"] for line in lines])
    key = "".join(
        f'<span class="key" style="--colour: {colour}">{escaped(name)}</span>'
        for name, colour in colours.items()
    )
    rows = "".join(
        f"<tr><th>{escaped(line['label'])}<small>{line.get('note', '')}</small><td>"
        + "".join(_bar(line["figures"][name], longest, c, form) for name, c in colours.items())
        for line in lines
    )
    return f'{key}<table class="chart">{rows}</table>'


def _longest(groups: list[dict[str, list]]) -> float:
    return max(value + (margin or 0) for group in groups for value, margin in group.values()) or 1


def _bar(estimate: list, longest: float, colour: str, form: str) -> str:
    (value, margin), whisker, spread = estimate, "", ""
    if margin:
        low, high = max(value - margin, 0) / longest, (value + margin) / longest
        whisker = f'<line x1="{low:.1%}" x2="{high:.1%}" y1="7" y2="7"/>'
        spread = f" <small>± {margin:{form}}</small>"
    return (
        f'<div class="bar"><svg aria-hidden="true"><rect width="{value / longest:.1%}" height="14" '
        f'rx="3" style="fill: {colour}"/>{whisker}</svg><span>{value:{form}}{spread}</span></div>'
    )


def _user(user: dict[str, Any], task: str) -> str:
    latest = "".join(
        f"<li><bdi>{escaped(title)}</bdi>"
        + ("" if task == "click" else f"<small>rated {rating:g}</small>")
        for title, rating in user["latest"]
    )
    listed = "".join(
        f"<li><bdi>{escaped(why['titles'].get(why['item'], why['item']))}</bdi>"
        f"<small><bdi>{escaped(table.main_reason(why))}</bdi></small>"
        for why in user["list"]
    )
    return f"""<section><h2><bdi>{escaped(user["id"])}</bdi>
<small>{user["rows"]:,} row(s), {user["friends"]:,} friend(s)</small></h2><div class="user">
<div><h3>Latest rows</h3><ul>{latest}</ul></div>
<div><h3>The list, and why</h3><ol>{listed}</ol></div></div></section>
"""
