"""Effects: how far a pair's prediction falls when one row or one friendship is left out.

The model's input is made again without it, and scored like any other batch. Nothing here depends
on what the layers do with that input.
"""

from typing import NamedTuple

import tensorflow as tf

from danser_tf.explaining import lookups, omissions
from danser_tf.features.expectations import Encodings
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import each, length, take
from danser_tf.graph.batch import Neighborhood
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.parts import ENCODER
from danser_tf.serving import encodings, flat, profiles, queries, scores, tracing
from danser_tf.serving.profiles import Activity, Profiles
from danser_tf.serving.tables import Tables

BLOCK_ROWS = 400_000  # rows and links in the profiles that are held at once
TRIAL_COST = 100  # the memory of a trial besides its profile, in rows
ROUNDING = 1e-5  # a change by a smaller share of a prediction is no effect


class Pairs(NamedTuple):
    """The pairs to explain."""

    who: Activity
    owners: tf.Tensor  # [pairs] the place of each pair's user in `who`
    items: tf.Tensor  # [pairs]

    @classmethod
    def stored(cls, graph: Graph, users: tf.Tensor, items: tf.Tensor) -> "Pairs":
        """Return these pairs of stored users and items, with each user's rows and links once."""
        distinct, owners = tf.unique(users)
        return cls(profiles.stored_activity(graph, distinct), owners, items)


class Nodes(NamedTuple):
    """Some friends or items for each pair, as one list."""

    pairs: tf.Tensor
    nodes: tf.Tensor


class _Trials(NamedTuple):
    """Pairs to score, each with at most one thing left out. The other fields are then 0."""

    pairs: tf.Tensor
    items: tf.Tensor  # the user's row with this item
    raters: tf.Tensor  # this friend's row with the pair's item
    friends: tf.Tensor  # the user's link to this friend


def measure(
    model: Danser, tables: Tables, asked: Pairs, friends: Nodes, related: Nodes
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the effect of each of the `friends`, and of each of the `related` items.

    That of an item is the effect of the user's row with it, and 0 if they have none. That of a
    friend is the effect of their row with the pair's item or, if they have none, of the friendship.
    """
    mine, links = asked.who.rows, asked.who.links
    owners, candidates = take([asked.owners, asked.items], friends.pairs)
    linked, _ = flat.find((links.owners, links.friends), (owners, friends.nodes))
    has_row, _ = adjacency.find(tables.graph.user.rated, friends.nodes, candidates)
    owners = tf.gather(asked.owners, related.pairs)
    taken, _ = flat.find((mine.owners, mine.items), (owners, related.nodes))
    no_friend, no_item = tf.zeros_like(friends.nodes), tf.zeros_like(related.nodes)
    trials = _joined(
        _Trials(
            friends.pairs,
            no_friend,
            tf.where(linked & has_row, friends.nodes, 0),
            tf.where(linked & ~has_row, friends.nodes, 0),
        ),
        _Trials(related.pairs, tf.where(taken, related.nodes, 0), no_item, no_item),
    )
    effects = _effects(model, tables, asked, trials)
    return effects[: tf.size(no_friend)], effects[tf.size(no_friend) :]


def _joined(*parts: _Trials) -> _Trials:
    return each(lambda *columns: tf.concat(columns, 0), *parts)


def _effects(model: Danser, tables: Tables, asked: Pairs, trials: _Trials) -> tf.Tensor:
    """Return the prediction with nothing left out, less that of each trial.

    Both come from a profile that was made again. On a rating scale such a profile differs slightly
    from the stored one, and that difference must not pass for an effect.
    """
    count, nothing = tf.size(asked.items), tf.zeros_like(asked.items)
    leaving = tf.where(trials.items + trials.raters + trials.friends)[:, 0]
    whole, partial = _Trials(tf.range(count), nothing, nothing, nothing), take(trials, leaving)
    predictions = _in_blocks(model, tables, asked, _joined(whole, partial))
    before = tf.gather(predictions, partial.pairs)
    change = before - predictions[count:]
    change = tf.where(tf.abs(change) > ROUNDING * tf.abs(before), change, 0.0)
    return tf.math.unsorted_segment_sum(change, leaving, tf.size(trials.pairs))


def _in_blocks(model: Danser, tables: Tables, asked: Pairs, trials: _Trials) -> tf.Tensor:
    """Return the trials' predictions, from so few profiles at a time that they fit in memory.

    Trials that leave the same thing out for one user share a profile, as a list's items often do.
    """
    who = asked.who
    changes = tf.stack([tf.gather(asked.owners, trials.pairs), trials.items, trials.friends], 1)
    changes, profile = tf.raw_ops.UniqueV2(x=changes, axis=[0])
    by_profile = tf.argsort(profile, stable=True)
    trials, profile = take((trials, profile), by_profile)
    users = tf.gather(asked.owners, trials.pairs)
    rows, links = (flat.sizes(part.owners, users) for part in (who.rows, who.links))
    is_first = tf.searchsorted(profile, profile) == tf.range(tf.size(profile))
    if who.log is not None:  # each profile is encoded, which scores every item
        items = length(tables.graph.encoded.items.vectors)
        rows += flat.sizes(who.log.owners, users) + items // 8
    costs = tf.where(is_first, rows, 0) + links + TRIAL_COST
    numbers, block = tf.unique(tf.cumsum(tf.cast(costs, tf.int64)) // BLOCK_ROWS)

    def part(number: tf.Tensor) -> tf.Tensor:
        start, stop = tf.unstack(tf.searchsorted(block, tf.stack([number, number + 1])), 2)
        needed, places = tf.unique(profile[start:stop])
        owners, items, friends = tf.unstack(tf.gather(changes, needed), 3, axis=1)
        rest = omissions.without(model.settings, tables.graph, who, owners, items, friends)
        pairs = Pairs(rest, places, tf.gather(asked.items, trials.pairs[start:stop]))
        return _predictions(model, tables, pairs, trials.raters[start:stop])

    found = tracing.concatenated(part, tf.maximum(tf.size(numbers), 1), tf.TensorSpec([None]))
    return tf.gather(found, tf.math.invert_permutation(by_profile))


def _predictions(model: Danser, tables: Tables, pairs: Pairs, raters: tf.Tensor) -> tf.Tensor:
    """Return the pairs' predictions, each without that friend's row with its item."""
    who = profiles.of(model, tables, pairs.who)
    slots = None if who.encodings is None else _encodings(model, tables.graph, who, pairs, raters)
    batch = lookups.of_profiles(model.settings, tables.graph, who, pairs.owners, pairs.items, slots)
    batch = batch._replace(user=_without_raters(tables.graph, batch.user, raters, pairs.items))
    batch = batch._replace(item=scores.with_envelopes(batch.item, tables.envelopes.item))
    return model.outputs(queries.forward(model, tables, batch).logits)["prediction"]


def _encodings(
    model: Danser, graph: Graph, who: Profiles, pairs: Pairs, raters: tf.Tensor
) -> Encodings:
    """Return the encodings of each pair's slots, where that of its rater lacks the pair's item."""
    nodes, slots = take((who.around.nodes, who.encodings), pairs.owners)
    cells = tf.where((nodes == raters[:, None]) & (nodes > 0))
    raters, items = take([raters, pairs.items], cells[:, 0])
    log = omissions.log_without(graph.sequences.log(raters), tf.range(tf.size(raters)), items)
    shorter = encodings.of_log(model.part(ENCODER), model.settings, graph, log, tf.size(raters))
    return each(lambda old, new: tf.tensor_scatter_nd_update(old, cells, new), slots, shorter)


def _without_raters(
    graph: Graph, around: Neighborhood, raters: tf.Tensor, items: tf.Tensor
) -> Neighborhood:
    """Take each rater's row with the item out of the opinions, and out of their history."""
    shorter = omissions.latest_without(profiles.latest_items(graph, raters), items)[:, None, :-1]
    in_slot = (around.nodes == raters[:, None]) & (around.nodes > 0)
    around = around._replace(histories=tf.where(in_slot[..., None], shorter, around.histories))
    if around.opinions is None:
        return around
    others = around.opinions.senders != tf.gather(raters, around.opinions.pairs)
    return around._replace(opinions=take(around.opinions, tf.where(others)[:, 0]))
