"""What can be asked of a model, on node indices. Python and the SavedModel both run these."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from danser_tf.graph import adjacency, opinions, sampling
from danser_tf.graph.adjacency import each
from danser_tf.graph.batch import Batch
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.serving import candidates, messages, profiles, rules, scores, tracing, walks
from danser_tf.serving.profiles import Profiles, Visitor
from danser_tf.serving.rules import ListRequest, Lists
from danser_tf.serving.tables import Items, Tables, describe_items, with_envelopes

GRID_PAIRS = 1_000_000  # scores held at once, unless one user's alone are more
SHORTLIST_COST = 60  # the memory of a shortlisted pair, in scores
SIMILAR_SHORTLIST = 200


class ScoredPairs(NamedTuple):
    """Pairs, as users with one item each: what `score` was given, and what it gave."""

    batch: Batch
    items: Items
    sent: messages.Sides
    scores: scores.Scores


def stored_batch(model: Danser, graph: Graph, users: tf.Tensor, items: tf.Tensor) -> Batch:
    """Stored pairs as training would see them, but always with the same neighbours."""
    settings, asked = model.settings, opinions.Pairs.served(users, items)
    found = opinions.ask(graph, asked, settings) if settings.opinions else None
    return sampling.sample(graph, settings, sampling.Request(asked, found, None))


@tracing.shared
def pairs(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> ScoredPairs:
    batch = stored_batch(model, tables.graph, users, items)
    batch = batch._replace(user=with_envelopes(tables, batch.user))
    own = each(lambda values: values[:, None], describe_items(model, batch.item))
    sent = messages.looked_up(model, batch)
    return ScoredPairs(batch, own, sent, scores.score(model, tables, batch.user, own, sent))


def predict(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """`prediction` and, from a distribution, `median` and `std`."""
    return model.outputs(pairs(model, tables, users, items).scores.logits[:, 0])


def predict_visitor(model: Danser, tables: Tables, visitor: Visitor, items: tf.Tensor) -> dict:
    distinct, place = tf.unique(tf.pad(items, [[1, 0]]))
    who = profiles.visiting(model, tables, visitor)
    chosen = candidates.given(tables, who, distinct)
    sent = messages.pushed(model, tables, who, chosen)
    logits = scores.tiled_logits(model, tables, who.around, chosen.items, sent)
    return model.outputs(tf.gather(logits[0], place[1:]))


def exact_lists(
    model: Danser, tables: Tables, whom: tf.Tensor | Visitor, request: ListRequest
) -> Lists:
    """The best of all allowed items, for stored users or one visitor."""

    def lists(who: Profiles) -> Lists:
        chosen = candidates.given(tables, who, tf.pad(request.allowed, [[0, 1]]))  # never empty
        sent = messages.pushed(model, tables, who, chosen)
        logits = scores.tiled_logits(model, tables, who.around, chosen.items, sent)
        listable = rules.listable(chosen.items, chosen.cells, chosen.walks, request)
        return _best(model, logits, listable, request)

    return _in_groups(model, tables, whom, lists, tf.size(request.allowed))


def short_lists(
    model: Danser, tables: Tables, whom: tf.Tensor | Visitor, request: ListRequest
) -> Lists:
    """The best of a shortlist of the allowed items, for stored users or one visitor."""

    def lists(who: Profiles) -> Lists:
        chosen = candidates.shortlist(model.settings, tables, who, request)
        sent = messages.pushed(model, tables, who, chosen)
        logits = scores.logits(model, tables, who.around, chosen.items, sent)
        return _best(model, logits, chosen.items, request)

    cost = SHORTLIST_COST * tf.minimum(request.shortlist, GRID_PAIRS)
    return _in_groups(model, tables, whom, lists, cost)


def _best(model: Danser, logits: tf.Tensor, listable: tf.Tensor, request: ListRequest) -> Lists:
    items, best = rules.top(model.head.mean(logits), listable, request)
    if model.settings.task == "rating":  # only now, as clipped ratings would tie
        best = tf.where(items > 0, model._on_scale(best), 0.0)
    return items, best


def taken(model: Danser, tables: Tables, whom: tf.Tensor | Visitor, items: tf.Tensor) -> tf.Tensor:
    """Which of the items in these lists their user has taken before."""
    if isinstance(whom, Visitor):
        own = whom.items[(whom.ratings > 0) | (model.settings.task != "click")]
        return profiles.among(items, own) & (items > 0)
    owners = tf.reshape(whom[:, None] + 0 * items, [-1])
    found, _ = adjacency.find(tables.graph.user.rated, owners, tf.reshape(items, [-1]))
    return tf.reshape(found, tf.shape(items))


def similar(model: Danser, tables: Tables, items: tf.Tensor, k: tf.Tensor) -> Lists:
    """The items whose predictions this one raises most, for a stranger who rates it top.

    The rise is over the same stranger without the item's messages. One with no rows at all would
    be a poor base, as training may never have seen such a user. A chance's rise is divided by
    the root of the base, or popular items would be similar to everything.
    """
    count = tf.constant(SIMILAR_SHORTLIST)
    request = ListRequest(
        tables.retrieval.popular, k, count, *rules.kinds(model.settings, False, "new")
    )
    top = tf.constant(model.scale.levels[-1:], tf.float32)
    nobody, untimed = tf.zeros([0], tf.int32), tf.zeros([0], tf.float64)

    def part(n: tf.Tensor) -> Lists:
        item = tf.pad(items, [[0, 1]])[n : n + 1]
        who = profiles.visiting(model, tables, Visitor(item, top, untimed, nobody, nobody))
        chosen = candidates.shortlist(model.settings, tables, who, request)
        sent = messages.pushed(model, tables, who, chosen)
        muted = who.around._replace(envelopes=each(tf.zeros_like, who.around.envelopes))
        after, before = (
            model.outputs(scores.logits(model, tables, user, chosen.items, theirs))["prediction"]
            for user, theirs in ((who.around, sent), (muted, each(tf.zeros_like, sent)))
        )
        rise = (after - before) / (1.0 if model.settings.task == "rating" else before**0.5 + 1e-9)
        return rules.top(rise, chosen.items * tf.sign(item), request)

    return _looped(part, tf.size(items), 1)


def _in_groups(
    model: Danser, tables: Tables, whom: tf.Tensor | Visitor, lists: Callable, cost: tf.Tensor
) -> Lists:
    """`lists` for a visitor, or for a few users at a time, each of whom costs so many scores."""
    if isinstance(whom, Visitor):
        return lists(profiles.visiting(model, tables, whom))
    step = tf.clip_by_value(GRID_PAIRS // (cost + 1), 1, walks.most_users(tables))
    padded = tf.pad(whom, [[0, 1 - tf.minimum(tf.size(whom), 1)]])

    def part(n: tf.Tensor) -> Lists:
        return lists(profiles.stored(model.settings, tables, padded[n * step : (n + 1) * step]))

    return _looped(part, tf.size(whom), step)


def _looped(part: Callable, size: tf.Tensor, step: tf.Tensor | int) -> Lists:
    """`size` lists, `step` from each call of `part`, which is called at least once."""
    spec = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
    items, best = tracing.concatenated(part, tf.maximum(-(-size // step), 1), spec)
    return items[:size], best[:size]
