"""The Keras model: `call` is the paper's figure 2, and `train_step` its algorithm 1.

This is the one model that is trained, that answers every request, and that is exported.
"""

from collections.abc import Callable, Mapping
from typing import Any

import keras
import tensorflow as tf

from danser_tf import parts as blueprints
from danser_tf import registry, tasks
from danser_tf.config import Settings
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.graph.batch import Batch, Factors, Forward, Neighborhood, Targets, real
from danser_tf.layers.base import register
from danser_tf.layers.dual import DualGAT
from danser_tf.layers.policy import Bandit
from danser_tf.optimizers import Groups, Optimizers
from danser_tf.parts import Blueprint, Parts, Sizes


@register
class Danser(keras.Model):
    """DANSER on node indices. Call it with a `Batch`; fit it on (`Batch`, `Targets`).

    `danser_tf.prepare(...).network()` makes one that fits some data. A subclass may override
    `attend`, `interact` and `compute_loss`, and add layers and weights in `__init__`.

    Args:
        settings: the hyper-parameters.
        users, items: how many nodes have embeddings, and how wide each side's features are.
        scale: the rating scale; the default suits clicks.
        parts: classes that replace parts of the model, by the parts' names.
        node_counts: how many nodes the training data has on the "user" and the "item" side.
    """

    def __init__(
        self,
        settings: Settings,
        users: Sizes,
        items: Sizes,
        scale: Scale | None = None,
        *,
        parts: Parts | None = None,
        node_counts: Mapping[str, int] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dtype": "float32"} | kwargs)
        self.settings, self.scale = settings, scale or Scale()
        counts = node_counts or {"user": users.nodes, "item": items.nodes}
        self._blueprint = make = Blueprint(settings, users, items, self.scale, parts or {}, counts)
        self.user_domain = make.domain("user")  # P, Y, and GATs I and II
        self.item_domain = make.domain("item")  # Q, X, and GATs III and IV
        self.towers = make.towers()
        self.fusion = make.fusion()
        self.head = make.output(self.fusion)
        # It is trained first and by itself. A batch brings its results, as `expectations`.
        self.history_encoder = make.history_encoder() if settings.history_encoder else None
        if self.history_encoder is not None:
            self.history_encoder.trainable = False
        self.built = True

    # Figure 2.

    def call(self, batch: Batch, training: bool = False) -> tf.Tensor:
        """Return each pair's predicted rating, or its chance of a click or a like, [pairs]."""
        seed = batch.user.seed
        if training and seed is None:
            seed = tf.random.uniform([2], maxval=2**31, dtype=tf.int64)
        user, item = self.attend(batch)
        forward = self.interact(user, item, seed)
        prediction = self.outputs(forward.logits)["prediction"]
        prediction._danser_forward = forward  # for `intermediates`, as Keras keeps logits
        return prediction

    def attend(self, batch: Batch) -> tuple[Factors, Factors]:
        """Return p* and m* from GATs I and II, and then q* and n* from GATs III and IV."""
        return (
            self.user_domain(batch.user, batch.item.nodes[:, 0]),
            self.item_domain(batch.item, batch.user.nodes[:, 0]),
        )

    def interact(self, user: Factors, item: Factors, seed: tf.Tensor | None = None) -> Forward:
        """Run the towers, the fusion and the output layer. A `seed` turns dropout on."""
        preferences, attributes = (user.static, user.dynamic), (item.static, item.dynamic)
        features = self.towers(preferences, attributes, training=seed is not None, seed=seed)
        fused, shares = self.fusion(features, user.inherent, item.inherent)
        logits = self.head(fused, tf.reshape(user.offset + item.offset, [-1]))
        return Forward(user, item, features, shares, logits)

    def outputs(self, logits: tf.Tensor) -> dict[str, tf.Tensor]:
        """Return the `prediction` of these logits and, from a distribution, `median` and `std`."""
        return self.head._columns(logits, self.scale)

    def intermediates(self, prediction: tf.Tensor) -> Forward:
        """Return the factors, attention, shares and logits behind a result of this model."""
        if not hasattr(prediction, "_danser_forward"):
            raise DanserError(
                f"{type(self).__name__}.call must return the result of `super().call` unchanged, "
                "as losses and lists are taken from the logits behind it. To change predictions, "
                "override `interact` and replace the `logits` of its result."
            )
        return prediction._danser_forward

    # The loss, L = L_1 + lambda L_2 (equation 2).

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: tf.Tensor | None = None,
        training: bool = True,
    ) -> tf.Tensor:
        """Return the mean of L_1 over a batch, plus all of `add_loss` and of regularisers.

        In training, a model with a policy takes L_1 on the arms that its heads draw.

        Args:
            x, y, y_pred: a `Batch`, its `Targets`, and the model's result for it.
            sample_weight: [pairs]; by default, the targets' weights.
        """
        added = [tf.reduce_sum(loss) for loss in self.losses]
        forward, bandit = self.intermediates(y_pred), self._bandit()
        if training and bandit is not None:
            losses = bandit.pair_losses(forward, y)
        else:
            losses = self.head.loss(forward.logits + y.shifts[:, None], y.ratings)
        weights = _normalized(y.weights if sample_weight is None else sample_weight)
        return tf.add_n([tf.reduce_sum(weights * losses), *added])

    def _local_graph_loss(self, batch: Batch) -> tf.Tensor:
        """Return each pair's L_2, [pairs]: the L1 norms of its own nodes and their neighbours.

        L_2 = 1/2 (|p_u| + |x_u| + sum_v (|p_v| + |x_v|) / |F(v)|  +  the same for the item)
        """

        def side(around: Neighborhood, own: DualGAT, other: DualGAT) -> tf.Tensor:
            embeddings, factors = own.embedding(around.nodes), other.pooling.embed(around.nodes)
            norms = tf.reduce_sum(tf.abs(embeddings) + tf.abs(factors), axis=-1)  # [pairs, slots]
            shared = norms / tf.cast(tf.maximum(around.degrees, 1), tf.float32)
            return norms[:, 0] + tf.reduce_sum(tf.where(real(around.nodes), shared, 0.0), axis=1)

        users = side(batch.user, self.user_domain, self.item_domain)
        items = side(batch.item, self.item_domain, self.user_domain)
        return (users + items) / 2

    # Algorithm 1.

    def train_step(self, data: tuple[Batch, Targets]) -> dict[str, tf.Tensor]:
        """Take one feedforward step. After every n_p of them, update the policy heads too."""
        batch, targets = _unpacked(data)  # B pairs, with F sampled neighbours on each side
        step = tf.convert_to_tensor(self.optimizer.iterations) + 1
        policy_is_due = step % (self.settings.policy_period or 1) == 0
        prediction, losses, gradients = self._step_gradients(batch, targets, policy_is_due)
        self._optimizers.step_feedforward(gradients)  # w, at the rate eta
        self._optimizers.step_policy(gradients)  # theta, at the rate zeta
        return self._logged(batch, targets, prediction, losses)

    def _gradients(
        self, batch: Batch, targets: Targets, policy_is_due: tf.Tensor
    ) -> tuple[tf.Tensor, dict[str, tf.Tensor], Groups]:
        """Return the predictions, both terms of the loss, and the gradients of all weights."""
        batch = self._sampler(batch) if self._sampler else batch
        batch = Batch(*(side._replace(seed=targets.seed) for side in batch))
        network, tables, policy = self._optimizers.weights
        weights = _normalized(targets.weights)
        replicas = self.distribute_strategy.num_replicas_in_sync

        with tf.GradientTape() as tape:  # equation 2
            prediction = self(batch, training=True)
            loss = self._compute_loss(batch, targets, prediction, targets.weights, training=True)
            penalty = tf.zeros(())
            if self.settings.regularization:
                local = tf.reduce_sum(weights * self._local_graph_loss(batch))
                penalty = self.settings.regularization * local
            objective = self.optimizer.scale_loss((loss + penalty) / replicas)
        of_network, of_tables = tape.gradient(objective, [network, tables])

        of_policy, bandit, forward = [], self._bandit(), self.intermediates(prediction)
        if bandit is not None and policy:  # equation 3
            of_policy = tf.cond(
                policy_is_due,
                lambda: bandit.gradients(forward, targets, weights / replicas, policy),
                lambda: [tf.zeros(weight.shape) for weight in policy],
            )
        losses = {"loss": loss, "regularization": penalty}
        return prediction, losses, Groups(of_network, of_tables, of_policy)

    def _bandit(self) -> Bandit | None:
        """Return what draws the arms and rewards the policy heads, if the fusion has any."""
        return self._blueprint.bandit(self.fusion, self.head)

    # The rest is Keras's protocol.

    def test_step(self, data: tuple[Batch, Targets]) -> dict[str, tf.Tensor]:
        """Measure the loss of the fused vector, as it is served: no dropout and no drawn arms."""
        batch, targets = _unpacked(data)
        batch = self._sampler(batch) if self._sampler and not isinstance(batch, Batch) else batch
        prediction = self(batch, training=False)
        loss = self._compute_loss(batch, targets, prediction, targets.weights, training=False)
        weight = tf.reduce_sum(targets.weights)
        logs = self._logged(batch, targets, prediction, {"loss": loss}, weight)
        return {name: value for name, value in logs.items() if name != "regularization"}

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """Return the loss and any metrics on these batches, as `keras.Model.evaluate` does."""
        # Keras 3.8 leaves them as tensors, because `test_step` does not log every metric.
        found = super().evaluate(*args, **kwargs)
        return tf.nest.map_structure(lambda v: v.numpy().tolist() if tf.is_tensor(v) else v, found)

    def compile(  # type: ignore[override]
        self,
        total_steps: int | None = None,
        steps_per_execution: int = 1,
        sampler: Callable[[Any], Batch] | None = None,
        *,
        optimizer: Any = None,
        metrics: Any = None,
        **options: Any,
    ) -> None:
        """Prepare the weights that are `trainable` now for `fit`.

        Args:
            total_steps: the length of the settings' cosine schedule; without it rates are constant.
            steps_per_execution: as in Keras.
            sampler: turns the dataset's inputs into a `Batch` inside the step, on its device.
            optimizer: a Keras optimiser for all but the policy heads, in place of the settings'.
            metrics: Keras metrics of the ratings or clicks and their predictions.
            options: `jit_compile` and `run_eagerly`, as in Keras.
        """
        if isinstance(total_steps, str | keras.optimizers.Optimizer) and optimizer is None:
            optimizer, total_steps = total_steps, None  # Keras takes it in the first place
        _check_compiling(optimizer, total_steps, options)
        tables = self.user_domain.tables() + self.item_domain.tables()
        bandit = self._bandit()
        policy = bandit.heads.trainable_weights if bandit else []
        self._optimizers = Optimizers(self, self.settings, tables, policy, total_steps, optimizer)
        self._sampler, self._step_gradients = sampler, self._gradients
        xla = options.pop("jit_compile", "auto")
        if xla == "auto":
            xla = self.settings.xla and not options.get("run_eagerly")
        if xla and self.distribute_strategy.num_replicas_in_sync > 1:
            # XLA cannot compile an exchange between replicas, so it gets the gradients alone.
            self._step_gradients = tf.function(self._gradients, jit_compile=True, autograph=False)
            xla = False
        super().compile(
            self._optimizers.network,
            weighted_metrics=metrics,
            jit_compile=xla,
            steps_per_execution=steps_per_execution,
            **options,
        )
        if not hasattr(self, "_penalty_tracker"):
            self._penalty_tracker = keras.metrics.Mean(name="regularization")

    def _logged(
        self,
        batch: Batch,
        targets: Targets,
        prediction: tf.Tensor,
        losses: dict[str, tf.Tensor],
        weight: tf.Tensor | None = None,
    ) -> dict[str, tf.Tensor]:
        """Add a step's losses and predictions to the running metrics, and return those."""
        for tracker in self.metrics:
            if tracker.name in losses:
                tracker.update_state(losses[tracker.name], weight)
        truth = tasks.of(self.settings).values(targets.ratings, self.scale)
        counted = tf.sign(targets.weights)
        return self.compute_metrics(batch, truth[:, None], prediction[:, None], counted)

    @property
    def node_counts(self) -> dict[str, int]:
        """How many nodes the training data has on the "user" and on the "item" side."""
        return dict(self._blueprint.node_counts)

    def part(self, name: str) -> keras.layers.Layer:
        """Return the layer that fills one of the model's places, such as "item_influence"."""
        blueprints.check_name(name)
        users, items = self.user_domain, self.item_domain
        gats = users.homophily, users.influence, items.homophily, items.influence
        layers = *gats, self.towers, self.fusion, self.head, self.history_encoder
        layer = layers[blueprints.NAMES.index(name)]
        if layer is None:
            raise DanserError("This model was trained without a history encoder.")
        return layer

    def get_compile_config(self) -> None:
        """A loaded model starts uncompiled; the settings say all that `compile` needs."""

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name} | self._blueprint.get_config()

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Danser":
        positional, named = blueprints.arguments(config)
        model = cls(*positional, **named)
        if not registry.is_built_in(cls) or model._blueprint.replaced:
            # A user's layers get their weights when they are first called.
            model.intermediates(model(model._blueprint.blank_batch()))
        return model


def _normalized(weights: tf.Tensor) -> tf.Tensor:
    return weights / tf.maximum(tf.reduce_sum(weights), 1.0)


def _unpacked(data: Any) -> tuple[Batch, Targets]:
    if not (isinstance(data, tuple | list) and len(data) == 2 and isinstance(data[1], Targets)):
        raise DanserError(
            "Danser trains on (Batch, Targets), as `prepare(...).train` gives them. To weigh "
            "pairs, change `Targets.weights`; `sample_weight` and `class_weight` are not taken."
        )
    return data[0], data[1]


def _check_compiling(optimizer: Any, total_steps: int | None, options: dict[str, Any]) -> None:
    for name in sorted(options.keys() - {"jit_compile", "run_eagerly"}):
        advice = {
            "loss": "Override the output part's `loss`, or the model's `compute_loss`.",
            "weighted_metrics": "Give `metrics`, which pass over padding.",
        }
        raise DanserError(f"Danser.compile takes no `{name}`. {advice.get(name, '')}".strip())
    if optimizer is not None and total_steps:
        raise DanserError(
            "`total_steps` is for the settings' own optimiser. Give yours a schedule instead."
        )
