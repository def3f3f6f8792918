"""DANSER's parts as Keras layers. Use them in any model, or subclass them to replace a part.

The files of this folder are the paper's. Those in `extensions/` add what the paper does not have.
"""

from danser_tf.layers.extensions.distribution import DistributionOutput
from danser_tf.layers.extensions.history_encoder import HistoryEncoder
from danser_tf.layers.extensions.opinions import ItemInfluence, SocialInfluence
from danser_tf.layers.extensions.other_graph import OtherGraph
from danser_tf.layers.extensions.skip import ItemHomophily, SocialHomophily
from danser_tf.layers.fusion import Fusion, PolicyFusion, PolicyHeads
from danser_tf.layers.history import HistoryPooling
from danser_tf.layers.output import ClickOutput, RatingOutput
from danser_tf.layers.towers import InteractionTowers

__all__ = [
    "ClickOutput",
    "DistributionOutput",
    "Fusion",
    "HistoryEncoder",
    "HistoryPooling",
    "InteractionTowers",
    "ItemHomophily",
    "ItemInfluence",
    "OtherGraph",
    "PolicyFusion",
    "PolicyHeads",
    "RatingOutput",
    "SocialHomophily",
    "SocialInfluence",
]
