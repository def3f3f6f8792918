"""What can be asked of a model, on node indices. Python and the SavedModel both run these."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from danser_tf.graph import opinions, sampling
from danser_tf.graph.adjacency import each
from danser_tf.graph.batch import Batch
from danser_tf.model import Danser, Forward
from danser_tf.serving import grid, profiles, shortlists, tracing, walks
from danser_tf.serving.profiles import Profiles, Visitor
from danser_tf.serving.tables import Tables

GRID_PAIRS = 1_000_000  # scores held at once, unless one user's alone are more
SHORTLIST_COST = 60  # the memory of a shortlisted pair, in scores
SIMILAR_SHORTLIST = 200

Lists = tuple[tf.Tensor, tf.Tensor]  # [users, k] items and scores; item 0 ends a short list


class Wish(NamedTuple):
    """What lists are to be like."""

    allowed: tf.Tensor  # distinct items
    k: tf.Tensor
    shortlist: tf.Tensor  # its length; exact lists pass over it
    include_seen: tf.Tensor


def predict(model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor) -> dict:
    """`prediction` and, from a distribution, `median` and `std`."""
    return model.outputs(forward(model, tables, users, items)[1].logits)


@tracing.shared
def forward(
    model: Danser, tables: Tables, users: tf.Tensor, items: tf.Tensor
) -> tuple[Batch, Forward]:
    """The model's pass over these pairs, always with the same neighbours."""
    settings, pairs = model.settings, opinions.Pairs.unseen(users, items)
    asked = opinions.ask(tables.graph, pairs, settings) if settings.opinions else None
    batch = sampling.sample(tables.graph, settings, sampling.Request(pairs, asked, None))
    sides = zip(batch, tables.envelopes, strict=True)
    batch = Batch(*(side._replace(envelopes=tf.gather(known, side.nodes)) for side, known in sides))
    return batch, model.interact(*model.attend(batch))


def predict_visitor(model: Danser, tables: Tables, visitor: Visitor, items: tf.Tensor) -> dict:
    distinct, place = tf.unique(tf.pad(items, [[1, 0]]))
    logits, _ = grid.logits(model, tables, profiles.visiting(model, tables, visitor), distinct)
    return model.outputs(tf.gather(logits[0], place[1:]))


def exact_lists(model: Danser, tables: Tables, who: tf.Tensor | Visitor, wish: Wish) -> Lists:
    """The best of all allowed items, for stored users or one visitor."""

    def lists(known: Profiles) -> Lists:
        items = tf.pad(wish.allowed, [[0, 1]])  # never an empty grid
        logits, seen = grid.logits(model, tables, known, items)
        return _best(model, logits, tf.where(seen & ~wish.include_seen, 0, items), wish)

    return _in_groups(model, tables, who, lists, tf.size(wish.allowed))


def short_lists(model: Danser, tables: Tables, who: tf.Tensor | Visitor, wish: Wish) -> Lists:
    """The best of a shortlist of the allowed items, for stored users or one visitor."""

    def lists(known: Profiles) -> Lists:
        items, sums = _candidates(model, tables, known, wish)
        return _best(model, shortlists.logits(model, tables, known, items, sums), items, wish)

    return _in_groups(
        model, tables, who, lists, SHORTLIST_COST * tf.minimum(wish.shortlist, GRID_PAIRS)
    )


def _candidates(model: Danser, tables: Tables, known: Profiles, wish: Wish) -> tuple:
    count = tf.minimum(tf.maximum(wish.shortlist, wish.k), tf.size(wish.allowed) + 1)
    return shortlists.candidates(model, tables, known, wish.allowed, count, wish.include_seen)


def _best(model: Danser, logits: tf.Tensor, items: tf.Tensor, wish: Wish) -> Lists:
    """The top of each row of scored `items`, in which item 0 marks a place to pass over."""
    k = tf.minimum(wish.k, tf.size(wish.allowed))
    if model.settings.task != "rating":
        return _top(model.outputs(logits)["prediction"], items, k)
    items, standard = _top(model.head.mean(logits), items, k)  # clipped ratings would tie
    return items, tf.where(items > 0, model._on_scale(standard), 0.0)


def similar(model: Danser, tables: Tables, items: tf.Tensor, k: tf.Tensor) -> Lists:
    """The items whose predictions this one raises most, for a stranger who rates it top.

    The rise is over the same stranger without the item's messages. One with no rows at all would
    be a poor base, as training may never have seen such a user. A chance's rise is divided by
    the root of the base, or popular items would be similar to everything.
    """
    nothing, count = tf.zeros([0], tf.int32), tf.maximum(k, SIMILAR_SHORTLIST)
    wish = Wish(tables.routes.popular, k, count, tf.constant(False))
    top, untimed = tf.constant(model.scale.levels[-1:], tf.float32), tf.zeros([0], tf.float64)

    def part(n: tf.Tensor) -> Lists:
        item = tf.pad(items, [[0, 1]])[n : n + 1]
        known = profiles.visiting(model, tables, Visitor(item, top, untimed, nothing))
        others, sums = _candidates(model, tables, known, wish)
        envelopes, tastes, silence = each(
            tf.zeros_like, (known.around.envelopes, known.tastes, sums)
        )
        muted = known._replace(around=known.around._replace(envelopes=envelopes), tastes=tastes)
        after, before = (
            model.outputs(shortlists.logits(model, tables, who, others, heard))["prediction"]
            for who, heard in ((known, sums), (muted, silence))
        )
        rise = (after - before) / (1.0 if model.settings.task == "rating" else before**0.5 + 1e-9)
        return _top(rise, others * tf.sign(item), tf.minimum(k, tf.size(wish.allowed)))

    return _looped(part, tf.size(items), 1)


def _top(scores: tf.Tensor, items: tf.Tensor, k: tf.Tensor) -> Lists:
    scores, places = tf.math.top_k(tf.where(items > 0, scores, -np.inf), k)
    return tf.gather(items, places, batch_dims=1), tf.where(scores > -np.inf, scores, 0.0)


def _in_groups(
    model: Danser, tables: Tables, who: tf.Tensor | Visitor, lists: Callable, pairs: tf.Tensor
) -> Lists:
    """`lists` for a visitor, or for a few users at a time, who take that many `pairs` each."""
    if isinstance(who, Visitor):
        return lists(profiles.visiting(model, tables, who))
    step = tf.clip_by_value(GRID_PAIRS // (pairs + 1), 1, walks.most_users(tables))
    padded = tf.pad(who, [[0, 1 - tf.minimum(tf.size(who), 1)]])

    def part(n: tf.Tensor) -> Lists:
        return lists(profiles.stored(model.settings, tables, padded[n * step : (n + 1) * step]))

    return _looped(part, tf.size(who), step)


def _looped(part: Callable, size: tf.Tensor, step: tf.Tensor | int) -> Lists:
    """`size` lists, `step` from each call of `part`, which is called at least once."""
    spec = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
    items, scores = tracing.concatenated(part, tf.maximum(-(-size // step), 1), spec)
    return items[:size], scores[:size]
