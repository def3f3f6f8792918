"""The queries for one model and graph, on numpy arrays of any length."""

import collections
import functools
import threading
import weakref
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from danser_tf.graph.adjacency import each
from danser_tf.graph.placement import in_parallel, on_host
from danser_tf.graph.sides import Graph, as_tensors
from danser_tf.model import Danser
from danser_tf.serving import encodings, queries, rules, scores, tables, tracing
from danser_tf.serving.rules import ListRequest
from danser_tf.serving.tables import Tables
from danser_tf.serving.visits import Visitor, Visits

BLOCK = 4096  # pairs in one call
EAGER_CALLS = 30  # tracing costs about as much as this many eager calls
LENT: weakref.WeakSet[Danser] = weakref.WeakSet()  # models whose weights a user could change


class Scorer:
    """Queries run eagerly at first, so that one answer is quick, and as graphs once that pays."""

    def __init__(self, model: Danser, graph: Graph) -> None:
        self.model, self.graph = model, graph
        self._tables = Tables(graph)
        self._calls: collections.Counter = collections.Counter()
        self._traced: dict[Any, Callable] = {}
        self._lock = threading.RLock()
        self._digest: int | None = None  # of the weights, once a user could have changed them

    def refresh(self, same_encoder: bool = False) -> None:
        """Forget what was worked out from the model's weights. Call it when they have changed."""
        graph = self._tables.graph if same_encoder else self.graph
        self._tables = Tables(graph, retrieval=self._tables.retrieval)

    def follow_weights(self) -> None:
        """Call `refresh` if a user has changed the model's weights."""
        if self.model in LENT:
            digest = 0
            for weight in self.model.weights:
                digest = zlib.crc32(weight.value.numpy(), digest)
            with self._lock:
                if digest != self._digest:
                    self._digest = digest
                    self.refresh()

    @on_host
    def tables(self, whole: bool = True) -> Tables:
        """Return what inference reads. Pairs need only the graph and envelopes, not the `whole`."""
        with self._lock:
            model, graph, known = self.model, self.graph, self._tables
            if known.graph.encoded is None:
                encoded = encodings.with_everyone(graph, model.history_encoder, model.settings)
                known = known._replace(graph=encoded)
            if known.envelopes.user is None:
                known = known._replace(envelopes=tables.envelopes(model, graph))
            if whole and known.catalogue is None:
                known = known._replace(
                    retrieval=known.retrieval or tables.retrieval(graph),
                    catalogue=tables.catalogue(model, graph),
                    usual_edge=tables.usual_edge(graph, model.settings.followers),
                )
            self._tables = known
            return known if whole else Tables(known.graph, known.envelopes)

    @on_host
    def call(self, query: Callable, *arguments: Any, whole: bool = True, calls: int = 1) -> Any:
        """Return `query(model, tables, *arguments)` in numpy. It counts as that many `calls`."""
        inputs = self.tables(whole), *as_tensors(arguments)
        return each(lambda result: result.numpy(), self._ready(query, inputs, calls)(*inputs))

    def predict(self, users: np.ndarray, items: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's output columns for these pairs of indices."""

        def block(at: int) -> dict:
            pairs = users[at : at + BLOCK], items[at : at + BLOCK]
            return self.call(queries.predict, *pairs, whole=False, calls=len(starts))

        starts = range(0, max(len(users), 1), BLOCK)
        return each(lambda *parts: np.concatenate(parts), *in_parallel(block, starts))

    def request(
        self,
        k: int,
        shortlist: int | None = None,
        allowed: np.ndarray | None = None,
        include_seen: bool = False,
        only: str = "",
    ) -> ListRequest:
        """Return a request for `k` of the `allowed` items, which by default are all.

        A shortlist that would hold them all becomes 0, which asks for exact lists.
        """
        if allowed is None:
            allowed = np.arange(1, len(self.graph.item.recent), dtype=np.int32)
        count = shortlist if shortlist and max(shortlist, k) < len(allowed) else 0
        return ListRequest(
            allowed,
            np.int32(min(k, len(allowed))),
            np.int32(count),
            *rules.kinds(self.model.settings, include_seen, only),
        )

    def lists(
        self, who: Any, request: ListRequest, total: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return items and scores for a visitor, or for some of `total` users or visits."""
        if not isinstance(who, Visitor):
            total = max(total, len(who.users if isinstance(who, Visits) else who))
        total = max(total, 1)
        if not request.shortlist:
            tiles = total * len(request.allowed) // scores.tile_size(self.model)
            return self.call(queries.exact_lists, who, request, calls=1 + tiles)
        return self.call(queries.short_lists, who, request, calls=1 + total // 32)

    def _ready(self, query: Callable, inputs: tuple, calls: int) -> Callable:
        """Return the query on this model: eager at first, and traced once it is called often."""
        key = query, tracing.layout(inputs[1:])
        eager = functools.partial(query, self.model)
        with self._lock:
            self._calls[key] += calls
            if key not in self._traced and self._calls[key] >= EAGER_CALLS:
                self._traced[key] = tracing.traced(eager, inputs, fixed=1)
            return self._traced.get(key, eager)
