"""One training run, from a job to a trained model and its folder."""

import contextlib
import dataclasses
import json
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import tensorflow as tf

from danser_tf.data.corpus import Corpus
from danser_tf.errors import DanserError
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph, build_graph
from danser_tf.model import Danser
from danser_tf.runs import files, graphs, migrations, store, weights
from danser_tf.runs.checkpoint import Checkpoint, check_same, inherited
from danser_tf.serving import evaluation
from danser_tf.serving.scorer import Scorer
from danser_tf.training import devices, signals, strategies, views
from danser_tf.training.assembly import new_model
from danser_tf.training.board import Board
from danser_tf.training.monitor import Monitor
from danser_tf.training.pipeline import Pipeline
from danser_tf.training.plan import Job
from danser_tf.training.progress import Progress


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
    folder = source if strategies.is_chief(strategy) else None
    run = _Run(job, folder, strategies.create(strategy), Progress(progress))
    with contextlib.ExitStack() as stack:
        stack.callback(run.progress.clear)
        if folder:
            stack.enter_context(store.claimed(folder, resume or overwrite, "--resume to go on, "))
        if source and resume and files.visible(source):
            stored = store.read_record(source)
            if stored["state"] != "empty":
                with store.reading(source / store.RECORD):
                    job = dataclasses.replace(
                        job, settings=inherited(stored, job.settings, job.given)
                    )
                run = _Run(job, folder, run.strategy, run.progress)
                check_same(source, stored, run.record)
                if stored["state"] == "finished":
                    run.progress.say(f"The run in {source} has already finished.")
                    return store.load(source)
                run.state = Checkpoint.read(source)
        stack.enter_context(_interruptible(folder))
        stack.enter_context(strategies.together(strategy))
        return run.finish(*run.learn(stack.enter_context(ThreadPoolExecutor(1))))


class _Run:
    def __init__(
        self, job: Job, folder: Path | None, strategy: tf.distribute.Strategy, progress: Progress
    ) -> None:
        self.job, self.folder, self.strategy, self.progress = job, folder, strategy, progress
        self.state = Checkpoint()
        self.record: dict[str, Any] = store.HEADER | {
            "state": "training",
            "preset": job.preset,
            "split": job.split,
            "seed": job.settings.seed,
            "replicas": strategy.num_replicas_in_sync,
            "fingerprints": job.fingerprints,
            "model": {"settings": dataclasses.asdict(job.settings)},
        }

    @on_host  # all but the steps, which the strategy places
    def learn(self, pool: Executor) -> tuple[Danser, Corpus, Graph]:
        """The best epoch as a plain model that holds on to nothing of its training."""
        job, state, settings, started = self.job, self.state, self.job.settings, time.perf_counter()
        self._check_workers()
        corpus = Corpus.build(job.train, job.links, clicks := settings.task == "click")
        lessons = views.lessons(corpus, job.train, settings, job.scale)
        pipeline = Pipeline(lessons, settings, job.scale, self.record["replicas"])
        self.progress.say(devices.report(self.strategy))
        with self.strategy.scope():
            sampler = pipeline.sampler() if strategies.samples_in_step(self.strategy) else None
            learner = new_model(corpus, lessons, settings, job.scale)
            steps = pipeline.steps * (settings.epochs or 0)
            learner.compile(steps, pipeline.steps_per_execution, sampler)
        self.record["model"] = learner.get_config()
        model = Danser.from_config(self.record["model"])
        served = corpus.extended(job.joining, None, clicks)

        if state.epochs:
            if state.format == 1:
                migrations.drop_embedding_counters(state.current)
            if state.format == 1 and lessons.drawn:
                migrations.rebase_clicks(state.current, settings, len(corpus.item_ids))
                state.criterion = None  # it was an AUC
            with store.reading((self.folder or Path()) / store.CHECKPOINT):
                weights.assign(weights.with_optimizers(learner), state.current)
            self.progress.say(f"Resuming after epoch {state.epochs}.")
        else:
            state.metrics = {
                "epoch_seconds": [],
                "prepare_seconds": time.perf_counter() - started,
                "pairs_per_epoch": pipeline.pairs,
            }
            if self.folder:
                store.replace(self.folder, {store.CORPUS: served.to_arrays()}, self.record)
                Board(self.folder / store.TENSORBOARD, job, corpus).begin()

        # A lone view without times is near enough to the graph of all rows to validate on.
        # Tracing and compiling the step leave a core idle, on which the other graphs are built.
        known = (
            partial(build_graph, corpus, settings, job.scale)
            if (settings.views or 0) > 1 or settings.recency
            else lambda: lessons.graph
        )
        scorer = pool.submit(lambda: Scorer(model, known())).result
        graph = pool.submit(build_graph, served, settings, job.scale)
        monitor = Monitor(job, corpus, learner, pipeline, scorer, state, self.folder, self.progress)
        try:
            if not monitor.finished:
                with monitor.signals:
                    strategies.fit(learner, pipeline, state.epochs, monitor, sampler is None)
        except (KeyboardInterrupt, SystemExit):
            monitor.rescue()
            raise
        monitor.conclude()
        return model, served, graph.result()

    @on_host
    def finish(self, model: Danser, corpus: Corpus, graph: Graph) -> store.Trained:
        """Test the model on a graph that the validation rows have joined, and close the folder."""
        job, metrics = self.job, self.state.metrics
        self.progress.say(f"Keeping epoch {metrics['best_epoch']} of {self.state.epochs}.")
        record = self.record | {"state": "finished"}
        trained = store.Trained(model, corpus, record, metrics, lambda: graph)
        if len(job.test):
            metrics["test"] = evaluation.evaluate(trained.scorer, corpus, job.test)
            metrics |= evaluation.context(job.settings, corpus, job.test)
        if self.folder:
            Board(self.folder / store.TENSORBOARD, job, corpus).end(model, metrics)
            last = {
                store.GRAPH: graphs.to_arrays(graph, model, corpus),
                store.METRICS: metrics,
                store.WEIGHTS: self.state.best,
                store.RECORD: record,
            }
            files.write(self.folder, last)
            files.remove(self.folder / store.CHECKPOINT)
        return trained

    def _check_workers(self) -> None:
        digest = zlib.crc32(json.dumps([self.record, self.state.epochs]).encode())
        if len(set(strategies.gather(self.strategy, digest))) > 1:
            raise DanserError(
                "The workers differ. Give all of them the same data and settings and, to resume, "
                "the same run folder."
            )


@contextlib.contextmanager
def _interruptible(folder: Path | None) -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, and have both say what is left."""
    try:
        with signals.unwinding():
            yield
    except (KeyboardInterrupt, SystemExit) as stop:
        message = "Training was stopped."
        if folder and (folder / store.WEIGHTS).exists():
            message += (
                f" {folder} holds a usable model. To go on, give --resume and no --overwrite."
            )
        raise type(stop)(message) from None
