"""Rules on the items' attributes, in plain TensorFlow ops for Python and the SavedModel alike.

A condition is `COLUMN OPERATOR VALUE`, and a cap `COLUMN:COUNT`. Both are matched by a pattern.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from danser_tf.data.conditions import CAP, CONDITION, LIMITS, NUMERIC, TERMS
from danser_tf.features.attributes.table import Attributes
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.graph.sides import as_tensors
from danser_tf.reading.kinds import TAG_MARK
from danser_tf.serving.rules import Cap


class ItemFacts(NamedTuple):
    """The columns that rules can name. Every table ends in a spare entry."""

    numeric: tf.Tensor  # names
    numbers: tf.Tensor  # [numeric, items]
    limits: tf.Tensor  # [numeric] the size of a number that a condition must stay below
    grouping: tf.Tensor  # names of all the columns
    groups: tf.Tensor  # [grouping, items] each item's value or first tag; 0 for a missing value
    tagged: tf.Tensor  # names of the columns of tags
    tag_starts: tf.Tensor  # [tagged, items + 1] in `tags`
    tags: tf.Tensor  # each item's tags, as places in `terms`
    wordy: tf.Tensor  # names of the categories and tags
    terms: tf.Tensor  # each of their values, in lower case
    columns: tf.Tensor  # [terms] its place in `wordy`
    starts: tf.Tensor  # [terms + 1] in `items`
    items: tf.Tensor  # those that have each term

    @classmethod
    def of(cls, table: Attributes | None, ids: pd.Index) -> "ItemFacts":
        """Return the columns of this catalogue for the items with these ids."""
        nodes = ids.insert(0, "")
        columns = table.of_ids(nodes, (*NUMERIC, *TERMS)).columns if table else {}
        numbers = {name: c.values for name, c in columns.items() if c.kind in NUMERIC}
        groups = {
            name: np.where(column.missing(), 0, pd.factorize(column.values)[0] + 1)
            for name, column in columns.items()
        }
        wordy = [name for name, column in columns.items() if column.kind in TERMS]
        terms, places, sizes, items = list[str](), [], [], []
        tag_starts, tags = {}, list[np.ndarray]()
        for place, name in enumerate(wordy):
            cells = pd.Series(columns[name].values, dtype=object).str.split(TAG_MARK).explode()
            codes, distinct = pd.factorize(cells := cells[cells != ""])
            if columns[name].kind == "tags":
                starts = np.searchsorted(cells.index, np.arange(len(nodes) + 1))
                tag_starts[name] = starts + sum(map(len, tags))
                tags.append(codes + len(terms))
                groups[name][groups[name] > 0] = codes[starts[:-1][groups[name] > 0]] + 1
            terms += distinct.tolist()
            places += [place] * len(distinct)
            sizes += np.bincount(codes).tolist()
            items.append(cells.index.to_numpy()[np.argsort(codes, kind="stable")])
        return as_tensors(
            cls(
                tf.constant([*numbers, ""]),
                np.array([*numbers.values(), np.full(len(nodes), np.nan)]),
                np.array([*(LIMITS[columns[name].kind] for name in numbers), np.inf]),
                tf.constant([*groups, ""]),
                np.array([*groups.values(), np.zeros(len(nodes))], np.int32),
                tf.constant([*tag_starts, ""]),
                np.array([*tag_starts.values(), np.zeros(len(nodes) + 1)], np.int32),
                np.concatenate([*tags, [0]]).astype(np.int32),
                tf.constant([*wordy, ""]),
                tf.strings.lower([*terms, ""], "utf-8"),
                np.array([*places, -1], np.int32),
                np.cumsum([0, *sizes, 0], dtype=np.int32),
                np.concatenate([*items, [0]]).astype(np.int32),
            )
        )


def kept(facts: ItemFacts, conditions: tf.Tensor) -> tf.Tensor:
    """Return which items meet all the conditions. A missing cell meets only those with `!=`."""

    def narrowed(number: tf.Tensor, so_far: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return number + 1, so_far & tf.reshape(_meets(facts, conditions[number]), so_far.shape)

    start = 0, tf.ones(facts.numbers.shape[1:], tf.bool)
    return tf.while_loop(lambda number, _: number < tf.size(conditions), narrowed, start)[1]


def cap(facts: ItemFacts, text: tf.Tensor) -> Cap:
    """Return the cap that a text such as "brand:2" states. An empty text holds nothing back."""
    nothing = tf.zeros([0], tf.int32)

    def stated() -> Cap:
        name, count = (tf.strings.regex_replace(text, CAP, part) for part in (r"\1", r"\2"))
        place, known = _place(facts.grouping, name)
        rule = "`at_most` must be like brand:2, and name one of the items' columns; got"
        sound = tf.strings.regex_full_match(text, CAP) & known
        with tf.control_dependencies([tf.Assert(sound, [rule, text])]):
            most = tf.strings.to_number(count, tf.int32)
        line, tagged = _place(facts.tagged, name)
        starts = tf.cond(tagged, lambda: take(facts.tag_starts, line), lambda: nothing)
        return Cap(take(facts.groups, place), most, starts, tf.cast(facts.tags, tf.int32))

    return tf.cond(text == "", lambda: Cap(nothing, tf.constant(1), nothing, nothing), stated)


def _place(names: tf.Tensor, name: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the place of a name among the `names`, and whether it is there."""
    matches = names == name
    return tf.argmax(tf.cast(matches, tf.int32), output_type=tf.int32), tf.reduce_any(matches[:-1])


def _meets(facts: ItemFacts, condition: tf.Tensor) -> tf.Tensor:
    name, sign, value = (
        tf.strings.regex_replace(condition, CONDITION, rf"\{n}") for n in (1, 2, 3)
    )
    (line, numeric), (column, wordy) = _place(facts.numeric, name), _place(facts.wordy, name)
    sound = numeric | (wordy & ((sign == "=") | (sign == "!=")))
    sound &= tf.strings.regex_full_match(condition, CONDITION)
    rule = "`where` takes conditions like price<20 or genre=Comedy on the items' columns; got"
    with tf.control_dependencies([tf.Assert(sound, [rule, condition])]):
        values = tf.strings.strip(tf.strings.split(value, "|"))

    def compared() -> tf.Tensor:
        bounds = tf.strings.to_number(values, tf.float64)
        finite = tf.reduce_all(tf.abs(bounds) < tf.gather(facts.limits, line))
        demand = "`where` compares with finite numbers, and with dates in Unix seconds; got"
        with tf.control_dependencies([tf.Assert(finite, [demand, condition])]):
            own = tf.gather(facts.numbers, line)[:, None]
        holds = (own == bounds) & tf.strings.regex_full_match(sign, ".?=")
        holds |= (own < bounds) & tf.strings.regex_full_match(sign, "<=?")
        return tf.reduce_any(holds | ((own > bounds) & tf.strings.regex_full_match(sign, ">=?")), 1)

    def matched() -> tf.Tensor:
        named = tf.reduce_any(facts.terms[:, None] == tf.strings.lower(values, "utf-8"), 1)
        terms = tf.where(named & (tf.cast(facts.columns, tf.int32) == column))[:, 0]
        items = take(facts.items, adjacency.entries(facts, tf.cast(terms, tf.int32))[1])
        return tf.scatter_nd(items[:, None], tf.ones_like(items), facts.numbers.shape[1:]) > 0

    return tf.cond(numeric, compared, matched) != (sign == "!=")
