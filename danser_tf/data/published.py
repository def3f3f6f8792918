"""The public files that are not plain tables as they were published."""

import collections
import hashlib
import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.tables import read_pairs

_REBUILD = np.empty(0).__reduce__()[0]
_CONTAINERS = {
    "numpy.core.multiarray._reconstruct": _REBUILD,
    "numpy._core.multiarray._reconstruct": _REBUILD,
    "numpy.ndarray": np.ndarray,
    "numpy.dtype": np.dtype,
    "collections.defaultdict": collections.defaultdict,
    "builtins.set": set,
    "builtins.list": list,
}


class _Containers(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in _CONTAINERS:
            raise DanserError(f"A published file asks for {module}.{name}, which is no container.")
        return _CONTAINERS[f"{module}.{name}"]


def lists(path: Path, sha256: str) -> pd.DataFrame:
    """The pairs in a `.npy` file that is a pickled dictionary from each id to many."""
    stream = io.BytesIO(path.read_bytes())
    if hashlib.sha256(stream.getvalue()).hexdigest() != sha256:
        raise DanserError(f"{path} has the wrong checksum. It is a pickle, so it is not opened.")
    np.lib.format.read_magic(stream)
    np.lib.format.read_array_header_1_0(stream)
    many = _Containers(stream).load().item()
    owners = np.repeat(list(many), [len(ids) for ids in many.values()])
    return pd.DataFrame({0: owners, 1: np.array([one for ids in many.values() for one in ids])})


def tag_events(tags: Path, friends: Path) -> tuple[pd.DataFrame, Path]:
    """Last.fm's tag events, less the few with stray dates before 2005."""
    try:
        rows = pd.read_csv(tags, sep="\t").query("year >= 2005")
        rows = rows[["userID", "artistID"]].assign(
            at=pd.to_datetime(rows[["year", "month", "day"]])
        )
    except (ValueError, KeyError, NameError, TypeError) as error:
        raise DanserError(f"{tags} is not HetRec's table of tag events: {error}") from None
    # Dates are whole months and the file is sorted by user, so ties are shuffled.
    return rows.sample(frac=1, random_state=0), friends


def check_ins(visits: Path, friends: Path) -> tuple[Path, pd.DataFrame]:
    """Gowalla's check-ins, with the friendships among their users."""
    rows, links = (read_pairs(path, ReadOptions(header=False)) for path in (visits, friends))
    among = links.isin(rows["user"].unique()).all(axis=1)
    return visits, links[among].rename(columns={"item": "friend"})
