"""The tensors that travel into the model, between its parts, and out of it.

Every tensor has one row for each (user, item) pair, in training and in serving alike. Nodes are
indices from 1. Index 0 stands for padding and for every id that the model does not know.
"""

from typing import NamedTuple

import tensorflow as tf


class Opinions(NamedTuple):
    """Rows that bear on the pairs of a batch, as one list for all of them.

    On the user's side an opinion is a friend's row with the pair's item. On the item's side it is
    the user's row with a related item. The `paper` preset has none.
    """

    pairs: tf.Tensor  # [opinions] the pair that each belongs to; -1 is padding
    senders: tf.Tensor  # [opinions] the friend or the related item
    features: tf.Tensor  # [opinions, features]


class Static(NamedTuple):
    """What the model makes of a user or an item, whatever it is paired with."""

    inherent: tf.Tensor  # [nodes, size] p_u or q_i
    factor: tf.Tensor  # [nodes, width] p*_u or q*_i, from the homophily GAT
    weights: tf.Tensor  # [nodes, slots] that GAT's attention
    offset: tf.Tensor  # [nodes]


class Neighborhood(NamedTuple):
    """One side of each pair. Slot 0 is the user or item itself, the others its neighbours."""

    nodes: tf.Tensor  # [pairs, slots]
    histories: tf.Tensor  # [pairs, slots, history] each node's latest rows, then padding
    degrees: tf.Tensor  # [pairs, slots] each node's number of neighbours
    edges: tf.Tensor | None = None  # [pairs, slots, edge features] e_uv; users only
    evidence: tf.Tensor | None = None  # [pairs, slots, columns] statistics of each node's rows
    opinions: Opinions | None = None
    envelopes: tf.Tensor | None = None  # [pairs, slots, 2 dim] if known, in place of histories
    affinity: tf.Tensor | None = None  # [pairs, columns] how near the item lies to the user's taste
    shift: tf.Tensor | None = None  # [pairs] added to the logit of an item without rows
    static: Static | None = None  # if the model has already worked it out for these nodes
    seed: tf.Tensor | None = None  # [2] in a training step: the seed of its dropout
    # How likely the history encoder finds the item, [pairs, people, columns]: after the rows of
    # each slot on the user's side, and after the user's alone on the item's side.
    expectations: tf.Tensor | None = None


class Batch(NamedTuple):
    """The model's input: some pairs, with the neighbourhood of each one's user and item."""

    user: Neighborhood
    item: Neighborhood


class Targets(NamedTuple):
    """What the model is trained to give for the pairs of a `Batch`."""

    ratings: tf.Tensor  # [pairs] ratings as `Scale.standard` gives them, or 0 and 1 for clicks
    weights: tf.Tensor  # [pairs] each pair's weight in the loss; 0 for padding
    shifts: tf.Tensor  # [pairs] added to a click's logit in the loss, to undo how items were drawn
    seed: tf.Tensor  # [2] for this step's dropout and its draws of arms


class Attended(NamedTuple):
    """What a GAT returns. A pair's slot weights and opinion weights together add up to one."""

    factor: tf.Tensor  # [pairs, width]
    weights: tf.Tensor  # [pairs, slots]
    opinion_weights: tf.Tensor  # [opinions]

    @classmethod
    def of(cls, factor: tf.Tensor, weights: tf.Tensor) -> "Attended":
        """Return the answer of a GAT that attends to its slots alone."""
        return cls(factor, weights, tf.zeros([0]))


class Factors(NamedTuple):
    """One side of each pair after its two GATs."""

    inherent: tf.Tensor  # [pairs, size] p_u or q_i
    static: tf.Tensor  # [pairs, width] p*_u or q*_i
    dynamic: tf.Tensor  # [pairs, width] m*_u or n*_i
    offset: tf.Tensor  # [pairs]
    attention: tuple[Attended, ...] = ()  # the homophily GAT's answer, then the influence GAT's


class Forward(NamedTuple):
    """Everything that a forward pass computes on its way to the prediction."""

    user: Factors
    item: Factors
    features: tf.Tensor  # [4, pairs, width] the towers' outputs s_a
    shares: tf.Tensor  # [4, pairs] the fusion's weight on each of them
    logits: tf.Tensor  # [pairs, units]


def real(nodes: tf.Tensor) -> tf.Tensor:
    """Return which of these [..., slots] hold a node. Slot 0 always does, even an unknown one."""
    return (nodes > 0) | (tf.range(tf.shape(nodes)[-1]) == 0)
