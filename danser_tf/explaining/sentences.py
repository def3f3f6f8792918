"""A reason as a sentence that a shop could show to its customer."""

from typing import Any

import numpy as np

from danser_tf import tasks
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.explaining.reasons import Reasons
from danser_tf.model import Danser

DIGITS = 4  # of a rating that are left after it has been stored in single precision


def check_verb(verb: Any, reasons: bool) -> None:
    """Refuse a verb that no sentence could use."""
    if verb is None:
        return
    if not (isinstance(verb, str) and verb.strip() and verb.isprintable()):
        raise DanserError(f"--verb must be words such as bought or 'listened to'; got {verb!r}.")
    if not reasons:
        raise DanserError("--verb words the sentences of --reasons (reasons=True), so give both.")


def of_reasons(
    model: Danser, corpus: Corpus, items: np.ndarray, found: Reasons, verb: str | None
) -> np.ndarray:
    """Return for each listed item a sentence about the stronger of its two reasons, or None.

    A low rating is always given as a number, as the verb may be one of approval.
    """
    verb = _one_line(verb) if verb else tasks.of(model.settings).verb
    lowest_good = _lowest_good_rating(model)

    def did(what: str, rating: float) -> str:
        if verb and round(float(rating), DIGITS) >= lowest_good:
            return f"{verb} {what}"
        return f"gave {what} a rating of {round(float(rating), DIGITS) + 0:g}"

    own, friend = found.item, found.friend
    names, friends = _item_names(corpus, own.nodes), corpus.user_ids[friend.nodes - 1]
    sentences = np.full(len(items), None)
    for n in np.flatnonzero(own.nodes + friend.nodes):
        if friend.effects[n] > own.effects[n]:
            who = "your follower" if found.follower[n] else "your friend"
            sentences[n] = f"Because {who} {_one_line(friends[n])} {did('this', friend.ratings[n])}"
        elif own.nodes[n] == items[n]:
            sentences[n] = f"Because you {did('this', own.ratings[n])} before"
        else:
            sentences[n] = f"Because you {did(names[n], own.ratings[n])}"
    return sentences


def _lowest_good_rating(model: Danser) -> float:
    """Return the lowest click or like; on a plain scale, its middle, or its mean if higher."""
    if tasks.of(model.settings).ranks:
        return round(tasks.of(model.settings).lowest_positive, DIGITS)
    low, high = model.scale.levels[0], model.scale.levels[-1]
    return max(model.scale.mean, (low + high) / 2)


def _item_names(corpus: Corpus, items: np.ndarray) -> list[str]:
    """Titles where the catalogue has them, else ids."""
    ids, table = corpus.item_ids[items - 1].to_numpy(object), corpus.features.item
    titles = table.titles(ids) if table and table.title else ids
    return [_one_line(title or id_) for title, id_ in zip(titles, ids, strict=True)]


def _one_line(name: str) -> str:
    return " ".join(name.split())
