"""Lists on a real Spark cluster of two worker processes. `make test-spark` runs this file."""

import os
import shutil
import sys

import pandas as pd
import pytest
from pyspark.errors import PythonException
from pyspark.sql import SparkSession

import danser_tf
from danser_tf import DanserError, Recommender
from danser_tf.data.synthetic import planted

LARGE = 2**60  # ids from here on do not survive a float
QUICK = {"task": "click", "epochs": 1, "split": "none", "taste_dim": 8}


@pytest.fixture(scope="module")
def spark():
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master("local-cluster[2,1,1024]")
    builder = builder.config("spark.ui.enabled", "false").config("spark.driver.host", "127.0.0.1")
    builder = builder.config("spark.scheduler.minRegisteredResourcesRatio", "1")
    session = builder.config("spark.cores.max", "2").config("spark.task.maxFailures", "1")
    session = session.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def tables():
    rows, links, _ = planted(200, 80, task="click")

    def numbered(ids):
        return ids.str[1:].astype("int64") + LARGE

    rows = rows[["user", "item"]].assign(user=numbered(rows["user"]))
    return rows, links[["user", "friend"]].apply(numbered)


@pytest.fixture(scope="module")
def folder(tables, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark") / "run"
    Recommender.fit(*tables, out=folder, **QUICK)
    return folder


def ordered(lists):
    return lists.sort_values(["user", "rank"], ignore_index=True).astype(object)


@pytest.mark.parametrize("rules", [{}, {"shortlist": 30, "exclude": ["i0"], "reasons": True}])
def test_the_rows_are_those_of_one_process(spark, tables, folder, rules):
    ids = [*tables[0]["user"].unique().tolist(), 7]  # the last is unknown
    users = spark.createDataFrame([(one, "x") for one in ids], "customer_id long, town string")
    lists = danser_tf.recommend_on_spark(folder, users.repartition(6), 5, **rules)
    found = ordered(lists.toArrow().to_pandas())
    wanted = ordered(Recommender.load(folder).recommend(ids, 5, **rules))
    assert len(found) == 5 * len(ids) and found["fallback"].sum() == 5
    assert found["score"].tolist() == pytest.approx(wanted["score"].tolist(), rel=1e-5)
    pd.testing.assert_frame_equal(*(t.drop(columns="score").fillna("") for t in (found, wanted)))


def test_each_of_two_workers_loads_the_run_once(spark, tables, folder):
    def counted(batches):
        from danser_tf.spark import _loaded

        list(batches)
        loads = _loaded.cache_info()
        yield pd.DataFrame({"pid": [os.getpid()], "loads": loads.misses, "uses": loads.hits + 1})

    users = spark.createDataFrame(tables[0][["user"]].drop_duplicates()).repartition(12)
    danser_tf.recommend_on_spark(folder, users, 3).count()
    counts = users.mapInPandas(counted, "pid long, loads long, uses long").toArrow().to_pandas()
    workers = counts[counts["loads"] > 0].groupby("pid").max()
    assert workers["loads"].tolist() == [1, 1] and workers["uses"].sum() >= 12


def test_a_spark_frame_is_a_log(spark, tables, folder):
    model = Recommender.fit(*map(spark.createDataFrame, tables), **QUICK)
    pd.testing.assert_frame_equal(model.recommend(k=3), Recommender.load(folder).recommend(k=3))


def test_mistakes_are_named(spark, folder, tmp_path):
    users = spark.createDataFrame([(LARGE, 1)], "a long, b long")
    with pytest.raises(DanserError, match="Pass one column"):
        danser_tf.recommend_on_spark(folder, users)
    with pytest.raises(DanserError, match="--k must be"):
        danser_tf.recommend_on_spark(folder, users.select("a"), 0)
    copy = shutil.copytree(folder, tmp_path / "run")
    lists = danser_tf.recommend_on_spark(copy, users.select("a"))
    Recommender.load(folder).update(retire_items=["i0"]).save(copy, overwrite=True)
    with pytest.raises(PythonException, match="is not the one that was there"):
        lists.count()
