"""The Keras model: `call` is the paper's figure 2 and `train_step` its algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import UNRESOLVED_RATES, Settings
from danser_tf.data.scale import Scale
from danser_tf.graph import noise
from danser_tf.graph.batch import Batch, Factors, Neighborhood, Targets
from danser_tf.layers import fusion, output
from danser_tf.layers.dual import DualGAT, Sizes, real
from danser_tf.layers.embedding import NodeEmbedding, register
from danser_tf.layers.row_optimizer import RowOptimizer
from danser_tf.layers.towers import ARMS, InteractionTowers


class Forward(NamedTuple):
    """Everything that a forward pass computes."""

    user: Factors
    item: Factors
    features: tf.Tensor  # [4, batch, width] s_a
    shares: tf.Tensor  # [4, batch] the fusion's weight on each
    logits: tf.Tensor  # [batch, units]


class Parts(NamedTuple):
    """Weights, or their gradients, by the optimiser that trains them."""

    network: list
    tables: list
    policy: list


@register
class Danser(keras.Model):
    """DANSER on node indices. Call it with a `Batch`; fit it on (`Batch`, `Targets`).

    Args:
        settings: the hyper-parameters.
        users, items: how many nodes have embeddings, and how wide each side's features are.
        scale: the rating scale; the default suits clicks.
    """

    def __init__(
        self,
        settings: Settings,
        users: Sizes,
        items: Sizes,
        scale: Scale | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dtype": "float32"} | kwargs)
        self._lent = False  # whether a user has it, and may have changed its weights
        self.settings, self.scale = settings, scale or Scale()
        self._sizes = [list(users), list(items)]
        self.user_domain = DualGAT(settings, True, users, items.nodes, name="user_domain")
        self.item_domain = DualGAT(settings, False, items, users.nodes, name="item_domain")
        self.towers = InteractionTowers(settings.towers, settings.dropout, name="towers")
        self.towers.build([(settings.factor_dim or settings.dim,)])
        if settings.fusion == "policy":
            self.fusion = fusion.PolicyFusion(settings.heads, settings.dim, name="fusion")
        else:
            self.fusion = fusion.PLAIN_FUSIONS[settings.fusion](name="fusion")
        width = settings.towers[-1]
        self.fusion.build((width,), (self.user_domain.size,), (self.item_domain.size,))
        if tasks.of(settings).ranks:
            self.head = output.ClickOutput(name="head")
        elif settings.distribution:
            self.head = output.DistributionOutput(
                self.scale.knots, self.scale.discrete, name="head"
            )
        else:
            self.head = output.RatingOutput(name="head")
        self.head.build((width * (ARMS if settings.fusion == "concat" else 1),))
        self.built = True

    def call(self, batch: Batch) -> tf.Tensor:
        """[batch]: the predicted rating, clipped to the scale, or the chance of a click or like."""
        user, item = self.attend(batch)  # embeddings, then the four GATs
        forward = self.interact(user, item)  # towers, fusion and the output layer
        return self.outputs(forward.logits)["prediction"]

    def attend(self, batch: Batch) -> tuple[Factors, Factors]:
        """The user's factors from GATs I and II, and the item's from GATs III and IV."""
        return (
            self.user_domain.call(batch.user, batch.item.nodes[:, 0]),
            self.item_domain.call(batch.item, batch.user.nodes[:, 0]),
        )

    def interact(self, user: Factors, item: Factors, seed: tf.Tensor | None = None) -> Forward:
        """The factors broadcast, and the pairs come out flat. A `seed` turns dropout on."""
        features = self.towers.call(
            (user.static, user.dynamic), (item.static, item.dynamic), seed is not None, seed
        )
        fused, shares = self.fusion.call(features, user.inherent, item.inherent)
        logits = self.head.call(fused, tf.reshape(user.offset + item.offset, [-1]))
        return Forward(user, item, features, shares, logits)

    def outputs(self, logits: tf.Tensor) -> dict[str, tf.Tensor]:
        """`prediction` and, from a distribution, `median` and `std`."""
        if tasks.of(self.settings).ranks:
            return {"prediction": self.head.mean(logits)}
        result = {"prediction": self._on_scale(self.head.mean(logits))}
        if isinstance(self.head, output.DistributionOutput):
            result["median"] = self._on_scale(self.head.median(logits))
            result["std"] = self.head.std(logits) * self.scale.unit
        return result

    def _on_scale(self, standard: tf.Tensor) -> tf.Tensor:
        levels = self.scale.levels
        return tf.clip_by_value(standard * self.scale.unit + self.scale.mean, levels[0], levels[-1])

    def compile(  # type: ignore[override]
        self,
        total_steps: int | None = None,
        steps_per_execution: int = 1,
        sampler: Callable[[Any], Batch] | None = None,
    ) -> None:
        """Make the optimisers that the settings ask for.

        Args:
            total_steps: the length of a cosine schedule; without it the rates are constant.
            steps_per_execution: as in Keras.
            sampler: turns the dataset's inputs into a `Batch` inside the step, on its device.
        """
        s, (network, _, policy) = self.settings, self._parts()

        def course(rate: float) -> Any:
            if s.schedule == "cosine" and total_steps:
                return keras.optimizers.schedules.CosineDecay(rate, total_steps, alpha=0.01)
            return rate

        adam = s.optimizer == "adam"
        rate = course(s.embedding_rate or UNRESOLVED_RATES[s.optimizer])
        kind = keras.optimizers.Adam if adam else keras.optimizers.SGD
        # XLA cannot compile an exchange between replicas, so there it gets the gradients alone.
        replicated = self.distribute_strategy.num_replicas_in_sync > 1
        super().compile(
            kind(course(s.learning_rate), weight_decay=s.network_decay or None),
            jit_compile=s.xla and not replicated,
            steps_per_execution=steps_per_execution,
        )
        self._row_optimizer = RowOptimizer(
            self._embeddings(),
            adam,
            rate if callable(rate) else lambda _: rate,
            s.weight_decay or 0,
            s.batch_size and s.batch_size * (1 + s.neighbors),
        )
        self._policy_optimizer = keras.optimizers.SGD(s.policy_rate)
        self._sampler = sampler
        self._step_gradients = self._gradients
        if s.xla and replicated:
            self._step_gradients = tf.function(self._gradients, jit_compile=True, autograph=False)
        self._penalty_tracker = keras.metrics.Mean(name="regularization")
        self.optimizer.build(network)
        self._policy_optimizer.build(policy)

    def train_step(self, data: tuple[Batch, Targets]) -> dict[str, tf.Tensor]:
        """One feedforward step; after every `policy_period` of them, a policy update too."""
        step = tf.convert_to_tensor(self.optimizer.iterations)
        due = (step + 1) % (self.settings.policy_period or 1) == 0
        loss, penalty, gradients = self._step_gradients(*data, due)
        network, _, policy = self._parts()
        self._row_optimizer.apply(gradients.tables, step)
        for optimizer, *group in (
            (self.optimizer, gradients.network, network),
            (self._policy_optimizer, gradients.policy, policy),
        ):
            if used := [pair for pair in zip(*group, strict=True) if pair[0] is not None]:
                optimizer.apply(*map(list, zip(*used, strict=True)))
        values = {"loss": loss, self._penalty_tracker.name: penalty}
        for tracker in self.metrics:
            if tracker.name in values:
                tracker.update_state(values[tracker.name])
        return {tracker.name: tracker.result() for tracker in self.metrics}

    def _embeddings(self) -> list[NodeEmbedding]:
        return self.user_domain.tables() + self.item_domain.tables()

    def _parts(self) -> Parts:
        """The trainable weights, by the optimiser that trains them."""
        tables = [layer.table for layer in self._embeddings()]
        policy = self.fusion.trainable_weights if self.settings.fusion == "policy" else []
        apart = {id(variable) for variable in tables + policy}
        network = [variable for variable in self.trainable_weights if id(variable) not in apart]
        return Parts(network, tables, policy)

    def _optimizer_variables(self) -> Parts:
        optimizers = self.optimizer, self._row_optimizer, self._policy_optimizer
        return Parts(*(optimizer.variables for optimizer in optimizers))

    def _gradients(
        self, batch: Batch, targets: Targets, due: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, Parts]:
        """The two losses and each group's gradients; the policy's are zero unless it is `due`."""
        batch = self._sampler(batch) if self._sampler else batch
        network, tables, policy = self._parts()
        replicas = self.distribute_strategy.num_replicas_in_sync
        weights = targets.weights / tf.maximum(tf.reduce_sum(targets.weights), 1.0)
        with tf.GradientTape() as tape:
            forward = self.interact(*self.attend(batch), targets.seed)
            losses, arm_losses = self._pair_losses(forward, targets)
            loss = tf.reduce_sum(weights * losses)
            penalty = tf.reduce_sum(weights * self._penalties(batch))
            objective = (loss + penalty) / replicas
        of_network, of_tables = tape.gradient(objective, [network, tables])
        steer = policy and tf.cond(
            due,
            lambda: self._policy_gradients(
                forward, self._rewards(forward, targets, arm_losses), weights / replicas
            ),
            lambda: [tf.zeros(variable.shape) for variable in policy],
        )
        return loss, penalty, Parts(of_network, of_tables, steer)

    def _pair_losses(self, forward: Forward, targets: Targets) -> tuple[tf.Tensor, tf.Tensor]:
        """The loss of each pair and, for a policy, [4, batch] the loss of each arm alone."""
        shifts = targets.shifts[:, None]
        fused = self.head.loss(forward.logits + shifts, targets.ratings)
        settings = self.settings
        if settings.fusion != "policy" or (settings.fused_loss, settings.policy_gradient) == (
            1,
            "fused",
        ):
            return fused, tf.zeros([ARMS, 0])
        alone = self.head(forward.features, forward.user.offset + forward.item.offset)
        arm_losses = self.head.loss(alone + shifts, targets.ratings)
        chances = tf.stop_gradient(self.fusion.policy(forward.user.inherent, forward.item.inherent))
        drawn = tf.reduce_sum(draw_arms(chances, targets.seed - 1) * arm_losses, axis=0)
        share = self.settings.fused_loss
        return share * fused + (1 - share) * drawn, arm_losses

    def _penalties(self, batch: Batch) -> tf.Tensor:
        """[batch]: lambda times the local-graph aware L1 loss."""

        def side(around: Neighborhood, own: DualGAT, other: DualGAT) -> tf.Tensor:
            vectors = own.embedding(around.nodes), other.pooling.embed(around.nodes)
            norms = tf.reduce_sum(tf.abs(vectors[0]) + tf.abs(vectors[1]), axis=-1)
            shared = norms / tf.cast(tf.maximum(around.degrees, 1), tf.float32)
            return norms[:, 0] + tf.reduce_sum(tf.where(real(around.nodes), shared, 0.0), axis=1)

        if not self.settings.regularization:
            return tf.zeros(())
        users = side(batch.user, self.user_domain, self.item_domain)
        items = side(batch.item, self.item_domain, self.user_domain)
        return self.settings.regularization * (users + items) / 2

    def _rewards(self, forward: Forward, targets: Targets, arm_losses: tf.Tensor) -> tf.Tensor:
        """[4, batch]: minus each arm's loss, or how fast the fused loss falls with its share."""
        if self.settings.policy_gradient != "fused":
            return -arm_losses
        with tf.GradientTape() as tape:
            tape.watch(logits := forward.logits + targets.shifts[:, None])
            loss = self.head.loss(logits, targets.ratings)
        return -tf.reduce_sum(
            tape.gradient(loss, logits) * self.head.call(forward.features), axis=-1
        )

    def _policy_gradients(self, forward: Forward, rewards: tf.Tensor, weights: tf.Tensor) -> list:
        """Descent directions for all heads, given each arm's reward for each pair, [4, batch]."""
        with tf.GradientTape() as tape:
            chances = self.fusion.policy(forward.user.inherent, forward.item.inherent)
            logs = tf.math.log(chances + 1e-30)
            gain = (
                logs / ARMS if self.settings.policy_gradient == "uniform" else chances
            ) * rewards
            cost = tf.reduce_sum(weights * (self.settings.policy_entropy * chances * logs - gain))
        gradients = tape.gradient(cost, self.fusion.trainable_weights)
        if not self.settings.policy_normalized:
            return gradients
        step = tf.reduce_sum(weights) / (tf.linalg.global_norm(gradients) + 1e-12)
        return [gradient * step for gradient in gradients]

    def get_compile_config(self) -> None:
        """A loaded model starts uncompiled; the settings say all that `compile` needs."""

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "settings": dataclasses.asdict(self.settings),
            "users": list(self._sizes[0]),
            "items": list(self._sizes[1]),
            "scale": dataclasses.asdict(self.scale),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Danser":
        sizes = Sizes(*config["users"]), Sizes(*config["items"])
        return cls(
            Settings(**config["settings"]), *sizes, Scale(**config["scale"]), name=config["name"]
        )


def draw_arms(chances: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """[4, batch]: the share of the heads that drew each arm, from [heads, 4, batch] chances."""
    draws = noise.uniform(tf.shape(chances[:, :1]), seed)
    arms = tf.reduce_sum(tf.cast(tf.cumsum(chances, axis=1)[:, :-1] <= draws, tf.int32), axis=1)
    return tf.reduce_mean(tf.one_hot(arms, ARMS, axis=1), axis=0)
