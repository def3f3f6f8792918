"""The SavedModel: raw ids in and out, the graphs inside, plain TensorFlow ops only."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import tensorflow as tf

from danser_tf.data.corpus import UNKNOWN, Corpus
from danser_tf.serving import attention, scorer
from danser_tf.serving.catalogue import Tables

_SPECS = {
    **{
        name: tf.TensorSpec([None], tf.string, name)
        for name in ("user", "item", "candidates", "exclude", "rated_items", "friends")
    },
    "ratings": tf.TensorSpec([None], tf.float32, "ratings"),
    "k": tf.TensorSpec([], tf.int32, "k"),
    "include_seen": tf.TensorSpec([], tf.bool, "include_seen"),
}


class _Ids(tf.Module):
    """Raw ids to indices and back."""

    def __init__(self, ids: pd.Index) -> None:
        names = tf.constant(ids.tolist(), tf.string)
        start = tf.lookup.KeyValueTensorInitializer(names, tf.range(1, len(ids) + 1))
        self.table = tf.lookup.StaticHashTable(start, default_value=UNKNOWN)
        self.ids = tf.Variable(tf.concat([[""], names], 0), trainable=False)

    def index(self, ids: tf.Tensor) -> tf.Tensor:
        return self.table.lookup(ids)

    def id(self, indices: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.ids, indices)


class _Service:
    """The signatures' bodies. The Keras model stays out of `root`, which is all that is saved."""

    def __init__(self, source: scorer.Scorer, corpus: Corpus) -> None:
        self.model, self._layout = source.model, source.tables()
        self.users, self.items = _Ids(corpus.user_ids), _Ids(corpus.item_ids)
        self._stored = [tf.Variable(t, trainable=False) for t in scorer.tensors_of(self._layout)]
        self.root = tf.Module()
        self.root.ids, self.root.tables = [self.users, self.items], self._stored
        self.root.weights = [variable.value for variable in self.model.trainable_weights]
        self._among = _signature(self._recommend_among)

    def tables(self) -> Tables:
        return scorer.filled(self._layout, [tf.convert_to_tensor(v) for v in self._stored])

    def signatures(self) -> dict[str, Any]:
        bodies = (
            self.predict,
            self.recommend,
            self.explain,
            self.predict_visitor,
            self.recommend_visitor,
        )
        named = {body.__name__: _signature(body).get_concrete_function() for body in bodies}  # type: ignore[attr-defined]
        among = self._among.get_concrete_function()
        return named | {"serving_default": named["predict"], "recommend_among": among}

    def predict(self, user: tf.Tensor, item: tf.Tensor) -> dict:
        users, items = self._pairs(user, item)
        columns = scorer.predict(self.model, self.tables(), users, items)
        return columns | {"fallback": (users == UNKNOWN) | (items == UNKNOWN)}

    def explain(self, user: tf.Tensor, item: tf.Tensor) -> dict:
        users, items = self._pairs(user, item)
        columns = attention.explain(self.model, self.tables(), users, items)
        for name, own, ids in (("friend_id", user, self.users), ("related_id", item, self.items)):
            columns[name] = tf.concat([own[:, None], ids.id(columns[name][:, 1:])], axis=1)
        return columns | {"fallback": (users == UNKNOWN) | (items == UNKNOWN)}

    def recommend(self, user: tf.Tensor, k: tf.Tensor) -> dict:
        nothing = tf.zeros([0], tf.string)
        return self._among(user, k, nothing, nothing, tf.constant(False))

    def _recommend_among(
        self,
        user: tf.Tensor,
        k: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
    ) -> dict:
        users, allowed = self.users.index(user), self._allowed(candidates, exclude)
        best = scorer.recommend(
            self.model, self.tables(), users, allowed, _positive(k), include_seen
        )
        return self._listed(*best) | {"fallback": users == UNKNOWN}

    def predict_visitor(
        self, rated_items: tf.Tensor, ratings: tf.Tensor, friends: tf.Tensor, item: tf.Tensor
    ) -> dict:
        visitor, stranger = self._visitor(rated_items, ratings, friends)
        items = self.items.index(item)
        columns = scorer.predict_visitor(self.model, self.tables(), visitor, items)
        return columns | {"fallback": stranger | (items == UNKNOWN)}

    def recommend_visitor(
        self,
        rated_items: tf.Tensor,
        ratings: tf.Tensor,
        friends: tf.Tensor,
        k: tf.Tensor,
        candidates: tf.Tensor,
        exclude: tf.Tensor,
        include_seen: tf.Tensor,
    ) -> dict:
        visitor, stranger = self._visitor(rated_items, ratings, friends)
        request = self._allowed(candidates, exclude), _positive(k), include_seen
        best = scorer.recommend_visitor(self.model, self.tables(), visitor, *request)
        return self._listed(*best) | {"fallback": stranger[None]}

    def _pairs(self, user: tf.Tensor, item: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        rule = "`user` and `item` must be equally long"
        with tf.control_dependencies([tf.Assert(tf.size(user) == tf.size(item), [rule])]):
            return self.users.index(user), self.items.index(item)

    def _visitor(self, rated_items: tf.Tensor, ratings: tf.Tensor, friends: tf.Tensor) -> tuple:
        """The visitor in indices, and whether nothing of it is known."""
        low, high = self.model.scale.levels[0], self.model.scale.levels[-1]
        sound = (tf.size(rated_items) == tf.size(ratings)) & tf.reduce_all(
            (ratings >= low) & (ratings <= high)
        )
        rule = f"`ratings` must hold one value from {low:g} to {high:g} for each of `rated_items`"
        with tf.control_dependencies([tf.Assert(sound, [rule])]):
            items, friends = self.items.index(rated_items), self.users.index(friends)
            ratings = tf.identity(ratings)
        return (items, ratings, friends), tf.reduce_all(tf.concat([items, friends], 0) == UNKNOWN)

    def _allowed(self, candidates: tf.Tensor, exclude: tf.Tensor) -> tf.Tensor:
        """The known candidates, or with none given the whole catalogue, less the excluded."""
        size = self.items.ids.shape[0]

        def marked(ids: tf.Tensor) -> tf.Tensor:
            return (
                tf.scatter_nd(self.items.index(ids)[:, None], tf.ones_like(ids, tf.int32), [size])
                > 0
            )

        allowed = (marked(candidates) | (tf.size(candidates) == 0)) & ~marked(exclude)
        return tf.cast(tf.where(allowed[1:])[:, 0], tf.int32) + 1

    def _listed(self, items: tf.Tensor, scores: tf.Tensor) -> dict:
        return {
            "item": self.items.id(items),
            "score": scores,
            "count": tf.reduce_sum(tf.sign(items), 1),
        }


def _signature(body: Callable) -> Any:
    names = body.__code__.co_varnames[1 : body.__code__.co_argcount]
    return tf.function(body, [_SPECS[name] for name in names], autograph=False)


def _positive(k: tf.Tensor) -> tf.Tensor:
    with tf.control_dependencies([tf.Assert(k > 0, ["`k` must be at least 1"])]):
        return tf.identity(k)


def write_saved_model(source: scorer.Scorer, corpus: Corpus, folder: Path) -> None:
    """Write into `folder` directly; the caller sees to it that this is atomic."""
    service = _Service(source, corpus)
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(service.root, str(folder), service.signatures(), options)
