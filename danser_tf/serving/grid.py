"""Exact lists: every user against every item, with what is not about the pair computed once."""

import tensorflow as tf

from danser_tf.graph import taste
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Factors
from danser_tf.layers.dual import real
from danser_tf.model import Danser
from danser_tf.serving import tracing, walks
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables

TILE_PAIRS = 8192


@tracing.shared
def logits(
    model: Danser, tables: Tables, profiles: Profiles, items: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """[users, items, units] for distinct `items`, at least one, and which pairs have a row."""
    around, social, related = profiles.around, model.user_domain, model.item_domain
    inherent, static, offset = social.static(around)
    as_candidates = related.pooling.signed(around.nodes[:, 0])
    users, skip = tf.shape(around.nodes)[0], model.settings.skip
    found, sums = walks.walk(tables, profiles, items), [None, None]
    if model.settings.opinions:
        sums = walks.message_sums(model, tables, profiles, found, found.wanted)
    step = tf.maximum(TILE_PAIRS // users, 1)

    def tile(number: tf.Tensor) -> tf.Tensor:
        part = slice(number * step, (number + 1) * step)
        rows, affinities = take(tables.catalogue, items[part]), (None, None)
        if profiles.tastes is not None:
            vectors = tf.gather(tables.graph.item.vectors, items[part])
            products = tf.einsum("usd,id->sui", profiles.tastes, vectors)
            by_friends, by_rows = tf.unstack(taste.affinity(products, rows.length))
            affinities = by_friends, tf.transpose(by_rows, (1, 0, 2))
        friends = None if sums[0] is None else sums[0][:, part]
        others = None if sums[1] is None else tf.transpose(sums[1][:, part], (1, 0, 2))
        # Most of a catalogue has few related items or none, so the empty slots are cut off.
        used = 1 + tf.reduce_max(tf.reduce_sum(tf.sign(rows.slots[:, 1:]), axis=1))
        slots = rows.slots[:, :used]
        preference = social.influence.across(
            around.envelopes,
            social.pooling.signed(items[part]),
            real(around.nodes),
            around.edges,
            inherent if skip else None,
            friends,
            affinities[0],
        )
        attribute = related.influence.across(
            tf.gather(tables.envelopes[1], slots),
            as_candidates,
            real(slots),
            None,
            rows.inherent if skip else None,
            others,
            affinities[1],
        )
        user = Factors(inherent, static.factor, tf.transpose(preference, (1, 0, 2)), offset)
        item = Factors(
            rows.inherent[:, None], rows.static[:, None], attribute, rows.offset[:, None]
        )
        return model.interact(user, item).logits

    tiles, spec = -(-tf.size(items) // step), tf.TensorSpec([None, model.head.units])
    flat = tf.reshape(tracing.concatenated(tile, tiles, spec), (-1, users, model.head.units))
    cells = users * tf.shape(found.items)[1]
    seen = tf.math.unsorted_segment_sum(tf.ones_like(found.seen), found.seen, cells) > 0
    return tf.transpose(flat, (1, 0, 2)), tf.gather(seen, found.wanted)
