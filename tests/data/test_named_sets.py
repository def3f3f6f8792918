"""The named sets: downloads from a loopback server, and the synthetic data."""

import collections
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest

from danser_tf import ReadOptions
from danser_tf.data import public, registry, synthetic
from danser_tf.errors import DanserError
from danser_tf.reading.options import DETECT
from danser_tf.training import plan

FILES = {"ratings.txt": b"1 1 4\n2 1 3\n", "trust.txt": b"1 2 1\n"}


@pytest.fixture
def server(monkeypatch, tmp_path):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests.append(self.path)
            content = served.files.get(self.path[1:])
            self.send_response(200 if content else 404)
            self.end_headers()
            self.wfile.write(content or b"")

    served = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    served.files, served.requests = dict(FILES), []
    served.cache = tmp_path / "danser-tf" / "filmtrust"
    files = [public.File(n, n, hashlib.sha256(text).hexdigest()) for n, text in FILES.items()]
    monkeypatch.setitem(
        public.PUBLIC, "filmtrust", registry.Public(*files, "user,item,rating", "X")
    )
    monkeypatch.setattr(public, "HOST", f"http://127.0.0.1:{served.server_port}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
    yield served
    served.shutdown()
    served.server_close()


def test_files_are_downloaded_once_and_again_when_damaged(server):
    assert public.load_dataset("filmtrust").ratings["rating"].tolist() == [4, 3]
    assert public.load_dataset("filmtrust", task="click").ratings["rating"].tolist() == [1, 1]
    assert server.requests == ["/ratings.txt", "/trust.txt"]
    (server.cache / "trust.txt").write_text("2 1 1\n")
    assert public.load_dataset("filmtrust").links["user"].tolist() == ["1"]
    assert sorted(path.name for path in server.cache.iterdir()) == sorted(FILES)


@pytest.mark.parametrize(("content", "cause"), [(b"1 2", "checksum"), (None, "404")])
def test_a_bad_download_is_not_kept(server, content, cause):
    server.files["trust.txt"] = content
    with pytest.raises(DanserError, match=cause):
        public.load_dataset("filmtrust")
    assert [path.name for path in server.cache.iterdir()] == ["ratings.txt"]


def test_offline_the_message_says_which_file_goes_where(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(DanserError) as caught:
        public.load_dataset("filmtrust")
    for name in FILES:
        assert f"{public.HOST}/{name}\n    as {server.cache / name}" in str(caught.value)


def test_a_data_dir_is_used_without_the_network(server, tmp_path):
    (tmp_path / "filmtrust").mkdir()
    (tmp_path / "filmtrust" / "ratings.txt").write_text("1 1 2\n")
    with pytest.raises(DanserError, match=r"trust\.txt is missing"):
        public.load_dataset("filmtrust", tmp_path)
    (tmp_path / "filmtrust" / "trust.txt").write_bytes(FILES["trust.txt"])
    assert "ratings.txt differs" in public.load_dataset("filmtrust", tmp_path).describe()
    assert not server.requests


def test_names(server):
    assert "synthetic" in public.load_dataset("demo").describe()
    with pytest.warns(UserWarning, match="is read without --event_weights[.]"):
        public.load_dataset("demo", options=ReadOptions(undirected=True, event_weights="buy=2"))
    with pytest.raises(DanserError, match=r"epinions, ciao, filmtrust, lastfm, .*demo"):
        public.load_dataset("netflix")
    with pytest.raises(DanserError, match="--task=click"):
        public.load_dataset("lastfm", task="rating")


def publish(folder, monkeypatch, *contents):
    """Stand in for yelp with these training, social and test dictionaries."""
    (folder / "yelp").mkdir()
    files = []
    for number, content in enumerate(contents):
        np.save(path := folder / "yelp" / f"{number}.npy", content)
        files.append(registry.File(path.name, "", hashlib.sha256(path.read_bytes()).hexdigest()))
    named = registry.Public(*files[:2], "user,item", "X", files[2])
    monkeypatch.setitem(public.PUBLIC, "yelp", named)


def test_a_published_split_gives_the_test_rows_unless_another_is_asked_for(tmp_path, monkeypatch):
    train = collections.defaultdict(set, {0: {1, 2}, 1: {2, 3}})
    publish(tmp_path, monkeypatch, train, {0: [1]}, {0: [3], 1: []})
    sources = plan.Sources(None, None, "yelp", tmp_path, None, DETECT)
    job = plan.plan(sources, None, None, "tuned", {}, False)
    assert job.test[["user", "item"]].to_numpy().tolist() == [["0", "3"]]
    assert (len(job.train), len(job.validation), len(job.links)) == (3, 1, 1)
    job = plan.plan(sources, "none", None, "tuned", {}, False)
    assert (len(job.train), len(job.test)) == (4, 0)


def test_a_pickle_is_read_only_with_its_checksum_and_only_as_containers(tmp_path, monkeypatch):
    publish(tmp_path, monkeypatch, {0: [1]}, {0: [1]}, {0: range(3)})
    with pytest.raises(DanserError, match=r"builtins\.range"):
        public.load_dataset("yelp", tmp_path)
    np.save(tmp_path / "yelp" / "0.npy", {0: [2]})
    with pytest.raises(DanserError, match=r"0\.npy.*checksum"):
        public.load_dataset("yelp", tmp_path)


def test_tag_events_and_check_ins(tmp_path):
    files = {
        "lastfm/user_taggedartists.dat": "userID artistID tagID day month year\n"
        "2 5 1 1 4 2009\n2 5 2 1 5 2009\n3 5 1 1 1 1956\n",
        "lastfm/user_friends.dat": "userID friendID\n2 3\n",
        "gowalla/Gowalla_checkins.txt": "0 7 1287503727.0\n1 7 1287503728.0\n",
        "gowalla/Gowalla_social_relations.txt": "0 1\n0 99\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text.replace(" ", "\t"))
    tags = public.load_dataset("lastfm_tags", tmp_path)
    assert tags.ratings.to_numpy().tolist() == [["2", "5", 1, 1241136000, 2]]
    assert public.load_dataset("gowalla", tmp_path).links["friend"].tolist() == ["1"]


def test_influence_and_homophily_are_planted():
    ratings, links, influencers = synthetic.planted()
    pd.testing.assert_frame_equal(ratings, synthetic.planted()[0])
    assert links.groupby("user").size().between(6, 10).all()
    assert len(influencers.merge(links)) == 600
    assert influencers["friend"].nunique() <= 60
    ratings["rating"] -= ratings.groupby("item")["rating"].transform("mean")

    def agreement(pairs):
        theirs = ratings.rename(columns={"user": "friend"})
        both = pairs.merge(ratings).merge(theirs, on=["friend", "item"])
        return both["rating_x"].corr(both["rating_y"])

    others = links[~links["friend"].isin(influencers["friend"])]
    strangers = others.assign(friend=others["friend"].sample(frac=1, random_state=0).to_numpy())
    assert agreement(influencers) > agreement(others) + 0.2 > agreement(strangers) + 0.3


def test_long_tailed_data_has_the_sizes_asked_for():
    ratings, links = synthetic.long_tailed(2000, 1000, 40_000, 20_000)
    assert len(ratings) == len(ratings.drop_duplicates(["user", "item"])) == 40_000
    assert len(links) == len(links[links["user"] != links["friend"]].drop_duplicates()) == 20_000
    counts = ratings["item"].value_counts()
    assert counts.max() > 10 * counts.median()
    assert ratings.groupby("item")["rating"].mean()[counts.index[:100]].std() > 0.3
