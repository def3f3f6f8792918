"""The queries for one model and graph, on numpy arrays of any length."""

import collections
import functools
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph.adjacency import each
from danser_tf.graph.placement import in_parallel, on_host
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.serving import encodings, queries, rules, scores, tables, tracing
from danser_tf.serving.rules import ListRequest
from danser_tf.serving.tables import Tables
from danser_tf.serving.visits import Visitor, Visits

BLOCK = 4096  # pairs in one call
EAGER_CALLS = 30  # tracing costs about as much as this many eager calls
LENT: weakref.WeakSet[Danser] = weakref.WeakSet()  # models whose weights a user could change


def _tensors(value: Any) -> Any:
    """Return a query's arguments, which may be nested tuples, as tensors."""
    if isinstance(value, tuple):
        parts = map(_tensors, value)
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if value is None or isinstance(value, tf.Tensor):
        return value
    return _scalar(value) if np.isscalar(value) else tf.constant(value)


@functools.lru_cache(maxsize=256, typed=True)
def _scalar(value: Any) -> tf.Tensor:
    """Return a number or a switch of a request. Making those takes a tenth of a short list."""
    return tf.constant(value)


class Traces:
    """A model's queries as graphs. Those hold no table, so they serve any graph of that model.

    Queries that read no weight may have the model's settings in its place.
    """

    def __init__(self, model: Danser | Settings) -> None:
        self.model = model
        self.calls: collections.Counter = collections.Counter()
        self._traced: dict[Hashable, Callable] = {}
        self._lock = threading.Lock()

    def ready(self, query: Callable, inputs: tuple, key: Hashable, calls: int) -> Callable:
        """Return the query on the model: eager at first, and traced once it is called often."""
        if key in self._traced:
            return self._traced[key]
        eager = functools.partial(query, self.model)
        self.calls[key] += calls
        if self.calls[key] < EAGER_CALLS:
            return eager
        with self._lock:
            if key not in self._traced:
                self._traced[key] = tracing.traced(eager, inputs)
        return self._traced[key]


class Scorer:
    """Queries run eagerly at first, so that one answer is quick, and as graphs once that pays."""

    def __init__(self, model: Danser, graph: Graph, traces: Traces | None = None) -> None:
        self.model, self.graph = model, graph
        self.traces = traces if traces and traces.model is model else Traces(model)
        self._tables = Tables(graph._replace(drift=None))
        self._earlier: Tables | None = None
        self._keys: dict[bool, Hashable] = {}  # of the traces, for part and `whole` tables
        self._lock = threading.RLock()
        self._digest: int | None = None  # of the weights, once a user could have changed them

    def start_from(self, earlier: Tables) -> None:
        """Reuse what is still true of these tables, which are the model's for an earlier graph."""
        self._earlier = earlier

    def prepared(self) -> Tables:
        """Return the tables as far as they have been worked out."""
        return self._tables

    def refresh(self, same_encoder: bool = False) -> None:
        """Forget what was worked out from the model's weights. Call it when they have changed."""
        graph = self._tables.graph
        graph = graph if same_encoder else graph._replace(encoded=None)
        unlearned = {"retrieval": self._tables.retrieval, "usual_edge": self._tables.usual_edge}
        self._tables, self._earlier = Tables(graph, **unlearned), None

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
            model, known, earlier = self.model, self._tables, self._earlier
            graph = known.graph
            if graph.encoded is None and model.history_encoder is not None:
                encoder, before = model.history_encoder, earlier and earlier.graph
                known = known._replace(
                    graph=encodings.renewed(graph, encoder, model.settings, before)
                )
            if known.envelopes.user is None:
                known = known._replace(envelopes=tables.envelopes(model, graph))
            if whole and known.catalogue is None:
                known, self._earlier = tables.completed(model, known, earlier), None
            self._tables = known
            return known if whole else Tables(known.graph, known.envelopes)

    @on_host
    def call(self, query: Callable, *arguments: Any, whole: bool = True, calls: int = 1) -> Any:
        """Return `query(model, tables, *arguments)` in numpy. It counts as that many `calls`."""
        inputs = self.tables(whole), *_tensors(arguments)
        if whole not in self._keys:
            self._keys[whole] = hash(tracing.widths(inputs[0]))
        key = query, self._keys[whole], tracing.layout(inputs[1:])
        ready = self.traces.ready(query, inputs, key, calls)
        return each(lambda result: result.numpy(), ready(*inputs))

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
