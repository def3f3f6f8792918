"""What can be asked of a model, on node indices. Python and the SavedModel both run these."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

from danser_tf import tasks
from danser_tf.features import batches, opinions
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import each
from danser_tf.graph.batch import Batch, Forward
from danser_tf.graph.sides import Graph
from danser_tf.layers.output import on_scale
from danser_tf.model import Danser
from danser_tf.serving import (
    candidates,
    flat,
    messages,
    profiles,
    rules,
    scores,
    tracing,
    visits,
    walks,
)
from danser_tf.serving.candidates import Candidates
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.rules import ListRequest, Lists
from danser_tf.serving.tables import Tables
from danser_tf.serving.visits import Visitor, Visits

GRID_PAIRS = 1_000_000  # scores held at once, unless one user's alone are more
SHORTLIST_COST = 60  # the memory of a shortlisted pair, in scores
SIMILAR_SHORTLIST = 200
WIDENING = 4  # of a shortlist that a cap has left too short

Whom: TypeAlias = tf.Tensor | Visitor | Visits  # stored users, one visitor, or several


def stored_batch(model: Danser, graph: Graph, users: tf.Tensor, items: tf.Tensor) -> Batch:
    """Return stored pairs as training would see them, but always with the same neighbours."""
    settings, asked = model.settings, opinions.Pairs.served(users, items)
    found = opinions.ask(graph, asked, settings) if settings.opinions else None
    return batches.sample(graph, settings, batches.Request(asked, found, None))


@tracing.shared
def pairs(
    model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor
) -> tuple[Batch, Forward]:
    """Return the model's input for pairs of stored nodes, and all that it computes from that."""
    batch = stored_batch(model, tables.graph, users, items)
    batch = Batch(
        scores.with_envelopes(batch.user, tables.envelopes.user),
        scores.with_envelopes(batch.item, tables.envelopes.item),
    )
    return batch, forward(model, tables, batch)


@tracing.shared
def forward(model: Danser, tables: Tables, batch: Batch) -> Forward:
    """Return `scores.forward` for pairs whose opinions were looked up."""
    return scores.forward(model, batch)


def predict(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """Return each pair's `prediction` and, from a distribution, its `median` and `std`."""
    _, computed = pairs(model, tables, users, items)
    return model.outputs(computed.logits)


def predict_visitor(model: Danser, tables: Tables, visitor: Visitor, items: tf.Tensor) -> dict:
    """Return `predict`'s columns for one visitor and each of these items."""
    distinct, place = tf.unique(tf.pad(items, [[1, 0]]))
    who = scores.prepared(model, tables, profiles.visiting(model, tables, visitor.as_visits()))
    listed = messages.pushed(model.settings, tables, who, candidates.given(tables, who, distinct))
    return model.outputs(tf.gather(scores.tiled_logits(model, tables, who, listed), place[1:]))


def exact_lists(model: Danser, tables: Tables, whom: Whom, request: ListRequest) -> Lists:
    """Return the best of all allowed items."""
    step = group_size(tables, request, False)
    return _in_groups(model, tables, whom, request, _of_all_allowed, step)


def short_lists(model: Danser, tables: Tables, whom: Whom, request: ListRequest) -> Lists:
    """Return the best of a shortlist of the allowed items."""
    step = group_size(tables, request, True)
    return _in_groups(model, tables, whom, request, _of_a_shortlist, step)


@tracing.shared
def _of_all_allowed(model: Danser, tables: Tables, who: Profiles, request: ListRequest) -> Lists:
    chosen = candidates.given(tables, who, tf.pad(request.allowed, [[0, 1]]))  # never empty
    listed = messages.pushed(model.settings, tables, who, chosen)
    logits = scores.tiled_logits(model, tables, who, listed)
    listable = rules.listable(chosen.items, chosen.cells, chosen.walks, request)
    return _best(model, tables, logits, listable, request)


@tracing.shared
def _of_a_shortlist(model: Danser, tables: Tables, who: Profiles, request: ListRequest) -> Lists:
    def ranked(chosen: Candidates) -> Lists:
        listed = messages.pushed(model.settings, tables, who, chosen)
        # Opinions of a shortlist do not come user by user, so they cannot be cut into tiles.
        score = scores.logits if model.settings.opinions else scores.tiled_logits
        return _best(model, tables, score(model, tables, who, listed), chosen.items, request)

    return _from_shortlist(model, tables, who, request, ranked)


@tracing.shared
def _top(tables: Tables, values: tf.Tensor, items: tf.Tensor, request: ListRequest) -> Lists:
    return rules.top(values, items, request)


def group_size(tables: Tables, request: ListRequest, short: bool) -> Any:
    """Return how many users are scored together, for `short` lists or exact ones.

    A request in numpy gets its answer without any TensorFlow op.
    """
    ops = np if isinstance(request.allowed, np.ndarray) else tf
    shortlisted = SHORTLIST_COST * ops.minimum(request.shortlist, GRID_PAIRS)
    cost = shortlisted if short else ops.size(request.allowed)
    return ops.minimum(ops.maximum(GRID_PAIRS // (cost + 1), 1), walks.most_users(tables))


def _from_shortlist(
    model: Danser, tables: Tables, who: Profiles, request: ListRequest, ranked: Callable
) -> Lists:
    """Return the lists that `ranked` makes of a shortlist.

    A cap may leave a list short though further items would fill it. Those users get a longer one.
    """

    def attempt(length: tf.Tensor) -> tuple[Lists, tf.Tensor]:
        asked = request.common()._replace(shortlist=length)
        chosen = candidates.shortlist(model.settings, tables, who, asked)
        return ranked(chosen), tf.reduce_sum(tf.sign(chosen.items), axis=1)

    if request.cap is None:
        return attempt(request.shortlist)[0]
    allowed, users = tf.size(request.allowed), tf.shape(who.around.nodes)[0]
    full = rules.longest(request)

    def again(length: tf.Tensor, open_: tf.Tensor, lists: Lists) -> tuple:
        longer, picked = attempt(length)
        lists = each(lambda new, old: tf.where(open_[:, None], new, old), longer, lists)
        listed, _ = lists
        open_ &= (tf.reduce_sum(tf.sign(listed), axis=1) < full) & (picked >= length)
        return WIDENING * tf.minimum(length, allowed), open_, lists

    blank = tf.zeros([users, tf.minimum(request.k, allowed)], tf.int32)
    first = (
        tf.maximum(request.shortlist, request.k),
        tf.ones([users], tf.bool),
        (blank, tf.cast(blank, tf.float32)),
    )
    shapes = each(lambda value: tf.TensorShape([None] * value.shape.rank), first)
    return tf.while_loop(lambda _, open_, lists: tf.reduce_any(open_), again, first, shapes)[2]


def _best(
    model: Danser, tables: Tables, logits: tf.Tensor, listable: tf.Tensor, request: ListRequest
) -> Lists:
    """Return the top of each row of `listable` items, from the logits of all their pairs."""
    means = tf.reshape(model.head.mean(logits), tf.shape(listable))
    items, best = _top(tables, means, listable, request)
    if tasks.of(model.settings).predicts_ratings:  # only now, as clipped ratings would tie
        best = tf.where(items > 0, on_scale(best, model.scale), 0.0)
    return items, best


def taken(model: Danser, tables: Tables, whom: Whom, items: tf.Tensor) -> tf.Tensor:
    """Return which of the items in these lists their user has a row with."""
    if isinstance(whom, Visitor):
        own = whom.items[tasks.of(model.settings).is_interaction(whom.ratings)]
        return profiles.among(items, own) & (items > 0)
    if isinstance(whom, Visits):
        mine = visits.own_rows(model.settings, model.scale, tables.graph, whom).rows
        places = tf.reshape(tf.range(tf.size(whom.users))[:, None] + 0 * items, [-1])
        found, _ = flat.find((mine.owners, mine.items), (places, tf.reshape(items, [-1])))
        return tf.reshape(found, tf.shape(items))
    owners = tf.reshape(whom[:, None] + 0 * items, [-1])
    found, _ = adjacency.find(tables.graph.user.rated, owners, tf.reshape(items, [-1]))
    return tf.reshape(found, tf.shape(items))


def similar(model: Danser, tables: Tables, items: tf.Tensor, request: ListRequest) -> Lists:
    """Return the items whose predictions each of `items` raises most, for a new user.

    That user has only the one row, with the top rating. The rise is over the same user without
    the row's opinions, tastes and history. A user with no rows at all would be a poor base, as
    training may never have seen one.
    A chance's rise is divided by
    the root of the base, or popular items would be similar to everything.
    """
    count, *kinds = map(
        tf.constant, (SIMILAR_SHORTLIST, *rules.kinds(model.settings, False, "new"))
    )
    request = ListRequest(request.allowed, request.k, count, *kinds)._replace(cap=request.cap)
    top = tf.constant(model.scale.levels[-1:], tf.float32)
    nobody, untimed = tf.zeros([0], tf.int32), tf.zeros([0], tf.float64)

    def part(n: tf.Tensor) -> Lists:
        item = tf.pad(items, [[0, 1]])[n : n + 1]
        visitor = Visitor(item, top, untimed, nobody, nobody)
        who = profiles.visiting(model, tables, visitor.as_visits())
        blank = who.around._replace(histories=tf.zeros_like(who.around.histories))
        who, muted = (
            scores.prepared(model, tables, one) for one in (who, who._replace(around=blank))
        )

        def predictions(user: Profiles, listed: messages.ListedPairs) -> tf.Tensor:
            return model.outputs(scores.logits(model, tables, user, listed))["prediction"][None]

        def ranked(chosen: Candidates) -> Lists:
            listed = messages.pushed(model.settings, tables, who, chosen)
            after, before = predictions(who, listed), predictions(muted, listed.muted())
            scale = 1.0 if tasks.of(model.settings).predicts_ratings else before**0.5 + 1e-9
            return _top(tables, (after - before) / scale, chosen.items, request)

        others, rises = _from_shortlist(model, tables, who, request, ranked)
        return others * tf.sign(item), tf.where(item > 0, rises, 0.0)

    return _looped(part, tf.size(items), 1)


def _in_groups(
    model: Danser,
    tables: Tables,
    whom: Whom,
    request: ListRequest,
    lists: Callable,
    step: tf.Tensor,
) -> Lists:
    """Return `lists` for a visitor, or for `step` users or visits at a time."""

    def of(who: Profiles, first: tf.Tensor | int) -> Lists:
        who = rules.with_personal(scores.prepared(model, tables, who), request, first)
        return lists(model, tables, who, request._replace(offered=(), barred=()))

    if isinstance(whom, Visitor):
        return of(profiles.visiting(model, tables, whom.as_visits()), 0)
    if isinstance(whom, Visits):

        def of_visits(n: tf.Tensor) -> Lists:
            some = whom.between(n * step, (n + 1) * step)
            return of(profiles.visiting(model, tables, some), n * step)

        return _looped(of_visits, tf.size(whom.users), step)
    padded = tf.pad(whom, [[0, 1 - tf.minimum(tf.size(whom), 1)]])

    def part(n: tf.Tensor) -> Lists:
        who = profiles.stored(model.settings, tables, padded[n * step : (n + 1) * step])
        return of(who, n * step)

    return _looped(part, tf.size(whom), step)


def _looped(part: Callable, size: tf.Tensor, step: tf.Tensor | int) -> Lists:
    """Return `size` lists, `step` from each call of `part`, which is called at least once."""
    spec = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
    items, best = tracing.concatenated(part, tf.maximum(-(-size // step), 1), spec)
    return items[:size], best[:size]
