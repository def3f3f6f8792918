"""The policy heads in training: a bandit whose arms are the four towers (section 3.2)."""

import dataclasses

import tensorflow as tf

from danser_tf.graph import noise
from danser_tf.graph.batch import Forward, Targets
from danser_tf.layers.fusion import PolicyHeads
from danser_tf.layers.output import RatingOutput
from danser_tf.layers.towers import ARMS


@dataclasses.dataclass(frozen=True)
class Bandit:
    """The draws of algorithm 1, and the policy gradient of equation 3."""

    heads: PolicyHeads
    output: RatingOutput

    def pair_losses(self, forward: Forward, targets: Targets) -> tf.Tensor:
        """Draw an arm gamma_l for each head l, and return the mean of L(s_gamma_l), [pairs]."""
        drawn = draw_arms(tf.stop_gradient(self.chances(forward)), targets.seed - 1)
        return tf.reduce_sum(drawn * self.arm_losses(forward, targets), axis=0)

    def gradients(
        self, forward: Forward, targets: Targets, weights: tf.Tensor, theta: list
    ) -> list:
        """Return a direction of descent for the heads' weights `theta`, over weighted pairs."""
        rewards = self.rewards(forward, targets)
        with tf.GradientTape() as tape:
            cost = -tf.reduce_sum(weights * self.gain(self.chances(forward), rewards))
        return tape.gradient(cost, theta)

    def gain(self, chances: tf.Tensor, rewards: tf.Tensor) -> tf.Tensor:
        """Return `1/4 log p(gamma) R(gamma)`, whose gradient is equation 3's, [heads, 4, pairs]."""
        return tf.math.log(chances + 1e-30) * rewards / ARMS

    def rewards(self, forward: Forward, targets: Targets) -> tf.Tensor:
        """Return each arm's reward R, which is minus its loss, [4, pairs]."""
        return -self.arm_losses(forward, targets)

    def chances(self, forward: Forward) -> tf.Tensor:
        """Return p(gamma | p_u, q_i) of each head, [heads, 4, pairs]."""
        return self.heads(forward.user.inherent, forward.item.inherent)

    def arm_losses(self, forward: Forward, targets: Targets) -> tf.Tensor:
        """Return L(s_gamma), the loss if each arm alone were fed to the output, [4, pairs]."""
        logits = forward.logits + self.deviations(forward) + targets.shifts[:, None]
        flat = tf.reshape(logits, (-1, logits.shape[-1]))
        return tf.reshape(self.output.loss(flat, tf.tile(targets.ratings, [ARMS])), (ARMS, -1))

    def deviations(self, forward: Forward) -> tf.Tensor:
        """Return nn(s_gamma) less its expectation under the policy, [4, pairs, units].

        The output layer is linear, so that expectation is the model's own logits, and adding them
        back gives nn(s_gamma). Going by way of those logits also trains whatever a replaced fusion
        or a subclass of the model does to them.
        """
        features = tf.reshape(forward.features, (-1, forward.features.shape[-1]))
        offsets = tf.tile(forward.user.offset + forward.item.offset, [ARMS])
        alone = tf.reshape(self.output(features, offsets), (ARMS, -1, forward.logits.shape[-1]))
        shares = tf.stop_gradient(tf.reduce_mean(self.chances(forward), axis=0))
        return alone - tf.add_n(tf.unstack(shares[..., None] * alone, ARMS))


def draw_arms(chances: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Return the share of the heads that drew each arm, [4, pairs], from their `chances`."""
    draws = noise.uniform(tf.shape(chances[:, :1]), seed)
    arms = tf.reduce_sum(tf.cast(tf.cumsum(chances, axis=1)[:, :-1] <= draws, tf.int32), axis=1)
    return tf.reduce_mean(tf.one_hot(arms, ARMS, axis=1), axis=0)
