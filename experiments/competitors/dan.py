"""DAN (Park et al. 2025): a linear autoencoder normalised by users' and items' counts."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from experiments.competitors.base import Competitor

PENALTY, DROPOUT, USER_POWER, ITEM_POWER, FRIEND_WEIGHT = 25, 0.3, 0.3, 0.1, 0.5


class Dan(Competitor):
    """Scores are `X D^a (X'WX + L)^-1 X'WX D^-a`, where X has a user's friends as further columns.

    D holds the columns' sums, W weighs users down by their activity, and L is the ridge that
    dropout amounts to. With `K = X L^-1 X' + W^-1` that is `X D^a L^-1 X' K^-1 X D^-a`, so
    only a users-by-users matrix is factorised.
    """

    tasks = ("click",)

    def fit(self) -> None:
        seen, friends = self.data.seen, (self.data.trust + self.data.trust.T).sign()
        rows = sp.hstack([seen, FRIEND_WEIGHT * friends], "csr", np.float32)
        sums = np.maximum(rows.sum(axis=0), 1)
        shrunk = rows @ sp.diags_array(1 / (PENALTY + DROPOUT / (1 - DROPOUT) * sums))
        kernel = (shrunk @ rows.T).astype(np.float32).toarray(order="F")
        kernel[np.diag_indices_from(kernel)] += np.maximum(seen.sum(axis=1), 1) ** USER_POWER
        self.factor = scipy.linalg.cho_factor(kernel, overwrite_a=True, check_finite=False)
        self.rows, self.inputs = rows, (shrunk @ sp.diags_array(sums**ITEM_POWER)).tocsr()
        self.outputs = (seen @ sp.diags_array(sums[: seen.shape[1]] ** -ITEM_POWER)).T.tocsr()

    def catalogue(self, users: np.ndarray) -> np.ndarray:
        alike = (self.rows @ self.inputs[users].T).astype(np.float32).toarray(order="F")
        solved = scipy.linalg.cho_solve(self.factor, alike, check_finite=False)
        return (self.outputs @ np.ascontiguousarray(solved)).T[:, :-1]
