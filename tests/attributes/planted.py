"""Synthetic logs in which each kind of column holds a taste of its own."""

import numpy as np
import pandas as pd

CLASSES = 4
KINDS = {
    "category": ["brand"],
    "tags": ["tags"],
    "number": ["price"],
    "text": ["title"],
    "place": ["lat", "lon"],
    "date": ["released"],
    "vector": ["image"],
}


def table(side, count, rng):
    """Attributes for the ids 0 to `count`, and [kinds, count] the class that each shows."""
    classes = rng.integers(CLASSES, size=(len(KINDS), count))
    brand, tags, price, title, place, day, image = classes
    cells = {
        side: np.arange(count),
        "brand": np.array(["Acme", "Bolt", "Crux", "Dune"])[brand],
        "tags": [f"t{n}{rng.integers(2)}|any{rng.integers(5)}" for n in tags],
        "price": 10.0 ** (price + rng.random(count)),
        "title": [f"{'ABCD'[n]}ish {'ABCD'[n]}word{rng.integers(4)} the thing" for n in title],
        "lat": 40 + 3 * place + rng.normal(0, 0.02, count),
        "lon": rng.normal(10, 0.02, count),
        "released": pd.Timestamp("2000-01-01")
        + pd.to_timedelta(900 * (day + rng.random(count)), "D"),
        "image": list(np.eye(6)[image] + rng.normal(0, 0.2, (count, 6))),
    }
    return pd.DataFrame(cells), classes


def shuffled(attributes, kind, first=0):
    """With that kind's cells shuffled among the rows from `first` on."""
    order = np.arange(len(attributes))
    np.random.default_rng(1).shuffle(order[first:])
    return attributes.assign(**{name: attributes[name].to_numpy()[order] for name in KINDS[kind]})


def by_items(old=480, new=120, users=420):
    """User n cares for kind n % 7 alone, and there for class n // 7 % 4."""
    rng = np.random.default_rng(0)
    items, classes = table("item", old + new, rng)
    liked = np.array([classes[n % 7] == n // 7 % CLASSES for n in range(users)])
    rows = [
        (user, item)
        for user in range(users)
        for item in rng.choice(np.flatnonzero(liked[user, :old]), 18, replace=False)
    ]
    return pd.DataFrame(rows, columns=["user", "item"]).assign(rating=1.0), items, liked


def by_users(old=360, new=80):
    """Item n is for the users whose kind n % 7 shows class n // 7 % 4."""
    rng = np.random.default_rng(0)
    users, classes = table("user", old + new, rng)
    items = np.arange(7 * CLASSES * 4)
    liked = (classes[items % 7] == (items // 7 % CLASSES)[:, None]).T
    rows = np.argwhere(liked[:old] & (rng.random((old, len(items))) < 0.5))
    return pd.DataFrame(rows, columns=["user", "item"]).assign(rating=1.0), users, liked
