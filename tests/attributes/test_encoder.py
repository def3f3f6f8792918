"""The text encoder follows its model's files, and a run notices when it is given another."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, Recommender
from danser_tf.data.described import Features
from danser_tf.data.synthetic import planted
from danser_tf.features.attributes import sentences
from danser_tf.features.attributes.table import Attributes
from danser_tf.progress import Progress
from danser_tf.reading.kinds import Column
from danser_tf.runs import migrations, store
from tests.attributes import encoders
from tests.attributes.encoders import rows, table, write

QUIET = Progress(False)
POOLING, PROMPTS = "1_Pooling/config.json", "config_sentence_transformers.json"
CLS = {POOLING: {"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}}
CUP = rows("[CLS] red cup [SEP]")


@pytest.fixture(autouse=True)
def libraries():
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    for name in ("onnxruntime", "tokenizers", "huggingface_hub"):
        pytest.importorskip(name)


def encode(name, *texts):
    return sentences.Encoder(name, False).encode(np.array(texts, object), QUIET)


def modules(*kinds):
    paths = [f"{place}_{kind}" for place, kind in enumerate(kinds, 1)]
    types = [f"sentence_transformers.models.{kind}" for kind in kinds]
    return {"modules.json": [{"path": p, "type": t} for p, t in zip(paths, types, strict=True)]}


def prompts(default=None, **named):
    return {PROMPTS: {"prompts": named, "default_prompt_name": default}}


@pytest.mark.parametrize(
    "files, expected",
    [
        ({}, CUP.mean(0)),
        (CLS, CUP[0]),
        ({POOLING: {"pooling_mode_max_tokens": True}}, CUP.max(0)),
        ({POOLING: {"pooling_mode_lasttoken": True}}, CUP[-1]),
        ({POOLING: {"pooling_mode_mean_sqrt_len_tokens": True}}, CUP.sum(0) / 2),
        ({POOLING: {"pooling_mode_weightedmean_tokens": True}}, [0.1, 0.2, 0.3, 0.4] @ CUP),
        ({POOLING: {"pooling_mode": "lasttoken"}}, CUP[-1]),
        (
            {POOLING: {"pooling_mode_mean_tokens": True, "pooling_mode_cls_token": True}},
            [*CUP[0], *CUP.mean(0)],
        ),
        (CLS | modules("Pooling", "Normalize"), CUP[0] / np.linalg.norm(CUP[0])),
        (prompts(query="query "), CUP.mean(0)),
        (
            prompts(query="query ", document="", passage="passage "),
            rows("[CLS] passage red cup [SEP]").mean(0),
        ),
        (
            prompts("query", query="query ", passage="passage "),
            rows("[CLS] query red cup [SEP]").mean(0),
        ),
        (
            prompts(document="passage ")
            | {POOLING: {"pooling_mode": "mean", "include_prompt": False}},
            CUP[1:].mean(0),
        ),
        ({"sentence_bert_config.json": {"max_seq_length": 3}}, CUP[[0, 1, 3]].mean(0)),
        ({"tokenizer_config.json": {"model_max_length": 3}}, CUP[[0, 1, 3]].mean(0)),
        ({"tokenizer_config.json": {"model_max_length": 1e30}}, CUP.mean(0)),
    ],
)
def test_a_text_is_pooled_as_the_models_files_say_whatever_its_padding(tmp_path, files, expected):
    cup, empty, _ = encode(write(tmp_path, files=files), "red cup", "", "blue hat " * 300)
    np.testing.assert_allclose(cup, expected, atol=1e-6)
    assert np.isnan(empty).all()


def test_a_text_is_put_in_lower_case_if_the_model_asks(tmp_path):
    name = write(tmp_path, files={"sentence_bert_config.json": {"do_lower_case": True}})
    np.testing.assert_allclose(encode(name, "Red CUP")[0], CUP.mean(0), atol=1e-6)


def test_a_graph_that_pools_is_followed_and_a_layer_outside_it_is_named(tmp_path):
    files = CLS | modules("Pooling", "Dense")
    np.testing.assert_equal(
        encode(write(tmp_path, pooled=True, files=files), "red cup")[0], CUP.min(0)
    )
    with pytest.warns(UserWarning, match="Dense layer is not in its ONNX file"):
        np.testing.assert_equal(encode(write(tmp_path, files=files), "red cup")[0], CUP[0])


@pytest.mark.parametrize("form", [{"external": "model.onnx_data"}, {"id_type": encoders.INT32}])
def test_other_forms_of_graph_give_the_same(tmp_path, form):
    np.testing.assert_allclose(
        encode(write(tmp_path, **form), "red cup")[0], CUP.mean(0), atol=1e-6
    )


@pytest.mark.parametrize(
    "form, cause",
    [
        ({"vectors": table()[:6]}, "failed on a text: .*out of data bounds"),
        ({"vectors": table() * np.nan}, "failed on a text: .*not finite"),
        (
            {"vectors": table().reshape(-1, 2, 2)},
            "failed on a text: its output states has the shape",
        ),
        (
            {"files": {POOLING: {"pooling_mode": "median"}}},
            "cannot be opened: .*'median'.*known are",
        ),
        ({"files": {POOLING: []}}, "cannot be opened: 1_Pooling/config.json does not hold"),
        (
            {"files": modules("Pooling")},
            "cannot be opened: .*1_Pooling/config.json, which is missing",
        ),
        ({"files": prompts("query")}, "cannot be opened: .*lacks its default prompt"),
    ],
)
def test_a_model_that_fails_is_named_with_the_cause(tmp_path, capfd, form, cause):
    with pytest.raises(DanserError, match=f"--text_encoder=.*{tmp_path.name} {cause}"):
        encode(write(tmp_path, **form), "red cup")
    assert not capfd.readouterr().err


def test_a_missing_or_damaged_file_is_named(tmp_path):
    with pytest.raises(DanserError, match="a folder without tokenizer"):
        encode(str(tmp_path))
    name = write(tmp_path, external="model.onnx_data")
    (tmp_path / "onnx/model.onnx_data").unlink()
    with pytest.raises(DanserError, match=r"weights in onnx/model\.onnx_data are missing"):
        encode(name)
    for content in (b"", b"version https://git-lfs"):
        (tmp_path / "onnx/model.onnx").write_bytes(content)
        with pytest.raises(DanserError, match="cannot be opened"):
            encode(name)


def catalogue(**titles):
    column = Column("text", np.array(list(titles.values()), object))
    return Attributes(pd.Index(list(titles), dtype=object), {"title": column}, "title")


def stored(name, download=False):
    encoded = catalogue(a="red cup", b="blue cup", c="").with_encoder(name, download, QUIET)
    return Attributes.from_arrays(encoded.to_arrays("items"), "items")


def as_in_format_3(name):
    means = [rows(f"[CLS] {colour} cup [SEP]").mean(0) for colour in ("red", "blue")]
    vectors = {"title": Column("vector", np.array([*means, [np.nan] * 4], np.float32))}
    return dataclasses.replace(
        catalogue(a="red cup", b="blue cup", c=""), encoder=name, encoded=vectors
    )


def added(earlier, name, download=False):
    """The vector that a new item with the title "red cup" gets."""
    later = catalogue(new="red cup").with_encoder(name, download, QUIET, earlier)
    both = earlier.followed_by(later)
    assert both.encoder_version == earlier.encoder_version
    return both.encoded["title"].values[both.ids.get_loc("new")]


def one_row_changed():
    vectors = table()
    vectors[-1] += 1  # of a word that no stored text has
    return vectors


@pytest.mark.parametrize("external", [None, "weights.bin"])
@pytest.mark.parametrize(
    "change",
    [
        {"vectors": table(seed=1)},
        {"vectors": one_row_changed()},
        {"files": CLS},
        {"files": prompts(document="passage ")},
        {"files": {"tokenizer.json": encoders.TOKENIZER | {"post_processor": None}}},
    ],
)
def test_a_changed_encoder_is_refused_and_a_moved_one_is_not(tmp_path, change, external):
    earlier = stored(name := write(tmp_path / "model", external=external))
    shutil.copytree(name, tmp_path / "moved")
    write(tmp_path / "model", external=external, **change)
    with pytest.raises(DanserError, match="is not the one that encoded the run's text"):
        added(earlier, name)
    np.testing.assert_allclose(added(earlier, str(tmp_path / "moved")), CUP.mean(0), atol=1e-6)


def test_a_run_of_format_3_keeps_its_pooling_and_is_checked_by_its_vectors(tmp_path):
    name = write(tmp_path, pooled=True, files=CLS | prompts(document="passage "))
    earlier = as_in_format_3(name)
    np.testing.assert_allclose(added(earlier, name), CUP.mean(0), atol=1e-6)
    with pytest.warns(UserWarning, match="differ by up to 5%"):
        added(earlier, write(tmp_path, table() * 1.05))
    for vectors, sign in ((table(seed=1), "other vectors"), (table(width=3), "3 numbers, not 4")):
        with pytest.raises(DanserError, match=f"is not the one.*{sign}"):
            added(earlier, write(tmp_path, vectors))


class Hub:
    """Stands in for Hugging Face: commits of `some/model` that are copied into a real cache."""

    def __init__(self, folder, monkeypatch):
        import huggingface_hub

        self.folder, self.cached = folder, folder / "cache/models--some--model"
        self.latest, self.downloads, self.real = None, 0, huggingface_hub.snapshot_download
        monkeypatch.setattr(huggingface_hub, "snapshot_download", self.snapshot)

    def publish(self, commit, *arguments, **form):
        self.latest = commit
        write(self.folder / commit, *arguments, **form)

    def snapshot(self, name, *, revision, allow_patterns, local_files_only):
        if not local_files_only:
            self.downloads += 1
            self.download(revision or self.latest, allow_patterns)
            if revision is None:
                (self.cached / "refs").mkdir(exist_ok=True)
                (self.cached / "refs/main").write_text(self.latest)
        return self.real(
            name, revision=revision, cache_dir=self.cached.parent, local_files_only=True
        )

    def download(self, commit, patterns):
        for file in (f for pattern in patterns for f in (self.folder / commit).glob(pattern)):
            link = self.cached / "snapshots" / commit / file.relative_to(self.folder / commit)
            blob = self.cached / "blobs" / f"{commit}-{link.parent.name}-{file.name}"
            for path in (link, blob):
                path.parent.mkdir(parents=True, exist_ok=True)
            if not link.exists():
                link.symlink_to(shutil.copy(file, blob))


def test_a_run_keeps_to_its_revision_and_downloads_only_when_told(tmp_path, monkeypatch):
    hub, first, name = Hub(tmp_path, monkeypatch), "1" * 40, "some/model"
    hub.publish(first, external="model.onnx_data", files=CLS)
    earlier = stored(name, download=True)
    hub.publish("2" * 40, table(seed=1))
    assert (earlier.encoder_version.revision, stored(name, True).encoder_version.revision) == (
        first,
        hub.latest,
    )
    downloads = hub.downloads
    np.testing.assert_equal(added(earlier, name), CUP[0])
    shutil.rmtree(hub.cached / "snapshots" / first)
    with pytest.raises(DanserError, match=f"is not the one.*revision {first}"):
        added(earlier, name)
    shutil.rmtree(hub.cached)
    with pytest.raises(DanserError, match="not on this machine"):
        added(earlier, name)
    assert hub.downloads == downloads
    np.testing.assert_equal(added(earlier, name, download=True), CUP[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model leaves out")
def test_training_records_the_encoder_and_neither_resumes_nor_updates_with_another(tmp_path):
    log, out, name = planted(30, 40, task="click")[0], tmp_path / "run", write(tmp_path / "model")
    ids, rng = log["item"].unique(), np.random.default_rng(0)
    titles = [" ".join(rng.choice(encoders.WORDS[6:], 5)) for _ in ids]
    items = pd.DataFrame({"item": ids, "title": titles})
    job = {"item_features": items, "text_encoder": name, "out": out, "task": "click"}
    job |= {"views": 1, "epochs": 1, "taste_dim": 0, "xla": False, "split": "none"}
    model = Recommender.fit(log, **job)
    version = model._corpus.features.item.encoder_version
    record = json.loads((out / "run.json").read_text())
    assert record["text_encoder"] == {"name": name} | version._asdict()
    assert Recommender.fit(log, resume=True, **job).metrics == model.metrics
    write(tmp_path / "model", table() * 2)
    with pytest.raises(DanserError, match=r"Cannot resume.*the text encoder differs"):
        Recommender.fit(log, resume=True, **job)
    with pytest.raises(DanserError, match="is not the one"):
        Recommender.load(out).update(item_features=items[:2])

    # A run that did not record its encoder resumes with the vectors that it has.
    old = Features(item=as_in_format_3(name))
    del record["text_encoder"]
    corpus = model._corpus.with_features(old)
    store.save(store.Trained(model.model, corpus, record, {}), out, overwrite=True, graph=False)
    asked, stored = model._corpus.features, lambda: store.read_features(out)
    kept = migrations.resumed_features(record | {"format": 3}, asked, stored).item
    np.testing.assert_equal(kept.encoded["title"].values, old.item.encoded["title"].values)
    written = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(written | {"format": 3}))
    assert Recommender.fit(log, resume=True, ordered_baskets=False, **job).metrics == {}


@pytest.mark.parametrize("own, seen", [(None, "1"), ("0", "0")])
def test_telemetry_is_off_before_onnx_runtime_is_imported_unless_the_user_chose(
    tmp_path, own, seen
):
    """A stand-in takes the library's place, so that nothing can be reported."""
    (tmp_path / "onnxruntime.py").write_text(
        "import os\nprint(os.environ.get('ORT_DISABLE_TELEMETRY'))\nraise SystemExit"
    )
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
        "from danser_tf.features.attributes.sentences import Encoder\n"
        f"Encoder({write(tmp_path / 'model')!r}, False)"
    )
    environment |= {"ORT_DISABLE_TELEMETRY": own} if own else {}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.decode().split() == [seen]
