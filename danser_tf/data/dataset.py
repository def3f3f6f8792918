"""Ratings and links, read and checked together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Source, read_links, read_log


@dataclass(frozen=True, eq=False)
class Dataset:
    """What training starts from.

    `ratings` has user, item, rating, maybe timestamp (seconds), and count: one row a pair, in file
    order. `log` has the same columns before repeats were merged. `test` is a published test set.
    `links` has user, friend (whom the user trusts) and any edge features. Ids are text.
    """

    ratings: pd.DataFrame
    log: pd.DataFrame
    links: pd.DataFrame
    task: str
    notes: tuple[str, ...] = ()
    test: pd.DataFrame | None = None

    def describe(self) -> str:
        """Say what was read, dropped and merged."""
        ratings, links, values = self.ratings, self.links, self.ratings["rating"]
        users, items = set(_tally(ratings["user"])[0]), len(set(_tally(ratings["item"])[0]))
        filled = 100 * len(ratings) / (len(users) * items)
        facts = {
            "task": self.task,
            "rows": f"{len(ratings):,}, by {len(users):,} users on {items:,} items",
            "sparsity": f"{100 - filled:.4f}% of all pairs have no row",
        }
        if self.task == "click":
            facts["labels"] = f"{(values == 1).sum():,} clicks, {(values == 0).sum():,} non-clicks"
        else:
            facts["ratings"] = f"{values.min():g} to {values.max():g}, mean {values.mean():.3f}"
        facts["time"] = "no timestamps; the order of the rows stands for time"
        if "timestamp" in ratings:
            first, last = ratings["timestamp"].agg(["min", "max"]).to_numpy().astype("M8[s]")
            facts["time"] = f"{first} to {last} UTC"
        facts["links"] = "none"
        if len(links):
            ends = _tally(links["user"]), _tally(links["friend"])
            known_user, known_friend = (np.array([i in users for i in ids])[at] for ids, at in ends)
            facts["links"] = (
                f"{len(links):,}, of which {(known_user & known_friend).sum():,} are usable (both "
                f"ends have rows) and {(~known_friend).sum():,} lead to a friend with no rows"
            )
            linked = len(users.intersection(ends[0][0]))
            facts["friends"] = f"{linked:,} of the {len(users):,} users have at least one"
            facts["features"] = ", ".join(links.columns[2:]) or "none on the links"
        lines = [f"{name:<9} {fact}" for name, fact in facts.items()]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


def _tally(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The column's distinct objects, and each row's place among them.

    Rows that were read share one string an id, and addresses are far quicker to hash than text.
    """
    cells = column.to_numpy(object)
    places, addresses = pd.factorize(np.frombuffer(cells.tobytes(), np.intp))
    rows = np.empty(len(addresses), dtype=np.intp)
    rows[places] = np.arange(len(cells))
    return cells[rows], places


def _overlap(rows: pd.DataFrame, links: pd.DataFrame) -> bool:
    users = set(rows["user"].to_numpy())
    return not all(users.isdisjoint(links[end].to_numpy()) for end in ("user", "friend"))


def read_dataset(
    ratings: Source,
    social: Source | None = None,
    options: ReadOptions = DETECT,
    task: str | None = None,
) -> Dataset:
    """Read paths or DataFrames. With no `task`, a rating column means "rating", else "click"."""
    rows, log, notes, task = read_log(ratings, options, task)
    if task == "click" and not rows["rating"].any():
        raise DanserError("Every label is 0, so there is no click to learn from.")
    if social is None:
        links = pd.DataFrame({"user": [], "friend": []}, dtype=object)
        return Dataset(rows, log, links, task, (*notes, "No social file: no user has friends."))
    links, link_notes = read_links(social, options)
    if len(links) and not (_overlap(rows[:9999], links[:9999]) or _overlap(rows, links)):
        name = "The social table" if isinstance(social, pd.DataFrame) else social
        raise DanserError(
            f"{name} shares no user id with the ratings: it has ids like {links['user'][0]!r}, "
            f"they have ids like {rows['user'][0]!r}. Ids are compared as text. If the wrong "
            "columns were read, name them with --columns or --social_columns."
        )
    constant = [name for name in links.columns[2:] if links[name].nunique() < 2]
    link_notes += tuple(f"Links: dropped the constant feature {name!r}." for name in constant)
    return Dataset(rows, log, links.drop(columns=constant), task, (*notes, *link_notes))
