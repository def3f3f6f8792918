"""From a request on raw ids, through the scorer, to the table that answers it."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf.data import conditions, requests
from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.data.requests import ByUser
from danser_tf.errors import DanserError
from danser_tf.explaining import reasons, sentences
from danser_tf.graph import chunking
from danser_tf.graph.adjacency import each
from danser_tf.graph.sides import as_tensors
from danser_tf.progress import Progress
from danser_tf.reading.tables import as_ids
from danser_tf.serving import audience, facts, queries
from danser_tf.serving.facts import ItemFacts
from danser_tf.serving.people import People
from danser_tf.serving.returning import UserLogs
from danser_tf.serving.rules import ListRequest, Personal
from danser_tf.serving.scorer import Scorer
from danser_tf.serving.visits import Visitor, Visits

LIST_USERS = 1024  # users in one frame of lists
REASON_PAIRS = 2048  # whose reasons are found in one call, if their users have few rows
PAIR_COST = 64  # the memory of such a pair, in rows and links of its user
SLOW_PAIRS = 50_000_000  # half a minute on two cores


class Order(NamedTuple):
    """A request for lists, before it is known whose."""

    request: ListRequest
    offered: ByUser | None
    barred: list[ByUser]
    reasons: bool = False
    verb: str | None = None  # for the reasons' sentences, in place of the task's own

    def for_users(self, ids: np.ndarray) -> ListRequest:
        """Return the request for these user ids, with the candidates and exclusions of each."""
        offered = () if self.offered is None else (Personal(*self.offered.of(ids)),)
        barred = tuple(Personal(*part.of(ids)) for part in self.barred)
        return self.request._replace(
            personal=np.bool_(bool(offered)), offered=offered, barred=barred
        )


class Answers:
    """Turns raw ids into indices, asks the scorer, and returns tables of raw ids."""

    def __init__(self, scorer: Scorer, corpus: Corpus) -> None:
        self.scorer, self.corpus = scorer, corpus

    def order(
        self,
        k: int,
        shortlist: int | None = None,
        candidates: Any = None,
        exclude: Any = (),
        include_seen: bool = False,
        only: str | None = None,
        where: Any = None,
        at_most: str | None = None,
        reasons: bool = False,
        verb: str | None = None,
    ) -> Order:
        """Check the arguments of a request for lists, and turn its rules into indices."""
        sentences.check_verb(verb, reasons)
        requests.check_counts(k=k, shortlist=1 if shortlist is None else shortlist)
        if only not in (None, "new", "again") or (only and include_seen):
            raise DanserError(f"--only must be new or again, without --include_seen; got {only!r}.")
        described = self.corpus.features.item
        where, at_most = conditions.where(where, described), conditions.at_most(at_most, described)
        allowed, offered, barred = requests.choices(self.corpus, candidates, exclude)
        if where:
            allowed &= facts.kept(self._facts, tf.constant(where)).numpy()
        if offered and not shortlist:  # one that holds them all is exact, and quick
            shortlist = offered.most
        items = np.flatnonzero(allowed).astype(np.int32)
        request = self.scorer.request(k, shortlist, items, bool(include_seen), only or "")
        if at_most:
            request = request._replace(cap=facts.cap(self._facts, tf.constant(at_most)))
        by_user = [part for part in (barred, self._hidden) if part]
        return Order(request, offered, by_user, bool(reasons), verb)

    @functools.cached_property
    def logs(self) -> UserLogs:
        """Every stored user's rows and friends, for those who come back with fresh rows."""
        return UserLogs.of(self.corpus, self.scorer.model.scale)

    @functools.cached_property
    def _facts(self) -> ItemFacts:
        return ItemFacts.of(self.corpus.features.item, self.corpus.item_ids)

    @functools.cached_property
    def _people(self) -> People:
        return People(self.corpus, self.scorer.model.settings)

    @functools.cached_property
    def _hidden(self) -> ByUser | None:
        if (pairs := self.corpus.hidden) is None:
            return None
        users = self.corpus.user_ids[pairs["user"] - 1].to_numpy(object)
        return ByUser.from_pairs(self.corpus, users, pairs["item"].to_numpy())

    def visitor(self, ratings: Any, friends: Any, times: Any, user: Any, weights: Any) -> Visitor:
        """Return the visitor with these rows and friends, after those of any stored `user`."""
        corpus, model = self.corpus, self.scorer.model
        items, values, moments = requests.visit(ratings, times, model.settings)
        users = corpus.users(requests.ids(friends, "friends", corpus.user_ids))
        if len(users):
            requests.check_social(model.settings)
        visitor = Visitor(corpus.items(items), values, moments, users, users[:0])
        if weights is not None:
            visitor = visitor._replace(weights=requests.weights(weights, items, model.settings))
        self._check_scale(values)
        if user is None:
            return visitor
        return self.logs.followed_by(*as_tensors((corpus.users(as_ids([user])), visitor)))

    def _check_scale(self, ratings: np.ndarray) -> None:
        low, *_, high = self.scorer.model.scale.levels
        for value in ratings[~((ratings >= low) & (ratings <= high))]:
            raise DanserError(
                f"The rating {value:g} is off the model's scale, {low:g} to {high:g}."
            )

    def predictions(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """Return the table of `Recommender.predict` for these pairs of raw ids."""
        users, items = self.corpus.users(pairs["user"]), self.corpus.items(pairs["item"])
        fallback = (users == UNKNOWN) | (items == UNKNOWN)
        return _with(pairs, self.scorer.predict(users, items), fallback)

    def visitor_predictions(self, visitor: Visitor, items: Any) -> pd.DataFrame:
        """Return the table of `Recommender.predict_visitor`."""
        ids = requests.ids(items, "items", self.corpus.item_ids)
        indices = self.corpus.items(ids)
        columns = self.scorer.call(queries.predict_visitor, visitor, indices)
        fallback = bool(visitor.is_stranger()) | (indices == UNKNOWN)
        return _with(pd.DataFrame({"item": ids}, dtype=object), columns, fallback)

    def lists(
        self, users: Any, order: Order, shard: tuple[int, int], progress: Progress
    ) -> Iterator[pd.DataFrame]:
        """Return the lists of these users, or of everyone, as tables of a few users each."""
        request, known = order.request, self.corpus.user_ids
        everyone = (order.offered.users if order.offered else known).to_numpy()
        everyone = everyone if users is None else requests.ids(users, "users", known)
        group = self._group(request)
        own = everyone[_of_shard(len(everyone), group, shard)]

        def frame(places: slice) -> pd.DataFrame:
            ids = own[places]
            indices = self.corpus.users(ids)
            items, scores = self.scorer.lists(indices, order.for_users(ids), len(everyone))
            listed = self._listed(items, scores, indices == UNKNOWN, user=ids)
            return self._with_reasons(self._marked(listed, indices, items), order, indices, items)

        return self._frames(frame, len(own), request, group, progress, "users")

    def visit_lists(
        self, table: pd.DataFrame, order: Order, shard: tuple[int, int], progress: Progress
    ) -> Iterator[pd.DataFrame]:
        """Return the lists of the visits in a table from `read_visits`, a few visits at a time."""
        corpus, rows = self.corpus, table["item"].to_numpy() != ""
        self._check_scale(table["rating"].to_numpy(np.float32)[rows])
        numbers, ids = pd.factorize(table["visit"].to_numpy())
        users = table["user"].groupby(numbers).first().to_numpy(object)
        if order.offered and (users == "").any():
            raise DanserError("Candidates by user need a user for every visit; pass only items.")
        group = self._group(order.request)
        own = _of_shard(len(ids), group, shard)
        place = np.full(len(ids), -1, np.int32)
        place[own] = np.arange(len(own))
        fresh = table[rows].assign(owner=place[numbers[rows]]).sort_values("owner", kind="stable")
        fresh["item"] = corpus.items(fresh["item"])
        if not self.scorer.model.settings.usual_weight and fresh["weight"].nunique() > 1:
            warnings.warn(
                "The model was trained without weights, so the visits' are not used.", stacklevel=3
            )

        def frame(places: slice) -> pd.DataFrame:
            some = fresh[slice(*fresh["owner"].searchsorted([places.start, places.stop]))]
            names, some = users[own[places]], some.assign(owner=some["owner"] - places.start)
            visits = as_tensors(self.logs.before_visits(corpus.users(names), some))
            items, scores = self.scorer.lists(visits, order.for_users(names), len(ids))
            strangers = visits.are_strangers().numpy()
            listed = self._listed(items, scores, strangers, visit=ids[own[places]])
            return self._with_reasons(self._marked(listed, visits, items), order, visits, items)

        return self._frames(frame, len(own), order.request, group, progress, "visits")

    def _group(self, request: ListRequest) -> int:
        """Return how many users or visits are scored together."""
        return int(queries.group_size(self.scorer.tables(), request, bool(request.shortlist)))

    def _frames(
        self,
        frame: Callable[[slice], pd.DataFrame],
        count: int,
        request: ListRequest,
        group: int,
        progress: Progress,
        unit: str,
    ) -> Iterator[pd.DataFrame]:
        """Return the `frame` of one stretch after another of so many lists."""
        pairs = count * len(request.allowed)
        if not request.shortlist and pairs > SLOW_PAIRS:
            warnings.warn(
                f"Exact lists score {pairs:,} pairs, which takes a while. --shortlist=500 "
                "(shortlist=500) gives nearly the same lists many times as fast.",
                stacklevel=4,
            )
        step = group * max(1, min(LIST_USERS, queries.GRID_PAIRS // max(request.k, 1)) // group)

        def frames() -> Iterator[pd.DataFrame]:
            for at in range(0, max(count, 1), step):
                if count > step:
                    progress.bar("Listing", at / count, f"{at:,} of {count:,} {unit}")
                listed = frame(slice(at, at + step))
                progress.clear()  # the frame may go to the same terminal
                yield listed

        return frames()

    def visitor_list(self, visitor: Visitor, order: Order, user: Any) -> pd.DataFrame:
        """Return the table of `Recommender.recommend_visitor`."""
        request = self._for_nobody(order) if user is None else order.for_users(as_ids([user]))
        items, scores = self.scorer.lists(visitor, request)
        listed = self._listed(items, scores, np.array([visitor.is_stranger()]))
        listed = self._marked(listed, visitor, items)
        return self._with_reasons(listed, order, visitor, items)

    def similar(self, items: Any, order: Order) -> pd.DataFrame:
        """Return the table of `Recommender.similar`."""
        ids, indices = self._known(items, "item")
        request = self._for_nobody(order)
        others, scores = self.scorer.call(queries.similar, indices, request, calls=len(ids))
        listed = self._listed(others, scores, indices == UNKNOWN, asked=ids)
        return listed.drop(columns="fallback").rename(columns={"item": "similar", "asked": "item"})

    def similar_users(self, users: Any, k: int, exclude_friends: bool) -> pd.DataFrame:
        """Return the table of `Recommender.similar_users`."""
        requests.check_counts(k=k)
        ids, _ = self._known(self.corpus.user_ids if users is None else users, "user")
        return self._people.similar(ids, k, exclude_friends)

    def audience(self, items: Any, k: int, include_seen: bool) -> pd.DataFrame:
        """Return the table of `Recommender.audience`."""
        requests.check_counts(k=k)
        expected = audience.activity(self.corpus, bool(self.scorer.model.settings.recency))
        parts = [
            audience.of_item(self.scorer, self.corpus, item, expected, k, include_seen).assign(
                item=name
            )
            for name, item in zip(*self._known(items, "item"), strict=True)
        ]
        columns = ["item", "user", "rank", "score", "prediction"]
        return (
            pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)
        )

    def _known(self, given: Any, side: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the ids and indices of the known ones among these "user" or "item" ids."""
        ids = requests.ids(given, f"{side}s", getattr(self.corpus, f"{side}_ids"))
        indices = self.corpus.users(ids) if side == "user" else self.corpus.items(ids)
        if unknown := int((indices == UNKNOWN).sum()):
            warnings.warn(f"{unknown:,} unknown {side}(s) were left out.", stacklevel=4)
        return ids[indices != UNKNOWN], indices[indices != UNKNOWN]

    def _for_nobody(self, order: Order) -> ListRequest:
        if order.offered or any(part is not self._hidden for part in order.barred):
            raise DanserError(
                "Candidates and exclusions by user need a user; pass only items here."
            )
        return order.request

    def _listed(
        self, items: np.ndarray, scores: np.ndarray, fallback: np.ndarray, **whose: np.ndarray
    ) -> pd.DataFrame:
        """Return the lists as rows, after a column that says `whose` each list is, if given."""
        owner, place = np.nonzero(items)
        columns = {name: pd.Index(ids[owner], object) for name, ids in whose.items()} | {
            "item": self.corpus.item_ids.take(items[owner, place] - 1),
            "rank": place + 1,
            "score": scores[owner, place],
            "fallback": fallback[owner],
        }
        table = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
        table.columns = _heading(*columns).view()
        return table

    def _marked(self, listed: pd.DataFrame, whom: Any, items: np.ndarray) -> pd.DataFrame:
        """Return the lists with a column `taken`, if the model lists repeats."""
        if not self.scorer.model.settings.repeats:
            return listed
        return listed.assign(taken=self.scorer.call(queries.taken, whom, items, calls=0)[items > 0])

    def _with_reasons(
        self, listed: pd.DataFrame, order: Order, whom: Any, lists: np.ndarray
    ) -> pd.DataFrame:
        """Return the lists with `friend`, `related_item` and `reason`, if those are asked for.

        `whom` is a visitor, or the stored users or the visits whose `lists` of items these are.
        """
        if not order.reasons:
            return listed
        owners, items = np.nonzero(lists)[0].astype(np.int32), lists[lists > 0]
        whom = as_tensors(whom).as_visits() if isinstance(whom, Visitor) else whom
        if isinstance(whom, Visits):
            sizes = np.bincount(np.append(whom.log.owners, whom.friend_owners), None, len(lists))
        else:
            side = self.scorer.graph.user
            sizes = (np.diff(side.rated.starts) + np.diff(side.links.starts))[whom]
        blocks = list(chunking.blocks(sizes[owners] + PAIR_COST, REASON_PAIRS * PAIR_COST))

        def block(start: int, stop: int) -> reasons.Reasons:
            theirs, some = owners[start:stop], items[start:stop]
            if isinstance(whom, Visits):
                first, last = (theirs[0], theirs[-1]) if len(theirs) else np.zeros(2, np.int32)
                pairs: tuple = whom.between(first, last + np.int32(1)), theirs - first, some
                return self.scorer.call(reasons.of_visits, *pairs, calls=len(blocks))
            pairs = whom[theirs], some
            return self.scorer.call(reasons.of_users, *pairs, whole=False, calls=len(blocks))

        found = each(lambda *parts: np.concatenate(parts), *itertools.starmap(block, blocks))
        return listed.assign(
            friend=_ids(self.corpus.user_ids, found.friend.nodes),
            related_item=_ids(self.corpus.item_ids, found.item.nodes),
            reason=sentences.of_reasons(self.scorer.model, self.corpus, items, found, order.verb),
        )


@functools.cache
def _heading(*names: str) -> pd.Index:
    """Return a table's column names, which take pandas a twentieth of a short list to make."""
    return pd.Index(names)


def _of_shard(count: int, group: int, shard: tuple[int, int]) -> np.ndarray:
    """Return which of so many lists belong to a shard.

    They stay in the groups in which they are scored, so shards agree to the last digit.
    """
    return np.flatnonzero(np.arange(count) // group % shard[1] == shard[0])


def _ids(known: pd.Index, nodes: np.ndarray) -> np.ndarray:
    """Return the nodes' raw ids, with None for node 0."""
    return np.where(nodes > 0, known[nodes - 1].to_numpy(object), np.array(None))


def _with(rows: pd.DataFrame, columns: dict[str, np.ndarray], fallback: np.ndarray) -> pd.DataFrame:
    ordered = {name: columns[name] for name in ("prediction", "median", "std") if name in columns}
    return rows.assign(**ordered, fallback=fallback)
