"""The settings of the two networks and of sampling from them."""

from dataclasses import dataclass

from danser_tf.setting import setting


@dataclass(frozen=True, kw_only=True)
class GraphSettings:
    """Which nodes are linked, and how many neighbours and past rows a pair reads."""

    neighbors: int = setting(30, "Friends and related items F sampled for a pair.", least=1)
    history: int = setting(30, "Most recent interactions C_t kept for a node.", least=0)
    item_threshold: int = setting(3, "Items with more users in common are related.", least=0)
    graph_history: int = setting(1000, "Latest rows a user gives to the item graph.", least=2)

    # Extensions.
    followers: bool = setting(False, "Also count those who trust a user as friends.")
    max_related: int = setting(0, "Most similar items kept for an item; 0 keeps all.", least=0)
