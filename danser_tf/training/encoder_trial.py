"""What validation rows say about a history encoder: whether to try one, and how good it is.

Counted successions already tell the model what follows an item. An encoder can add to them only
where rows have an order, and where items have enough rows to learn embeddings from. Both are
checked by counting, so a log without them loses no time.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp
import tensorflow as tf

from danser_tf import tasks
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.evaluation.measuring import DEEP
from danser_tf.features.building import sequences
from danser_tf.graph import chunking
from danser_tf.layers import HistoryEncoder
from danser_tf.serving import encodings

JUDGED_ROWS = 2000
ENOUGH_ROWS = 5  # of an item, for an embedding to be worth learning
LEAST_LEARNABLE = 2 / 3  # of the validation rows
COUNTED_ROWS = 500_000  # of the log, in which successions are looked for
LAGS = 8  # how many rows back an item may foretell the next
LEAST_ERRORS = 3.0  # by so many standard errors, real successions must beat shuffled ones
BLOCK_SCORES = 2**23


class Trial:
    """Some validation rows, each with the rows that its user had before."""

    def __init__(self, corpus: Corpus, validation: pd.DataFrame, settings: Settings) -> None:
        rows = validation[tasks.of(settings).is_positive(validation["rating"])]
        rows = rows.sample(min(len(rows), JUDGED_ROWS), random_state=0)
        self._settings, self._stored = settings, sequences(corpus, settings)
        self._users, self._wanted = corpus.users(rows["user"]), corpus.items(rows["item"])
        self._times = rows["timestamp"].to_numpy(float) if "timestamp" in rows else np.inf
        self._starts, self._items = np.asarray(self._stored.starts), np.asarray(self._stored.items)
        self._counts = np.bincount(self._items, minlength=len(corpus.item_ids) + 1)

    def objection(self) -> str:
        """Return why an encoder is not worth training on this log, or nothing if it may be."""
        if len(self._wanted) < 2:
            return "too few validation rows could show that it pays"
        last_times = np.append(-np.inf, self._stored.times)[self._starts[self._users + 1]]
        in_order = (self._times != last_times) | self._settings.ordered_baskets
        learnable = np.mean(in_order & (self._counts[self._wanted] >= ENOUGH_ROWS))
        if learnable < LEAST_LEARNABLE:
            return (
                f"only {learnable:.0%} of the validation rows come after their user's last basket "
                f"and have an item with {ENOUGH_ROWS} rows or more"
            )
        patterns = [(lag,) for lag in range(1, LAGS + 1)] + [(1, 2)]
        if not any(self._foretells(lags) for lags in patterns):
            return "a user's latest rows do not foretell the validation rows"
        return ""

    def ndcg(self, encoder: HistoryEncoder) -> float:
        """Return the NDCG of the encoder's own ranking of all items."""
        known = encodings.vocabulary(encoder)

        def scores(users: np.ndarray) -> np.ndarray:
            log = self._stored.log(tf.constant(users))
            vectors, _ = encodings.vectors(
                encoder, self._settings, known, self._stored, log, len(users)
            )
            logits = known.logits(vectors).numpy()
            return np.pad(logits, [(0, 0), (0, len(self._counts) - logits.shape[1])], "minimum")

        return self._ndcg(scores)

    def ndcg_of_successions(self) -> float:
        """Return the NDCG of ranking by how often an item came right after the user's last one."""
        firsts = np.zeros(len(self._items) + 1, bool)
        firsts[self._starts] = True
        later = np.flatnonzero(~firsts[:-1])
        pairs = self._items[later - 1], self._items[later]
        follows = sp.csr_array((np.ones(len(later), np.float32), pairs), (len(self._counts),) * 2)
        shares = (self._counts / (self._counts.sum() + 1)).astype(np.float32)  # which break ties
        return self._ndcg(lambda users: follows[self._latest(users, 1)].toarray() + shares)

    def _ndcg(self, scores_of: Callable[[np.ndarray], np.ndarray]) -> float:
        """Return the mean NDCG of a function that scores every item for some users."""
        gains = 0.0
        work = np.full(len(self._users), len(self._counts))
        for start, stop in chunking.blocks(work, BLOCK_SCORES):
            users, wanted = self._users[start:stop], self._wanted[start:stop]
            scores = scores_of(users)
            if not self._settings.repeats:
                owners, items, _ = self._stored.log(tf.constant(users))
                scores[owners, items] = -np.inf
            ranks = (scores >= scores[np.arange(len(users)), wanted, None]).sum(axis=1)
            gains += np.sum(((ranks <= DEEP) & (wanted > 0)) / np.log2(1 + ranks))
        return float(gains / max(len(self._users), 1))

    def _latest(self, users: np.ndarray, lag: int) -> np.ndarray:
        """Return the item that lies so many rows before each user's next, or 0."""
        places = self._starts[users + 1] - lag
        return np.where(places >= self._starts[users], self._items[np.maximum(places, 0)], 0)

    def _foretells(self, lags: tuple[int, ...]) -> bool:
        """Whether the items at these distances before a validation row often led to it in training.

        The measure is set against the same with the validation items dealt to other users.
        """
        rows = np.arange(min(len(self._items), COUNTED_ROWS))
        rows = rows[rows - max(lags) >= self._starts[self._starts.searchsorted(rows, "right") - 1]]
        seen = np.sort(_hashes(self._items[rows], *(self._items[rows - lag] for lag in lags)))
        before = [self._latest(self._users, lag) for lag in lags]

        def log_times(items: np.ndarray) -> np.ndarray:
            keys = _hashes(items, *before)
            return np.log1p(seen.searchsorted(keys, "right") - seen.searchsorted(keys))

        gains = log_times(self._wanted) - log_times(np.roll(self._wanted, 1))
        return bool(gains.mean() > LEAST_ERRORS * gains.std() / np.sqrt(len(gains)))


def _hashes(*columns: np.ndarray) -> np.ndarray:
    """Return one number for each row of these columns of items."""
    table = pd.DataFrame(dict(enumerate(columns)), dtype=np.int64)
    return pd.util.hash_pandas_object(table, index=False).to_numpy()
