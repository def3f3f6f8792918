"""The attention and the policy's weights for many pairs, as one table."""

import numpy as np
import pandas as pd

from danser_tf.data.corpus import Corpus
from danser_tf.explaining import attention
from danser_tf.layers.towers import INTERACTIONS
from danser_tf.serving.scorer import BLOCK, Scorer

COLUMNS = ["user", "item", "part", "source", "weight"]


def of_pairs(scorer: Scorer, corpus: Corpus, pairs: pd.DataFrame) -> pd.DataFrame:
    """Return `Recommender.attention` for a table of raw `user` and `item` ids."""
    starts = range(0, max(len(pairs), 1), BLOCK)
    return pd.concat([_block(scorer, corpus, pairs.iloc[at : at + BLOCK]) for at in starts])


def _block(scorer: Scorer, corpus: Corpus, pairs: pd.DataFrame) -> pd.DataFrame:
    users, items = corpus.users(pairs["user"]), corpus.items(pairs["item"])
    found = scorer.call(attention.weights, users, items, whole=False)
    parts = []
    for domain, side, ids, neighbors in (
        ("social", "user", corpus.user_ids, found.friends),
        ("item", "item", corpus.item_ids, found.related),
    ):
        own = pairs[side].to_numpy(object)[neighbors.pairs]  # node 0 is an unknown id in slot 0
        sources = np.where(neighbors.nodes > 0, ids[neighbors.nodes - 1].to_numpy(object), own)
        for gat in ("homophily", "influence"):
            columns = {"pair": neighbors.pairs, "part": f"{domain}_{gat}", "source": sources}
            entries = pd.DataFrame(columns | {"weight": getattr(neighbors, gat)})
            parts.append(entries[entries["weight"] != 0].sort_values("weight", ascending=False))
    shares = {
        "pair": np.arange(len(pairs)).repeat(len(INTERACTIONS)),
        "part": "fusion",
        "source": np.tile(np.array(INTERACTIONS, object), len(pairs)),
        "weight": found.shares.ravel(),
    }
    entries = pd.concat([*parts, pd.DataFrame(shares)]).sort_values("pair", kind="stable")
    values = {name: entries[name].to_numpy() for name in ("part", "source", "weight")}
    return pairs.iloc[entries["pair"]].assign(**values)[COLUMNS]
