"""Two-stage lists: a cheap score picks the items, and the model scores those alone."""

import tensorflow as tf

from danser_tf.graph import taste
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Factors
from danser_tf.layers.dual import DualGAT, real
from danser_tf.model import Danser
from danser_tf.serving import tracing, walks
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables
from danser_tf.serving.walks import Walks

REACH = 500  # rows of one friend in the cheap score; each of a busier friend's says little


def pick(
    tables: Tables,
    profiles: Profiles,
    allowed: tf.Tensor,
    count: tf.Tensor,
    include_seen: tf.Tensor,
) -> tuple[Walks, tf.Tensor, tf.Tensor]:
    """The walks, [users, count] cells of their grid, and the items there, best first.

    Popular items fill a list that the walks leave short, and item 0 one that is short still.
    """
    routes = tables.routes

    def narrowed() -> tuple[tf.Tensor, tf.Tensor]:
        marks = tf.scatter_nd(
            allowed[:, None], tf.ones_like(allowed, tf.float32), routes.boost.shape
        )
        return routes.boost * marks, tf.boolean_mask(
            routes.popular, tf.gather(marks, routes.popular) > 0
        )

    whole = tf.size(allowed) == routes.popular.shape[0]
    boost, popular = tf.cond(
        whole, lambda: (tf.identity(routes.boost), tf.identity(routes.popular)), narrowed
    )
    users = tf.shape(profiles.around.nodes)[0]
    owners = tf.concat([profiles.rows.owners, profiles.refused[0]], 0)
    most_rows = tf.reduce_max(tf.math.unsorted_segment_sum(tf.ones_like(owners), owners, users))
    found = walks.walk(tables, profiles, tf.pad(popular[: count + most_rows], [[0, 1]]), REACH)
    boost, floor = take([boost, routes.floor], found.items)
    scores = (walks.cheap_scores(tables, profiles, found) + floor) * boost
    seen = found.seen[: tf.where(include_seen, 0, tf.size(found.seen)), None]
    flat = tf.tensor_scatter_nd_update(tf.reshape(scores, [-1]), seen, tf.zeros(tf.shape(seen)[:1]))
    width = tf.shape(scores)[1]
    best, columns = tf.math.top_k(tf.reshape(flat, (users, width)), tf.minimum(count, width))
    cells = tf.range(users)[:, None] * width + columns
    items = tf.gather(tf.reshape(found.items, [-1]), cells % tf.size(found.items))
    return found, cells, tf.where(best > 0, items, 0)


@tracing.shared
def candidates(
    model: Danser,
    tables: Tables,
    profiles: Profiles,
    allowed: tf.Tensor,
    count: tf.Tensor,
    include_seen: tf.Tensor,
) -> tuple[tf.Tensor, list[tf.Tensor | None]]:
    """Each user's shortlist, [users, count], and the sums of the opinions on its pairs."""
    found, cells, items = pick(tables, profiles, allowed, count, include_seen)
    if not model.settings.opinions:
        return items, [None, None]
    return items, walks.message_sums(model, tables, profiles, found, cells, items)


@tracing.shared
def logits(
    model: Danser, tables: Tables, profiles: Profiles, items: tf.Tensor, sums: list
) -> tf.Tensor:
    """[users, count, units] for each user's own `items`."""
    around, social, related = profiles.around, model.user_domain, model.item_domain
    inherent, static, offset = social.static(around)
    rows, skip = take(tables.catalogue, items), model.settings.skip
    affinities = None, None
    if profiles.tastes is not None:
        vectors = tf.gather(tables.graph.item.vectors, items)
        products = tf.matmul(profiles.tastes, vectors, transpose_b=True)
        lengths = tf.gather(tables.catalogue.length, items)[:, None]
        affinities = tf.unstack(taste.affinity(products, lengths), axis=1)

    def slot_message(domain: DualGAT, slots: tuple, candidates: tf.Tensor) -> tf.Tensor:
        nodes, envelopes, edges = slots
        pooled = domain.pooling.from_envelopes(envelopes, tf.reshape(candidates, [-1]))
        message = domain.influence.pool(pooled, real(nodes), edges)[0]
        return tf.reshape(message, (tf.shape(items)[0], -1, message.shape[-1]))

    messages = [None, None]
    if model.settings.history:
        owners = tf.reshape(tf.range(tf.shape(items)[0])[:, None] + 0 * items, [-1])
        slots = tf.reshape(rows.slots, (-1, rows.slots.shape[-1]))
        messages = [
            slot_message(
                social, take((around.nodes, around.envelopes, around.edges), owners), items
            ),
            slot_message(
                related,
                (slots, tf.gather(tables.envelopes[1], slots), None),
                tf.gather(around.nodes[:, 0], owners),
            ),
        ]
    own = (inherent[:, None], rows.inherent) if skip else (None, None)
    preference = social.influence.factor(messages[0], sums[0], own[0], affinities[0])
    attribute = related.influence.factor(messages[1], sums[1], own[1], affinities[1])
    everywhere = tf.zeros_like(items, tf.float32)[..., None]
    if sums[0] is None:
        preference, attribute = preference + everywhere, attribute + everywhere
    user = Factors(inherent[:, None], static.factor[:, None], preference, offset[:, None])
    flat = model.interact(user, Factors(rows.inherent, rows.static, attribute, rows.offset)).logits
    return tf.reshape(flat, (tf.shape(items)[0], -1, model.head.units))
