"""The steps of building a graph that take most of its time. `carrying.py` spares most of them."""

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.features import item_links, messages, overlap
from danser_tf.features.attributes import alike, groups
from danser_tf.features.attributes.alike import Likeness
from danser_tf.features.attributes.groups import Described
from danser_tf.features.rated import Interactions
from danser_tf.graph import networks
from danser_tf.graph.adjacency import Adjacency, each
from danser_tf.graph.placement import on_host
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sides import Graph, PerSide, as_tensors


@on_host
def describe(corpus: Corpus) -> Described:
    """Return the vectors and the similar items that follow from the corpus's attributes.

    A corpus that has only the first of these nodes can use the same result.
    """
    items, nearest = groups.of_items(corpus.features.item, corpus.item_ids, corpus.has_rows)
    users = groups.vectors(corpus.features.user, corpus.user_ids)
    return Described(as_tensors(users), as_tensors(items), nearest)


class CostlySteps:
    """Takes each step from scratch. `building.build_graph` calls them in the order given here."""

    def __init__(self, corpus: Corpus, settings: Settings) -> None:
        self.corpus, self.settings = corpus, settings

    def social_network(self) -> Adjacency:
        """Return each user's friends."""
        corpus, settings = self.corpus, self.settings
        links = corpus.links.iloc[:0] if settings.user_graph == "none" else corpus.links
        return networks.social_network(links, len(corpus.user_ids) + 1, settings.followers)

    def likeness(self, log: Interactions, listed: np.ndarray) -> Likeness:
        """Return the links between items with similar attributes, among the `listed` ones."""
        described = self.corpus.described or describe(self.corpus)
        return alike.of(described, log.item_counts() > 0, listed)

    def item_network(self, log: Interactions, only: np.ndarray | None = None) -> Adjacency:
        """Return each item's related items; or `only` the links that the marked items choose."""
        columns = (*log.ends, log.details.weights)
        if self.settings.item_graph == "none":
            columns = each(lambda column: column[:0], columns)
        users, items, weights = columns
        build = item_links.network if self.settings.walks else networks.item_network
        return build(users, items, log.nodes.item, self.settings, weights, only)

    def node_vectors(
        self, rated: Adjacency, friends: Adjacency, items: int, likeness: Likeness
    ) -> PerSide[tuple]:
        """Return the users' and the items' vectors for each kind of message."""
        return messages.node_vectors(self.settings, rated, friends, items, likeness)

    def overlap(self, graph: Graph, name: str) -> tf.Tensor:
        """Return what the two ends of each link have in common, on the "user" or "item" side."""
        side, other = (graph.user, graph.item) if name == "user" else (graph.item, graph.user)
        return overlap.of_links(side, other, self.settings.walks)

    def received(self, graph: Graph) -> tuple:
        """Return every user's summary of the vectors of their rows and friends."""

        def entries(*columns: tf.Tensor) -> tuple:
            return each(lambda column: column[:-1], columns)  # without the appended one

        user = graph.user
        row_owners, link_owners = as_tensors((user.rated.owners(), user.links.owners()))
        rows = Rows(row_owners, *entries(user.rated.members, user.rated.values))
        links = Links(link_owners, *entries(user.links.members, user.links.values, user.overlap))
        everyone = tf.range(len(user.means))
        return messages.received(self.settings, user.sent, graph.item.sent, rows, links, everyone)
