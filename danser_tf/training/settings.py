"""The settings of training."""

from dataclasses import dataclass

from danser_tf.setting import setting


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """How long a run trains, how its steps are taken, and on which targets."""

    seed: int = setting(0, "Seeds weights, sampling and validation rows.", least=0, below=2**31)
    epochs: int | None = setting(4, "Most passes over the training rows.", least=1)
    patience: int = setting(2, "Stop after this many epochs without a better one.", least=1)
    validation_share: float = setting(
        0.05, "Share of the training rows held out to choose the epoch.", above=0, below=1
    )
    batch_size: int | None = setting(64, "Pairs B in a step, over all replicas.", least=1)
    xla: bool = setting(
        True, "Compile the step with XLA; unless given, only where the rows repay it."
    )

    # The feedforward step.
    optimizer: str = setting("sgd", "The feedforward optimiser.", choices=("sgd", "adam"))
    schedule: str = setting(
        "cosine", "Course of the learning rates over `epochs`.", choices=("constant", "cosine")
    )
    learning_rate: float = setting(0.1, "Step eta of the GATs, towers and output.", above=0)
    embedding_rate: float | None = setting(2.0, "Step of the embeddings and offsets.", above=0)
    regularization: float = setting(0.001, "Weight lambda of the local-graph L1 loss.", least=0)
    weight_decay: float | None = setting(0.0, "Decoupled decay of the embeddings.", least=0)
    network_decay: float | None = setting(0.0, "The same for the GATs, towers and output.", least=0)
    dropout: float = setting(0.5, "Dropout rho in the towers.", least=0, below=1)
    fused_loss: float = setting(
        0.0, "Share of the loss taken on the fused vector, not on drawn arms.", least=0, most=1
    )

    # The policy update.
    policy_period: int | None = setting(1000, "Feedforward steps n_p a policy update.", least=1)
    policy_rate: float = setting(0.01, "Step zeta of the policy heads.", above=0)
    policy_gradient: str = setting(
        "uniform",
        "Weigh the arms' rewards by 1/4 or by their probability, or lower the fused loss.",
        choices=("uniform", "exact", "fused"),
    )
    policy_normalized: bool = setting(False, "Scale each policy gradient to length one.")
    policy_entropy: float = setting(0.0, "Reward for a head's entropy.", least=0)

    # Views and negatives.
    folds: int | None = setting(10, "Parts of the rows; a view leaves one out.", least=2)
    views: int | None = setting(
        None,
        "Folds that get a graph of their own. With 0, ratings without evidence share one.",
        least=0,
    )
    user_targets: int = setting(
        0, "Most clicks of one user that a view trains on; 0 takes all.", least=0
    )
    negatives: int = setting(1, "Unseen items drawn for a click, each epoch.", least=1)
    negative_power: float = setting(
        0.0, "Draw negatives by popularity to this power.", least=0, most=1
    )
    shortlist_negatives: float = setting(
        0.0, "Share of the negatives drawn from the user's shortlist.", least=0, below=1
    )
