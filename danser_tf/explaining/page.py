"""An explanation as one HTML page, drawn in inline SVG."""

import html
import unicodedata
from typing import Any

from danser_tf.explaining import document
from danser_tf.explaining.document import escaped
from danser_tf.explaining.table import FALLBACK, day, effect, opinion, outcome, summary, visible

DRAWN = 12  # nodes in a drawing; the rest are summed there and listed below it
ROW = 42  # pixels
_GATS = ("homophily", "influence")
_STYLE = """
header p b { font-size: 34px; color: var(--ink) } details tr { border-top: 1px solid #8884 }
.policy td { width: 42% } .policy div { border-radius: 5px; padding: 7px 10px; font-weight: 600;
  background: linear-gradient(90deg, #7d8ba466 var(--share), var(--page) 0) }
section > svg { width: 100%; font-size: 13px }
text, circle { fill: currentColor; dominant-baseline: central }
circle + text { fill: var(--card); text-anchor: middle; font-size: 12px }
rect { fill: var(--page); stroke: var(--line) } .self rect { stroke: var(--ink) }
.rest rect { fill: none; stroke-dasharray: 4 3 }
path { fill: none; stroke: currentColor; opacity: .5 }
.homophily { color: var(--blue) } .influence { color: var(--orange) }
"""


def render(why: dict[str, Any]) -> str:
    user, item = (
        f'<b><bdi title="{escaped(name)}">{escaped(_shortened(name, 60))}</bdi></b>'
        for name in (why["user"], why["titles"].get(why["item"], why["item"]))
    )
    measure, value = outcome(why)
    cells = [f'<td><div style="--share: {w:.1%}">{w:.1%}</div>' for w in why["policy"].values()]
    homophily, influence = (f'<span class="{gat}">{gat}</span>' for gat in _GATS)
    body = f"""<header><h1>User {user} and item {item}</h1>
<p>{measure} <b>{value}</b></p></header>
<section>{html.escape(summary(why))}</section>
{f"<section><b>{FALLBACK}</b></section>" * why["fallback"]}
<section><h2>The policy</h2>
<p>How much each pairing of a user's and an item's view counts here. A {homophily} view is the same
in every pair; an {influence} view answers to the other side of the pair.</p>
<table class="policy"><tr><th><th>item {homophily}<th>item {influence}
<tr><th>social {homophily}{cells[0]}{cells[1]}
<tr><th>social {influence}{cells[2]}{cells[3]}</table></section>
<main>
{_side("Friends", "user", "what each made of this item", why["friends"], why)}
{_side("Related items", "item", "what this user made of each", why["related_items"], why)}
</main>"""
    return document.whole(f"DANSER: user {why['user']}, item {why['item']}", _STYLE, body)


def _side(title: str, own: str, opinions: str, entries: list[dict[str, Any]], why: dict) -> str:
    task, titles = why["task"], why["titles"] if own == "item" else {}
    nodes = [
        entry
        | {
            "kind": "self" if entry["self"] else "neighbor",
            "label": f"the {own} alone"
            if entry["self"]
            else visible(titles.get(entry["id"], entry["id"])),
            "opinion": opinion(entry, task),
            "change": effect(entry, why),
        }
        for entry in entries
    ]
    rows = "".join(
        f"<tr><td><bdi>{escaped(node['label'])}</bdi><td>{node['homophily']:.3f}"
        f"<td>{node['influence']:.3f}<td>{node['change']}<td>{node['opinion']} {day(node)}\n"
        for node in nodes
    )
    about = f"Width is attention. In bold: {opinions}. Beside it: the effect."
    if len(nodes) == 1:
        about = f"The model uses no {title.lower()} for this {own}."
    return f"""<section><h2>{title}</h2><p>{about}</p>
{_drawing(own, _heaviest(nodes))}
<details><summary>As a table, in full</summary>
<table><tr><th>id<th>homophily<th>influence<th>effect<th>{task}\n{rows}</table></details></section>"""


def _heaviest(nodes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The node itself and those that either GAT weighs most, in order, then one for the rest."""
    if len(nodes) <= DRAWN + 1:
        return nodes
    weight = [node["self"] + max(node["homophily"], node["influence"]) for node in nodes]
    order = sorted(range(len(nodes)), key=lambda n: -weight[n])
    rest = {gat: sum(nodes[n][gat] for n in order[DRAWN:]) for gat in _GATS}
    others = {
        "kind": "rest",
        "label": f"{len(nodes) - DRAWN:,} others",
        "opinion": "",
        "change": "",
        **rest,
    }
    return [*(nodes[n] for n in sorted(order[:DRAWN])), others]


def _drawing(own: str, nodes: list[dict[str, Any]]) -> str:
    """The nodes in a column, between the two GATs' lines to the user or the item."""
    height = ROW * (len(nodes) + 1)
    middle, parts = (height + ROW) // 2, []
    for gat, hub, end, at, anchor in (
        ("homophily", 19, 118, 166, "end"),
        ("influence", 521, 422, 374, "start"),
    ):
        bend = (hub + end) // 2
        parts.append(f'<g class="{gat}" text-anchor="{anchor}"><text x="{at}" y="12">{gat}</text>')
        for n, node in enumerate(nodes):
            y, weight = ROW * (n + 1.5), node[gat]
            if weight:
                parts.append(
                    f'<path d="M{hub} {middle}C{bend} {middle} {bend} {y} {end} {y}" '
                    f'stroke-width="{0.6 + 22 * weight:.1f}"/>'
                    f'<text x="{at}" y="{y}">{weight:.{0 if weight > 0.9995 else 1}%}</text>'
                )
        parts.append(f'<circle cx="{hub}" cy="{middle}" r="18"/>')
        parts.append(f'<text x="{hub}" y="{middle}">{own}</text></g>')
    for n, node in enumerate(nodes):
        line = 11 if node["opinion"] or node["change"] else 18
        parts.append(
            f'<g class="{node["kind"]}" transform="translate(172 {ROW * (n + 1) + 3})">'
            f'<title>{escaped(node["label"])}</title><rect width="196" height="36" rx="6"/>'
            f'<svg width="192" height="36"><text x="8" y="{line}">'
            f"{escaped(_shortened(node['label'], 26))}</text></svg>"
            f'<text x="8" y="27" font-size="12" font-weight="700">{node["opinion"]}</text>'
            f'<text x="190" y="27" text-anchor="end" font-size="11">{node["change"]}</text></g>'
        )
    start = f'<svg viewBox="0 0 540 {height + 4}" role="img" aria-label="Weights around the {own}">'
    return "\n".join([start, *parts, "</svg>"])


def _shortened(text: str, columns: int) -> str:
    """Cut in the middle, since long ids often differ only at their ends."""
    if any(unicodedata.east_asian_width(character) in "WF" for character in text):
        columns = columns * 3 // 5
    half = (columns - 1) // 2
    return text if len(text) <= columns else f"{text[:half]}…{text[-half:]}"
