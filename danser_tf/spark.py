"""Lists for a Spark DataFrame of users, made by the cluster's Python workers."""

import functools
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import danser_tf
from danser_tf.data import requests
from danser_tf.errors import DanserError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_TYPES = {"rank": "long", "score": "float", "fallback": "boolean", "taken": "boolean"}  # or text
_NOT_FOR_SPARK = ("visits", "read", "shard", "progress")


def recommend_on_spark(
    run: str | os.PathLike[str], users: "DataFrame", k: int = 10, **rules: Any
) -> "DataFrame":
    """Return a Spark DataFrame with the lists that `Recommender.recommend` gives these users.

    Nothing is computed until Spark needs the result. Each partition of `users` is one task, and
    each Python worker loads the run once and keeps it for its later tasks.

    Args:
        run: a run folder that the driver and every worker can read at this path.
        users: a Spark DataFrame with a column of user ids. Each row gets a list.
        k: the length of a list.
        rules: further arguments of `Recommender.recommend`, such as `shortlist` or `where`.

    >>> lists = recommend_on_spark("/mnt/runs/shop", spark.table("customers"), shortlist=500)
    """
    from danser_tf.runs import store  # which loads TensorFlow

    if not hasattr(users, "mapInPandas"):
        raise DanserError(
            f"`users` must be a Spark DataFrame; got {type(users).__name__}. For Spark, install "
            "danser-tf with its `spark` extra. In one process, use Recommender.recommend."
        )
    if not isinstance(run, str | os.PathLike):
        raise DanserError("`run` must be the path of a run folder that the workers can read.")
    if misplaced := [name for name in _NOT_FOR_SPARK if name in rules]:
        raise DanserError(f"recommend_on_spark takes no `{misplaced[0]}`.")
    folder = Path(os.path.realpath(run))  # a link may come to point at a newer run
    identity = store.identity(folder)
    # Asking for nobody's list checks the rules here and now, and gives the result's columns.
    columns = _loaded.__wrapped__(folder, identity).recommend([], k, **rules).columns
    schema = ", ".join(f"`{name}` {_TYPES.get(name, 'string')}" for name in columns)
    lists = functools.partial(_lists, folder, identity, rules | {"k": k})
    return _ids(users).mapInPandas(lists, schema)


def _ids(users: "DataFrame") -> "DataFrame":
    """Return the column of user ids alone. Integers become text, as a NULL would round them."""
    place = requests.column_of(users.columns, "users")
    _, kind = users.dtypes[place]
    whole = kind.endswith("int") or kind.startswith("decimal")
    return users.select((users[place].cast("string") if whole else users[place]).alias("user"))


def _lists(
    folder: Path, identity: str, options: dict[str, Any], batches: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """Yield the lists of one partition. This runs in a worker."""
    for batch in batches:
        _use_the_cores_of_one_task()
        yield from _loaded(folder, identity).recommend_batches(batch["user"], **options)


def _use_the_cores_of_one_task() -> None:
    """Keep TensorFlow from taking all of a machine's cores in each of its workers."""
    from pyspark import TaskContext

    if "tensorflow" not in sys.modules and (task := TaskContext.get()):
        os.environ.setdefault("TF_NUM_INTRAOP_THREADS", str(task.cpus()))


@functools.lru_cache(maxsize=1)
def _loaded(folder: Path, identity: str) -> "danser_tf.Recommender":
    """Load the run, which must still be the one that the job was set up with."""
    from danser_tf.runs import store

    model = danser_tf.Recommender.load(folder)
    if store.identity(folder) != identity:
        raise DanserError(
            f"The run in {folder} is not the one that was there when recommend_on_spark was "
            "called. Give every worker the same run, and write a newer one to another folder."
        )
    return model
