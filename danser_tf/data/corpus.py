"""Ratings and links with raw ids turned into indices: all that a model knows of its data."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from danser_tf.data.spelling import aliases, as_numbers, respelled
from danser_tf.errors import DanserError
from danser_tf.reading.repeats import merged

UNKNOWN = 0
COLUMNS = ("user", "item", "rating", "timestamp", "count")


@dataclass(frozen=True, eq=False)
class Corpus:
    """Index n stands for `user_ids[n - 1]`; index 0 is padding and any unknown id.

    The first batch of ids is ordered by activity, so those with embeddings of their own form a
    prefix, and ids added later leave every earlier index as it is.
    """

    user_ids: pd.Index
    item_ids: pd.Index
    rows: pd.DataFrame  # user, item, rating, timestamp, count; one row a pair, oldest first
    links: pd.DataFrame  # user, friend, then the edge features
    timed: bool = False  # whether the timestamps are real; else they only order the rows
    id_types: tuple[str, ...] = ("str", "str")  # how users and items came: str, int or float

    @classmethod
    def build(
        cls, ratings: pd.DataFrame, links: pd.DataFrame, clicks: bool | None = None
    ) -> "Corpus":
        """The corpus of these rows, which may repeat pairs and have `id_types` in their attrs."""
        nobody = pd.Index([], dtype=object)
        no_rows = np.zeros(0, np.int32)
        rows = pd.DataFrame({name: [] for name in COLUMNS}).assign(user=no_rows, item=no_rows)
        no_links = links.iloc[:0].assign(user=no_rows, friend=no_rows)
        types = ratings.attrs.get("id_types", ("str", "str"))
        empty = cls(nobody, nobody, rows, no_links, is_timed(ratings), types)
        return empty.extended(ratings, links, clicks)

    def extended(
        self, ratings: pd.DataFrame | None, links: pd.DataFrame | None, clicks: bool | None = None
    ) -> "Corpus":
        """A corpus with these rows and links too. A link replaces an earlier one of its pair.

        Rows of one pair are merged as `clicks` or as ratings; by default as clicks if all are 0
        or 1. Rows with a `position` in place of a timestamp take that place in an untimed corpus.
        """
        user_ids, item_ids, rows, all_links = self.user_ids, self.item_ids, self.rows, self.links
        if ratings is not None:
            if clicks is None:
                clicks = all(table["rating"].isin((0, 1)).all() for table in (rows, ratings))
            ratings = merged(ratings, clicks)
            user_ids, users = _admit(user_ids, ratings["user"])
            item_ids, items = _admit(item_ids, ratings["item"])
            fresh = {"user": users, "item": items, "timestamp": self._times(ratings)}
            fresh |= {name: ratings[name].to_numpy(float) for name in ("rating", "count")}
            rows = merged(pd.concat([rows, pd.DataFrame(fresh)]), clicks)
            rows = rows.sort_values("timestamp", kind="stable", ignore_index=True)
        if links is not None and len(links):
            user_ids, ends = _admit(user_ids, pd.concat([links["user"], links["friend"]]))
            links = links.assign(user=ends[: len(links)], friend=ends[len(links) :])
            if missing := [name for name in all_links if name not in links]:
                raise DanserError(
                    f"These links lack the columns {missing}, which the model was trained with."
                )
            all_links = pd.concat([all_links, links[all_links.columns]])
            all_links = all_links.drop_duplicates(
                ["user", "friend"], keep="last", ignore_index=True
            )
        return Corpus(user_ids, item_ids, rows, all_links, self.timed, self.id_types)

    def _times(self, ratings: pd.DataFrame) -> np.ndarray:
        """When these rows happened, on this corpus's clock."""
        own = "timestamp" if self.timed else "position"
        if own in ratings:
            return ratings[own].to_numpy(float)
        latest = self.rows["timestamp"].max() if len(self.rows) else 0.0
        if self.timed:
            return np.full(len(ratings), latest)
        if "timestamp" in ratings:
            return latest + ratings["timestamp"].rank(method="first").to_numpy()
        return latest + 1 + np.arange(len(ratings))

    def users(self, ids: np.ndarray | pd.Series) -> np.ndarray:
        return _indices(self.user_ids, respelled(ids, self.user_ids, self._aliases[0]))

    def items(self, ids: np.ndarray | pd.Series) -> np.ndarray:
        return _indices(self.item_ids, respelled(ids, self.item_ids, self._aliases[1]))

    @cached_property
    def _aliases(self) -> list[dict[str, str]]:
        return [aliases(ids.tolist()) for ids in (self.user_ids, self.item_ids)]

    def typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its columns of ids in the types that the first ratings had."""
        user, item = self.id_types
        types = {"user": user, "friend": user, "item": item, "similar": item, "related_item": item}
        numeric = [name for name in types if name in table and types[name] != "str"]
        return table.assign(**{name: _typed(table[name], types[name]) for name in numeric})

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain numeric arrays, for `numpy.savez`; the text travels as JSON bytes."""
        text = [self.user_ids.tolist(), self.item_ids.tolist(), self.links.columns.tolist()]
        return {
            "text": np.frombuffer(json.dumps(text).encode(), np.uint8),
            "id_types": np.frombuffer(" ".join(self.id_types).encode(), np.uint8),
            "timed": np.array(self.timed),
            **{f"rows_{name}": self.rows[name].to_numpy() for name in self.rows},
            **{f"links_{n}": self.links[name].to_numpy() for n, name in enumerate(self.links)},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Corpus":
        user_ids, item_ids, link_columns = json.loads(arrays["text"].tobytes())
        rows = {name: arrays[f"rows_{name}"] for name in COLUMNS if name != "count"}
        rows["count"] = arrays.get("rows_count", np.ones(len(rows["user"])))
        links = {name: arrays[f"links_{n}"] for n, name in enumerate(link_columns)}
        users, items = pd.Index(user_ids, dtype=object), pd.Index(item_ids, dtype=object)
        timed = bool(arrays.get("timed", False))
        types = tuple(bytes(arrays.get("id_types", b"str str")).decode().split())
        return cls(users, items, pd.DataFrame(rows), pd.DataFrame(links), timed, types)


def is_timed(ratings: pd.DataFrame) -> bool:
    """Whether the rows have times that differ."""
    return "timestamp" in ratings and bool(ratings["timestamp"].min() < ratings["timestamp"].max())


def _typed(ids: pd.Series, kind: str) -> np.ndarray:
    """A row of a list may have no reason, and then keeps its None."""
    if (given := ids.notna().to_numpy()).all():
        return as_numbers(ids, kind)
    typed = np.full(len(ids), None)
    typed[given] = as_numbers(ids[given], kind).tolist()
    return typed


def _indices(known: pd.Index, ids: np.ndarray | pd.Series) -> np.ndarray:
    return (known.get_indexer(pd.Index(ids, dtype=object)) + 1).astype(np.int32)


def _admit(known: pd.Index, ids: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """`known` followed by the new ids, the most frequent first, and the index of each of `ids`."""
    codes, distinct = pd.factorize(ids)
    distinct = pd.Index(distinct, dtype=object)
    by_count = distinct[np.argsort(-np.bincount(codes), kind="stable")]
    known = pd.Index(np.concatenate([known, by_count[~by_count.isin(known)]]), dtype=object)
    return known, _indices(known, distinct)[codes]
