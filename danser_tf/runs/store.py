"""The run folder: what it holds, and how it is read and replaced."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import danser_tf
from danser_tf import files, registry
from danser_tf.answers import Answers
from danser_tf.config import Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.described import Features
from danser_tf.errors import DanserError
from danser_tf.features import carrying
from danser_tf.features.building import build_graph
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.runs import archives, commits, graphs, migrations, weights
from danser_tf.serving import scorer as scorers
from danser_tf.serving.scorer import Scorer, Traces

FORMAT = migrations.FORMAT
RECORD, CORPUS, WEIGHTS, METRICS = commits.RECORD, "corpus.npz", "weights.npz", "metrics.json"
GRAPH, CHECKPOINT, TENSORBOARD = "graph.npz", "checkpoint.npz", "tensorboard"
REPORT = "report.json"
# What goes when a run is replaced. The record is replaced too, but is never missing.
REPLACED = (CORPUS, WEIGHTS, METRICS, GRAPH, CHECKPOINT, REPORT, TENSORBOARD, "saved_model")
HEADER = {"format": FORMAT, "danser_tf": danser_tf.__version__}

Place = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """A model and what it knows. `record` is the content of run.json."""

    model: Danser
    corpus: Corpus
    record: dict[str, Any]
    metrics: dict[str, Any]
    graph: Callable[..., Graph | None] = lambda whole=True: None  # if it need not be built
    report: dict[str, Any] = dataclasses.field(default_factory=dict)  # from `breakdown`
    traces: Traces | None = None  # those that an earlier scorer of the model has made
    # The run whose graph this one's is to be made from, if any, until that has been done.
    _starts: list["Trained"] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.traces is None or self.traces.model is not self.model:
            object.__setattr__(self, "traces", Traces(self.model))

    @functools.cached_property
    def scorer(self) -> Scorer:
        model, scorer = self.model, self._starts and self._carried_from(self._starts[0])
        self._starts.clear()
        if scorer:
            return scorer
        graph = self.graph() or build_graph(self.corpus, model.settings, model.scale)
        return Scorer(model, graph, self.traces)

    def _carried_from(self, start: "Trained") -> Scorer | None:
        """Return a scorer whose graph is made from that run's, or None if that has none."""
        model, earlier = self.model, vars(start).get("scorer")
        whole = carrying.have_one_graph(start.corpus, self.corpus)
        graph = earlier.graph if earlier else start.graph(whole=whole)
        if graph is None:
            return None
        if not whole:
            known = carrying.Earlier(graph, start.corpus)
            graph = carrying.updated_graph(known, self.corpus, model.settings, model.scale)
        scorer = Scorer(model, graph, self.traces)
        if earlier and model not in scorers.LENT:
            scorer.start_from(earlier.prepared())
        return scorer

    @functools.cached_property
    def answers(self) -> Answers:
        return Answers(self.scorer, self.corpus)

    @property
    def lacking(self) -> int:
        """How many of its test rows the model has not been given."""
        if self.corpus.withheld is not None:
            return len(self.corpus.withheld)
        return migrations.unlisted_test_rows(self.metrics)

    def lend(self) -> Danser:
        """Return the model to a user, who may change its weights. Answers then watch for that."""
        scorers.LENT.add(self.model)
        return self.model

    def scorer_of(self, corpus: Corpus) -> Scorer:
        """Return a scorer for this model on that corpus, which may be its own."""
        return self.scorer if corpus is self.corpus else self.updated(corpus).scorer

    def updated(self, corpus: Corpus, model: Danser | None = None, **entries: Any) -> "Trained":
        """Return this run with another corpus, and with these `entries` in its record."""
        record = self.record | HEADER | {"state": "updated"} | entries
        if model is not None and model is not self.model:  # it has lost the rows of some nodes
            record["model"] = model.get_config()
        return Trained(
            model or self.model, corpus, record, {}, report=self.report, traces=self.traces
        )

    def extended(self, corpus: Corpus, **entries: Any) -> "Trained":
        """Return `updated`'s run for a corpus that has lost nothing. Its graph carries over."""
        later = self.updated(corpus, **entries)
        if len(corpus.rows) >= carrying.FEWEST_ROWS:
            later._starts.extend(self._starts[:] or [self])
        return later

    @property
    def has_drifted(self) -> bool:
        """Whether its graph has parts that were carried over, and so differs from a new one."""
        return len(self.corpus.rows) >= carrying.FEWEST_ROWS and (
            self.record["state"] == "updated" and self.scorer.graph.drift is not None
        )


@on_host
def load(path: Place) -> Trained:
    """Open a run. If it is being replaced, the result is the old run or the new one, whole."""
    folder = Path(path)
    with commits.opened(folder, (CORPUS, WEIGHTS, METRICS, REPORT, GRAPH)) as streams:
        record = _record(folder, streams)
        if _has_no_model(record, streams):
            raise DanserError(f"The run in {folder} has no model yet. Train on with --resume.")
        corpus = _corpus(folder, streams)
        with reading(folder / RECORD):
            migrations.upgrade_settings(record, corpus.rows)
        with reading(folder / WEIGHTS, streams):
            learned = migrations.upgraded_weights(archives.read(streams[WEIGHTS]))
        model = _model(folder, record, learned)
        with reading(folder / METRICS, streams):
            metrics = dict(json.load(streams[METRICS]))
        with reading(folder / REPORT):
            report = dict(json.load(streams[REPORT])) if REPORT in streams else {}
        checksums = archives.checksums(streams[GRAPH]) if GRAPH in streams else None
    graph = functools.partial(_stored_graph, folder.resolve(), checksums, model, corpus)
    return Trained(model, corpus, record, metrics, graph, report)


def _model(folder: Path, record: dict[str, Any], learned: weights.Arrays) -> Danser:
    """Make the run's model. Classes of a user's own are looked up by name, and never imported."""
    with reading(folder / RECORD):
        entries = {"network": record["network"], **record["model"]["parts"]}
        entries = {
            place: {"name": e["name"], "module": e["module"]} for place, e in entries.items()
        }
    classes = {place: registry.find(entry) for place, entry in entries.items()}
    own = [kind.__name__ for kind in classes.values() if not registry.is_built_in(kind)]
    network = classes.pop("network")
    with _changed(folder, own) if own else reading(folder / RECORD):
        if not issubclass(network, Danser):
            raise ValueError(f"{network.__name__} is no subclass of Danser")
        model = network.from_config(record["model"] | {"parts": classes})
    with _changed(folder, own) if own else reading(folder / WEIGHTS):
        weights.assign(weights.named(model), learned)
    return model


@contextlib.contextmanager
def _changed(folder: Path, classes: list[str]) -> Iterator[None]:
    """Blame a model that does not fit its run on the user's classes, and not on the files."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise DanserError(
            f"The run in {folder} does not fit {' and '.join(classes)} as defined now: {error}. "
            "Load it with the code that it was trained with."
        ) from error


def warn_if_unregistered(classes: Iterable[type]) -> None:
    """Warn of each class of a model that `load` would not find."""
    for own in classes:
        if text := registry.warning_if_unregistered(own):
            warnings.warn(text, stacklevel=4)


def _stored_graph(
    folder: Path, checksums: list[int] | None, model: Danser, corpus: Corpus, whole: bool = True
) -> Graph | None:
    """Read the graph at its first use, if it still has the checksums that it had at loading."""
    with contextlib.suppress(OSError, DanserError), commits.opened(folder, [GRAPH]) as streams:
        if GRAPH in streams and archives.checksums(streams[GRAPH]) == checksums:
            return graphs.read(streams[GRAPH], model, corpus, whole)
    return None


def read_features(folder: Path) -> Features:
    """Return the attributes that a run holds."""
    with commits.opened(folder, [CORPUS]) as streams:
        return _corpus(folder, streams).features


def read_without_model(folder: Path) -> tuple[dict[str, Any], Corpus]:
    """Return a run's record and what it knows, both of one moment."""
    with commits.opened(folder, [CORPUS]) as streams:
        record = _record(folder, streams)
        if record["state"] == "empty":
            raise DanserError(f"The run in {folder} was stopped before it held anything.")
        return record, _corpus(folder, streams)


def identity(folder: Path) -> str:
    """Return a short name for a run, from its record and the checksums of its rows and weights."""
    names = CORPUS, WEIGHTS
    with commits.opened(folder, names) as streams:
        record = _record(folder, streams)
        checksums = [archives.checksums(streams[name]) for name in names if name in streams]
    return hashlib.sha256(json.dumps([record, checksums], default=str).encode()).hexdigest()[:12]


def _corpus(folder: Path, streams: commits.Streams) -> Corpus:
    with reading(folder / CORPUS, streams):
        return Corpus.from_arrays(migrations.upgraded_corpus(archives.read(streams[CORPUS])))


def read_record(folder: Path) -> dict[str, Any]:
    """Return the content of run.json, or refuse a run that this release cannot follow."""
    with commits.opened(folder, [CORPUS]) as streams:
        return _record(folder, streams)


def _record(folder: Path, streams: commits.Streams) -> dict[str, Any]:
    if RECORD not in streams and not (streams and _is_run(folder)):
        raise DanserError(f"{folder} is not a run folder: it has no {RECORD}.")
    with reading(folder / RECORD, streams):
        record = json.load(streams[RECORD])
        newer = f"format version {record['format']}" if record["format"] > FORMAT else ""
        if not newer and record["state"] != "empty":
            known = {field.name for field in dataclasses.fields(Settings)}
            if unknown := sorted(record["model"]["settings"].keys() - known):
                newer = f"the setting {unknown[0]}"
            migrations.upgrade_record(record)
    if newer:
        raise DanserError(
            f"The run in {folder} has {newer}, which danser-tf {danser_tf.__version__} does not "
            "know. Upgrade danser-tf."
        )
    return record


def _has_no_model(record: dict[str, Any], streams: commits.Streams) -> bool:
    """Whether a run was stopped before it had weights."""
    return record["state"] == "empty" or (record["state"] == "training" and WEIGHTS not in streams)


@contextlib.contextmanager
def reading(path: Path, streams: commits.Streams | None = None) -> Iterator[None]:
    """Blame whatever goes wrong on this file. It is missing if the open `streams` lack it."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        missing = streams is not None and path.name not in streams
        cause = "is missing" if missing else f"cannot be used ({error!s:.200})"
        raise DanserError(
            f"The run in {path.parent} is damaged: {path.name} {cause}. Restore it from a copy, or "
            "train again with --overwrite."
        ) from None


def save(trained: Trained, path: Place, overwrite: bool, graph: bool = True) -> None:
    """Write a run to a folder, in place of any other. Files that no run writes are left alone."""
    model = trained.model
    contents = {
        CORPUS: trained.corpus.to_arrays(),
        METRICS: trained.metrics,
        WEIGHTS: weights.values(weights.named(model)),
    }
    warn_if_unregistered([type(model), *model._blueprint.replaced.values()])
    if trained.report:
        contents[REPORT] = trained.report
    with claimed(Path(path), overwrite):
        if graph:
            contents[GRAPH] = graphs.to_arrays(trained.scorer.graph, model, trained.corpus)
        record = trained.record | HEADER
        record |= {"network": registry.entry(type(model)), "model": model.get_config()}
        with commits.changing(Path(path)) as change:
            change.add(contents | {RECORD: record})
            change.commit(REPLACED)


@contextlib.contextmanager
def claimed(folder: Path, reuse: bool, advice: str = "") -> Iterator[None]:
    """Lock a folder that has no model or, if `reuse` is allowed, any run, and tidy it.

    What killed writers left there is finished or removed.
    """
    if folder.is_file() or (files.visible(folder) and not _is_run(folder)):
        raise DanserError(f"{folder} exists and is not a run folder. Choose a new or empty folder.")
    with files.locked(folder):
        for inner, _, _ in os.walk(folder):  # an export or a list may lie at any depth
            files.sweep(Path(inner), any_name=Path(inner) == folder)
        commits.settle(folder)
        if not reuse and not _is_vacant(folder):
            raise DanserError(
                f"{folder} already holds a run. Give {advice}--overwrite to replace it, or choose "
                "another folder."
            )
        yield


def _is_vacant(folder: Path) -> bool:
    """Whether a run can be written here without the loss of anything that was learned."""
    if not files.visible(folder):
        return True
    with contextlib.suppress(DanserError), commits.opened(folder, [WEIGHTS, CHECKPOINT]) as streams:
        return _has_no_model(_record(folder, streams), streams) and CHECKPOINT not in streams
    return False


def _is_run(folder: Path) -> bool:
    """The lock file marks even a damaged run; a copy made without it has its record."""
    unreadable = OSError, KeyError, ValueError, TypeError
    with contextlib.suppress(*unreadable), commits.opened(folder) as streams:
        if "danser_tf" in json.load(streams[RECORD]):
            return True
    return (folder / files.LOCK).exists()
