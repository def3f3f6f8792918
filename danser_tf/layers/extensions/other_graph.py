"""A further graph among the users or among the items, for a GAT of one's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf.errors import DanserError
from danser_tf.graph.batch import real
from danser_tf.layers.base import Layer, register


@register
class OtherGraph(Layer):
    """Holds a few neighbours and an embedding for each node, and gives a GAT its inputs.

    The links are weights, so they are saved and exported with the model, and a forgotten node is
    removed from them. A node that comes after training has no neighbours and a vector of zeros.

    Call it with node indices, [pairs]. It returns the embeddings of each node and its neighbours,
    [pairs, 1 + neighbors, dim], and the mask of the slots that are filled.

    Args:
        side: "user" or "item".
        node_counts: the model's `node_counts`.
        dim: the width of the embeddings.
        neighbors: how many neighbours a node keeps.
    """

    def __init__(
        self, side: str, node_counts: Mapping[str, int], dim: int, neighbors: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if side not in node_counts:
            raise DanserError(f"The side must be one of {list(node_counts)}; got {side!r}.")
        self.side, self.dim, self.neighbors = side, dim, neighbors
        self._count = node_counts[side]
        rows = self._count + 1
        self.links = self.add_weight(
            (rows, neighbors), "zeros", "int64", trainable=False, name="links"
        )
        self.table = self.add_weight((rows, dim), "random_normal", name="table")
        self.built = True

    def set_links(self, nodes: np.ndarray, neighbors: np.ndarray) -> None:
        """Replace the graph with links from each of the `nodes` to the neighbour in its place.

        Both are indices from `TrainingData.indices`. A node keeps the first of its links that it
        has room for. Links to itself, and links with an unknown end, are left out.
        """
        ends = pd.DataFrame({"node": np.asarray(nodes), "neighbor": np.asarray(neighbors)})
        both = ends.to_numpy()
        if len(both) and not (
            both.dtype.kind in "iu" and 0 <= both.min() <= both.max() <= self._count
        ):
            raise DanserError(
                f"Links need indices from 0 to {self._count}, as `TrainingData.indices` gives them."
            )
        ends = ends[(ends > 0).all(axis=1) & (ends["node"] != ends["neighbor"])].drop_duplicates()
        ends["slot"] = ends.groupby("node").cumcount()
        ends = ends[ends["slot"] < self.neighbors]
        links = np.zeros(self.links.shape, np.int64)
        links[ends["node"].to_numpy(int), ends["slot"].to_numpy(int)] = ends["neighbor"]
        self.links.assign(links)

    def call(self, nodes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        own = tf.cast(tf.where(nodes <= self._count, nodes, 0), tf.int64)
        slots = tf.concat([own[..., None], tf.gather(self.links.value, own)], axis=-1)
        vectors = tf.gather(self.table.value, slots) * tf.cast(slots > 0, tf.float32)[..., None]
        return vectors, real(slots)

    def get_config(self) -> dict[str, Any]:
        sizes = {"node_counts": {self.side: self._count}, "dim": self.dim}
        return super().get_config() | {"side": self.side, "neighbors": self.neighbors} | sizes
