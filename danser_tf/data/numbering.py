"""Giving a corpus's users and items other indices."""

import dataclasses

import numpy as np
import pandas as pd

from danser_tf.data.corpus import Corpus
from danser_tf.reading.links import ENDS


def renumbered(corpus: Corpus, users: np.ndarray, items: np.ndarray) -> Corpus:
    """Return the corpus with only these users and items, in this order.

    Both arguments hold former indices, and start with the unknown node's 0. No row or link may name
    a node that is left out.
    """
    new_user = _new_indices(users, len(corpus.user_ids))
    new_item = _new_indices(items, len(corpus.item_ids))

    def moved(table: pd.DataFrame | None) -> pd.DataFrame | None:
        if table is None:
            return None
        return table.assign(user=new_user[table["user"]], item=new_item[table["item"]])

    trained = corpus.trained_ids
    if trained is not None:
        trained = int((users[1:] <= trained[0]).sum()), int((items[1:] <= trained[1]).sum())
    return dataclasses.replace(
        corpus,
        user_ids=corpus.user_ids[users[1:] - 1],
        item_ids=corpus.item_ids[items[1:] - 1],
        rows=moved(corpus.rows),
        clicks=moved(corpus.clicks),
        hidden=moved(corpus.hidden),
        links=corpus.links.assign(**{end: new_user[corpus.links[end]] for end in ENDS}),
        trained_ids=trained,
        described=None,
    )


def with_later_ids_sorted(updated: Corpus, before: Corpus) -> Corpus:
    """Return the `updated` corpus with all ids that came after training in alphabetical order.

    Indices break ties between related items, and choose the sampled neighbours. In this order they
    are the same whether the rows came in one update or in many. No such id has an embedding.
    """
    trained = before.trained_ids or (len(before.user_ids), len(before.item_ids))
    updated = dataclasses.replace(updated, trained_ids=trained)
    users = _sorted_after(updated.user_ids, trained[0])
    items = _sorted_after(updated.item_ids, trained[1])
    if all((np.diff(order) == 1).all() for order in (users, items)):
        return updated
    return renumbered(updated, users, items)


def _sorted_after(ids: pd.Index, count: int) -> np.ndarray:
    """The indices 0 to `count` as they are, and then the others in the order of their ids."""
    return np.concatenate([np.arange(count + 1), count + 1 + ids[count:].argsort()])


def _new_indices(order: np.ndarray, count: int) -> np.ndarray:
    indices = np.zeros(count + 1, np.int32)
    indices[order] = np.arange(len(order))
    return indices
