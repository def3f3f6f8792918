"""The settings of the features, none of which is in the paper."""

from dataclasses import dataclass

from danser_tf.setting import setting


@dataclass(frozen=True, kw_only=True)
class FeatureSettings:
    """What the GATs read in addition to embeddings and histories, or in place of them."""

    evidence: bool = setting(False, "Join statistics of its rows to each node's embedding.")
    opinions: bool = setting(False, "Send neighbours' opinions through the influence GATs.")
    walks: bool = setting(False, "Describe links by the walks through them, for lists.")
    taste_dim: int | None = setting(
        0, "Width of the summary of longer walks; 0 leaves it out.", least=0
    )
    exact_taste: bool = setting(False, "Solve for that summary, so that updates do not shake it.")
    recency: int | None = setting(0, "Rows in one unit of age; 0 ignores time.", least=0)
    order: bool | None = setting(False, "With --recency, read the order of each user's own rows.")
    ordered_baskets: bool = setting(
        True,
        "Take the file's order of rows that share a time for the order in which they happened.",
    )

    usual_weight: float = setting(
        0.0, "The median weight of a row; 0 if all rows weigh the same.", least=0, derived=True
    )

    # What the tables of attributes bring. These follow from the data, and are no flags.
    new_items: bool = setting(False, "Whether items without rows are learned.", derived=True)
    item_groups: int = setting(0, "Groups of item columns that are read.", least=0, derived=True)
    user_groups: int = setting(0, "Groups of user columns that are read.", least=0, derived=True)
