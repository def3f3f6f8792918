"""Parts and networks as a researcher would write them, from public names alone."""

import keras
import tensorflow as tf

import danser_tf
from danser_tf import layers

register = keras.saving.register_keras_serializable("tests")
NAMES = ["social_homophily", "social_influence", "item_homophily", "item_influence"]
NAMES += ["towers", "fusion", "output"]


class Gained:
    """Gives a part a weight that has no name, and multiplies its result by that."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.gain = self.add_weight(shape=(), initializer="ones")

    def call(self, *args, **kwargs):
        result = super().call(*args, **kwargs)
        if isinstance(result, danser_tf.Attended):
            return result._replace(factor=self.gain * result.factor)
        if isinstance(result, tuple):
            return self.gain * result[0], result[1]
        return self.gain * result


def gained(base):
    return register(type(f"Gained{base.__name__}", (Gained, base), {}))


GATS = layers.SocialHomophily, layers.SocialInfluence, layers.ItemHomophily, layers.ItemInfluence
BASES = *GATS, layers.InteractionTowers, layers.PolicyFusion, layers.ClickOutput
FOR_CLICKS = dict(zip(NAMES, map(gained, BASES), strict=True))
FOR_RATINGS = FOR_CLICKS | {"output": gained(layers.RatingOutput)}


@register
class Layered(layers.ItemInfluence):
    """Holds Keras layers, which get their weights at the first call, and reads every opinion."""

    def __init__(self, width, *args, **kwargs):
        super().__init__(width, *args, **kwargs)
        self.stack = [keras.layers.Dense(width), keras.layers.BatchNormalization()]
        self.dropout = keras.layers.Dropout(0.1)

    def call(self, nodes, mask, edges=None, own=None, opinions=None, affinity=None):
        result = super().call(nodes, mask, edges, own, opinions, affinity)
        factor = result.factor
        if opinions is not None:
            firsts = opinions.features[:, 1:2] * tf.cast(opinions.senders % 2, tf.float32)[:, None]
            factor += tf.math.unsorted_segment_sum(firsts, opinions.pairs, tf.shape(mask)[0]) / 9
        for layer in (*self.stack, self.dropout):
            factor = layer(factor)
        return result._replace(factor=factor)


@register
class Blinkered(danser_tf.Danser):
    """Changes its input, so nothing that inference works out ahead would be right for it."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.lift = self.add_weight(shape=(), initializer="zeros", name="lift")

    def attend(self, batch):
        def blinkered(side):
            nodes = side.nodes * tf.cast(tf.range(side.nodes.shape[1]) < 2, tf.int32)
            return side._replace(nodes=nodes, histories=side.histories[..., :1])

        return super().attend(danser_tf.Batch(*map(blinkered, batch)))

    def interact(self, user, item, seed=None):
        forward = super().interact(user, item, seed)
        return forward._replace(logits=forward.logits + self.lift)
