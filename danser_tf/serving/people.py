"""People whom a user may know: short walks over friendships, times the taste that the two share.

Nothing here is learned. The constants were chosen on hidden friendships of Last.fm and Yelp.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf import tasks, top_k
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.graph import chunking

STRANGER = 0.005  # the walks' weight for someone whom none reaches
TASTE = 50.0
ROWS_PRIOR = 5
REACH = 300  # of those at two steps, from whom a third is taken
MOST_TAKERS = 2000  # a more popular item says next to nothing, and would cost the most


class People:
    """Finds the users who are nearest to a user in friendships and in the items that they share."""

    def __init__(self, corpus: Corpus, settings: Settings) -> None:
        self._corpus, size = corpus, len(corpus.user_ids) + 1
        self._user_ids = np.array([None, *corpus.user_ids], object)
        self._item_ids = np.array([None, *corpus.item_ids], object)
        links, rows = corpus.links[corpus.links["user"] != corpus.links["friend"]], corpus.rows
        self._own = _ones(links["user"], links["friend"], (size, size))
        self._friends = (self._own + self._own.T).sign()
        self._shares = (1 / (self._friends.sum(axis=1) + 1)).astype(np.float32)
        rows = rows[tasks.of(settings).is_positive(rows["rating"])]
        self._taken = _ones(rows["user"], rows["item"], (size, len(corpus.item_ids) + 1))
        self._takers = self._taken.sum(axis=0)
        rarity = (self._takers + 1) ** -0.25 * (self._takers <= MOST_TAKERS)
        by_user = sp.diags_array((self._taken.sum(axis=1) + ROWS_PRIOR) ** -0.5)
        self._tastes = sp.csr_array(
            by_user @ self._taken @ sp.diags_array(rarity), dtype=np.float32
        )
        self._tastes.eliminate_zeros()
        self._by_item = self._tastes.T.tocsr()

    def similar(self, ids: np.ndarray, k: int, exclude_friends: bool) -> pd.DataFrame:
        """Return the table of `Recommender.similar_users` for these known user ids."""
        users = self._corpus.users(ids)
        work = self._tastes[users].sign() @ self._takers + 20 * REACH
        parts = [
            self._lists(ids[start:stop], users[start:stop], k, exclude_friends)
            for start, stop in chunking.blocks(work.astype(int), chunking.BLOCK_WORK)
        ]
        return pd.concat(parts, ignore_index=True)

    def _lists(self, ids: np.ndarray, users: np.ndarray, k: int, strangers: bool) -> pd.DataFrame:
        shares = sp.diags_array(self._shares)
        one = self._friends[users]
        two = one @ shares @ self._friends
        walks = two + _largest(two, REACH) @ shares @ self._friends + STRANGER * one
        taste = TASTE * self._tastes[users] @ self._by_item
        scores = walks + walks * taste + STRANGER * taste
        barred = _ones(np.arange(len(users)), users, scores.shape)
        barred = (barred + self._own[users]).sign() if strangers else barred
        best = _largest(scores - scores * barred, k).tocoo()
        order = np.lexsort([best.col, -best.data, best.row])
        lines, others = best.row[order], best.col[order]
        friends, friend = _in_common(self._friends, users[lines], others, self._shares)
        items, item = _in_common(self._taken, users[lines], others, 1 / (self._takers + 1))
        columns = {
            "user": ids[lines],
            "similar_user": self._user_ids[others],
            "rank": np.arange(len(lines)) - np.searchsorted(lines, lines) + 1,
            "score": best.data[order],
            "common_friends": friends,
            "common_items": items,
            "friend": self._user_ids[friend],
            "item": self._item_ids[item],
        }
        return pd.DataFrame(columns)


def _ones(lines: np.ndarray, columns: np.ndarray, shape: tuple) -> sp.csr_array:
    ends = np.asarray(lines, int), np.asarray(columns, int)
    return sp.csr_array((np.ones(len(lines), np.float32), ends), shape)


def _largest(matrix: sp.csr_array, most: int) -> sp.csr_array:
    """Return the matrix with only each row's `most` largest entries above zero."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return top_k.of_sparse_rows(matrix, most)


def _in_common(
    lists: sp.csr_array, one: np.ndarray, other: np.ndarray, rarity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many members the lists of each two users share, and the rarest of them or 0."""
    both = lists[one] * lists[other]
    rarest = _largest(both @ sp.diags_array(rarity), 1).tocoo()
    members = np.zeros(len(one), int)
    members[rarest.row] = rarest.col
    return np.diff(both.indptr), members
