"""The settings of the Keras model's parts."""

from dataclasses import dataclass

from danser_tf.setting import setting

GRAPH_PARTS = ("attention", "mean", "none")


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The widths of the parts, and which part fills each place."""

    dim: int = setting(10, "Width D of the embeddings.", least=1)
    towers: tuple[int, ...] = setting((16, 8, 4), "Layer widths of each tower.", least=1)
    heads: int = setting(4, "Policy heads L.", least=1)
    offsets: bool = setting(True, "Learn an offset for each user and each item.")
    gat_bias: float = setting(1.0, "Value that the GATs' biases start at.")
    factor_start: float = setting(0.0, "Value that the factors X and Y start near, and decay to.")

    # The paper's ablations.
    user_graph: str = setting("attention", "How friends are pooled.", choices=GRAPH_PARTS)
    item_graph: str = setting("attention", "How related items are pooled.", choices=GRAPH_PARTS)
    fusion: str = setting(
        "policy",
        "How the four interactions are fused.",
        choices=("policy", "weights", "max", "average", "concat"),
    )

    # Extensions.
    skip: bool = setting(False, "Give each GAT a direct path from the node's own embedding.")
    factor_dim: int = setting(0, "Width of the GATs' outputs; 0 means D.", least=0)
    distribution: bool = setting(False, "Predict a distribution over the rating scale.")
    id_embeddings: bool = setting(
        True, "Learn vectors for ids. --min_rows, --history and --regularization imply it."
    )
    min_rows: int = setting(0, "Rows a node needs to get embeddings of its own.", least=0)

    # The history encoder.
    history_encoder: bool | None = setting(
        False,
        "Learn from the order of each user's latest rows. With --horizon=next it is tried, and "
        "kept if validation rows show that it pays.",
    )
    encoder_dim: int = setting(64, "Width of the history encoder; a multiple of 4.", least=4)
    encoder_rows: int = setting(32, "Latest rows of a user that it reads.", least=1)
    encoder_dropout: float = setting(0.2, "Dropout in it.", least=0, below=1)
    encoder_steps: int | None = setting(None, "Most steps that it trains for.", least=1)
