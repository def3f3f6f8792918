"""What makes a large log an easy job changes no answer, and tells the user what goes on."""

import dataclasses
import io
import sys
import threading

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, answers, cli, config, machine, progress
from danser_tf.data import splits
from danser_tf.data.corpus import Corpus
from danser_tf.features import item_links, overlap
from danser_tf.graph import chunking, rows
from danser_tf.reading.options import DETECT
from danser_tf.reading.repeats import merged
from danser_tf.serving import queries
from danser_tf.training import footprint, plan
from tests.worlds import World


def clicks(seed, count=600, users=25, items=40):
    rng = np.random.default_rng(seed)
    ids = {"user": rng.integers(users, size=count), "item": rng.integers(items, size=count)}
    times = 1.7e9 + np.sort(rng.integers(count // 2, size=count))  # with ties
    return pd.DataFrame(ids).astype(str).astype(object).assign(rating=1.0, timestamp=times)


def planned(log, **settings):
    sources = plan.Sources(log.drop(columns="rating"), None, None, None, None, DETECT)
    return plan.plan(sources, "none", None, "tuned", settings, False)


@pytest.mark.parametrize("shortlist", [None, 20])
def test_the_shards_add_up_to_exactly_the_whole(trained, monkeypatch, shortlist):
    model = trained("tuned", "click")
    monkeypatch.setattr(queries, "SHORTLIST_COST", 4)
    monkeypatch.setattr(queries, "GRID_PAIRS", 1500)  # 18 users at a time
    monkeypatch.setattr(answers, "LIST_USERS", 40)
    model = type(model)(dataclasses.replace(model._trained, traces=None))
    monkeypatch.setattr("danser_tf.serving.scorer.EAGER_CALLS", 10**9)

    def listed(shard):
        frames = model.recommend_batches(k=3, shortlist=shortlist, shard=shard)
        return pd.concat(frames).set_index(["user", "rank"])

    parts = [listed((n, 3)) for n in range(3)]
    assert min(map(len, parts)) > 0
    pd.testing.assert_frame_equal(
        pd.concat(parts).sort_index(), listed(None).sort_index(), check_exact=True
    )
    pd.testing.assert_frame_equal(listed((3, 3)), parts[0])
    assert listed((50, 100)).empty
    with pytest.raises(DanserError, match="--shard must be"):
        listed((4, 3))


@pytest.mark.parametrize("shard", ["2", "1/0", "0/0", "5/4", "-1/4", "a/b", "1/2 --rated=i1"])
def test_a_bad_shard_is_refused_before_the_run_is_opened(capsys, shard):
    assert cli.main(["recommend", "--model=nowhere", *f"--shard={shard}".split()]) == 2
    assert "--shard" in capsys.readouterr().err


def test_a_dense_log_gets_less_work_unless_the_user_says_otherwise(monkeypatch):
    log = clicks(0, 3000, users=100, items=30)
    assert planned(log).settings.max_related == 100
    monkeypatch.setattr(config, "DENSE_ROWS", 1000)
    dense = planned(log, graph_history=7).settings
    assert (dense.max_related, dense.user_targets, dense.graph_history) == (32, 8, 7)
    assert planned(clicks(0, 3000, users=100, items=900)).settings.max_related == 100


def test_a_heavy_user_gives_a_view_only_so_many_targets(tiny):
    def targets(most):
        world = World(*tiny("click"), "tuned", "click", views=1, taste_dim=0, user_targets=most)
        return world.data.rows[["user", "item"]]

    every, few = targets(0), targets(2)
    assert every["user"].value_counts().max() > 2 and len(few.merge(every)) == len(few)
    assert few["user"].value_counts().to_dict() == every["user"].value_counts().clip(0, 2).to_dict()


@pytest.mark.parametrize("seed", range(3))
def test_successions_are_counted_alike_in_any_blocks(monkeypatch, seed):
    monkeypatch.setattr(chunking, "BLOCK_WORK", 10 ** (2 + 2 * seed))
    log = clicks(seed).drop_duplicates(["user", "item"])
    users, items = (1 + log[name].to_numpy(int) for name in ("user", "item"))
    follows = np.zeros((42, 42))
    for own in (items[users == user] for user in set(users)):
        for gap in range(1, 11):
            follows[own[gap:], own[:-gap]] += gap**-0.5
    settings = config.preset("tuned", "click", recency=5, order=True)
    network = item_links.network(users, items, 42, settings)
    ends, values = (network.owners(), network.members[:-1]), network.values[:-1]
    np.testing.assert_allclose(values[:, overlap.FOLLOWS], follows[ends], 1e-5)
    np.testing.assert_allclose(values[:, overlap.NEAR], (follows + follows.T)[ends], 1e-5)


@pytest.mark.parametrize("count", [0, 1, 200])
def test_the_short_cuts_agree_with_the_plain_ways(count):
    rng = np.random.default_rng(count)
    owners, clock = rng.integers(9, size=count), np.sort(rng.integers(60, size=count) * 1.0)
    later = [np.sum(owners[n + 1 :] == owner) for n, owner in enumerate(owners)]
    np.testing.assert_array_equal(rows.later_rows(owners), later)
    np.testing.assert_array_equal(rows.own_ages(clock, 7), rows.ages(clock, clock, 7))
    keys = owners, rng.permutation(clock)
    np.testing.assert_array_equal(np.argsort(splits._moments(*keys)), np.lexsort(keys))


@pytest.mark.parametrize("as_clicks", [True, False])
def test_later_rows_are_merged_as_if_all_had_come_at_once(as_clicks):
    log = clicks(1).assign(rating=np.random.default_rng(0).integers(2, size=600) * 1.0)
    no_links = pd.DataFrame({"user": [], "friend": []}, dtype=object)
    corpus = Corpus.build(log[:500], no_links, as_clicks).extended(log[500:], None, as_clicks)
    found = corpus.rows.assign(
        user=corpus.user_ids[corpus.rows["user"] - 1], item=corpus.item_ids[corpus.rows["item"] - 1]
    )
    assert set(found.itertuples(False)) == set(
        merged(log, as_clicks)[found.columns].itertuples(False)
    )


def test_a_job_that_will_not_fit_says_so_before_it_starts(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 5e8)
    with pytest.warns(UserWarning, match=r"0\.5 GB is free.*run it with more memory\.$"):
        planned(clicks(0))
    size = 30_000_000, 2_000_000, 200_000
    free = footprint.needed(*(count // 2 for count in size))
    monkeypatch.setattr(machine, "free_memory", lambda: free)
    with pytest.warns(UserWarning, match="or on the latest 15,000,000 rows"):
        footprint.check(*size)


def test_a_catalogue_that_will_not_fit_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 5e9)
    size = 100_000, 0, 502_000
    assert footprint.needed(*size) < 5e9
    with pytest.warns(UserWarning, match="or with fewer items in --item_features"):
        footprint.check(*size, described=500_000)


def test_a_containers_limits_count(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert machine.cores() == 16 and machine.free_memory() > 1000
    files = {
        "cpu.max": "250000 100000\n",
        "memory.max": "1000\n",
        "memory.stat": "anon 300\nfile 9",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert (machine.cores(), machine.free_memory()) == (3, 700)
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert machine.cores() == 16


def test_work_is_spread_over_every_core(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 5)
    together = threading.Barrier(5, timeout=60)
    assert sorted(machine.in_parallel(lambda _: together.wait(), range(5))) == [*range(5)]


def test_a_terminal_shows_the_innermost_stage_until_it_ends(monkeypatch):
    shown = {name: threading.Event() for name in ("Inner", "Outer")}

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if " ... " in text:
                shown[text.split()[0]].set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "TICK", 0.001)
    with (live := progress.Progress(True)).stage("Outer"):
        with live.stage("Inner"):
            assert shown["Inner"].wait(60)
        shown["Outer"].clear()
        assert shown["Outer"].wait(60)
    assert terminal.getvalue().endswith(" \r")
