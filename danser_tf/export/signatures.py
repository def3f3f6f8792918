"""The SavedModel: raw ids in and out, the graphs inside, plain TensorFlow ops only."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf.config import SHORTLIST
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.explaining import attention
from danser_tf.export import inputs, warmup
from danser_tf.graph.adjacency import each, span, take
from danser_tf.graph.placement import Resident, on_host
from danser_tf.serving import facts, queries, rules, scorer, tracing
from danser_tf.serving.facts import ItemFacts
from danser_tf.serving.returning import UserLogs
from danser_tf.serving.rules import ListRequest, Personal
from danser_tf.serving.tables import Tables
from danser_tf.serving.visits import Visitor

SIGNATURES = (  # lists for many users first, as a visitor's can share their more general traces
    "recommend",
    "predict",
    "explain",
    "recommend_among",
    "recommend_shortlist",
    "similar",
    "predict_visitor",
    "predict_visitor_timed",
    "recommend_visitor",
    "recommend_visitor_shortlist",
    "lists",
)
_SPECS = {
    **{
        name: tf.TensorSpec([None], tf.string, name)
        for name in (
            "user",
            "item",
            "candidates",
            "exclude",
            "rated_items",
            "friends",
            "similar_to",
            "candidate_users",
            "exclude_users",
            "where",
        )
    },
    "ratings": tf.TensorSpec([None], tf.float32, "ratings"),
    "times": tf.TensorSpec([None], tf.float64, "times"),
    "shortlist": tf.TensorSpec([], tf.int32, "shortlist"),
    "k": tf.TensorSpec([], tf.int32, "k"),
    "include_seen": tf.TensorSpec([], tf.bool, "include_seen"),
    "all_items": tf.TensorSpec([], tf.bool, "all_items"),
    "at_most": tf.TensorSpec([], tf.string, "at_most"),
    "only": tf.TensorSpec([], tf.string, "only"),
}


class _Service:
    """The signatures' bodies. The Keras model stays out of `root`, which is all that is saved.

    A signature only joins steps that are traced once for all. One function with a branch for each
    signature would trace little faster, and would answer 40% slower after a ten times longer start.
    """

    def __init__(self, source: scorer.Scorer, corpus: Corpus) -> None:
        self.model = source.model
        self.users, self.items = inputs.Ids(corpus.user_ids), inputs.Ids(corpus.item_ids)
        tables = source.tables()
        retrieval = tables.retrieval._replace(popular=None)
        self._resident = Resident(tables._replace(retrieval=retrieval))
        # These two are lists of candidates, which TensorFlow handles on the host.
        self._popular = tf.Variable(tables.retrieval.popular, trainable=False)
        self._everything = tf.Variable(np.flatnonzero(corpus.on_offer), False, dtype=tf.int32)
        self._logs = Resident(UserLogs.of(corpus, self.model.scale))
        self._facts = Resident(ItemFacts.of(corpus.features.item, corpus.item_ids))
        self.root = tf.Module()
        self.root.ids = [self.users, self.items, self._popular, self._everything]
        self.root.tables = tracing.tensors_of(
            [self._resident.variables, self._logs.variables, self._facts.variables]
        )
        self.root.weights = [variable.value for variable in self.model.variables]

    @property
    def tables(self) -> Tables:
        tables, popular = self._resident.read(), tf.convert_to_tensor(self._popular)
        return tables._replace(retrieval=tables.retrieval._replace(popular=popular))

    def signatures(self) -> dict[str, Any]:
        """Trace every signature, and return them by name. docs/serving.md describes each."""
        with tracing.sharing(lambda: self.tables):
            named = {name: _signature(getattr(self, name)) for name in SIGNATURES}
        return named | {"serving_default": named["predict"]}

    def predict(self, user: tf.Tensor, item: tf.Tensor) -> dict:
        users, items = self._pairs(user, item)
        columns = queries.predict(self.model, self.tables, users, items)
        return columns | {"fallback": (users == UNKNOWN) | (items == UNKNOWN)}

    def explain(self, user: tf.Tensor, item: tf.Tensor) -> dict:
        users, items = self._pairs(user, item)
        columns = attention.explain(self.model, self.tables, users, items)
        for name, own, ids in (("friend_id", user, self.users), ("related_id", item, self.items)):
            columns[name] = tf.concat([own[:, None], ids.id(columns[name][:, 1:])], axis=1)
        return columns | {"fallback": (users == UNKNOWN) | (items == UNKNOWN)}

    def recommend(self, user: tf.Tensor, k: tf.Tensor) -> dict:
        nothing = tf.zeros([0], tf.string)
        return self.recommend_among(user, k, nothing, nothing, tf.constant(False))

    def recommend_among(
        self,
        user: tf.Tensor,
        k: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
    ) -> dict:
        request = self._request(k, k, candidates, exclude, include_seen)
        return self._of_users(self.users.index(user), request)

    def recommend_shortlist(
        self,
        user: tf.Tensor,
        k: tf.Tensor,
        shortlist: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
    ) -> dict:
        users = self.users.index(user)
        request = self._request(k, shortlist, candidates, exclude, include_seen)
        return self._lists(queries.short_lists, users, self._heeding(request, users)) | {
            "fallback": users == UNKNOWN
        }

    def similar(self, item: tf.Tensor, k: tf.Tensor) -> dict:
        items = self.items.index(item)
        nothing = tf.zeros([0], tf.string)
        request = self._request(k, k, nothing, nothing, tf.constant(False))
        return self._lists(queries.similar, items, request) | {"fallback": items == UNKNOWN}

    def predict_visitor(
        self, rated_items: tf.Tensor, ratings: tf.Tensor, friends: tf.Tensor, item: tf.Tensor
    ) -> dict:
        return self.predict_visitor_timed(
            rated_items, ratings, tf.zeros([0], tf.float64), friends, item
        )

    def predict_visitor_timed(
        self,
        rated_items: tf.Tensor,
        ratings: tf.Tensor,
        times: tf.Tensor,
        friends: tf.Tensor,
        item: tf.Tensor,
    ) -> dict:
        return self._predictions(self._visitor(rated_items, ratings, times, friends), item)

    @tracing.once
    def _predictions(self, visitor: Visitor, item: tf.Tensor) -> dict:
        items = self.items.index(item)
        columns = queries.predict_visitor(self.model, self.tables, visitor, items)
        return columns | {"fallback": visitor.is_stranger() | (items == UNKNOWN)}

    def recommend_visitor(
        self,
        rated_items: tf.Tensor,
        ratings: tf.Tensor,
        friends: tf.Tensor,
        k: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
    ) -> dict:
        visitor = self._visitor(rated_items, ratings, tf.zeros([0], tf.float64), friends)
        request = self._request(k, k, candidates, exclude, include_seen)
        lists = self._lists(queries.exact_lists, visitor, request)
        return _one_row(lists) | {"fallback": visitor.is_stranger()[None]}

    def recommend_visitor_shortlist(
        self,
        rated_items: tf.Tensor,
        ratings: tf.Tensor,
        times: tf.Tensor,
        friends: tf.Tensor,
        k: tf.Tensor,
        shortlist: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
    ) -> dict:
        visitor = self._visitor(rated_items, ratings, times, friends)
        request = self._request(k, shortlist, candidates, exclude, include_seen)
        lists = self._lists(queries.short_lists, visitor, request)
        return _one_row(lists) | {"fallback": visitor.is_stranger()[None]}

    def lists(
        self,
        user: tf.Tensor,
        similar_to: tf.Tensor,
        rated_items: tf.Tensor,
        ratings: tf.Tensor,
        times: tf.Tensor,
        friends: tf.Tensor,
        k: tf.Tensor,
        shortlist: tf.Tensor,
        all_items: tf.Tensor,
        candidates: tf.Tensor,
        candidate_users: tf.Tensor,
        exclude: tf.Tensor,
        exclude_users: tf.Tensor,
        include_seen: tf.Tensor,
        only: tf.Tensor,
        where: tf.Tensor,
        at_most: tf.Tensor,
    ) -> dict:
        """Return lists for stored users, for one visit, or of similar items, under any rules."""
        fresh = self._visitor(rated_items, ratings, times, friends)
        visits, personal = tf.size(rated_items) + tf.size(friends) > 0, tf.size(candidate_users) > 0
        alone = ~visits & (tf.size(user) + tf.size(candidate_users) == 0)
        demands = {
            "a visit is by one `user` or none": ~visits | (tf.size(user) < 2),
            "`similar_to` goes without users and without a visit": (tf.size(similar_to) == 0)
            | alone,
            "`only` must be empty, or new or again without `include_seen`": (only == "")
            | (((only == "new") | (only == "again")) & ~include_seen),
            "`candidate_users` must be empty, or match `candidates`, without `all_items`": ~personal
            | (~all_items & (tf.size(candidate_users) == tf.size(candidates))),
            "`exclude_users` must be empty, or as long as `exclude`": (tf.size(exclude_users) == 0)
            | (tf.size(exclude_users) == tf.size(exclude)),
        }
        with tf.control_dependencies([tf.Assert(met, [rule]) for rule, met in demands.items()]):
            users = self.users.index(user)
            candidate_users, exclude_users = (
                tf.pad(owners, [[0, tf.size(items) - tf.size(owners)]], constant_values="")
                for owners, items in ((candidate_users, candidates), (exclude_users, exclude))
            )
        offered = self._personal(user, candidate_users, candidates)
        longest = tf.where(personal, tf.reduce_max(offered.sizes), self.items.ids.shape[0])
        shortlist = tf.where(shortlist == 0, tf.maximum(longest, 1), shortlist)
        known = self._facts.read()
        request = self._request(
            k, shortlist, candidates, exclude[exclude_users == ""], include_seen, all_items, only
        )
        request = self._heeding(request, users)
        request = request._replace(
            allowed=request.allowed[tf.gather(facts.kept(known, where), request.allowed)],
            personal=personal,
            offered=(offered,),
            barred=(*request.barred, self._personal(user, exclude_users, exclude)),
            cap=facts.cap(known, at_most),
        )

        def of(whom: tf.Tensor | Visitor, fallback: tf.Tensor) -> dict:
            items, scores = queries.short_lists(self.model, self.tables, whom, request)
            taken = queries.taken(self.model, self.tables, whom, items)
            return self._named(items, scores) | {"taken": taken, "fallback": fallback}

        def of_visit() -> dict:
            visitor = self._logs.read().followed_by(users, fresh)
            return of(visitor, visitor.is_stranger()[None])

        def of_items() -> dict:
            items = self.items.index(similar_to)
            found = self._lists(queries.similar, items, request)
            return found | {
                "taken": tf.zeros_like(found["score"], tf.bool),
                "fallback": items == UNKNOWN,
            }

        branch = tf.where(visits, 1, tf.where(tf.size(similar_to) > 0, 2, 0))
        return tf.switch_case(branch, [lambda: of(users, users == UNKNOWN), of_visit, of_items])

    def _personal(self, user: tf.Tensor, owners: tf.Tensor, items: tf.Tensor) -> Personal:
        """Return the items of each `user`, from pairs of an owner's id and an item's id."""
        distinct, codes = tf.unique(self.users.spelled(tf.concat([user, owners], 0)))
        asked, codes = codes[: tf.size(user)], codes[tf.size(user) :]
        sizes = tf.math.unsorted_segment_sum(tf.ones_like(codes), codes, tf.size(distinct))
        starts, sizes = take([tf.cumsum(sizes, exclusive=True), sizes], asked)
        return Personal(starts, sizes, tf.gather(self.items.index(items), tf.argsort(codes)))

    def _heeding(self, request: ListRequest, users: tf.Tensor) -> ListRequest:
        """Return the request with the items that these users have hidden barred to them."""
        if (hidden := self._logs.read().hidden) is None:
            return request
        starts, sizes = span(hidden, users)
        return request._replace(barred=(Personal(starts, sizes, hidden.columns[0]),))

    def _pairs(self, user: tf.Tensor, item: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        rule = "`user` and `item` must be equally long"
        with tf.control_dependencies([tf.Assert(tf.size(user) == tf.size(item), [rule])]):
            return self.users.index(user), self.items.index(item)

    @tracing.once
    def _visitor(
        self, rated_items: tf.Tensor, ratings: tf.Tensor, times: tf.Tensor, friends: tf.Tensor
    ) -> Visitor:
        items, nobody = self.items.index(rated_items), tf.zeros([0], tf.int32)
        visitor = Visitor(items, ratings, inputs.seconds(times), self.users.index(friends), nobody)
        low, high = self.model.scale.levels[0], self.model.scale.levels[-1]
        sound = tf.size(rated_items) == tf.size(ratings)
        sound &= tf.size(visitor.off_scale(self.model.scale)) == 0
        rule = f"`ratings` must hold one value from {low:g} to {high:g} for each of `rated_items`"
        timed = (tf.size(times) == 0) | (tf.size(times) == tf.size(rated_items))
        timed &= ~tf.reduce_any(tf.math.is_nan(times))
        timing = "`times` must be empty, or hold one Unix time for each of `rated_items`"
        with tf.control_dependencies([tf.Assert(sound, [rule]), tf.Assert(timed, [timing])]):
            return each(tf.identity, visitor)

    def _request(
        self,
        k: tf.Tensor,
        shortlist: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
        all_items: tf.Tensor | None = None,
        only: tf.Tensor | str = "",
    ) -> ListRequest:
        """Return a request for the `candidates` less the excluded. By default none means all."""
        all_items = tf.size(candidates) == 0 if all_items is None else all_items
        kinds = rules.kinds(self.model.settings, include_seen, only)
        with tf.control_dependencies([k := _positive(k, "k")]):
            return ListRequest(
                self._allowed(candidates, exclude, all_items),
                k,
                _positive(shortlist, "shortlist"),
                *map(tf.convert_to_tensor, kinds),
            )

    @tracing.once
    def _allowed(
        self, candidates: tf.Tensor, exclude: tf.Tensor, all_items: tf.Tensor
    ) -> tf.Tensor:
        def marked(ids: tf.Tensor) -> tf.Tensor:
            ones = tf.ones_like(ids, tf.int32)
            return tf.scatter_nd(self.items.index(ids)[:, None], ones, self.items.ids.shape) > 0

        def narrowed() -> tf.Tensor:
            everything = self._everything.read_value()
            allowed = (marked(candidates) | all_items) & ~marked(exclude)
            return everything[tf.gather(allowed, everything)]

        restricted = tf.logical_not(all_items) | (tf.size(exclude) > 0)
        return tf.cond(restricted, narrowed, self._everything.read_value)

    @tracing.once
    def _of_users(self, users: tf.Tensor, request: ListRequest) -> dict:
        lists = self._lists(queries.exact_lists, users, self._heeding(request, users))
        return lists | {"fallback": users == UNKNOWN}

    def _lists(self, query: Callable, *arguments: Any) -> dict:
        return self._named(*query(self.model, self.tables, *arguments))

    def _named(self, items: tf.Tensor, scores: tf.Tensor) -> dict:
        return {
            "item": self.items.id(items),
            "score": scores,
            "count": tf.reduce_sum(tf.sign(items), 1),
        }


def _one_row(lists: dict) -> dict:
    """A visitor's signatures promise one row, which a trace that stored users share loses."""
    return {name: tf.ensure_shape(part, (1, *part.shape[1:])) for name, part in lists.items()}


def _signature(body: Callable) -> Any:
    names = body.__code__.co_varnames[1 : body.__code__.co_argcount]
    return tf.function(
        body, [_SPECS[name] for name in names], autograph=False
    ).get_concrete_function()


def _positive(value: tf.Tensor, name: str) -> tf.Tensor:
    with tf.control_dependencies([tf.Assert(value > 0, [f"`{name}` must be at least 1"])]):
        return tf.identity(value)


@on_host
def write_saved_model(source: scorer.Scorer, corpus: Corpus, folder: Path) -> None:
    """Write into `folder` directly; the caller sees to it that this is atomic."""
    service = _Service(source, corpus)
    signatures = service.signatures()
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(service.root, str(folder), signatures, options)
    user, item = [corpus.user_ids[0]], [corpus.item_ids[0]]
    visitor = {"rated_items": item, "ratings": source.model.scale.levels[-1:], "friends": user}
    lists = {
        "k": 10,
        "shortlist": SHORTLIST,
        "candidates": [],
        "exclude": [],
        "include_seen": False,
        "all_items": True,
        "only": "",
        "at_most": "",
    } | {name: [] for name in ("similar_to", "candidate_users", "exclude_users", "where")}
    warmup.write(folder, signatures, {"user": user, "item": item, "times": []} | visitor | lists)
