"""The tensors that travel into and out of the model. Node index 0 is padding."""

from typing import NamedTuple

import tensorflow as tf


class Opinions(NamedTuple):
    """Neighbours' opinions of the candidates, as one list for the whole batch."""

    pairs: tf.Tensor  # [opinions] place in the batch; -1 is padding
    senders: tf.Tensor  # [opinions] the neighbour
    features: tf.Tensor  # [opinions, features]


class Neighborhood(NamedTuple):
    """One side of each pair. Slot 0 is the user or item itself, the others its neighbours."""

    nodes: tf.Tensor  # [batch, slots]
    histories: tf.Tensor  # [batch, slots, history] padding comes last
    degrees: tf.Tensor  # [batch, slots] each node's number of neighbours
    edges: tf.Tensor | None = None  # [batch, slots, edge features] users only
    evidence: tf.Tensor | None = None  # [batch, slots, columns]
    opinions: Opinions | None = None
    envelopes: tf.Tensor | None = None  # [batch, slots, 2 dim] if known, in place of histories
    affinity: tf.Tensor | None = None  # [batch, columns] what tastes say of the candidate
    shift: tf.Tensor | None = None  # [batch] added to the logit; for items without rows


class Batch(NamedTuple):
    user: Neighborhood
    item: Neighborhood


class Targets(NamedTuple):
    ratings: tf.Tensor  # [batch] standard ratings, or 0 and 1 for clicks
    weights: tf.Tensor  # [batch] 0 for padding
    shifts: tf.Tensor  # [batch] added to a click's logit: undoes non-uniform negatives
    seed: tf.Tensor  # [2] for this step's dropout and arm draws


class Attended(NamedTuple):
    """A GAT's answer. A pair's slot weights and opinion weights together add up to one."""

    factor: tf.Tensor  # [batch, width]
    weights: tf.Tensor  # [batch, slots]
    opinion_weights: tf.Tensor  # [opinions]


class Factors(NamedTuple):
    """One side of each pair after its dual GAT."""

    inherent: tf.Tensor  # [batch, dim + columns] p_u or q_i
    static: tf.Tensor  # [batch, width] p*_u or q*_i
    dynamic: tf.Tensor  # [batch, width] m*_u or n*_i
    offset: tf.Tensor  # [batch]
    attention: tuple[
        Attended, ...
    ] = ()  # the homophily GAT's whole answer, then the influence GAT's
