"""One training run, from a job to a trained model and its folder."""

import contextlib
import dataclasses
import functools
import gc
import json
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import tensorflow as tf

from danser_tf import files, tasks
from danser_tf.data.described import NO_FEATURES
from danser_tf.errors import DanserError
from danser_tf.evaluation import breakdown, measuring, verdicts
from danser_tf.features.building import build_graph
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.progress import Progress
from danser_tf.reading.repeats import merged
from danser_tf.runs import checkpoint, graphs, migrations, store, weights
from danser_tf.runs.checkpoint import Checkpoint, check_same, inherited
from danser_tf.runs.training_folder import TrainingFolder
from danser_tf.serving.scorer import Scorer
from danser_tf.training import devices, signals, strategies, summary, views
from danser_tf.training.assembly import new_model
from danser_tf.training.board import Board
from danser_tf.training.monitor import Monitor
from danser_tf.training.pipeline import Pipeline
from danser_tf.training.plan import Job
from danser_tf.training.stages import Later, Stages

# From here on, the served rows and graph wait until training is over.
MANY_ROWS, MANY_DESCRIBED_ITEMS = 2_000_000, 100_000


def train(
    job: Job,
    out: store.Place | None,
    resume: bool,
    overwrite: bool,
    strategy: str,
    progress: bool,
) -> store.Trained:
    """Train, choose the best epoch and test it. Only the chief writes, and only to `out`."""
    if resume and (overwrite or out is None):
        raise DanserError("--resume needs --out, and cannot go with --overwrite.")
    source = None if out is None else Path(out)
    stack = contextlib.ExitStack()
    folder = TrainingFolder(source, stack) if source and strategies.is_chief(strategy) else None
    run = _Run(job, folder, strategies.create(strategy), Progress(progress))
    with stack:
        stack.callback(run.progress.clear)
        if folder:
            reuse = resume or overwrite
            stack.enter_context(store.claimed(folder.path, reuse, "--resume to go on, "))
        if source and resume and files.visible(source):
            stored = store.read_record(source)
            if stored["state"] != "empty":
                with store.reading(source / store.RECORD):
                    if stored["format"] < 3:
                        pairs = merged(job.train, tasks.of(job.settings).reads_clicks)
                        migrations.add_impressions(stored["model"]["settings"], pairs)
                        job = dataclasses.replace(job, features=NO_FEATURES)  # the demo had none
                    job = dataclasses.replace(
                        job, settings=inherited(stored, job.settings, job.given)
                    )
                features = checkpoint.inherited_features(source, stored, job.features)
                job = dataclasses.replace(job, features=features)
                run = _Run(job, folder, run.strategy, run.progress)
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
            learned = run.learn(pool)
        with run.progress.stage("Building the served graph, testing and saving"):
            return run.finish(*learned)


def as_first_planned(
    overrides: dict[str, Any], out: store.Place | None, resume: bool
) -> dict[str, Any]:
    """Return the user's settings, with any that a resumed run needs to split its rows as before."""
    if resume and out is not None and (Path(out) / store.RECORD).is_file():
        stored = store.read_record(Path(out))
        if stored["format"] < 4:
            return {"ordered_baskets": True} | overrides
    return overrides


class _Run:
    def __init__(
        self,
        job: Job,
        folder: TrainingFolder | None,
        strategy: tf.distribute.Strategy,
        progress: Progress,
    ) -> None:
        self.job, self.folder, self.strategy, self.progress = job, folder, strategy, progress
        self.large = len(job.train) >= MANY_ROWS or job.features.item_count >= MANY_DESCRIBED_ITEMS
        self.state, self.report = Checkpoint(), dict[str, Any]()
        self.record: dict[str, Any] = store.HEADER | {
            "state": "training",
            "preset": job.preset,
            "split": job.split,
            "benchmark": job.benchmark,
            "seed": job.settings.seed,
            "replicas": strategy.num_replicas_in_sync,
            "fingerprints": job.fingerprints,
            "read": job.read,
            **checkpoint.encoder_entry(job.features),
            "model": {"settings": dataclasses.asdict(job.settings)},
        }

    @on_host  # all but the steps, which the strategy places
    def learn(self, pool: Executor) -> tuple[Danser, Callable[[], Later], Future[Graph] | None]:
        """The best epoch as a plain model that holds on to nothing of its training.

        With it come the later stages, and the served graph if that was built meanwhile.
        """
        job, state, settings, started = self.job, self.state, self.job.settings, time.perf_counter()
        self._check_workers()
        stages = Stages(job)
        corpus = stages.training
        if job.non_clicks:
            self.progress.say(summary.of_non_clicks(settings, job.non_clicks))
        data = views.training_set(corpus, job.train, settings, job.scale)
        pipeline = Pipeline(data, settings, job.scale, self.record["replicas"])
        self.progress.say(devices.report(self.strategy))
        with self.strategy.scope():
            sampler = pipeline.sampler() if strategies.samples_in_step(self.strategy) else None
            learner = new_model(corpus, data, settings, job.scale)
            steps = pipeline.steps * (settings.epochs or 0)
            learner.compile(steps, pipeline.steps_per_execution, sampler)
        del data  # the pipeline has kept what it needs of the views, and the corpus of the log
        job = self.job = dataclasses.replace(job, train=job.train.iloc[:0].copy())
        later = stages.later if self.large else functools.cache(stages.later)
        self.record["model"] = learner.get_config()
        model = Danser.from_config(self.record["model"])

        if state.epochs:
            if state.format == 1:
                migrations.drop_embedding_counters(state.current)
            if state.format == 1 and tasks.of(settings).draws_negatives:
                migrations.rebase_clicks(state.current, settings, len(corpus.item_ids))
                state.criterion = None  # it was an AUC
            with store.reading((self.folder.path if self.folder else Path()) / store.CHECKPOINT):
                weights.assign(weights.with_optimizers(learner), state.current)
            self.progress.say(f"Resuming after epoch {state.epochs}.")
        else:
            state.metrics = {
                "epoch_seconds": [],
                "prepare_seconds": time.perf_counter() - started,
                "pairs_per_epoch": pipeline.pairs,
            }
            if self.folder:
                self.folder.begin(later().served, self.record)
                Board(self.folder, job, corpus).begin()

        # Tracing and compiling the step leave a core idle, on which the other graphs are built.
        scorer = pool.submit(lambda: Scorer(model, build_graph(corpus, settings, job.scale))).result
        graph = None
        if not self.large:
            graph = pool.submit(build_graph, later().served, settings, job.scale)
        monitor = Monitor(job, corpus, learner, pipeline, scorer, state, self.folder, self.progress)
        try:
            if not monitor.finished:
                with monitor.signals, self.progress.stage("Training"):
                    strategies.fit(learner, pipeline, state.epochs, monitor, sampler is None)
        except (KeyboardInterrupt, SystemExit):
            monitor.rescue()
            raise
        monitor.conclude()
        rows = measuring.validation_sample(settings, job.validation)
        state.metrics["validation_rows"] = measuring.counts(settings, corpus, rows)
        if job.test.empty:
            with self.progress.stage("Measuring the baselines"):
                _, rivals, self.report = breakdown.examine(scorer(), corpus, rows, "validation")
            state.metrics["validation_baselines"] = rivals
        return model, later, graph

    @on_host
    def finish(
        self, model: Danser, later: Callable[[], Later], graph: Future[Graph] | None
    ) -> store.Trained:
        """Test the model on a graph that the validation rows have joined, and close the folder."""
        job, metrics, settings = self.job, self.state.metrics, self.job.settings
        if self.large:
            gc.collect()  # training's graphs lie in reference cycles
        known, corpus = later()
        self.progress.say(f"Keeping epoch {metrics['best_epoch']} of {self.state.epochs}.")
        record = self.record | {"state": "finished"}
        trained = store.Trained(
            model, corpus, record, metrics, graph.result if graph else lambda: None
        )
        if len(job.test):
            examined = breakdown.examine(trained.scorer_of(known), known, job.test, "test")
            metrics["test"], metrics["baselines"], self.report = examined
            metrics["test_rows"] = measuring.counts(settings, known, job.test)
        trained.report.update(self.report)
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
        if job.test_log is not None:
            self.progress.say(f"The {len(job.test):,} test rows have now joined the model.")
        elif job.benchmark and trained.lacking:
            self.progress.say(f"The {trained.lacking:,} test rows stay out, for its lists to find.")
        elif trained.lacking:
            self.progress.say(summary.of_lacking(trained.lacking))
        if caveat := verdicts.of_cut_baskets(self.report):
            self.progress.say(caveat)
        if verdict := verdicts.of(self.report):
            if verdict.standing == "worse":
                self.progress.insist(summary.of_shortfall(verdict))
            else:
                self.progress.say(verdict.sentence())
        return trained

    def _check_workers(self) -> None:
        digest = zlib.crc32(json.dumps([self.record, self.state.epochs]).encode())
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
