"""All that is worked out from a job before the first step, and the test after the last one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from danser_tf import registry
from danser_tf.config import view_count
from danser_tf.data.corpus import Corpus
from danser_tf.evaluation import breakdown, measuring, verdicts
from danser_tf.features import carrying
from danser_tf.features.building import build_graph
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.progress import Progress
from danser_tf.runs import checkpoint, store, weights
from danser_tf.runs.checkpoint import Checkpoint
from danser_tf.serving.scorer import Scorer
from danser_tf.training import assembly, encoding, summary, views
from danser_tf.training.assembly import Design
from danser_tf.training.pipeline import Pipeline
from danser_tf.training.plan import Job
from danser_tf.training.stages import Later, Stages

# From here on, the served rows and graph wait until training is over.
MANY_ROWS, MANY_DESCRIBED_ITEMS = 2_000_000, 100_000


def first_record(job: Job, design: Design, replicas: int) -> dict[str, Any]:
    """Return the content of `run.json` for a run that has no model yet."""
    own = {name: registry.entry(kind) for name, kind in design.parts.items()}
    return store.HEADER | {
        "state": "training",
        "preset": job.preset,
        "split": job.split,
        "benchmark": job.benchmark,
        "seed": job.settings.seed,
        "replicas": replicas,
        "fingerprints": job.fingerprints,
        "read": job.read,
        "provenance": job.provenance,
        **checkpoint.encoder_entry(job.features),
        "network": registry.entry(design.network),
        "model": {"settings": dataclasses.asdict(job.settings), "parts": own},
    }


class Preparation:
    """A job's corpus, its pipeline of training batches, and the shapes of a model for them."""

    @on_host
    def __init__(
        self,
        job: Job,
        design: Design,
        progress: Progress,
        replicas: int = 1,
        resumed: Checkpoint | None = None,
    ) -> None:
        self.progress, self._stages = progress, Stages(job)
        self.large = len(job.train) >= MANY_ROWS or job.features.item_count >= MANY_DESCRIBED_ITEMS
        self.later: Callable[[], Later] = self._stages.later
        if not self.large:
            self.later = functools.cache(self.later)
        if job.non_clicks:
            progress.say(summary.of_non_clicks(job.settings, job.non_clicks))
        outcome = encoding.of(job, self.corpus, design, progress, resumed)
        job = dataclasses.replace(job, settings=outcome.settings)
        self.encoding, self.encoder_metrics = outcome.encoding, outcome.metrics
        encoder = self.encoding.encoder if self.encoding else None
        data = views.training_set(self.corpus, job.train, job.settings, job.scale, encoder)
        self.pipeline = Pipeline(data, job.settings, job.scale, replicas)
        self._view: Graph | None = None
        lone = view_count(job.settings) == 1 and data.graph.originals is None
        if lone and len(self.corpus.rows) >= carrying.FEWEST_ROWS:
            self._view = carrying.slow_parts(data.graph)
        self.blueprint = assembly.blueprint(self.corpus, data.graph, job.settings, job.scale)
        # The pipeline has kept what it needs of the views, and the corpus of the log.
        self.job = dataclasses.replace(job, train=job.train.iloc[:0].copy())

    def new_model(self, design: Design) -> Danser:
        """Return a model for the batches, which is untrained but for its history encoder."""
        model = assembly.new_model(self.blueprint, design)
        self.reset_encoder(model)
        return model

    def reset_encoder(self, model: Danser) -> None:
        """Give the model the history encoder that the batches were made with, if there is one."""
        if self.encoding:
            weights.assign(weights.named(model.history_encoder), self.encoding.weights())

    @on_host
    def catch_up(self, model: Danser) -> None:
        """Train the model's history encoder, if it has one, on all rows but those of the test."""
        if self.encoding:
            with self.progress.stage("Training the history encoder on the latest rows"):
                learned = self.encoding.caught_up(self.later().test)
            weights.assign(weights.named(model.history_encoder), learned)

    @property
    def corpus(self) -> Corpus:
        """What the model knows while it trains."""
        return self._stages.training

    def validation_graph(self) -> Graph:
        """Return the graph of the `corpus`. It may be asked for once.

        A log that is large enough to train on one view lends it that view's related items and
        singular vectors, which take longest to find.
        """
        job, view, self._view = self.job, self._view, None
        if view is None:
            return build_graph(self.corpus, job.settings, job.scale)
        return carrying.borrowed_graph(view, self.corpus, job.settings, job.scale)

    @on_host
    def validation_batches(self, graph: Graph) -> tf.data.Dataset:
        """Return the validation rows as batches, which are the same whenever they are read.

        `graph` is that of the `corpus`. Negatives are drawn by popularity alone.
        """
        job = self.job
        settings = dataclasses.replace(job.settings, views=1, user_targets=0, epochs=1)
        data = views.held_out_set(self.corpus, graph, job.validation, settings)
        return Pipeline(data, settings, job.scale).dataset()

    def validation_summary(self, scorer: Scorer) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return entries of `metrics.json`, and a report on validation if no test follows."""
        job = self.job
        rows = measuring.validation_sample(job.settings, job.validation)
        entries: dict[str, Any] = {
            "validation_rows": measuring.counts(job.settings, self.corpus, rows)
        }
        if not job.test.empty:
            return entries, {}
        with self.progress.stage("Measuring the baselines"):
            examined = breakdown.examine(scorer, self.corpus, rows, "validation")
        return entries | {"validation_baselines": examined.baselines}, examined.report


def test(job: Job, trained: store.Trained, known: Corpus) -> None:
    """Add the test's figures to the run's metrics and report. `known` lacks the test rows."""
    if len(job.test):
        examined = breakdown.examine(trained.scorer_of(known), known, job.test, "test")
        trained.metrics["test"], trained.metrics["baselines"] = examined.figures, examined.baselines
        trained.metrics["test_rows"] = measuring.counts(job.settings, known, job.test)
        trained.report.update(examined.report)


def announce(job: Job, trained: store.Trained, progress: Progress) -> None:
    """Say what became of the test rows, and how the model compares with the baselines."""
    if job.test_log is not None:
        progress.say(f"The {len(job.test):,} test rows have now joined the model.")
    elif job.benchmark and trained.lacking:
        progress.say(f"The {trained.lacking:,} test rows stay out, for its lists to find.")
    elif trained.lacking:
        progress.say(summary.of_lacking(trained.lacking))
    if job.settings.usual_weight and len(job.test):
        progress.say(summary.OF_WEIGHTS)
    if caveat := verdicts.of_cut_baskets(trained.report):
        progress.say(caveat)
    if verdict := verdicts.of(trained.report):
        if verdict.standing == "worse":
            progress.insist(summary.of_shortfall(verdict))
        else:
            progress.say(verdict.sentence())
