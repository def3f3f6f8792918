"""Two models on the same rows: paired differences, overall and by segment, and one verdict."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data import spelling
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.evaluation import breakdown, measuring, metrics
from danser_tf.evaluation.verdicts import Verdict

FEWEST_USERS = 10  # with fewer, the spread of the differences is itself a guess
OVERLAP_USERS = 2000  # whose lists are compared if the figures need no lists
EVERYONE = "all"  # the segment of the overall figures
_NO_VERDICT = "There is no verdict, as none of these rows is new to both runs."


class Contender(NamedTuple):
    """One of the two runs. `model` has a baseline's `predict` and `top`, on `corpus`'s indices."""

    name: str
    model: Any
    corpus: Corpus


class _Figure(NamedTuple):
    """Both contenders' values of one figure, which has a value for each user or for each row."""

    name: str
    own: np.ndarray
    theirs: np.ndarray
    owners: np.ndarray  # for each value, the number of its user

    def among(self, chosen: np.ndarray) -> "_Figure":
        return _Figure(self.name, self.own[chosen], self.theirs[chosen], self.owners[chosen])


class _Answers(NamedTuple):
    """What one contender makes of the rows."""

    figures: dict[str, tuple[np.ndarray, np.ndarray]]  # the values, and the user of each
    by_row: dict[str, np.ndarray]  # the figures that can be cut by the row's item
    lists: np.ndarray  # [users, TOP]
    sizes: dict[str, np.ndarray]  # each user's "rows" and "friends", and each row's "item's rows"


def compare(
    a: Contender, b: Contender, settings: Settings, rows: pd.DataFrame, fair: bool = True
) -> pd.DataFrame:
    """Return the table that `danser_tf.compare` describes.

    Args:
        settings: of either model; they must agree on the task.
        rows: one for each pair, on raw ids.
        fair: whether the rows are new to both. If they are not, neither is ever called better.
    """
    task = tasks.of(settings)
    wanted = task.is_positive(rows["rating"].to_numpy())
    if not wanted.any():
        raise DanserError(f"These rows hold no new {settings.task} for a list to find.")
    # Only users with something to find are numbered, as only they have figures.
    owners = pd.Index(rows["user"][wanted].unique()).get_indexer(rows["user"])
    rows, owners = rows[owners >= 0], owners[owners >= 0]
    own, theirs = (_answers(one, task, rows, owners) for one in (a, b))
    owners_of_wanted = owners[task.is_positive(rows["rating"].to_numpy())]

    lines, verdicts = {}, {}
    for segment, figure in _segments(own, theirs, owners_of_wanted):
        users = len(np.unique(figure.owners))
        if segment == EVERYONE or users >= FEWEST_USERS:
            label = figure.name if segment == EVERYONE else f"{figure.name} ({segment})"
            verdicts[label] = _verdict(figure, b.name, users >= FEWEST_USERS)
            lines[label] = _line(verdicts[label], fair) | {"users": users, "segment": segment}
    table = pd.DataFrame.from_dict(lines, orient="index").rename_axis("figure")
    main = verdicts[task.main_figure]
    table.attrs = {
        "figure": main.figure,
        "verdict": lines[main.figure]["standing"],
        "summary": main.sentence(a.name, b.name) if fair else _NO_VERDICT,
        "overlap": _overlap(own.lists, theirs.lists, a.corpus, b.corpus),
        "rows": len(owners_of_wanted),
    }
    return table


def _answers(one: Contender, task: tasks.Task, rows: pd.DataFrame, owners: np.ndarray) -> _Answers:
    """Ask one contender about the rows, whose users are numbered by `owners`."""
    corpus = one.corpus
    rows = spelling.matched(rows, {"user": corpus.user_ids, "item": corpus.item_ids})
    users = np.zeros(owners.max() + 1, np.int32)
    users[owners] = corpus.users(rows["user"])
    items, values = corpus.items(rows["item"]), rows["rating"].to_numpy()
    wanted = task.is_positive(values)
    if task.predicts_ratings:
        errors = one.model.predict(users[owners], items)["prediction"] - values
        by_row = {"rmse": errors**2, "mae": abs(errors)}
        figures = {name: (each, owners) for name, each in by_row.items()}
        sample = np.random.default_rng(0).permutation(users)[:OVERLAP_USERS]
        lists = one.model.top(sample, metrics.TOP)
    else:
        lists = one.model.top(users, max(measuring.CUTOFFS))
        by_user = metrics.ranking_by_user(owners[wanted], items[wanted], lists, measuring.CUTOFFS)
        figures = {name: (each, np.arange(len(users))) for name, each in by_user.items()}
        lists = lists[:, : metrics.TOP]
        by_row = {f"recall@{metrics.TOP}": metrics.hits(owners[wanted], items[wanted], lists)}
        if task.reads_clicks and not wanted.all():
            scores = one.model.predict(users[owners], items)["prediction"]
            figures["auc_by_user"] = metrics.auc_by_user(owners, wanted, scores)
    sizes = breakdown.user_sizes(corpus, users)
    sizes["item's rows"] = breakdown.item_sizes(corpus, items[wanted])
    return _Answers(figures, by_row, lists, sizes)


def _segments(own: _Answers, theirs: _Answers, owners: np.ndarray) -> Iterator[tuple[str, _Figure]]:
    """Yield each figure for everyone, and then for each segment. `owners` are those of `by_row`.

    A user or an item is placed by the larger of the two runs' counts, so their order is no matter.
    """
    of_users = [
        _Figure(name, values, theirs.figures[name][0], users)
        for name, (values, users) in own.figures.items()
    ]
    of_rows = [
        _Figure(name, values, theirs.by_row[name], owners) for name, values in own.by_row.items()
    ]
    yield from ((EVERYONE, figure) for figure in of_users)
    for kind, counts in own.sizes.items():
        groups = breakdown.group_of(np.maximum(counts, theirs.sizes[kind]))
        if kind == "friends" and not groups.any():
            continue
        by_item = kind == "item's rows"
        for group in np.unique(groups):
            segment = f"{kind}: {breakdown.group_label(group)}"
            for figure in of_rows if by_item else of_users:
                places = groups if by_item else groups[figure.owners]
                yield segment, figure.among(places == group)


def _verdict(figure: _Figure, rival: str, has_interval: bool) -> Verdict:
    found = breakdown.paired(figure.name, figure.own, figure.theirs, figure.owners)
    margin = found.margin if has_interval else None
    return Verdict("given", figure.name, rival, found.own, found.theirs, found.lead, margin)


def _line(verdict: Verdict, fair: bool) -> dict[str, Any]:
    difference = verdict.own - verdict.theirs
    margin = np.nan if verdict.margin is None else verdict.margin
    return {
        "a": verdict.own,
        "b": verdict.theirs,
        "difference": difference,
        "low": difference - margin,
        "high": difference + margin,
        "standing": verdict.standing if fair else "level",
    }


def _overlap(own: np.ndarray, theirs: np.ndarray, a: Corpus, b: Corpus) -> float:
    """Return the mean share of a user's list that is in both runs' lists, whatever the order."""
    as_in_a = np.append(0, a.items(b.item_ids.to_numpy(object)))
    shared = (own[:, :, None] == as_in_a[theirs][:, None, :]).any(axis=2) & (own > 0)
    longer = np.maximum((own > 0).sum(axis=1), (theirs > 0).sum(axis=1))
    return float(np.where(longer > 0, shared.sum(axis=1) / longer.clip(1), 1).mean())
