"""Why a pair got its prediction."""

import dataclasses
import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.explaining import attention, page, table
from danser_tf.features.overlap import COMMON, FOLLOWS, NEAR
from danser_tf.graph import adjacency
from danser_tf.graph.sides import Graph
from danser_tf.layers.towers import INTERACTIONS
from danser_tf.reading.tables import as_ids
from danser_tf.serving.scorer import Scorer


@dataclass(frozen=True)
class Explanation:
    """The paper's two levels (section 4.5) for one pair.

    `policy` is the weight on each of the four interactions. `friends` and `related_items` start
    with the user or item itself and go on by falling influence. The related items end with the
    user's other rows, which no GAT weighs. Each entry has `id`, `self`, the `homophily` and
    `influence` GATs' weights, and

    - `effect`: the prediction less what it is without the row that `rating` shows. With no such
      row, a friend has the effect of the friendship, and an item has 0;
    - `rating`: the friend's rating of the item or the user's of the related item, else None;
    - `time`: when that was, in ISO 8601 and UTC, if the model reads times; else None.

    If the model reads order, a related item that the user took also has `ago`, how many of their
    rows have come since, and `followed`, whether the explained item tends to come after it. With
    repeats it has `times`, how often they took it. One that is linked by its attributes has
    `alike`, from 0 to 1, and `together`, how many users took both.

    `titles` has those of the item and the related items, if the item features give any.
    """

    user: str
    item: str
    task: str
    prediction: float
    fallback: bool
    policy: dict[str, float]
    friends: list[dict[str, Any]]
    related_items: list[dict[str, Any]]
    titles: dict[str, str] = dataclasses.field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return the explanation as plain values, ready for `json.dumps`."""
        return dataclasses.asdict(self)

    def to_html(self) -> str:
        """Return a self-contained page that draws the policy's weights and both neighbourhoods."""
        return page.render(self.to_dict())

    def _repr_html_(self) -> str:
        """The page for a notebook, in a frame that keeps its style to itself."""
        style = "width: 100%; height: 860px; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.to_html())}"></iframe>'

    def __str__(self) -> str:
        return table.render(self.to_dict())


def of_pair(scorer: Scorer, corpus: Corpus, user: Any, item: Any) -> Explanation:
    """Return the explanation of one pair of raw ids."""
    return of_pairs(scorer, corpus, as_ids([user]), as_ids([item]))[0]


def of_pairs(
    scorer: Scorer, corpus: Corpus, users: np.ndarray, items: np.ndarray
) -> list[Explanation]:
    """Return an explanation for each pair of ids, from one call of the model."""
    columns = scorer.call(attention.explain, corpus.users(users), corpus.items(items), whole=False)
    return [
        _explanation(scorer, corpus, *pair, {name: values[n] for name, values in columns.items()})
        for n, pair in enumerate(zip(users, items, strict=True))
    ]


def _explanation(
    scorer: Scorer, corpus: Corpus, user: str, item: str, columns: dict[str, np.ndarray]
) -> Explanation:
    """Return the explanation that one pair's part of `attention.explain`'s result holds."""
    users, items = corpus.users(np.array([user])), corpus.items(np.array([item]))
    nodes = columns["related_id"][: columns["related_count"]]
    settings = scorer.model.settings
    related = _entries(columns, "related", item, corpus.item_ids, bool(settings.recency))
    if settings.order:
        _add_order(related, scorer.graph, users, items, nodes)
    if scorer.graph.item.likeness is not None:
        _add_likeness(related, scorer.graph, items, nodes)
    titles, described = {}, corpus.features.item
    if described and described.title:
        ids = np.array([entry["id"] for entry in related], object)
        titles = {
            id_: title for id_, title in zip(ids, described.titles(ids), strict=True) if title
        }
    return Explanation(
        user,
        item,
        settings.task,
        float(columns["prediction"]),
        bool(UNKNOWN in (users[0], items[0])),
        dict(zip(INTERACTIONS, columns["policy"].tolist(), strict=True)),
        _entries(columns, "friend", user, corpus.user_ids, bool(settings.recency)),
        related,
        titles,
    )


def _add_likeness(entries: list[dict], graph: Graph, item: np.ndarray, related: np.ndarray) -> None:
    linked, link = adjacency.find(graph.item.links, item, related)
    likeness, overlap = adjacency.take([graph.item.likeness, graph.item.overlap], link)
    alike, together = likeness.numpy().max(axis=1) * linked.numpy(), overlap[:, COMMON].numpy()
    for place in np.flatnonzero(alike):
        entries[place] |= {"alike": float(alike[place]), "together": int(together[place])}


def _add_order(
    entries: list[dict], graph: Graph, user: np.ndarray, item: np.ndarray, related: np.ndarray
) -> None:
    _, row = adjacency.find(graph.user.rated, user, related)
    linked, link = adjacency.find(graph.item.links, item, related)
    details, overlap = (
        adjacency.take(graph.user.rated.values, row),
        adjacency.take(graph.item.overlap, link),
    )
    followed = np.asarray(linked & (2 * overlap[:, FOLLOWS] > overlap[:, NEAR]))
    # The rows of a basket share one value, so only the rows of later baskets are counted.
    own_rows = adjacency.entries(graph.user.rated, user)[1]
    ago = np.sort(adjacency.take(graph.user.rated.values.ago, own_rows)).searchsorted(details.ago)
    habits = None if details.habit is None else details.habit.numpy()
    for place, entry in enumerate(entries):
        if entry["rating"] is not None:
            entry |= {"ago": int(ago[place]), "followed": bool(followed[place])}
            if habits is not None:
                entry["times"] = round(float(habits[place, 0]))


def _entries(
    columns: dict[str, np.ndarray], side: str, own: str, ids: pd.Index, timed: bool
) -> list[dict]:
    """Return the entries of the friends, or of the related items, of one pair."""
    names = ("id", "homophily", "influence", "effect", "rated", "rating", "time")
    count = columns[f"{side}_count"]
    rows = zip(*(columns[f"{side}_{name}"][:count].tolist() for name in names), strict=True)
    return [
        {
            "id": ids[node - 1] if place else own,
            "self": not place,
            "homophily": homophily,
            "influence": influence,
            "effect": effect,
            "rating": round(rating, 5) if rated else None,
            "time": f"{np.datetime64(int(time), 's')}Z" if rated and timed else None,
        }
        for place, (node, homophily, influence, effect, rated, rating, time) in enumerate(rows)
    ]
