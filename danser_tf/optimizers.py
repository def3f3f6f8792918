"""The model's three groups of weights, and the optimiser that trains each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from danser_tf.config import UNRESOLVED_RATES, Settings
from danser_tf.layers.embedding import NodeEmbedding
from danser_tf.layers.row_optimizer import RowOptimizer


class Groups(NamedTuple):
    """Trainable weights, their gradients or their optimisers' state, by what trains them."""

    network: list  # the GATs, the towers, the output layer and any weights of a user's own
    tables: list  # the embeddings and the offsets
    policy: list  # the policy heads


class Optimizers:
    """The optimisers that the settings ask for, for the weights that are trainable now.

    Args:
        tables: the layers that have a row for each node.
        policy: the trainable weights of the policy heads.
        total_steps: the length of a cosine schedule; without it the rates are constant.
        given: a user's optimiser, which then trains the network and the tables alike.
    """

    def __init__(
        self,
        model: keras.Model,
        settings: Settings,
        tables: Sequence[NodeEmbedding],
        policy: list,
        total_steps: int | None,
        given: Any = None,
    ) -> None:
        def course(rate: float) -> Any:
            if settings.schedule == "cosine" and total_steps:
                return keras.optimizers.schedules.CosineDecay(rate, total_steps, alpha=0.01)
            return rate

        tables = [layer for layer in tables if layer.table.trainable and given is None]
        apart = [layer.table for layer in tables] + policy
        network = [w for w in model.trainable_weights if not any(w is other for other in apart)]
        self.weights = Groups(network, [layer.table for layer in tables], policy)

        adam = settings.optimizer == "adam"
        if given is None:
            kind = keras.optimizers.Adam if adam else keras.optimizers.SGD
            given = kind(
                course(settings.learning_rate), weight_decay=settings.network_decay or None
            )
        self.network = keras.optimizers.get(given)
        rate = course(settings.embedding_rate or UNRESOLVED_RATES[settings.optimizer])
        self._tables = RowOptimizer(
            tables,
            adam,
            rate if callable(rate) else lambda _: rate,
            settings.weight_decay or 0,
            settings.batch_size and settings.batch_size * (1 + settings.neighbors),
        )
        self._policy = keras.optimizers.SGD(settings.policy_rate)
        if not self.network.built:
            self.network.build(network)
        self._policy.build(policy)

    def step_feedforward(self, gradients: Groups) -> None:
        """Update the network and the tables, and count the step."""
        step = tf.convert_to_tensor(self.network.iterations)
        self._tables.apply(_of_trainable(gradients.tables, self.weights.tables), step)
        if not _apply(self.network, gradients.network, self.weights.network):
            self.network.iterations.assign_add(1)

    def step_policy(self, gradients: Groups) -> None:
        """Update the policy heads."""
        _apply(self._policy, gradients.policy, self.weights.policy)

    def state(self) -> Groups:
        """Return the variables that a checkpoint must hold for training to go on."""
        return Groups(self.network.variables, self._tables.variables, self._policy.variables)


def _of_trainable(gradients: list, weights: list) -> list:
    """Return the gradients with None for each weight that was frozen after `compile`."""
    return [g if w.trainable else None for g, w in zip(gradients, weights, strict=True)]


def _apply(optimizer: keras.optimizers.Optimizer, gradients: list, weights: list) -> bool:
    """Step the weights that have a gradient, and return whether there were any."""
    pairs = zip(_of_trainable(gradients, weights), weights, strict=True)
    used = [(gradient, weight) for gradient, weight in pairs if gradient is not None]
    if used:
        optimizer.apply_gradients(used)
    return bool(used)
