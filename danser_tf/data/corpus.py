"""Ratings and links with raw ids turned into indices: all that a model knows of its data."""

import json
import time
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from danser_tf.data import baskets, splits
from danser_tf.data.described import NO_FEATURES, Features
from danser_tf.data.spelling import all_aliases, as_numbers, respelled
from danser_tf.errors import DanserError
from danser_tf.features.attributes.groups import Described
from danser_tf.features.attributes.table import Attributes
from danser_tf.reading import clock
from danser_tf.reading.cells import plain_id
from danser_tf.reading.links import ENDS, LinkLog
from danser_tf.reading.repeats import merged, oldest_first
from danser_tf.reading.tables import as_ids

UNKNOWN = 0
FEW_IDS = 32  # are looked up one by one, in less time than pandas takes to start on an array
COLUMNS = ("user", "item", "rating", "timestamp", "count")
CLICK = ["user", "item", "timestamp"]
_LOG_FIELDS = ("times", "trusted", "both_ways")


@dataclass(frozen=True, eq=False)
class Corpus:
    """Index n stands for `user_ids[n - 1]`; index 0 is padding and any unknown id.

    The first batch of ids is ordered by activity, so those with embeddings of their own form a
    prefix, and ids added later leave the indices of that batch as they are.
    """

    user_ids: pd.Index
    item_ids: pd.Index
    rows: (
        pd.DataFrame
    )  # user, item, rating, timestamp, count, maybe weight; one a pair, oldest first
    links: pd.DataFrame  # user, friend, then the edge features: those that stand in `link_log`
    link_log: LinkLog
    timed: bool = False  # whether the timestamps are real; else they only order the rows
    id_types: tuple[str, ...] = ("str", "str")  # how users and items came: str, int or float
    withheld: np.ndarray | None = None  # hashes of the test pairs that it lacks, if they are known
    clicks: pd.DataFrame | None = None  # user, item and timestamp of every click, if repeats count
    features: Features = NO_FEATURES
    described: Described | None = None  # what those come to, if that has been worked out
    hidden: pd.DataFrame | None = None  # user and item of the pairs that are never to be listed
    withheld_users: np.ndarray | None = None  # for each of `withheld`, a hash of its user alone
    retired: tuple[str, ...] = ()  # the items that are listed to nobody
    ordered_baskets: bool = True  # whether rows that share a time keep the order in which they came
    trained_ids: tuple[int, int] | None = None  # if updated, its first count of users and items

    @classmethod
    def build(
        cls,
        ratings: pd.DataFrame,
        links: LinkLog | pd.DataFrame,
        clicks: bool | None = None,
        repeats: bool = False,
        ordered_baskets: bool = True,
    ) -> "Corpus":
        """The corpus of these rows, which may repeat pairs and have `id_types` in their attrs."""
        log = links if isinstance(links, LinkLog) else LinkLog.of(links)
        nobody, no_rows = pd.Index([], dtype=object), np.zeros(0, np.int32)
        rows = pd.DataFrame({name: [] for name in COLUMNS}).assign(user=no_rows, item=no_rows)
        if "weight" in ratings:
            rows["weight"] = np.zeros(0, np.float32)
        types = ratings.attrs.get("id_types", ("str", "str"))
        empty = cls(nobody, nobody, rows, pd.DataFrame(), log, is_timed(ratings), types)
        clicks_so_far = rows[CLICK] if repeats else None
        empty = replace(empty, clicks=clicks_so_far, ordered_baskets=ordered_baskets)
        return empty.extended(ratings, None, clicks).with_links(log)

    def extended(
        self, ratings: pd.DataFrame | None, links: LinkLog | None, clicks: bool | None = None
    ) -> "Corpus":
        """A corpus with these rows and links too, as if they had followed in the same files.

        Rows of one pair are merged as `clicks` or as ratings; by default as clicks if all are 0
        or 1. Rows with a `position` in place of a timestamp take that place in an untimed corpus.
        """
        corpus = replace(self, described=None)
        if ratings is not None:
            if clicks is None:
                clicks = all(table["rating"].isin((0, 1)).all() for table in (self.rows, ratings))
            corpus = corpus._with_rows(ratings, clicks)
        if links is not None:
            corpus = corpus.with_links(self.link_log.followed_by(links))
        return corpus

    def with_features(self, features: Features) -> "Corpus":
        """A corpus with these tables of attributes, whose ids it then knows."""
        ids = {
            f"{side}_ids": _admit(getattr(self, f"{side}_ids"), table.ids.to_series())[0]
            for side, table in features.given().items()
        }
        return replace(self, features=features, described=None, **ids)  # type: ignore[arg-type]

    def hiding(self, pairs: pd.DataFrame | None) -> "Corpus":
        """A corpus that never lists these pairs of raw ids, which it then knows."""
        if pairs is None or pairs.empty:
            return self
        user_ids, users = _admit(self.user_ids, pairs["user"])
        item_ids, items = _admit(self.item_ids, pairs["item"])
        hidden = pd.concat([self.hidden, pd.DataFrame({"user": users, "item": items})])
        hidden = hidden.drop_duplicates(ignore_index=True)
        return replace(self, user_ids=user_ids, item_ids=item_ids, hidden=hidden, described=None)

    def as_of(self, held: pd.DataFrame) -> "Corpus":
        """The same nodes and rows, with the links as they stood before these held-out rows."""
        if not self.timed or held.empty or np.isnan(self.link_log.times).all():
            return self
        rows = self.rows.assign(user=self.user_ids[self.rows["user"] - 1])
        statements = splits.links_before(self.link_log, held, rows)
        if statements.all():
            return self
        links = self.link_log[statements].standing()
        links = links.assign(**{end: _indices(self.user_ids, links[end]) for end in ENDS})
        return replace(self, links=links[links[ENDS].all(axis=1)])

    def lacking(self, rows: pd.DataFrame) -> "Corpus":
        """This corpus, aware that it has not been given these rows."""
        return replace(self, withheld=_hashes(rows), withheld_users=user_hashes(rows["user"]))

    def no_longer_lacking(self, dropped: np.ndarray) -> "Corpus":
        """This corpus without those of its `withheld` pairs that the mask marks."""
        pairs, users = (
            None if hashes is None else hashes[~dropped]
            for hashes in (self.withheld, self.withheld_users)
        )
        return replace(self, withheld=pairs, withheld_users=users)

    def _with_rows(self, ratings: pd.DataFrame, clicks: bool) -> "Corpus":
        known, log = self._dated(ratings, clicks)
        if "weight" in known:
            log = log.assign(weight=log.get("weight", np.nan))
            known = self._with_heavier(known, log) if clicks else known
        if clicks and self.timed and "timestamp" in ratings:
            log = self._unknown_clicks(baskets.without_copies(log))
        elif self._ends_with(log):
            log = log[log["rating"] == 0]
        ratings = merged(log, clicks)
        user_ids, users = _admit(self.user_ids, ratings["user"])
        item_ids, items = _admit(self.item_ids, ratings["item"])
        fresh = {"user": users, "item": items}
        fresh |= {name: ratings[name].to_numpy(float) for name in COLUMNS[2:]}
        if "weight" in known:
            fresh["weight"] = ratings["weight"].to_numpy(np.float32)

        def in_order(table: pd.DataFrame) -> pd.DataFrame:
            if self.ordered_baskets or not self.timed:
                return oldest_first(table)
            return baskets.in_neutral_order(table, user_ids, item_ids)

        rows = in_order(_joined(known, pd.DataFrame(fresh, copy=False), clicks))
        corpus = replace(self, user_ids=user_ids, item_ids=item_ids, rows=rows)
        if self.withheld is not None and len(self.withheld):
            corpus = corpus.no_longer_lacking(np.isin(self.withheld, _hashes(ratings)))
        if self.clicks is None:
            return corpus
        log = log.loc[log["rating"] > 0, CLICK]
        log = log.assign(user=_indices(user_ids, log["user"]), item=_indices(item_ids, log["item"]))
        return replace(corpus, clicks=in_order(pd.concat([self.clicks, log])))

    def _with_heavier(self, known: pd.DataFrame, log: pd.DataFrame) -> pd.DataFrame:
        """The known rows, each with the weight of any heavier click of its pair in the log.

        That holds even for a click that counts as sent again, such as a purchase on a view's day.
        """
        if known.empty:
            return known
        log = log[log["rating"] > 0]
        ends = _indices(self.user_ids, log["user"]), _indices(self.item_ids, log["item"])
        sent = pd.DataFrame({"user": ends[0], "item": ends[1], "sent": log["weight"].to_numpy()})
        sent = sent.groupby(["user", "item"], as_index=False).max()
        again, weights = among_pairs(known, sent), known["weight"].to_numpy(copy=True)
        weights[again] = np.fmax(weights[again], known[again].merge(sent, how="left")["sent"])
        return known.assign(weight=weights)

    def _ends_with(self, log: pd.DataFrame) -> bool:
        """Whether rows without times are a day that is being sent again.

        They are if their clicks are the latest that count as repeats, in the same order, and are by
        several users. One user may well take the same items twice running.
        """
        sent = log[log["rating"] > 0]
        if self.clicks is None or len(sent) > len(self.clicks) or sent["user"].nunique() < 2:
            return False
        latest = self.clicks.tail(len(sent))
        same_users = np.array_equal(latest["user"], _indices(self.user_ids, sent["user"]))
        return same_users and np.array_equal(latest["item"], _indices(self.item_ids, sent["item"]))

    def _unknown_clicks(self, log: pd.DataFrame) -> pd.DataFrame:
        """The timed rows less the clicks that this corpus has, by their user, item and time.

        Unless repeats count, it has the time of each pair's latest click alone. Rows that hold that
        click are being sent again, and so are their earlier clicks of the same pair.
        """
        if self.rows.empty:
            return log
        sent = pd.DataFrame(
            {
                "user": _indices(self.user_ids, log["user"]),
                "item": _indices(self.item_ids, log["item"]),
                "timestamp": log["timestamp"].to_numpy(float),
            }
        )
        stored = self.rows if self.clicks is None else self.clicks
        stored = stored[among_pairs(stored, sent)]
        stored = stored[stored["rating"] > 0] if self.clicks is None else stored
        known = pd.MultiIndex.from_frame(sent).isin(pd.MultiIndex.from_frame(stored[CLICK]))
        if self.clicks is None:
            by_pair = sent["timestamp"].where(known).groupby([sent["user"], sent["item"]])
            known = (sent["timestamp"] <= by_pair.transform("max")).to_numpy()
        return log[~(known & (log["rating"].to_numpy() > 0))]

    def with_links(self, log: LinkLog) -> "Corpus":
        links = log.standing()
        user_ids, ends = _admit(self.user_ids, pd.concat([links["user"], links["friend"]]))
        links = links.assign(user=ends[: len(links)], friend=ends[len(links) :])
        return replace(self, user_ids=user_ids, links=links, link_log=log)

    def _dated(self, ratings: pd.DataFrame, clicks: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The known rows and the new ones, with sound timestamps on one clock."""
        known = self.rows
        if self.timed and "timestamp" in ratings:
            if (
                max(known["timestamp"].to_numpy().max(initial=0), ratings["timestamp"].max())
                < time.time()
            ):
                return known, ratings  # only a time in the future can be unsound
            columns = ["rating", "timestamp"]
            both = pd.concat([known[columns], ratings[columns]], ignore_index=True)
            earlier, times = np.split(sound_times(both, clicks), [len(known)])
            return known.assign(timestamp=earlier), ratings.assign(timestamp=times)
        if self.timed:  # rows without times happened just now
            known = known.assign(timestamp=sound_times(known, clicks))
            now = known["timestamp"].max()
            # They keep their order, which without `ordered_baskets` takes a time for each.
            ticks = 1 if self.ordered_baskets else 1 + np.arange(len(ratings))
            return known, ratings.assign(timestamp=now + ticks * abs(np.spacing(now)))
        latest = known["timestamp"].to_numpy().max(initial=0.0)
        if "position" in ratings:
            places = ratings["position"].to_numpy(float)
        elif "timestamp" in ratings:
            places = latest + ratings["timestamp"].rank(method="first").to_numpy()
        else:
            places = latest + 1 + np.arange(len(ratings))
        return known, ratings.assign(timestamp=places)

    def users(self, ids: np.ndarray | pd.Series) -> np.ndarray:
        """The index of each raw id, in any spelling, or UNKNOWN."""
        return self._looked_up(ids, self.user_ids, 0)

    def items(self, ids: np.ndarray | pd.Series) -> np.ndarray:
        """The index of each raw id, in any spelling, or UNKNOWN."""
        return self._looked_up(ids, self.item_ids, 1)

    def _looked_up(self, ids: np.ndarray | pd.Series, known: pd.Index, side: int) -> np.ndarray:
        if len(ids) <= FEW_IDS and all(name in known for name in ids):
            return np.array([known.get_loc(name) + 1 for name in ids], np.int32)
        codes, names = _distinct(ids)
        indices = _indices(known, names)
        if (unknown := indices == UNKNOWN).any():
            others = respelled(names[unknown], known, self._aliases[side])
            indices[unknown] = _indices(known, others)
        return indices[codes]

    def spelled(self, users: np.ndarray | pd.Series) -> np.ndarray:
        """The ids of users as this corpus spells those that it knows."""
        return respelled(users, self.user_ids, self._aliases[0])

    @cached_property
    def on_offer(self) -> np.ndarray:
        """For each item, whether lists may hold it."""
        return np.append(False, ~self.item_ids.isin(self.retired))

    @cached_property
    def has_rows(self) -> np.ndarray:
        """For each item."""
        return np.bincount(self.rows["item"], minlength=len(self.item_ids) + 1) > 0

    @cached_property
    def _aliases(self) -> list[dict[str, str]]:
        return [all_aliases(ids) for ids in (self.user_ids, self.item_ids)]

    def typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its columns of ids in the types that the first ratings had."""
        user, item = self.id_types
        types = {
            "user": user,
            "friend": user,
            "similar_user": user,
            "item": item,
            "similar": item,
            "related_item": item,
        }
        numeric = [name for name in types if name in table and types[name] != "str"]
        return table.assign(**{name: _typed(table[name], types[name]) for name in numeric})

    def titled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with a `title` after its listed items, and one after any related item."""
        items, table = self.features.item, table.copy()
        if not (items and items.title):
            raise DanserError(
                "The model has no titles. Give it --item_features with a column of text, or name "
                "one with --item_columns=title=NAME."
            )
        names = {
            "similar" if "similar" in table else "item": "title",
            "related_item": "related_title",
        }
        for name in table.columns.intersection(list(names)):
            given, titles = table[name].notna().to_numpy(), np.full(len(table), None)
            known = self.item_ids.insert(0, "")[self.items(as_ids(table[name][given]))]
            titles[given] = items.titles(known.to_numpy())
            table.insert(table.columns.get_loc(name) + 1, names[name], titles)
        return table

    def sizes(self) -> dict[str, int]:
        """How many users, items, pairs and links there are, and clicks if repeats count."""
        parts = {"users": self.user_ids, "items": self.item_ids, "pairs": self.rows}
        parts |= {"links": self.links, "clicks": self.clicks}
        return {name: len(part) for name, part in parts.items() if part is not None}

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain numeric arrays, for `numpy.savez`; the text travels as JSON bytes."""
        text = [self.user_ids.tolist(), self.item_ids.tolist(), self.links.columns.tolist()]
        log, optional = self.link_log, dict[str, np.ndarray]()
        for side, table in self.features.given().items():
            optional |= table.to_arrays(f"{side}_features")
        if self.hidden is not None:
            optional["hidden"] = self.hidden.to_numpy(np.int32)
        if self.retired:
            optional["retired"] = np.frombuffer(json.dumps(self.retired).encode(), np.uint8)
        if not self.ordered_baskets:
            optional["ordered_baskets"] = np.array(False)
        if self.trained_ids is not None:
            optional["trained_ids"] = np.array(self.trained_ids)
        ends, log_ids = log.numbered
        return optional | {
            "text": np.frombuffer(json.dumps(text).encode(), np.uint8),
            "id_types": np.frombuffer(" ".join(self.id_types).encode(), np.uint8),
            "timed": np.array(self.timed),
            **{f"rows_{name}": self.rows[name].to_numpy() for name in self.rows},
            **{f"links_{n}": self.links[name].to_numpy() for n, name in enumerate(self.links)},
            "log_ids": np.frombuffer(json.dumps(log_ids.tolist()).encode(), np.uint8),
            "log_ends": ends,
            "log_features": log.rows.iloc[:, 2:].to_numpy(float).T,
            **{f"log_{name}": getattr(log, name) for name in _LOG_FIELDS},
            **({} if self.withheld is None else {"withheld": self.withheld}),
            **({} if self.withheld_users is None else {"withheld_users": self.withheld_users}),
            **{
                f"clicks_{name}": self.clicks[name].to_numpy()
                for name in CLICK
                if self.clicks is not None
            },
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Corpus":
        """Return the corpus that `to_arrays` gave these arrays for."""
        user_ids, item_ids, link_columns = json.loads(arrays["text"].tobytes())
        users, items = pd.Index(user_ids, dtype=object), pd.Index(item_ids, dtype=object)
        rows = {name: arrays[f"rows_{name}"] for name in COLUMNS}
        if "rows_weight" in arrays:
            rows["weight"] = arrays["rows_weight"]
        links = pd.DataFrame({name: arrays[f"links_{n}"] for n, name in enumerate(link_columns)})
        if "log_ids" in arrays:  # else the links have no history, and all of them stand
            ids = np.array(json.loads(arrays["log_ids"].tobytes()), object)
            stated = pd.DataFrame(ids[arrays["log_ends"].T], columns=ENDS, dtype=object)
            stated[link_columns[2:]] = arrays["log_features"].T
            log = LinkLog(stated, *(arrays[f"log_{name}"] for name in _LOG_FIELDS))
            vars(log)["numbered"] = arrays["log_ends"], ids  # which saving needs again
        else:
            log = LinkLog.of(links.assign(**{end: users[links[end] - 1] for end in ENDS}))
        timed = bool(arrays["timed"])
        types = tuple(bytes(arrays["id_types"]).decode().split())
        withheld = arrays.get("withheld")
        clicks = None
        if "clicks_user" in arrays:
            clicks = pd.DataFrame({name: arrays[f"clicks_{name}"] for name in CLICK})
        features = Features(
            *(Attributes.from_arrays(arrays, f"{n}_features") for n in Features._fields)
        )
        hidden = (
            pd.DataFrame(arrays["hidden"], columns=["user", "item"]) if "hidden" in arrays else None
        )
        retired = tuple(json.loads(bytes(arrays.get("retired", b"[]"))))
        corpus = cls(
            users, items, pd.DataFrame(rows, copy=False), links, log, timed, types, withheld, clicks
        )
        corpus = replace(corpus, withheld_users=arrays.get("withheld_users"))
        if "trained_ids" in arrays:
            corpus = replace(corpus, trained_ids=tuple(arrays["trained_ids"].tolist()))
        ordered = bool(arrays.get("ordered_baskets", True))
        return replace(
            corpus, features=features, hidden=hidden, retired=retired, ordered_baskets=ordered
        )


def is_timed(ratings: pd.DataFrame) -> bool:
    """Whether the rows have times that differ."""
    return "timestamp" in ratings and bool(ratings["timestamp"].min() < ratings["timestamp"].max())


def sound_times(rows: pd.DataFrame, clicks: bool) -> np.ndarray:
    """The rows' timestamps, but a mistyped year counts as the time of the rows before it.

    Non-clicks do not set that time, as a corpus may have merged them away.
    """
    given = rows["timestamp"].to_numpy(float)
    times = clock.redated(given, rows["rating"].to_numpy() > (0 if clicks else -np.inf))
    if len(wrong := given[times != given]):
        warnings.warn(
            f"{len(wrong):,} row(s) are dated far in the future, as late as "
            f"{wrong.max().astype('M8[s]').astype('M8[D]')}. Each counts as made at the latest "
            "time of the rows before it.",
            stacklevel=2,
        )
    return times


def user_hashes(users: np.ndarray | pd.Series) -> np.ndarray:
    """Return a hash of each id, which is the same for spellings such as `12` and `12.0`."""
    codes, names = _distinct(users)
    return pd.util.hash_array(np.array([plain_id(name) for name in names], object))[codes]


def _hashes(rows: pd.DataFrame) -> np.ndarray:
    pairs = rows[["user", "item"]].astype(object)
    return pd.util.hash_pandas_object(pairs, index=False).to_numpy()


def _typed(ids: pd.Series, kind: str) -> np.ndarray:
    """A row of a list may have no reason, and then keeps its None."""
    if (given := ids.notna().to_numpy()).all():
        return as_numbers(ids, kind)
    typed = np.full(len(ids), None)
    typed[given] = as_numbers(ids[given], kind).tolist()
    return typed


def among_pairs(rows: pd.DataFrame, pairs: pd.DataFrame) -> np.ndarray:
    """Which of very many rows have one of these few pairs. Both have indices for ids.

    `splits.are_known` takes any ids, but numbers them first, in four times the memory.
    """
    if pairs.empty or rows.empty:
        return np.zeros(len(rows), bool)
    ends = ("user", "item")
    shape = tuple(int(max(rows[end].max(), pairs[end].max())) + 1 for end in ends)
    asked = tuple(pairs[end].to_numpy(np.int32) for end in ends)
    marked = sp.csr_array((np.ones(len(pairs), bool), asked), shape)
    return marked[rows["user"].to_numpy(np.int32), rows["item"].to_numpy(np.int32)]


def _joined(known: pd.DataFrame, fresh: pd.DataFrame, clicks: bool) -> pd.DataFrame:
    """Two tables of merged rows as one. Only the pairs that are in both are merged again."""
    if known.empty:
        return fresh
    again = among_pairs(known, fresh)
    if again.any():
        known, fresh = known[~again], merged(pd.concat([known[again], fresh]), clicks)
    return pd.concat([known, fresh], ignore_index=True)


def _distinct(ids: np.ndarray | pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A code for each id, and the ids in the order in which they first come."""
    categorical = isinstance(ids, pd.Series) and ids.dtype == "category"
    codes, names = pd.factorize(ids if categorical else np.asarray(ids, object))
    return codes, np.asarray(names, object)


def _indices(known: pd.Index, ids: np.ndarray | pd.Series) -> np.ndarray:
    return (known.get_indexer(pd.Index(ids, dtype=object)) + 1).astype(np.int32)


def _admit(known: pd.Index, ids: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """`known` followed by the new ids, the most frequent first, and the index of each of `ids`."""
    codes, names = _distinct(ids)
    distinct = pd.Index(names, dtype=object)
    by_count = distinct[np.argsort(-np.bincount(codes), kind="stable")]
    if len(new := by_count[_indices(known, by_count) == UNKNOWN]):
        known = pd.Index(np.concatenate([known, new]), dtype=object)
    return known, _indices(known, distinct)[codes]
