"""The run folder: what it holds, and how it is read and replaced."""

import contextlib
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import danser_tf
from danser_tf import files
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph, build_graph
from danser_tf.model import Danser
from danser_tf.runs import archives, graphs, migrations, weights
from danser_tf.serving.answers import Answers
from danser_tf.serving.scorer import Scorer

FORMAT = 4
RECORD, CORPUS, WEIGHTS, METRICS = "run.json", "corpus.npz", "weights.npz", "metrics.json"
GRAPH, CHECKPOINT, TENSORBOARD = "graph.npz", "checkpoint.npz", "tensorboard"
REPORT = "report.json"
HEADER = {"format": FORMAT, "danser_tf": danser_tf.__version__}

Place = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """A model and what it knows. `record` is the content of run.json."""

    model: Danser
    corpus: Corpus
    record: dict[str, Any]
    metrics: dict[str, Any]
    graph: Callable[[], Graph | None] = lambda: None  # if it need not be built
    report: dict[str, Any] = dataclasses.field(default_factory=dict)  # from `breakdown`

    @functools.cached_property
    def scorer(self) -> Scorer:
        model = self.model
        return Scorer(model, self.graph() or build_graph(self.corpus, model.settings, model.scale))

    @functools.cached_property
    def answers(self) -> Answers:
        return Answers(self.scorer, self.corpus)

    @property
    def lacking(self) -> int:
        """How many of its test rows the model has not been given."""
        if self.corpus.withheld is not None:
            return len(self.corpus.withheld)
        return self.metrics.get("test_rows", {}).get("all", 0)  # a run of format 2

    def scorer_of(self, corpus: Corpus) -> Scorer:
        """The scorer of this corpus, which may be the model's own."""
        return self.scorer if corpus is self.corpus else self.updated(corpus).scorer

    def updated(self, corpus: Corpus, model: Danser | None = None, **entries: Any) -> "Trained":
        """This run with another corpus, and with these `entries` in its record."""
        record = self.record | HEADER | {"state": "updated"} | entries
        if model is not None:
            record["model"] = model.get_config()
        return Trained(model or self.model, corpus, record, {}, report=self.report)


@on_host
def load(path: Place) -> Trained:
    folder = Path(path)
    record = read_record(folder)
    if record["state"] == "empty" or (
        record["state"] == "training" and not (folder / WEIGHTS).exists()
    ):
        raise DanserError(f"The run in {folder} has no model yet. Train on with --resume.")
    with reading(folder / CORPUS):
        corpus = Corpus.from_arrays(archives.read(folder / CORPUS))
    with reading(folder / RECORD):
        migrations.add_impressions(record["model"]["settings"], corpus.rows)
        model = Danser.from_config(record["model"])
    with reading(folder / WEIGHTS):
        weights.assign(weights.named(model), archives.read(folder / WEIGHTS))
    with reading(folder / METRICS):
        metrics = dict(json.loads((folder / METRICS).read_bytes()))
    stored = functools.partial(graphs.read, folder.resolve() / GRAPH, model, corpus)
    report = {}
    if (folder / REPORT).exists():
        with reading(folder / REPORT):
            report = dict(json.loads((folder / REPORT).read_bytes()))
    return Trained(model, corpus, record, metrics, stored, report)


def read_record(folder: Path) -> dict[str, Any]:
    if not _is_run(folder) and not (folder / RECORD).is_file():
        raise DanserError(f"{folder} is not a run folder: it has no {RECORD}.")
    with reading(folder / RECORD):
        record = json.loads((folder / RECORD).read_bytes())
        newer = f"format version {record['format']}" if record["format"] > FORMAT else ""
        if not newer and record["state"] != "empty":
            known = {field.name for field in dataclasses.fields(Settings)}
            if unknown := sorted(record["model"]["settings"].keys() - known):
                newer = f"the setting {unknown[0]}"
            elif record["format"] == 1:
                migrations.add_views(record["model"]["settings"])
    if newer:
        raise DanserError(
            f"The run in {folder} has {newer}, which danser-tf {danser_tf.__version__} does not "
            "know. Upgrade danser-tf."
        )
    return record


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame whatever goes wrong on this file."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = "is missing" if not path.exists() else f"cannot be used ({error!s:.200})"
        raise DanserError(
            f"The run in {path.parent} is damaged: {path.name} {cause}. Restore it from a copy, or "
            "train again with --overwrite."
        ) from None


def save(trained: Trained, path: Place, overwrite: bool, graph: bool = True) -> None:
    contents = {
        CORPUS: trained.corpus.to_arrays(),
        METRICS: trained.metrics,
        WEIGHTS: weights.values(weights.named(trained.model)),
    }
    if trained.report:
        contents[REPORT] = trained.report
    with claimed(Path(path), overwrite):
        if graph:
            contents[GRAPH] = graphs.to_arrays(trained.scorer.graph, trained.model, trained.corpus)
        replace(Path(path), contents, trained.record)


@contextlib.contextmanager
def claimed(folder: Path, reuse: bool, advice: str = "") -> Iterator[None]:
    """Lock a folder that is new, empty or, if `reuse` is allowed, a run."""
    if folder.is_file() or (files.visible(folder) and not _is_run(folder)):
        raise DanserError(f"{folder} exists and is not a run folder. Choose a new or empty folder.")
    with files.locked(folder):
        if files.visible(folder) and not reuse:
            raise DanserError(
                f"{folder} already holds a run. Give {advice}--overwrite to replace it, or choose "
                "another folder."
            )
        for leftover in folder.glob(files.PARTIAL + "*"):
            files.remove(leftover)
        yield


def replace(folder: Path, contents: dict[str, Any], record: dict[str, Any]) -> None:
    """Put a run in place of any other. Files that a run does not write are left alone.

    The old run goes only once the new files are on the disk, and is marked empty first, so that
    no moment shows a mixture of the two.
    """
    with files.replacing(folder, contents):
        files.write(folder, {RECORD: HEADER | {"state": "empty"}})
        for name in (CHECKPOINT, WEIGHTS, GRAPH, METRICS, REPORT, TENSORBOARD, "saved_model"):
            files.remove(folder / name)
    files.write(folder, {RECORD: record | HEADER})


def _is_run(folder: Path) -> bool:
    """The lock file marks even a damaged run; a copy made without it has its record."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        if "danser_tf" in json.loads((folder / RECORD).read_bytes()):
            return True
    return (folder / files.LOCK).exists()
