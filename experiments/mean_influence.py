"""GAT II with a mean in place of its attention, to show what that attention earns."""

from typing import Any

import keras

from danser_tf.layers import SocialInfluence


@keras.saving.register_keras_serializable("experiments")
class MeanSocialInfluence(SocialInfluence):
    """Gives every friend and every opinion the same weight. The other three GATs still attend."""

    def __init__(self, width: int, attend: bool = False, *args: Any, **kwargs: Any) -> None:
        super().__init__(width, False, *args, **kwargs)

    def build(self, *shapes: Any, **named_shapes: Any) -> None:
        # By now the model has given this layer GAT I's function attn, which GAT I is to keep.
        del self.score
        self.score = None
        super().build(*shapes, **named_shapes)
