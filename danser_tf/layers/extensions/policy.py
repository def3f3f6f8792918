"""Other ways to train the policy heads, and the towers under them."""

import dataclasses

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.graph.batch import Forward, Targets
from danser_tf.layers.policy import Bandit


@dataclasses.dataclass(frozen=True)
class TunedBandit(Bandit):
    """Follows `fused_loss`, `policy_gradient`, `policy_entropy` and `policy_normalized`."""

    settings: Settings

    def pair_losses(self, forward: Forward, targets: Targets) -> tf.Tensor:
        """Take `fused_loss` of the loss on the fused vector, and the rest on the drawn arms."""
        share = self.settings.fused_loss
        fused = self.output.loss(forward.logits + targets.shifts[:, None], targets.ratings)
        if share == 1:
            return fused
        return share * fused + (1 - share) * super().pair_losses(forward, targets)

    def gradients(
        self, forward: Forward, targets: Targets, weights: tf.Tensor, theta: list
    ) -> list:
        gradients = super().gradients(forward, targets, weights, theta)
        if not self.settings.policy_normalized:
            return gradients
        length = tf.reduce_sum(weights) / (tf.linalg.global_norm(gradients) + 1e-12)
        return [gradient * length for gradient in gradients]

    def gain(self, chances: tf.Tensor, rewards: tf.Tensor) -> tf.Tensor:
        """Return the paper's gain or the expected reward itself, plus a reward for entropy."""
        uniform = self.settings.policy_gradient == "uniform"
        gain = super().gain(chances, rewards) if uniform else chances * rewards
        return gain - self.settings.policy_entropy * chances * tf.math.log(chances + 1e-30)

    def rewards(self, forward: Forward, targets: Targets) -> tf.Tensor:
        """With the "fused" gradient, a reward is how fast the loss falls with the arm's share."""
        if self.settings.policy_gradient != "fused":
            return super().rewards(forward, targets)
        logits = forward.logits + targets.shifts[:, None]
        with tf.GradientTape() as tape:
            tape.watch(logits)
            loss = self.output.loss(logits, targets.ratings)
        return -tf.reduce_sum(tape.gradient(loss, logits) * self.deviations(forward), axis=-1)
