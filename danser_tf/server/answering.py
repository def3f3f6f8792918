"""From a request and its user's posted events to one call of the `Recommender`."""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from fastapi import HTTPException

from danser_tf.reading.options import ReadOptions
from danser_tf.server.events import EventStore, Posted
from danser_tf.server.schemas import ListQuery, Rater, Rules, SimilarQuery, Who
from danser_tf.server.served import ServedRun

_ABOUT_A_FRIEND = "Because your "  # how a reason begins that names a friend or a follower
_PAIRS = ReadOptions(columns="user=user,item=item", lists=False)  # so that nothing is guessed


class Row(NamedTuple):
    """A click or a rating that the run does not hold."""

    item: str
    rating: float
    timestamp: float | None  # None is just now
    weight: float | None = None  # None is the usual one


class Person(NamedTuple):
    """Whom an answer is for, with all that the run does not hold of them."""

    user: str | None  # None unless the run's rows of them are to be used
    rows: list[Row]  # oldest first, of known items only
    friends: list[str]
    hidden: list[str]  # items that an event has hidden from them

    @property
    def is_as_stored(self) -> bool:
        """Whether they are a known user with nothing new, whose profile the run has at hand."""
        return self.user is not None and not (self.rows or self.friends)

    def as_visitor(self) -> dict[str, Any]:
        """Return their description in the keywords of `Recommender.recommend_visitor`."""
        ratings = pd.Series(
            [row.rating for row in self.rows], [row.item for row in self.rows], float
        )
        # As dates, because a reader of numbers has to guess their unit.
        times = [
            None if row.timestamp is None else np.datetime64(round(row.timestamp * 1e6), "us")
            for row in self.rows
        ]
        visitor = {"user": self.user, "ratings": ratings, "times": times, "friends": self.friends}
        weights = [row.weight for row in self.rows]
        return visitor | {"weights": weights} if any(weights) else visitor


class Answering:
    """Answers requests from one run and, if there is one, an events file."""

    def __init__(self, run: ServedRun, events: EventStore | None, shortlist: int | None) -> None:
        self._run, self._events, self._shortlist = run, events, shortlist
        self._taken_in = run.taken_in(events.id) if events else 0

    def recommend(self, asked: ListQuery) -> dict[str, Any]:
        """Return the list for a user, a visitor or a basket."""
        model, person = self._run.recommender, self._person(asked)
        shortlist = self._shortlist if asked.shortlist is None else asked.shortlist
        options: dict[str, Any] = _rules(asked) | {
            "exclude": asked.exclude + person.hidden,
            "shortlist": shortlist or None,
            "include_seen": asked.include_seen,
            "only": asked.only,
            "reasons": asked.reasons,
            "verb": asked.verb,
        }
        if person.is_as_stored:
            listed = model.recommend([person.user], **options)
        else:
            listed = model.recommend_visitor(**person.as_visitor(), **options)
        items = _records(model.with_titles(listed) if asked.titles else listed, "user", "fallback")
        if asked.reasons:
            self._strike_deleted_friends(items)
        fallback = person.user is None and not (person.rows or person.friends)
        return {"items": items, "fallback": fallback}

    def similar(self, asked: SimilarQuery) -> dict[str, Any]:
        """Return the items that go with a known one."""
        model = self._run.recommender
        if not self._run.known_items([asked.item]).all():
            raise HTTPException(404, f"The run does not know the item {asked.item!r}.")
        listed = model.similar([asked.item], **_rules(asked))
        listed = model.with_titles(listed) if asked.titles else listed
        return {"items": _records(listed.drop(columns="item").rename(columns={"similar": "item"}))}

    def predict(self, who: Who, items: list[str]) -> dict[str, Any]:
        """Return a prediction for each of the items."""
        model, person = self._run.recommender, self._person(who)
        if person.is_as_stored:
            predicted = model.predict(
                pd.DataFrame({"user": person.user, "item": items}), read=_PAIRS
            )
        else:
            predicted = model.predict_visitor(items, **person.as_visitor())
        return {"items": _records(predicted, "user")}

    def _person(self, who: Who) -> Person:
        """Join the run's rows of a user, their posted events, and what the request itself says."""
        run = self._run
        user, events = (None, []) if who.user is None else self._user(who.user)
        rows, hidden = self._rows([event for event in events if event.item is not None])
        rated = list(who.ratings.items()) if isinstance(who, Rater) else []
        given = [*rated, *((item, run.top_rating) for item in who.basket)]
        if given:
            known = run.known_items([item for item, _ in given])
            rows += [Row(*row, None) for row, kept in zip(given, known, strict=True) if kept]
            if not known.all():
                warnings.warn(f"{(~known).sum():,} unknown item(s) were left out.", stacklevel=2)
        linked = [e.friend for e in events if e.friend and run.settings.user_graph != "none"]
        friends = {run.spelled(friend) for friend in (*linked, *who.friends)}
        friends = {friend for friend in friends if friend in run.corpus.user_ids}
        friends -= self._deleted(friends)
        if unknown := len({run.spelled(friend) for friend in who.friends} - friends):
            warnings.warn(f"{unknown:,} unknown friend(s) were left out.", stacklevel=2)
        return Person(user, rows, sorted(friends), hidden)

    def _user(self, given: str) -> tuple[str | None, list[Posted]]:
        """Return the user's id if the run's rows of them count, and the events that it lacks."""
        run, user, events = self._run, self._run.spelled(given), []
        if self._events:
            both_ways = bool(run.reading.undirected)
            events = self._events.of_user(run.spellings(given), self._taken_in, both_ways)
        if user not in run.corpus.user_ids or self._deleted({user}):
            return None, events
        return user, run.lacking(user, events)

    def _rows(self, events: list[Posted]) -> tuple[list[Row], list[str]]:
        """Return the rows that an update would make of these events, and the items they hide."""
        if not events:
            return [], []
        run, rows, hidden = self._run, [], []
        known = run.known_items([str(event.item) for event in events])
        for event in itertools.compress(events, known):
            item, meaning = str(event.item), run.meaning(event.event)
            if meaning.hides:
                hidden.append(item)
            if not meaning.counts:
                continue
            weight = meaning.weight if run.settings.usual_weight else None
            if run.task.reads_clicks:
                clicked = not meaning.non_click and (event.rating is None or event.rating > 0)
                rows.append(Row(item, float(clicked), event.timestamp, weight))
            elif event.rating is not None:  # an earlier run may have had another scale
                rating = min(max(event.rating, run.lowest_rating), run.top_rating)
                rows.append(Row(item, rating, event.timestamp, weight))
        if not run.corpus.timed:  # such a run's rows have only an order, and these come last
            return [row._replace(timestamp=None) for row in rows], hidden
        # Rows that agree in item, rating and time count once, with the greatest of their weights.
        by_weight = sorted(rows, key=lambda row: row.weight or 0)
        heaviest = {row._replace(weight=None): row for row in by_weight}
        return list(dict.fromkeys(heaviest[row._replace(weight=None)] for row in rows)), hidden

    def _deleted(self, users: set[str]) -> set[str]:
        """Return those of the users who were deleted, and of whom the run has not been rid."""
        return self._events.deleted(users, self._taken_in) if self._events else set()

    def _strike_deleted_friends(self, items: list[dict[str, Any]]) -> None:
        deleted = self._deleted({item["friend"] for item in items if item["friend"]})
        for item in items:
            if item["friend"] in deleted:
                item["friend"] = None
                if item["reason"].startswith(_ABOUT_A_FRIEND):
                    item["reason"] = None


def _rules(asked: Rules) -> dict[str, Any]:
    names = "k", "candidates", "exclude", "where", "at_most"
    return {name: getattr(asked, name) for name in names}


def _records(table: pd.DataFrame, *unwanted: str) -> list[dict[str, Any]]:
    """Return a table's rows as plain values, with None for NaN. `to_dict` takes far longer."""
    names, rows = table.columns.tolist(), table.to_numpy(object).tolist()
    return [
        {
            name: None if cell != cell else cell
            for name, cell in zip(names, row, strict=True)
            if name not in unwanted
        }
        for row in rows
    ]
