"""Two published splits in which a visit's next row is to be found. docs/lists.md credits them.

Neither has times, so they are made up in a way that keeps the order of the rows.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf.data.public import fetch
from danser_tf.data.registry import File
from experiments.catalogues import NO_LINKS

_SEFRAME = "twchen/SEFrame/4af89a1a37aa1accc29117537ceefadc232048d9/datasets/delicious"
_DELICIOUS = [
    File(name, f"{_SEFRAME}/{name}", checksum)
    for name, checksum in {
        "train.txt": "2572fa1d81729841c223265ae5a35a1576b984b5c0b1952a178b64eaa5fde0f7",
        "valid.txt": "9c715ebfa3743f2af2b7245629dcd16ecd68ccf6eb7182c8138fc8b3caef1341",
        "test.txt": "6e9495223cba0b7df7ce938ba8e359d32c9f52c2af56aee5eb69a063c83e756d",
        "edges.txt": "fb3c91cfcd138ac14fc7e160535c548ba1b13d8dc45abcbac3690b7088539d39",
    }.items()
]
_BEAUTY = File(
    "Beauty.txt",
    "RUCAIBox/CIKM2020-S3Rec/2a81540ae18615d88ef88227b0c066e5b74781e5/data/Beauty.txt",
    "226cce9c3105299ca0db9615d7d3fb32b3175e90da43100ae352599f0f0107b8",
)
# The made-up times, in seconds.
DELICIOUS_START, SESSION_GAP, ROW_GAP = 1_200_000_000, 2000, 10
BEAUTY_END, DAY = 1_400_000_000, 86_400
_ROW = ["user", "item", "timestamp"]


class VisitSplit(NamedTuple):
    """Ids are text. `test` has one row for each visit, whose id is in its column `user`."""

    train: pd.DataFrame  # user, item and timestamp
    visits: pd.DataFrame  # visit, user, item and timestamp
    test: pd.DataFrame
    links: pd.DataFrame


def delicious(data_dir: str | None, validation: bool = False) -> VisitSplit:
    """Return SERec's split. Each row of a tested session is to be found from the rows before it.

    With `validation`, the validation sessions take the place of the test sessions.
    """
    (train, valid, test, edges), _ = fetch("delicious", _DELICIOUS, data_dir)
    rows = _session_rows(valid if validation else test)
    wanted = rows[rows["place"] > 0]
    names = np.arange(len(wanted)).astype(str).astype(object)
    earlier = [np.arange(row - place, row) for row, place in wanted["place"].items()]
    visits = rows.loc[np.concatenate(earlier), _ROW].reset_index(drop=True)
    visits.insert(0, "visit", names.repeat(wanted["place"]))
    links = pd.read_csv(edges, sep="\t", header=0, names=["user", "friend"], dtype=object)
    answers = pd.DataFrame({"user": names, "item": wanted["item"].to_numpy()})
    return VisitSplit(_session_rows(train)[_ROW], visits, answers, links)


def beauty(data_dir: str | None) -> VisitSplit:
    """Return the usual split. A user's last row is to be found, and the one before is the visit."""
    (path,), _ = fetch("beauty", [_BEAUTY], data_dir)
    train, visits, test = [], [], []
    for line in path.read_text("utf-8").splitlines():
        user, *items = line.split()
        times = range(BEAUTY_END - DAY * (len(items) - 1), BEAUTY_END + 1, DAY)
        *stored, visited, _ = ((user, item, time) for item, time in zip(items, times, strict=True))
        train += stored
        visits.append((user, *visited))
        test.append((user, items[-1]))
    return VisitSplit(
        pd.DataFrame(train, columns=_ROW),
        pd.DataFrame(visits, columns=["visit", *_ROW]),
        pd.DataFrame(test, columns=["user", "item"]),
        NO_LINKS,
    )


def _session_rows(path: Path) -> pd.DataFrame:
    """Return a row for each item of a file of sessions, with its `place` in its session."""
    sessions = pd.read_csv(path, sep="\t", dtype={"userId": str, "items": str})
    rows = [
        (user, item, DELICIOUS_START + SESSION_GAP * number + ROW_GAP * place, place)
        for number, user, items in sessions[["sessionId", "userId", "items"]].to_numpy()
        for place, item in enumerate(items.split(","))
    ]
    return pd.DataFrame(rows, columns=[*_ROW, "place"])
