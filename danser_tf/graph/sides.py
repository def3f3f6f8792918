"""A corpus as the tensors that sampling and serving read."""

import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.scale import Scale
from danser_tf.graph import adjacency, evidence, networks, overlap, rows, taste
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import on_host
from danser_tf.graph.rows import Details


class Side(NamedTuple):
    """The users or the items. The two mirror each other, so one piece of code serves both.

    For training, the graphs of several views are stacked: see `place`.
    """

    links: Adjacency  # friends with their edge features, or related items with what is `Shared`
    rated: Adjacency  # the other side's nodes that share a row, with its `Details`
    recent: tf.Tensor  # [nodes, history + 1] one spare, for when the target is hidden
    evidence: tf.Tensor  # [folds, nodes, columns]
    means: tf.Tensor  # [nodes] shrunk mean rating
    overlap: Any = None  # [links, terms] sums of `overlap.terms` over what both ends rated
    vectors: Any = None  # [nodes, taste_dim] what a node adds to a user's taste
    opinions: Any = None  # `Remembered` for the entries of `rated`, if these are to be trained on

    def place(self, folds: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
        """Where the nodes' lists are. Folds have evidence of their own, and views all else too."""
        size = self.evidence.shape[1]
        return nodes + folds * size if self.recent.shape[0] > size else nodes

    def evidence_of(self, folds: tf.Tensor, nodes: tf.Tensor) -> tf.Tensor:
        tables, size, columns = self.evidence.shape
        return tf.gather(tf.reshape(self.evidence, (tables * size, columns)), folds * size + nodes)


class Graph(NamedTuple):
    user: Side
    item: Side
    tastes: Any = None  # [users, 2, taste_dim] from each user's friends, and from their rows
    clock: Any = None  # the rows' times, sorted, if the model reads them
    refused: Any = None  # `Adjacency` of the items that each user returned or disliked, if any


@on_host
def build_graph(
    corpus: Corpus, settings: Settings, scale: Scale, folds: np.ndarray | None = None
) -> Graph:
    """Both sides. Given each row's fold, from 1, evidence table n is made without fold n."""
    clicks = settings.task == "click"
    kept = corpus.rows["rating"].to_numpy() > (0 if clicks else -np.inf)
    table, non_clicks = corpus.rows[kept], corpus.rows[~kept]
    users, items = table["user"].to_numpy(), table["item"].to_numpy()
    clock = tf.constant(table["timestamp"].to_numpy(float)) if settings.recency else None
    # A rating that came after training may lie off the scale.
    ratings = table["rating"].to_numpy().clip(scale.levels[0], scale.levels[-1])
    details = Details(
        scale.standard(ratings).astype(np.float32),
        rows.ages(clock, clock, settings.recency).numpy() if settings.recency else None,
    )
    user_count, item_count = len(corpus.user_ids) + 1, len(corpus.item_ids) + 1
    friends = corpus.links.iloc[: 0 if settings.user_graph == "none" else None]
    social = networks.social_network(friends, user_count, settings.followers)
    shared = slice(0 if settings.item_graph == "none" else None)
    taken = Adjacency.of(users, items, details, user_count)
    related, vectors = in_parallel(
        operator.call,
        [
            partial(networks.item_network, users[shared], items[shared], item_count, settings),
            partial(taste.vectors, taken, social, item_count, settings),
        ],
    )

    def without(fold: int) -> tuple[tf.Tensor, tf.Tensor]:
        if not settings.evidence:
            return tf.zeros((user_count, 0)), tf.zeros((item_count, 0))
        part = slice(None) if folds is None else folds[kept] != fold
        some, knots = each(lambda column: column[part], details), None if clicks else scale.knots
        user, item = evidence.tables(users[part], items[part], some, (social, related), knots)
        if settings.walks and not settings.impressions:
            item = evidence.with_stand_in(item, np.bincount(items, minlength=item_count))
        return user, item

    def side(links: Adjacency, rated: Adjacency, ends: tuple, tables: tuple, sent: Any) -> Side:
        (owners, members), size = ends, len(links.starts) - 1
        counts = np.bincount(owners, minlength=size)
        return Side(
            links,
            rated,
            networks.recent(owners, members, size, settings.history + 1),
            tf.stack(tables),
            (np.bincount(owners, details.ratings, size) / (counts + evidence.PRIOR)).astype("f4"),
            vectors=sent,
        )

    tables = in_parallel(without, range(1 if folds is None else 1 + settings.folds))
    user_tables, item_tables = zip(*tables, strict=True)
    user = side(social, taken, (users, items), user_tables, vectors[0])
    raters = Adjacency.of(items, users, details, item_count)
    item = side(related, raters, (items, users), item_tables, vectors[1])
    refused = None
    if len(non_clicks) and not settings.impressions:
        ends = non_clicks["user"].to_numpy(), non_clicks["item"].to_numpy()
        refused = Adjacency.of(*ends, None, user_count)
    graph = as_tensors(Graph(user, item, clock=clock, refused=refused))
    return _completed(graph, settings, remember=folds is not None)


def _completed(graph: Graph, settings: Settings, remember: bool) -> Graph:
    """With the sums that TensorFlow's look-ups find."""
    user, item = graph.user, graph.item

    def summed(side: Side, other: Side) -> Side:
        ends = side.rated.owners(), side.rated.members.numpy()[:-1]
        found: Iterable = overlap.intersections(side.links, ends[0], other.rated, ends[1])
        if remember:
            found, known = overlap.remembered(found, len(ends[0]))
            side = side._replace(opinions=known)
        means, links = None if settings.walks else other.means, len(side.links.members)
        return side._replace(overlap=overlap.by_link(found, links, side.rated, other.rated, means))

    if settings.opinions and settings.walks:  # the item network has brought its own
        user = summed(user, item)
    elif settings.opinions:
        user, item = in_parallel(summed, (user, item), (item, user))
    tastes = None
    if settings.taste_dim:
        sources = (user.vectors, user.links), (item.vectors, user.rated)
        parts = [taste.received(v, a.members[:-1], a.owners(), len(user.means)) for v, a in sources]
        tastes = tf.stack(parts, axis=1)
    return graph._replace(user=user, item=item, tastes=tastes)


def stacked(graphs: Sequence[Graph]) -> Graph:
    """One graph whose fold n is the nth of these, which have the same nodes."""

    def concatenated(*parts: tf.Tensor) -> tf.Tensor:
        return tf.concat(parts, axis=0)

    def side(*sides: Side) -> Side:
        links, rated, recent, tables, means, overlaps, vectors, _ = zip(*sides, strict=True)
        return Side(
            Adjacency.stacked(links),
            Adjacency.stacked(rated),
            concatenated(*recent),
            concatenated(*tables),
            concatenated(*means),
            each(adjacency.joined, *overlaps),
            each(concatenated, *vectors),
        )

    if len(graphs) == 1:
        return graphs[0]
    users, items, tastes, *_ = zip(*graphs, strict=True)
    return as_tensors(Graph(side(*users), side(*items), each(concatenated, *tastes)))


@on_host
def as_tensors(structure: Any) -> Any:
    return each(tf.convert_to_tensor, structure)


def in_parallel(function: Callable, *arguments: Iterable) -> list:
    """`map` on two threads of the host. numpy and TensorFlow let go of the GIL."""
    if len(calls := list(zip(*arguments, strict=True))) == 1:
        return [function(*calls[0])]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda call: on_host(function)(*call), calls))
