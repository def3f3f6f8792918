"""An explanation as one HTML page, with its lines drawn in inline SVG."""

import html
from typing import Any

from danser_tf.explaining import document
from danser_tf.explaining.document import escaped
from danser_tf.explaining.table import (
    FALLBACK,
    REASONS,
    day,
    effect,
    has_friends,
    opinion,
    outcome,
    summary,
    visible,
)

DRAWN = 12  # nodes in a drawing; the rest are summed there and listed below it
_GATS = ("homophily", "influence")
_STYLE = """
header p b { font-size: 34px; color: var(--ink) } details tr { border-top: 1px solid #8884 }
.policy td { width: 42% } .policy div { border-radius: 5px; padding: 7px 10px; font-weight: 600;
  background: linear-gradient(90deg, #7d8ba466 var(--share), var(--page) 0) }
.drawing, .heads { position: relative; font-size: 13px }
.heads { display: flex; gap: 50% } .heads span { width: 25% }
.heads .homophily { text-align: right }
.drawing > svg { position: absolute; width: 25%; height: 100%; overflow: visible }
.drawing > .influence { right: 0 }
.nodes { display: grid; grid-auto-rows: 1fr; margin: 0 26% } .nodes bdi { width: 100% }
.nodes > div { display: flex; flex-wrap: wrap; place-content: center space-between;
  min-height: 36px; margin: 3px 0; padding: 2px 8px; line-height: 1.25; background: var(--page);
  border: 1px solid var(--line); border-radius: 6px }
.nodes > .self { border-color: var(--ink) } .nodes > .rest { background: none; border: 1px dashed }
text, circle { fill: currentColor; dominant-baseline: central }
circle + text { fill: var(--card); text-anchor: middle; font-size: 12px }
path { fill: none; stroke: currentColor; opacity: .5; vector-effect: non-scaling-stroke }
.homophily { color: var(--blue) } .influence { color: var(--orange) }
"""


def render(why: dict[str, Any]) -> str:
    user, item = (
        f"<b><bdi>{escaped(name)}</bdi></b>"
        for name in (why["user"], why["titles"].get(why["item"], why["item"]))
    )
    measure, value = outcome(why)
    cells = [f'<td><div style="--share: {w:.1%}">{w:.1%}</div>' for w in why["policy"].values()]
    homophily, influence = (f'<span class="{gat}">{gat}</span>' for gat in _GATS)
    own, friends = "user", ""
    if has_friends(why):
        own = "social"
        friends = _side("Friends", "user", "what each made of this item", why["friends"], why)
    body = f"""<header><h1>User {user} and item {item}</h1>
<p>{measure} <b>{value}</b></p></header>
<section>{html.escape(summary(why))}</section>
{f"<section><b>{FALLBACK}</b></section>" * why["fallback"]}
<section><h2>The policy</h2>
<p>How much each pairing of a user's and an item's view counts here. A {homophily} view is the same
in every pair; an {influence} view answers to the other side of the pair.</p>
<table class="policy"><tr><th><th>item {homophily}<th>item {influence}
<tr><th>{own} {homophily}{cells[0]}{cells[1]}
<tr><th>{own} {influence}{cells[2]}{cells[3]}</table></section>
<main>
{friends}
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
            "size": abs(entry.get("effect", 0)),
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
    """The nodes to draw, in order, then one for the rest.

    They are the node itself, those with the largest effects, and those that either GAT weighs most.
    """
    if len(nodes) <= DRAWN + 1:
        return nodes
    weight = [node["self"] + max(node["homophily"], node["influence"]) for node in nodes]
    for n in sorted(range(len(nodes)), key=lambda n: -nodes[n]["size"])[:REASONS]:
        weight[n] += nodes[n]["size"] > 0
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
    """The nodes in a column, between the two GATs' lines to the user or the item.

    The browser gives every box the height that the longest title needs, and the lines stretch.
    """
    heads = "".join(f'<span class="{gat}">{gat}</span>' for gat in _GATS)
    boxes = "\n".join(
        f'<div class="{node["kind"]}">'
        f"<bdi>{escaped(node['label'])}</bdi><b>{node['opinion']}</b>"
        f"<small>{node['change']}</small></div>"
        for node in nodes
    )
    return f"""<div class="heads">{heads}</div><div class="drawing">
{_lines("homophily", own, nodes, hub=14, end=64)}
{_lines("influence", own, nodes, hub=86, end=36)}
<div class="nodes">{boxes}</div></div>"""


def _lines(gat: str, own: str, nodes: list[dict[str, Any]], hub: int, end: int) -> str:
    """One GAT's lines from `hub` to `end`, which are percentages of the width, and its weights."""
    (at, anchor), bend = (100, "end") if hub < end else (0, "start"), (hub + end) // 2
    paths, weights = [], []
    for n, node in enumerate(nodes):
        y, weight = f"{100 * (n + 0.5) / len(nodes):.2f}", node[gat]
        if weight:
            paths.append(
                f'<path d="M{hub} 50C{bend} 50 {bend} {y} {end} {y}" '
                f'stroke-width="{0.6 + 22 * weight:.1f}"/>'
            )
            share = f"{weight:.{0 if weight > 0.9995 else 1}%}"
            weights.append(f'<text x="{at}%" y="{y}%" text-anchor="{anchor}">{share}</text>')
    return f"""<svg class="{gat}" role="img" aria-label="The {gat} weights around the {own}">
<svg viewBox="0 0 100 100" preserveAspectRatio="none">{"".join(paths)}</svg>{"".join(weights)}
<circle cx="{hub}%" cy="50%" r="18"/><text x="{hub}%" y="50%">{own}</text></svg>"""
