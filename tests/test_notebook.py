"""A recommender in a notebook, a search loop and a web server."""

import copy
import html
import io
import os
import pickle
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from danser_tf import DanserError, Recommender
from danser_tf.data.corpus import Corpus
from danser_tf.reading.options import DETECT
from danser_tf.runs import packing
from danser_tf.training import plan

PAIRS = pd.DataFrame({"user": ["u1", "u2", "u3"], "item": ["i4", "i5", "i6"]}, index=[7, 0, 3])


def test_predictions_can_be_assigned_back(trained):
    alone = trained().predict(PAIRS.loc[[0]])["prediction"].iloc[0]
    assert PAIRS.assign(p=trained().predict(PAIRS)["prediction"])["p"][0] == pytest.approx(alone)


def test_a_series_stands_for_a_mapping(trained):
    ratings = {"i1": 5, "i2": 1}
    one, other = (
        trained().predict_visitor(["i3"], ratings=r) for r in (ratings, pd.Series(ratings))
    )
    pd.testing.assert_frame_equal(one, other)


def test_ids_come_back_in_their_type_on_request(trained, tiny):
    ratings = tiny()[0].assign(item=lambda rows: rows["item"].str[1:].astype(int))
    job = plan.plan(
        plan.Sources(ratings, None, None, None, None, DETECT), None, None, "tuned", {}, False
    )
    corpus = Corpus.build(job.train, job.links).extended(job.validation_log, None)
    model = Recommender(trained()._trained.updated(Corpus.from_arrays(corpus.to_arrays())))
    result = pd.DataFrame({"user": "u1", "item": ["4", "5"]})
    typed = model.restore_ids(result)
    assert typed.to_dict("list") == {"user": ["u1"] * 2, "item": [4, 5]}
    assert typed["item"].isin(ratings["item"]).all() and model.restore_ids(result[:0]).empty
    with pytest.raises(DanserError, match="'007' cannot be given back as int"):
        model.restore_ids(result.assign(item="007"))


def test_copies_answer_alike_and_open_once_for_many_threads(trained, monkeypatch):
    joblib, opened, unpack = pytest.importorskip("joblib"), [], packing.unpack
    joblib.dump(copy.deepcopy(trained()), stream := io.BytesIO())
    data = pickle.dumps(joblib.load(io.BytesIO(stream.getvalue())))
    assert not re.search(rb"keras\.src|tensorflow\.python|pandas\.", data)

    def slowly(contents):
        opened.append(time.sleep(0.1))
        return unpack(contents)

    monkeypatch.setattr(packing, "unpack", slowly)
    model = pickle.loads(data)
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(model.predict, [PAIRS] * 8))
    assert len(opened) == 1 and model.metrics == trained().metrics
    for answer in answers:
        pd.testing.assert_frame_equal(answer, trained().predict(PAIRS), atol=1e-5)


def test_a_forked_child_is_told_at_once(trained, monkeypatch):
    model, data, child = trained(), pickle.dumps(trained()), os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: child)
    for use in (model.recommend, pickle.loads(data).recommend, lambda: Recommender.load("run")):
        with pytest.raises(DanserError, match=r"forked.*spawn"):
            use()


def test_reprs(trained):
    assert re.match(r"<Recommender task=rating preset=tuned: 120 users, \d+ items", repr(trained()))
    why = trained().explain("u1", "i1")
    assert html.unescape(re.findall('srcdoc="([^"]*)"', why._repr_html_())[0]) == why.to_html()
