"""Synthetic ratings and links, for the demo, the tests and the benchmarks."""

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError

START, YEAR = 1_600_000_000, 31_536_000
COMMUNITIES = 6
_SUBJECTS = {  # a genre for each community
    "Crime": "Alibi Witness Detective Verdict Suspect",
    "Fantasy": "Dragon Wizard Sword Prophecy Throne",
    "Romance": "Wedding Kiss Promise Valentine Honeymoon",
    "Space": "Orbit Starship Android Nebula Colony",
    "Cooking": "Kitchen Bakery Supper Pantry Oven",
    "Travel": "Voyage Island Railway Harbour Atlas",
}
_QUALITIES = "Last Silent Golden Hidden Little Northern Secret Winter Midnight Broken Wild Distant"


def planted(
    users: int = 600, items: int = 300, seed: int = 0, task: str = "rating"
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return (ratings, links, influencers) with both of the paper's social effects planted.

    Homophily: friends mostly share a community, whose taste shapes what they rate and how.
    Influence: each user follows one of a few active stars, takes up some of that star's items
    and largely copies the star's rating, whims included. `influencers` names that friend.
    """
    if users < 12 or items < 12:
        raise DanserError(f"The demo needs 12 users and 12 items or more; got {users} and {items}.")
    rng = np.random.default_rng(seed)
    community, star, taste = _communities(rng, users, items)
    appeal = np.exp(1.5 * taste + rng.normal(0, 0.5, items))
    generosity = rng.normal(0, 0.35, users)
    whim = rng.normal(0, 1, (users, items)) * np.where(star, 1.0, 0.35)[:, None]
    opinion = 3.2 + rng.normal(0, 0.4, items) + taste[community] + whim  # [users, items]

    def draw(weights: np.ndarray, count: int) -> np.ndarray:
        count = min(count, int(np.count_nonzero(weights)))
        return rng.choice(len(weights), count, replace=False, p=weights / weights.sum())

    counts = np.minimum(np.where(star, 45, 8) + rng.poisson(4, users), items // 3)
    own = [draw(appeal[community[user]], counts[user]) for user in range(users)]
    time = START + rng.integers(YEAR, size=(users, items))
    rows, links, idols = [], [], []
    for user in range(users):
        near = np.where(community == community[user], 30.0, 1.0) * (np.arange(users) != user)
        idol = draw(near * star, 1)[0]
        friends = rng.permutation([idol, *draw(near * ~star, int(rng.integers(5, 10)))])
        idols.append(idol)
        links += [(user, friend) for friend in friends]
        rows += [(user, item, opinion[user, item], time[user, item]) for item in own[user]]
        for item in rng.permutation(np.setdiff1d(own[idol], own[user]))[: 7 + rng.poisson(4)]:
            copied = 0.9 * opinion[idol, item] + 0.1 * opinion[user, item]
            rows.append((user, item, copied, time[idol, item] + rng.integers(1, YEAR // 12)))
    who, what, score, when = map(np.array, zip(*sorted(rows, key=lambda row: row[3]), strict=True))
    ratings = _ratings(who, what, score + generosity[who], when)
    if task == "click":
        ratings["rating"] = 1.0
    return ratings, _links(*np.array(links).T), _links(np.arange(users), np.array(idols))


def books(users: int = 600, items: int = 300, seed: int = 0) -> pd.DataFrame:
    """The items of `planted` as books, each in the genre of the community that likes it best."""
    rng = np.random.default_rng(seed)
    genres = np.array(list(_SUBJECTS))[_communities(rng, users, items)[2].argmax(axis=0)]
    titles = [
        f"The {rng.choice(_QUALITIES.split())} {rng.choice(_SUBJECTS[genre].split())}"
        for genre in genres
    ]
    volumes = pd.Series(titles).groupby(titles).cumcount() + 1
    titles = [title + (f" {n}" if n > 1 else "") for title, n in zip(titles, volumes, strict=True)]
    return pd.DataFrame({"item": _ids("i", np.arange(items)), "title": titles, "genre": genres})


def long_tailed(
    users: int, items: int, interactions: int, links: int, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return (ratings, links) of exactly these sizes, with Zipf-like activity and popularity.

    Ratings are offsets plus a community's taste plus noise; most links stay in a community.
    """
    if not (0 < interactions <= users * items // 2 and 0 <= links <= users * (users - 1) // 2):
        raise DanserError("The ratings and the links can each fill at most half of all pairs.")
    rng = np.random.default_rng(seed)

    def zipf(size: int, count: int) -> np.ndarray:
        """Ranks below `size`, rank r with a probability near (r + 10) ** -0.75."""
        ranks = rng.uniform(10**0.25, (size + 10) ** 0.25, count) ** 4 - 10
        return ranks.astype(np.int64).clip(0, size - 1)

    def pairs(width: int, count: int, social: bool) -> tuple[np.ndarray, np.ndarray]:
        keys = np.empty(0, np.int64)
        while len(keys) < count:
            left, right = zipf(users, count // 2 + 100), zipf(width, count // 2 + 100)
            if social:
                right += (left - right) % COMMUNITIES * (rng.random(len(left)) < 0.8)
                usable = (left != right) & (right < width)
                left, right = left[usable], right[usable]
            keys = pd.unique(np.concatenate([keys, left * width + right]))
        return np.divmod(keys[:count], width)

    user, item = pairs(items, interactions, social=False)
    score = 3.4 + rng.normal(0, 0.4, users)[user] + rng.normal(0, 0.5, items)[item]
    score += rng.normal(0, 0.5, (COMMUNITIES, items))[user % COMMUNITIES, item]
    score += rng.normal(0, 0.5, interactions)
    time = START + np.sort(rng.integers(YEAR, size=interactions))
    return _ratings(user, item, score, time), _links(*pairs(users, links, social=True))


def _communities(rng: np.random.Generator, users: int, items: int) -> tuple[np.ndarray, ...]:
    """Each user's community, whether they are a star, and [communities, items] tastes."""
    community = rng.integers(COMMUNITIES, size=users)
    star = rng.permutation(users) < max(2, users // 15)
    return community, star, rng.normal(0, 0.6, (COMMUNITIES, items))


def _ids(prefix: str, numbers: np.ndarray) -> pd.Series:
    names = np.array([f"{prefix}{n}" for n in range(numbers.max(initial=0) + 1)], dtype=object)
    return pd.Series(names[numbers], dtype=object)


def _ratings(user: np.ndarray, item: np.ndarray, score: np.ndarray, at: np.ndarray) -> pd.DataFrame:
    ids = pd.DataFrame({"user": _ids("u", user), "item": _ids("i", item)})
    return ids.assign(rating=score.round().clip(1, 5), timestamp=at.astype(float))


def _links(user: np.ndarray, friend: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"user": _ids("u", user), "friend": _ids("u", friend)})
