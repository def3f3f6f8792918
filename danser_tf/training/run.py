"""One training run, from a job to a trained model and its folder."""

import contextlib
import dataclasses
import gc
import json
import time
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from danser_tf import files
from danser_tf.errors import DanserError
from danser_tf.features.building import build_graph
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.progress import Progress
from danser_tf.runs import graphs, migrations, store, weights
from danser_tf.runs.checkpoint import Checkpoint, check_same
from danser_tf.runs.training_folder import TrainingFolder
from danser_tf.serving.scorer import Scorer, Traces
from danser_tf.training import callbacks, devices, preparation, signals, strategies
from danser_tf.training.assembly import Design
from danser_tf.training.board import Board
from danser_tf.training.monitor import Monitor
from danser_tf.training.plan import Job
from danser_tf.training.preparation import Preparation
from danser_tf.training.stages import Later


def train(
    job: Job,
    out: store.Place | None,
    resume: bool,
    overwrite: bool,
    strategy: str,
    progress: bool,
    design: Design,
    watchers: Sequence[keras.callbacks.Callback],
) -> store.Trained:
    """Train, choose the best epoch and test it. Only the chief writes, and only to `out`.

    `watchers` are the user's callbacks.
    """
    if resume and (overwrite or out is None):
        raise DanserError("--resume needs --out, and cannot go with --overwrite.")
    callbacks.check_rates(watchers, job.settings)
    if out is not None:
        store.warn_if_unregistered([design.network, *design.parts.values()])
    source = None if out is None else Path(out)
    stack = contextlib.ExitStack()
    folder = TrainingFolder(source, stack) if strategies.is_chief(strategy) and source else None
    run = _Run(job, design, folder, strategies.create(strategy), Progress(progress))
    with stack:
        stack.callback(run.progress.clear)
        if folder:
            reuse = resume or overwrite
            stack.enter_context(store.claimed(folder.path, reuse, "--resume to go on, "))
        if source and resume and files.visible(source):
            stored = store.read_record(source)
            if stored["state"] != "empty":
                job = _resumed(job, source, stored)
                run = _Run(job, design, folder, run.strategy, run.progress)
                check_same(source, stored, run.record)
                if stored["state"] == "finished":
                    run.progress.say(f"The run in {source} has already finished.")
                    return store.load(source)
                run.state = Checkpoint.read(source)
        del job  # so that the run can let go of its rows
        stack.enter_context(_interruptible(folder))
        stack.enter_context(strategies.together(strategy))
        pool = stack.enter_context(ThreadPoolExecutor(1))
        with run.progress.stage("Preparing the views to train on"):
            learned = run.learn(pool, watchers)
        with run.progress.stage("Building the served graph, testing and saving"):
            return run.finish(*learned)


def as_first_planned(
    overrides: dict[str, Any], out: store.Place | None, resume: bool
) -> dict[str, Any]:
    """Return the user's settings, with any that a resumed run needs to split its rows as before."""
    if resume and out is not None and (Path(out) / store.RECORD).is_file():
        return migrations.resumed_overrides(store.read_record(Path(out)), overrides)
    return overrides


def _resumed(job: Job, folder: Path, stored: dict[str, Any]) -> Job:
    """Return the job as the run in this folder began it, where a default may have been another."""
    with store.reading(folder / store.RECORD):
        settings = migrations.resumed_settings(stored, job.settings, job.given, job.train)
        if "xla" not in job.given:  # its default follows the machine
            settings = dataclasses.replace(settings, xla=stored["model"]["settings"]["xla"])
        for name, absent in (("history_encoder", False), ("encoder_dim", None)):
            if getattr(settings, name) is None:  # it was settled as the encoder was trained
                value = stored["model"]["settings"].get(name, absent)
                settings = dataclasses.replace(settings, **{name: value})
    features = migrations.resumed_features(
        stored, job.features, lambda: store.read_features(folder)
    )
    began = stored.get("provenance", job.provenance)
    return dataclasses.replace(job, settings=settings, features=features, provenance=began)


class _Run:
    def __init__(
        self,
        job: Job,
        design: Design,
        folder: TrainingFolder | None,
        strategy: tf.distribute.Strategy,
        progress: Progress,
    ) -> None:
        self.job, self.design, self.folder = job, design, folder
        self.strategy, self.progress = strategy, progress
        self.state, self.report = Checkpoint(), dict[str, Any]()
        self.traces: Traces | None = None  # validation's, which the test and the lists use again
        self.record = preparation.first_record(job, design, strategy.num_replicas_in_sync)

    @on_host  # all but the steps, which the strategy places
    def learn(
        self, pool: Executor, watchers: Sequence[keras.callbacks.Callback]
    ) -> tuple[Danser, Later, Future[Graph] | None]:
        """Return the best epoch as a plain model that holds on to nothing of its training.

        With it come the later stages, and the served graph if that was built meanwhile.
        """
        started = time.perf_counter()
        self._check_workers()
        replicas, resumed = self.record["replicas"], self.state if self.state.epochs else None
        prepared = Preparation(self.job, self.design, self.progress, replicas, resumed)
        job = self.job = prepared.job
        state, settings = self.state, job.settings
        corpus, pipeline = prepared.corpus, prepared.pipeline
        self.progress.say(devices.report(self.strategy))
        with self.strategy.scope():
            sampler = pipeline.sampler() if strategies.samples_in_step(self.strategy) else None
            learner = prepared.new_model(self.design)
            steps = pipeline.steps * (settings.epochs or 0)
            learner.compile(
                total_steps=steps, steps_per_execution=pipeline.steps_per_execution, sampler=sampler
            )
        self.record["model"] = learner.get_config()
        model = weights.twin(learner)
        prepared.reset_encoder(model)
        if prepared.encoder_metrics:  # each worker has decided for itself whether to keep it
            self._check_workers()

        if state.epochs:
            with store.reading((self.folder.path if self.folder else Path()) / store.CHECKPOINT):
                migrations.upgrade_checkpoint(state, settings, len(corpus.item_ids))
                weights.assign(weights.with_optimizers(learner), state.current)
            self.progress.say(f"Resuming after epoch {state.epochs}.")
        else:
            state.metrics = {
                "epoch_seconds": [],
                "prepare_seconds": time.perf_counter() - started,
                "pairs_per_epoch": pipeline.pairs,
                **prepared.encoder_metrics,
            }
            if self.folder:
                self.folder.begin(prepared.later().served, self.record)
                Board(self.folder, job, corpus).begin()

        # Tracing and compiling the step leave a core idle, on which the other graphs are built.
        scorer = pool.submit(lambda: Scorer(model, prepared.validation_graph())).result
        graph = None
        if not prepared.large:
            graph = pool.submit(build_graph, prepared.later().served, settings, job.scale)
        monitor = Monitor(job, corpus, learner, pipeline, scorer, state, self.folder, self.progress)
        every = callbacks.around(monitor, watchers, learner, prepared, scorer)
        try:
            if not monitor.finished:
                with monitor.signals, self.progress.stage("Training"):
                    strategies.fit(learner, pipeline, state.epochs, every, sampler is None)
        except (KeyboardInterrupt, SystemExit):
            monitor.rescue()
            raise
        monitor.conclude()
        entries, self.report = prepared.validation_summary(scorer())
        state.metrics |= entries
        self.traces = scorer().traces
        if prepared.encoding:
            prepared.catch_up(model)
            state.best = weights.values(weights.named(model))
        return model, prepared.later(), graph

    @on_host
    def finish(self, model: Danser, later: Later, graph: Future[Graph] | None) -> store.Trained:
        """Test the model on a graph that the validation rows have joined, and close the folder."""
        job, metrics = self.job, self.state.metrics
        if graph is None:  # the log is large
            gc.collect()  # training's graphs lie in reference cycles
        known, corpus = later
        self.progress.say(f"Keeping epoch {metrics['best_epoch']} of {self.state.epochs}.")
        record = self.record | {"state": "finished"}
        served = graph.result() if graph else None
        trained = store.Trained(
            model, corpus, record, metrics, lambda whole=True: served, self.report, self.traces
        )
        preparation.test(job, trained, known)
        if self.folder:
            Board(self.folder, job, corpus).end(trained.scorer, metrics)
            last = {
                store.CORPUS: corpus.to_arrays(),  # a resumed run may have begun with another
                store.GRAPH: graphs.to_arrays(trained.scorer.graph, model, corpus),
                store.METRICS: metrics,
                store.REPORT: trained.report,
                store.WEIGHTS: self.state.best,
                store.RECORD: record,
            }
            self.folder.save(last, removed=[store.CHECKPOINT])
        preparation.announce(job, trained, self.progress)
        return trained

    def _check_workers(self) -> None:
        shared = self.record | {"provenance": None}  # each worker has its own clock and paths
        digest = zlib.crc32(json.dumps([shared, self.state.epochs]).encode())
        if len(set(strategies.gather(self.strategy, digest))) > 1:
            raise DanserError(
                "The workers differ. Give all of them the same data and settings and, to resume, "
                "the same run folder."
            )


@contextlib.contextmanager
def _interruptible(folder: TrainingFolder | None) -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, and have both say what is left."""
    try:
        with signals.unwinding():
            yield
    except (KeyboardInterrupt, SystemExit) as stop:
        left = folder.after_a_stop() if folder else ""
        raise type(stop)(f"Training was stopped. {left}".strip()) from None
