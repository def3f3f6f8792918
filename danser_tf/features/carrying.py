"""Carrying the costly parts of a graph over to a corpus that has a few more rows and links.

Related items and singular vectors change slowly. They are kept, except those of nodes that have
grown much. All else is worked out as a full build would; a new row makes every other one older,
so that takes a few passes over the rows. docs/updating.md gives the bounds on the difference.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.features import messages, overlap, taste
from danser_tf.features.attributes import alike
from danser_tf.features.attributes.alike import Likeness
from danser_tf.features.attributes.groups import Described
from danser_tf.features.building import build_graph
from danser_tf.features.costly import CostlySteps
from danser_tf.features.rated import Interactions
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import Adjacency, each, pair_keys, take
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sides import Drift, Graph, PerSide, as_tensors

FEWEST_ROWS = 50_000  # a smaller log's graph is built in a moment, so nothing is carried over
MOST_DRIFT = 0.02  # of the rows and links: once more have come, the graph is built anew
MOST_UNSEEN = 0.2  # of an item's rows, or of a user's links: once more are new, it is redone


class Earlier(NamedTuple):
    """A graph to start from, and the corpus that it is the graph of."""

    graph: Graph
    corpus: Corpus


def updated_graph(earlier: Earlier, corpus: Corpus, settings: Settings, scale: Scale) -> Graph:
    """Return the graph of a corpus that has all the rows, links and nodes of the `earlier` one."""
    changes = _Changes(earlier, corpus)
    if changes.drift.changes > MOST_DRIFT * (len(corpus.rows) + len(corpus.links)):
        return build_graph(corpus, settings, scale)
    graph = build_graph(corpus, settings, scale, steps=_Renewing(earlier.graph, changes, settings))
    return graph._replace(drift=as_tensors(changes.remaining()))


def borrowed_graph(view: Graph, corpus: Corpus, settings: Settings, scale: Scale) -> Graph:
    """Return the corpus's graph, with the related items and singular vectors of a view of it."""
    nodes = PerSide(np.arange(len(corpus.user_ids) + 1), np.arange(len(corpus.item_ids) + 1))
    return build_graph(corpus, settings, scale, steps=_Keeping(view, nodes, corpus, settings))


def slow_parts(graph: Graph) -> Graph:
    """Return as much of a graph as another can be made from. Its lists of rows are let go."""
    user, item = (side._replace(rated=None) for side in graph[:2])  # type: ignore[arg-type]
    return graph._replace(user=user, item=item, clock=None, sequences=None, encoded=None)


def have_one_graph(one: Corpus, other: Corpus) -> bool:
    """Whether two corpora differ only in what no graph reads, such as their retired items."""
    names = "user_ids", "item_ids", "rows", "links", "clicks"
    same = all(getattr(one, name) is getattr(other, name) for name in names)
    return same and _have_same_attributes(one, other)


def _have_same_attributes(one: Corpus, other: Corpus) -> bool:
    return all(a is b for a, b in zip(one.features, other.features, strict=True))


class _Changes:
    """What sets a corpus apart from an earlier one. Every array is by the later indices.

    Attributes:
        places: [earlier nodes] the index that each now has. They ascend.
        changed_users: [users] who is new, or has other rows.
        grown: [nodes] the users and items that have too many unseen links or rows.
    """

    def __init__(self, earlier: Earlier, corpus: Corpus) -> None:
        before, self.before, self.corpus = earlier.corpus, earlier.corpus, corpus
        self.places = PerSide(
            _places(before.user_ids, corpus.user_ids), _places(before.item_ids, corpus.item_ids)
        )
        self.same_links = _stay(self.places.user) and corpus.links.equals(before.links)

        def by_user(table: Any) -> np.ndarray:
            return _spread(table, self.places.user, len(corpus.user_ids) + 1)

        def by_item(table: Any) -> np.ndarray:
            return _spread(table, self.places.item, len(corpus.item_ids) + 1)

        self.changed_users = (_sums_by_user(corpus) != by_user(_sums_by_user(before))).any(axis=1)
        self.changed_users |= ~by_user(np.ones(len(self.places.user), bool))

        now, then = _counts(corpus), _counts(before)
        links, rows = abs(now.user - by_user(then.user)), abs(now.item - by_item(then.item))
        # A pair that comes again adds no row, but is a change too. A link has two ends.
        changes = max(rows.sum(), self.changed_users.sum()) + links.sum() // 2
        if (drift := earlier.graph.drift) is not None:
            changes += int(drift.changes)
            links, rows = links + by_user(drift.users), rows + by_item(drift.items)
        self.drift = Drift(np.int64(changes), links, rows)
        self.grown = PerSide(links > MOST_UNSEEN * now.user, rows > MOST_UNSEEN * now.item)

    def remaining(self) -> Drift:
        """Return the drift that is left once the `grown` nodes have been redone."""
        changes, users, items = self.drift
        return Drift(changes, users * ~self.grown.user, items * ~self.grown.item)


def _places(before: pd.Index, now: pd.Index) -> np.ndarray:
    if before is now or now[: len(before)].equals(before):
        return np.arange(len(before) + 1)
    return np.append(0, now.get_indexer(before) + 1)


def _stay(places: np.ndarray) -> bool:
    """Whether every earlier node has kept its index."""
    return bool(places[-1] == len(places) - 1)


def _spread(table: Any, places: np.ndarray, nodes: int) -> np.ndarray:
    """Return a table by earlier nodes as one by today's, with zeros for the new ones."""
    table = np.asarray(table)
    if len(places) == nodes:
        return table
    whole = np.zeros((nodes, *table.shape[1:]), table.dtype)
    whole[places] = table[: len(places)]
    return whole


def _sums_by_user(corpus: Corpus) -> np.ndarray:
    """Return the sum of each column over each user's rows. A change to a row moves one of them."""
    users, nodes = corpus.rows["user"].to_numpy(np.intp), len(corpus.user_ids) + 1
    columns = [corpus.rows[name].to_numpy() for name in ("rating", "timestamp", "count")]
    if "weight" in corpus.rows:
        columns.append(np.nan_to_num(corpus.rows["weight"].to_numpy()))
    return np.column_stack([np.bincount(users, column, nodes) for column in columns])


def _counts(corpus: Corpus) -> PerSide[np.ndarray]:
    """Return how many links each user has, in either direction, and how many rows each item."""
    users, rows = len(corpus.user_ids) + 1, corpus.rows
    links = sum(np.bincount(corpus.links[end], minlength=users) for end in ("user", "friend"))
    items, ratings = rows["item"].to_numpy(), rows["rating"].to_numpy()
    # A non-click that becomes a click is a new row of the graph.
    taken = items[ratings != 0] if ratings.min() == 0 and ratings.max() == 1 else items
    return PerSide(np.asarray(links), np.bincount(taken, minlength=len(corpus.item_ids) + 1))


class _Keeping(CostlySteps):
    """Keeps the related items, the singular vectors and the overlaps of an earlier graph."""

    def __init__(self, graph: Graph, places: PerSide, corpus: Corpus, settings: Settings) -> None:
        super().__init__(corpus, settings)
        self.earlier, self.places = graph, places
        self.nodes = PerSide(len(corpus.user_ids) + 1, len(corpus.item_ids) + 1)

    def item_network(self, log: Interactions, only: np.ndarray | None = None) -> Adjacency:
        side, strengths = self.earlier.item, self.earlier.strengths
        # Without `walks`, only the column WEIGHT of the values is read.
        values = side.overlap if self.settings.walks else tf.stack([strengths, strengths], axis=1)
        links = side.links._replace(values=values)
        if side.likeness is None:
            return _moved(links, self.places.item, self.nodes.item)
        by_rows = np.asarray(strengths)[:-1] > 0  # the other links come from attributes alone
        owners, members = _ends(links, self.places.item)
        values = np.asarray(values)[:-1][by_rows]
        return Adjacency.of(owners[by_rows], members[by_rows], values, self.nodes.item)

    def node_vectors(
        self, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
    ) -> PerSide[tuple]:
        known = {}
        if self.settings.taste_dim:
            known[messages.TASTE] = taste.tables(self.singular_vectors(rated, friends), likeness)
        return messages.node_vectors(self.settings, rated, friends, items, likeness, known)

    def singular_vectors(self, rated: Adjacency, friends: Adjacency) -> PerSide[np.ndarray]:
        """Return the users' and the items' own tables of `features.taste`."""
        of_users = messages.vectors_of(messages.TASTE, self.settings, self.earlier.user.sent)
        of_items, *_ = messages.vectors_of(messages.TASTE, self.settings, self.earlier.item.sent)
        return PerSide(*map(_spread, (of_users, of_items), self.places, self.nodes))

    def overlap(self, graph: Graph, name: str) -> tf.Tensor:
        side, other = (graph.user, graph.item) if name == "user" else (graph.item, graph.user)
        before, places = getattr(self.earlier, name), getattr(self.places, name)
        sums, stale = np.asarray(before.overlap), self.stale_ends(name)
        wanted = np.repeat(stale, np.diff(side.links.starts))
        wanted |= stale[np.asarray(side.links.members)[:-1]]
        if side.links.members is not before.links.members:
            keys = np.append(pair_keys(*_ends(before.links, places)), np.iinfo(np.int64).max)
            at = keys.searchsorted(side.links.keys)
            sums, wanted = sums[at], wanted | (keys[at] != np.asarray(side.links.keys))[:-1]
        sums, links = sums.copy(), np.flatnonzero(wanted)
        sums[links] = overlap.of_links(side, other, self.settings.walks, links)[:-1]
        return as_tensors(sums)

    def stale_ends(self, name: str) -> np.ndarray:
        """Return the nodes of this side whose links' overlaps are summed again."""
        return np.zeros(getattr(self.nodes, name), bool)


class _Renewing(_Keeping):
    """Also redoes what the changes touch, and keeps whatever they cannot have altered."""

    def __init__(self, graph: Graph, changes: _Changes, settings: Settings) -> None:
        super().__init__(graph, changes.places, changes.corpus, settings)
        self._changes, self._same_vectors = changes, True

    def social_network(self) -> Adjacency:
        if not self._changes.same_links:
            return super().social_network()
        return _moved(self.earlier.user.links, self.places.user, self.nodes.user)

    def likeness(self, log: Interactions, listed: np.ndarray) -> Likeness:
        before, corpus, side = self._changes.before, self.corpus, self.earlier.item
        if not (self.settings.item_groups or self.settings.user_groups):
            return Likeness(Described(), [], None)
        first_rows = self._changes.grown.item & (log.item_counts() == self._changes.drift.items)
        new_users = len(self.places.user) < self.nodes.user
        unchanged = (
            _have_same_attributes(before, corpus)
            and not (self.settings.user_groups and new_users)
            and np.array_equal(before.has_rows, corpus.has_rows)
            and not first_rows.any()
            and (side.likeness is not None or not self.settings.item_groups)
        )
        if not unchanged:
            self._same_vectors = False
            return super().likeness(log, listed)
        described = Described(
            messages.vectors_of(messages.AUDIENCE, self.settings, self.earlier.user.sent),
            messages.vectors_of(messages.CONTENT, self.settings, side.sent),
        )
        return alike.of_links(described, _by_group(side.links, side.likeness))

    def item_network(self, log: Interactions, only: np.ndarray | None = None) -> Adjacency:
        kept, grown = super().item_network(log), self._changes.grown.item
        if not grown.any():
            return kept
        # Whichever items share a user with a grown one may now choose it.
        users, choosing = np.zeros(self.nodes.user, bool), grown.copy()
        users[log.ends.user[grown[log.ends.item]]] = True
        choosing[log.ends.item[users[log.ends.user]]] = True
        fresh = CostlySteps.item_network(self, log, choosing)
        old, new = ((*_ends(links), np.asarray(links.values)[:-1]) for links in (kept, fresh))
        stays = ~choosing[old[1] if self.settings.walks else old[0]]
        owners, members, values = each(lambda a, b: np.concatenate([a[stays], b]), old, new)
        return Adjacency.of(owners, members, values, self.nodes.item)

    def singular_vectors(self, rated: Adjacency, friends: Adjacency) -> PerSide[np.ndarray]:
        kept, grown = super().singular_vectors(rated, friends), self._changes.grown
        if not (grown.user.any() or grown.item.any()):
            return kept
        self._same_vectors = False
        return taste.folded_in(kept, grown, rated, friends)

    def stale_ends(self, name: str) -> np.ndarray:
        return self._changes.changed_users if name == "user" else self._changes.grown.item

    def received(self, graph: Graph) -> tuple:
        if not (self._same_vectors and self._changes.same_links):
            return super().received(graph)
        side, users = graph.user, np.flatnonzero(self._changes.changed_users).astype(np.int32)
        raters, entry = adjacency.entries(side.rated, users)
        owners, link = adjacency.entries(side.links, users)
        rows = Rows(raters, *take([side.rated.members, side.rated.values], entry))
        links = Links(owners, *take([side.links.members, side.links.values, side.overlap], link))
        fresh = messages.received(self.settings, side.sent, graph.item.sent, rows, links, users)

        def renewed(table: tf.Tensor, own: tf.Tensor) -> np.ndarray:
            whole = _spread(table, self.places.user, self.nodes.user).copy()
            whole[users] = own
            return whole

        return as_tensors(each(renewed, self.earlier.received, fresh))


def _ends(links: Adjacency, places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's owner and member, at their later `places` if those are given."""
    owners, members = links.owners(), np.asarray(links.members)[:-1]
    return (owners, members) if places is None else (places[owners], places[members])


def _moved(links: Adjacency, places: np.ndarray, nodes: int) -> Adjacency:
    """Return links among earlier nodes as links among today's."""
    if len(places) == nodes:
        return links
    starts = np.append(0, _spread(np.diff(links.starts), places, nodes).cumsum())
    if _stay(places):
        return links._replace(starts=starts.astype(np.int32))
    return Adjacency.indexed(starts, places[links.members], links.values)


def _by_group(links: Adjacency, likeness: Any) -> list[sp.csr_array]:
    """Return `Likeness.links` from a graph's item links and their `Side.likeness`."""
    size, groups = len(links.starts) - 1, []
    for column in [] if likeness is None else np.asarray(likeness).T:
        lists = column[:-1], np.asarray(links.members)[:-1], np.asarray(links.starts)
        groups.append(sp.csr_array(lists, (size, size), copy=True))
        groups[-1].eliminate_zeros()
    return groups
