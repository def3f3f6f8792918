"""Write the tables, verdicts and figures of the docs from the stored records."""

import importlib.util
import itertools
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from absl import flags

from danser_tf.errors import DanserError
from experiments import (
    claims,
    clicks,
    departures,
    extensions,
    lists,
    published,
    records,
    runner,
    table2,
    table3,
)
from experiments.comparison import Results, interval, tallies
from experiments.published import NAMES
from experiments.records import PRESETS

HEADINGS = {"precision@10": "P@10", "mae_of_median": "MAE of the median"}
LIST_HEADINGS = {"ndcg": "", "recall": "recall", "hr": "HR", "mrr": "MRR"}
METRICS = {"rating": ["mae", "rmse"], "candidates": ["auc", "precision@10"], "ranking": ["ndcg@10"]}
ACTIVE, PAIRED = ["mae_active", "rmse_active"], ("rmse", "auc", "ndcg@10")
FIGURES = ("sensitivity", "cold_start", "case_study")
NO_RUNS = "No runs are stored."


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def heading(metric: str) -> str:
    plain = metric.removesuffix("_active")
    return HEADINGS.get(plain, plain.upper()) + ", active" * (plain != metric)


def table(
    title: str,
    rows: dict[str, list[dict]],
    metrics: Sequence[str],
    reference: str | None = None,
    paper: dict[str, Sequence[float]] | None = None,
    label: str = "model",
) -> str:
    """Each row's mean and spread, its paired difference from one row, and the paper's figures."""
    rows = {name: runs for name, runs in rows.items() if runs and metrics[0] in runs[0]["test"]}
    shown = [m for m in metrics if any(m in runs[0]["test"] for runs in rows.values())]
    paired, base = next(m for m in metrics if m in PAIRED), rows.get(reference or "")
    header = [label, "seeds", *map(heading, shown)]
    header += [f"{heading(paired)} less that of {reference}"] * bool(base)
    lines = []
    for name, runs in rows.items():
        line = [name, str(len(runs))]
        for metric in shown:
            values = [run["test"][metric] for run in runs if metric in run["test"]]
            spread = f" ({np.std(values, ddof=1):.4f})" if len(values) > 1 else ""
            line.append(f"{np.mean(values):.4f}{spread}" if values else "")
        if base:
            gap = interval(paired, tallies(runs, paired), tallies(base, paired))
            line.append(str(gap) if gap and base != runs else "")
        if paper:
            line.append(" / ".join(f"{value:.4f}" for value in paper.get(name, ())))
        lines.append(line)
    return (
        f"**{title}**\n\n{markdown(header + ['the paper'] * bool(paper), lines)}" if lines else ""
    )


def against_competitors(results: Results, kind: str) -> list[str]:
    models = dict.fromkeys([*table2.COMPETITORS[:2], *clicks.COMPETITORS, "surprise", "myfm"])
    tables = []
    for protocol in results.protocols(kind):
        rows = {NAMES.get(model, model): results.runs(protocol, model) for model in models}
        if not any(rows.values()):
            continue
        rows |= {f"`{preset}`": results.runs(protocol, preset) for preset in PRESETS}
        paper: dict[str, Sequence[float]] = {}
        if protocol in ("epinions", "ciao_clicks"):
            at = 0 if protocol == "epinions" else 2
            paper = {NAMES[model]: row[at : at + 2] for model, row in published.TABLE2.items()}
            paper["`paper`"] = paper["DANSER"]
        metrics = METRICS[kind] + ACTIVE * (protocol == "epinions")
        tables.append(table(protocol, rows, metrics, "`tuned`", paper))
    return tables


def against_plain(
    results: Results,
    variants: runner.Variants,
    paper: dict,
    presets: Sequence[str] = PRESETS,
    kinds: Iterable[str] = METRICS,
) -> list[str]:
    tables = []
    for kind, preset in itertools.product(kinds, presets):
        for protocol in results.protocols(kind):
            rows = {NAMES.get(n, n): results.runs(protocol, preset, v) for n, v in variants.items()}
            if any(run["changes"] for runs in rows.values() for run in runs):
                beside = {NAMES[n]: v for n, v in paper.items() if protocol == "epinions"}
                title = f"{protocol}, `{preset}`"
                tables.append(table(title, rows, METRICS[kind], "DANSER", beside))
    return tables


def verdicts(results: Results) -> list[str]:
    groups = {
        f"DANSER `{preset}`": [claims.judge(claim, results, preset) for claim in claims.CLAIMS]
        + claims.judge_case(results, preset)
        for preset in PRESETS
    }
    groups["Among the competitors"] = [
        claims.judge(c, results, "") for c in claims.COMPETITOR_CLAIMS
    ]
    header = ["claim", "verdict", "weakest comparison (a gain is positive)"]
    return [f"**{title}**\n\n{markdown(header, lines)}" for title, lines in groups.items()]


def list_tables(folder: Path) -> dict[str, list[str]]:
    """Each case's figures by model, as means over the stored seeds."""
    seeds: dict[tuple[str, str], list[dict[str, float]]] = {}  # by model and case
    for path in sorted(folder.glob("lists/*.json")):
        run = records.read(path)
        seeds.setdefault((run["model"], run["case"]), []).append(run["test"])

    def measured(model: str, case: str, figure: str, spread: bool) -> str:
        values = [run[figure] for run in seeds.get((model, case), [])]
        if not values:
            return ""
        half_range = f" ± {np.ptp(values) / 2:.4f}" if spread and len(values) > 1 else ""
        return f"{np.mean(values):.4f}{half_range}"

    def table(names: Iterable[str], models: list[str], ablation: bool = False) -> list[str]:
        """An ablation shows the spread of the seeds, and no published figures."""
        cases = {name: lists.CASES[name] for name in names}
        columns = [(name, f"{f}@{case.k}") for name, case in cases.items() for f in case.figures]
        rows = {} if ablation else published_rows(columns)
        for model in models:
            rows[NAMES.get(model, model)] = [measured(model, *one, ablation) for one in columns]
        lines = [[name, *cells] for name, cells in rows.items() if any(cells)]
        header = [
            f"{name} {LIST_HEADINGS[figure.partition('@')[0]]}@{cases[name].k}"
            for name, figure in columns
        ]
        return [markdown(["model", *header], lines)] if lines else []

    ablations = {*lists.FUSIONS, *lists.VISIT_PARTS}
    models = [*lists.PEERS, *(name for name in lists.VARIANTS if name not in ablations)]
    tables = {f"lists_{group}": table(cases, models) for group, cases in lists.GROUPS.items()}
    fused = [name for name, case in lists.CASES.items() if case.fused]
    return tables | {
        "lists_fusions": table(fused, ["danser", *lists.FUSIONS], ablation=True),
        "lists_visit_parts": table(
            ["delicious_visits"], ["danser", *lists.VISIT_PARTS], ablation=True
        ),
    }


def published_rows(columns: list[tuple[str, str]]) -> dict[str, list[str]]:
    """Return the cells of each published model, for columns that are a case and a figure."""
    rows = {
        name: [cases.get(case) for case, _ in columns] for name, cases in published.LISTS.items()
    }
    for name, by_case in published.VISITS.items():
        rows[name] = [by_case.get(case, {}).get(figure) for case, figure in columns]
    return {
        f"{name}, as published": ["" if value is None else f"{value:.4f}" for value in values]
        for name, values in rows.items()
    }


def sections(results: Results) -> dict[str, list[str]]:
    rated = {
        preset: {name: results.runs(name, preset) for name in results.protocols("rating")}
        for preset in reversed(PRESETS)
    }
    errors = [*METRICS["rating"], "mae_of_median", *ACTIVE]
    return {
        "claims": verdicts(results),
        "default": [
            table(f"`{name}`", rows, errors, label="data set") for name, rows in rated.items()
        ],
        "table2": against_competitors(results, "rating"),
        "candidates": against_competitors(results, "candidates"),
        "ranking": against_competitors(results, "ranking"),
        "table3": against_plain(results, table3.VARIANTS, published.TABLE3),
        "extensions": against_plain(results, extensions.VARIANTS, {}, ["tuned"], ["rating"]),
        "departures": [departures_table(results)],
    }


def departures_table(results: Results) -> str:
    """The `paper` preset with each of its departures undone, on ratings and on lists."""
    firsts = {"rmse": results.protocols("rating")[:1], "ndcg@10": results.protocols("ranking")[:1]}
    columns = [(protocol, metric) for metric, found in firsts.items() for protocol in found]
    lines = []
    for name, changes in departures.VARIANTS.items():
        cells = []
        for protocol, metric in columns:
            runs = [run for run in results.runs(protocol, "paper", changes) if run["seed"] == 0]
            changed = runs and (runs[0]["changes"] or not changes)
            cells.append(f"{runs[0]['test'][metric]:.4f}" if changed else "")
        lines += [[name if changes else "the preset", *cells]] * any(cells)
    header = ["undone", *(f"{protocol}, {heading(metric)}" for protocol, metric in columns)]
    return markdown(header, lines) if lines else ""


def pictures(results: Results, folder: Path) -> dict[str, list[str]]:
    """Draw the figures under `folder`, and return the sections that show them."""
    if not importlib.util.find_spec("matplotlib"):
        print("The figures are left as they are: `pip install matplotlib`.", file=sys.stderr)
        return {}
    from experiments import figures

    drawn = figures.draw(results, folder / "figures")
    return {
        name: [f"![{name.replace('_', ' ')}](figures/{name}.png)"] * (name in drawn)
        for name in FIGURES
    }


def write(results_dir: Path, page: Path) -> None:
    """Replace what stands between `<!-- begin NAME -->` and `<!-- end NAME -->` in the page."""
    for path in (results_dir, page):
        if not path.exists():
            raise DanserError(f"{path} does not exist.")
    results, text = Results(results_dir), page.read_text(encoding="utf-8")
    parts = sections(results) | list_tables(results_dir)
    if any(f"<!-- begin {name} -->" in text for name in FIGURES):
        parts |= pictures(results, page.parent)

    def fill(match: re.Match) -> str:
        if match[1] not in parts:
            return match[0]
        body = "\n\n".join(filter(None, parts[match[1]])) or NO_RUNS
        return f"<!-- begin {match[1]} -->\n\n{body}\n\n<!-- end {match[1]} -->"

    partial = page.with_suffix(".partial")
    partial.write_text(re.sub(r"(?s)<!-- begin (\w+) -->.*?<!-- end \1 -->", fill, text), "utf-8")
    partial.replace(page)
    print(f"Wrote {page} from {len(results.records)} records.")


def main(argv: list[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("results_dir", None, "The records; else experiments/results.", values)
    flags.DEFINE_string("page", None, "The page to fill in; else the usual three.", values)

    def act() -> None:
        pages = "docs/lists.md", "docs/reproduction.md", "experiments/results.md"
        usual = [records.ROOT / page for page in pages]
        for page in [values.page] if values.page else usual:
            write(Path(values.results_dir or records.RESULTS), Path(page))

    return runner.command(__doc__, values, argv, act)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
