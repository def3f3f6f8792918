"""What a model lists today, as plain values for the report."""

from typing import Any

import numpy as np

from danser_tf import tasks
from danser_tf.answers import Answers
from danser_tf.config import SHORTLIST
from danser_tf.data.corpus import Corpus
from danser_tf.evaluation import breakdown
from danser_tf.evaluation.metrics import TOP
from danser_tf.explaining import values

LISTED_USERS = 2000  # whose lists give the coverage
SHOWN_USERS, SHOWN_ITEMS = 12, 5


def of(answers: Answers) -> dict[str, Any]:
    """Return the coverage and popularity of some users' lists, and a few explained lists."""
    corpus, settings = answers.corpus, answers.scorer.model.settings
    task = tasks.of(settings)
    rows = corpus.rows[task.is_interaction(corpus.rows["rating"])]
    activity = np.bincount(rows["user"], minlength=len(corpus.user_ids) + 1)
    users = np.random.default_rng(0).permutation(np.flatnonzero(activity))[:LISTED_USERS]
    ids = corpus.user_ids[users - 1].to_numpy(object)
    order = answers.order(TOP, SHORTLIST)
    lists, _ = answers.scorer.lists(users.astype(np.int32), order.for_users(ids))
    groups = breakdown.group_of(np.bincount(rows["item"], minlength=len(corpus.item_ids) + 1))
    liked = rows[task.is_positive(rows["rating"])]
    parts = {
        "lists": lists[lists > 0],
        "rows": liked["item"],
        "catalogue": np.flatnonzero(corpus.on_offer),
    }
    shares = {
        name: np.bincount(groups[items], minlength=len(breakdown.EDGES)) / max(len(items), 1)
        for name, items in parts.items()
    }
    light_to_heavy = np.argsort(activity[users], kind="stable")
    spread = np.unique(np.linspace(0, len(users) - 1, SHOWN_USERS).round().astype(int))
    shown = light_to_heavy[spread]
    explained = _explained(answers, ids[shown], lists[shown, :SHOWN_ITEMS])
    return {
        "task": settings.task,
        "sizes": {
            "users": len(corpus.user_ids),
            "items": len(corpus.item_ids),
            "rows": len(rows),
            "links": len(corpus.links),
        },
        "listed_users": len(users),
        "covered": len(np.unique(parts["lists"])),
        "on_offer": len(parts["catalogue"]),
        "lean": [
            {
                "label": breakdown.group_label(group),
                "figures": {n: [s[group], None] for n, s in shares.items()},
            }
            for group in np.flatnonzero(sum(shares.values())).tolist()
        ],
        "users": [
            _user(answers, users[place], rows[rows["user"] == users[place]], listed)
            for place, listed in zip(shown, explained, strict=True)
        ],
    }


def _explained(answers: Answers, users: np.ndarray, lists: np.ndarray) -> list[list[dict]]:
    """Return for each of these user ids the explanations of the items in their list."""
    owners, items = np.nonzero(lists)[0], answers.corpus.item_ids[lists[lists > 0] - 1]
    found = values.of_pairs(answers.scorer, answers.corpus, users[owners], items.to_numpy(object))
    return [[why.to_dict() for why in found if why.user == user] for user in users]


def _user(answers: Answers, user: int, rows: Any, listed: list[dict]) -> dict[str, Any]:
    corpus, latest = answers.corpus, rows[::-1][:SHOWN_ITEMS]
    name, links = corpus.user_ids[user - 1], corpus.links
    friends = {*links["friend"][links["user"] == user], *links["user"][links["friend"] == user]}
    return {
        "id": name,
        "rows": len(rows),
        "friends": len(friends),
        "latest": list(
            zip(_titles(corpus, latest["item"].to_numpy()), latest["rating"], strict=True)
        ),
        "list": listed,
    }


def _titles(corpus: Corpus, items: np.ndarray) -> list[str]:
    ids, table = corpus.item_ids[items - 1].to_numpy(object), corpus.features.item
    titles = table.titles(ids) if table and table.title else ids
    return [title or id_ for title, id_ in zip(titles, ids, strict=True)]
