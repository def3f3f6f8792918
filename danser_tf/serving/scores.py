"""The third stage: calling the model. Every answer goes through `forward`.

Inference gives the model a `Batch` with one row a pair, just as training does. It may also fill in
what does not depend on the pair: the static factors, which it gets by calling the model's own
layers once for each node, and the histories' envelopes.
"""

import tensorflow as tf

from danser_tf import registry
from danser_tf.features import expectations
from danser_tf.graph import sampling
from danser_tf.graph.adjacency import take
from danser_tf.graph.batch import Batch, Forward, Neighborhood
from danser_tf.model import Danser
from danser_tf.serving import messages, tracing
from danser_tf.serving.messages import ListedPairs
from danser_tf.serving.profiles import Profiles
from danser_tf.serving.tables import Tables, takes_shortcuts

TILE_PAIRS = 16384  # scored at once; many more would not stay in the processor's cache


def forward(model: Danser, batch: Batch) -> Forward:
    """Call the model, and return all that it computed."""
    return model.intermediates(model(batch, training=False))


def with_envelopes(around: Neighborhood, envelopes: tf.Tensor | None) -> Neighborhood:
    """Return stored nodes with their rows of one side's `Tables.envelopes`, if it has any."""
    return around._replace(envelopes=take(envelopes, around.nodes))


@tracing.shared
def prepared(model: Danser, tables: Tables, who: Profiles) -> Profiles:
    """Return the profiles with what the model makes of each user, whatever the candidate."""
    if not takes_shortcuts(model):
        return who
    around = who.around._replace(static=model.user_domain.static(who.around))
    if model.settings.history:
        around = around._replace(envelopes=model.user_domain.pooling.envelopes(around.histories))
    return who._replace(around=around)


@tracing.shared
def logits(model: Danser, tables: Tables, who: Profiles, pairs: ListedPairs) -> tf.Tensor:
    """Return the logits of these pairs, [pairs, units]. The profiles have been `prepared`."""
    slots, static = take(tables.catalogue, pairs.items)
    item = sampling.of_slots(tables.graph.item, slots, tf.zeros_like(pairs.items))
    item = with_envelopes(item, tables.envelopes.item)._replace(
        static=static, affinity=pairs.item_affinity
    )
    user = take(who.around, pairs.owners)._replace(affinity=pairs.social_affinity)
    if model.settings.opinions:
        known = model.settings, tables, who, pairs
        user = user._replace(opinions=messages.of_friends(*known, _takes_indexed(model, "social")))
        item = item._replace(opinions=messages.of_rows(*known, _takes_indexed(model, "item")))
    return forward(model, Batch(*expectations.attached(user, item, pairs.expectations))).logits


def _takes_indexed(model: Danser, domain: str) -> bool:
    """Whether no code of a user's would see this domain's opinions in their indexed form."""
    gat = type(model.part(f"{domain}_influence"))
    return takes_shortcuts(model) and not registry.overrides(gat, "call", "weigh")


@tracing.shared
def tiled_logits(model: Danser, tables: Tables, who: Profiles, pairs: ListedPairs) -> tf.Tensor:
    """Return `logits` for very many pairs, a tile at a time. All users have equally many."""
    count, size = tf.size(pairs.items), tile_size(model)
    width = count // tf.shape(who.around.nodes)[0]

    def tile(number: tf.Tensor) -> tf.Tensor:
        return logits(model, tables, who, pairs.between(number * size, (number + 1) * size, width))

    spec = tf.TensorSpec([None, model.head.units])
    return tracing.concatenated(tile, -(-count // size), spec)


def tile_size(model: Danser) -> int:
    """Return how many pairs are scored at once. With histories, each has a vector in every slot."""
    return TILE_PAIRS // 8 if model.settings.history else TILE_PAIRS
