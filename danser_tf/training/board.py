"""TensorBoard logs. They are made in numpy from an eager pass, so they cost no tracing."""

import dataclasses
import io
import time
from typing import Any

import numpy as np
import tensorflow as tf
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.histogram.summary_v2 import histogram_pb
from tensorboard.plugins.hparams import api as hp
from tensorboard.plugins.hparams import api_pb2, plugin_data_pb2
from tensorboard.plugins.scalar.summary_v2 import scalar_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from danser_tf import files
from danser_tf.config import PRESETS, Settings
from danser_tf.data.corpus import Corpus
from danser_tf.data.splits import SPLITS
from danser_tf.graph.batch import real
from danser_tf.layers.fusion import PolicyFusion
from danser_tf.layers.towers import INTERACTIONS
from danser_tf.runs.training_folder import TrainingFolder
from danser_tf.serving import queries, scores
from danser_tf.serving.scorer import Scorer
from danser_tf.training import projector
from danser_tf.training.plan import Job

PROBE_PAIRS = 256
GATS = ("social_homophily", "social_influence", "item_homophily", "item_influence")
# TensorBoard sorts charts by tag and opens the first groups, so the curves' group sorts first.
CURVES = ("mae", "rmse", "auc", "ndcg@10")
# The same for every run, because TensorBoard applies the first schema that it finds to all.
COMPARED = [f"result/{rows}_{name}" for rows in ("validation", "test") for name in CURVES]
WRITE_SECONDS = 10  # between two files of points within an epoch


class Board:
    def __init__(self, folder: TrainingFolder, job: Job, corpus: Corpus) -> None:
        self._folder, self._job, self._corpus = folder, job, corpus
        self._events: list[Event] = []
        self._written = time.monotonic()

    def begin(self) -> None:
        job = self._job
        chosen = {"preset": job.preset, "split": job.split} | dataclasses.asdict(job.settings)
        values = {name: str(v) if isinstance(v, tuple) else v for name, v in chosen.items()}
        values = {name: value for name, value in values.items() if value is not None}
        run = self._folder.path.resolve()  # its name leads, as the table cuts long ids short
        self._add(0, {}, [_schema(), hp.hparams_pb(values, trial_id=f"{run.name} in {run.parent}")])
        self._write()

    def stretch(self, step: int, losses: dict[str, float]) -> None:
        """A point of the training curves: the means over the steps since the last one."""
        penalty = {"regularization": losses["regularization"]}
        self._add(step, {"curves": {"training_loss": losses["loss"]}, "training": penalty}, [])
        if time.monotonic() > self._written + WRITE_SECONDS:
            self._write()

    def epoch(self, step: int, training: dict, validation: dict, scorer: Scorer) -> None:
        model, rows = scorer.model, self._job.validation
        probe = rows.iloc[:: -(-len(rows) // PROBE_PAIRS)]
        pairs = self._corpus.users(probe["user"]), self._corpus.items(probe["item"])
        batch = queries.stored_batch(model, scorer.tables(whole=False).graph, *map(tf.constant, pairs))
        result = scores.forward(model, batch)

        scalars = {
            "curves": {f"validation_{n}": v for n, v in validation.items() if n in CURVES},
            "training": training,
            "validation": {n: v for n, v in validation.items() if n not in CURVES},
        }
        if isinstance(model.fusion, PolicyFusion):
            heads = model.fusion.policy(result.user.inherent, result.item.inherent).numpy()
            for number, chances in enumerate(heads, 1):  # [4, pairs]
                arms = dict(zip(INTERACTIONS, chances.mean(axis=1), strict=True))
                scalars[f"policy_head_{number}"] = arms | {
                    "entropy": -(chances * np.log(chances + 1e-30)).sum(0).mean()
                }
        histograms = []
        attention = (*result.user.attention, *result.item.attention)
        for number, (name, attended) in enumerate(zip(GATS, attention, strict=True)):
            shares = attended.weights.numpy()[real(batch[number // 2].nodes).numpy()]
            shares = np.append(shares, attended.opinion_weights)
            histograms.append(histogram_pb(f"weights/attention_{name}", shares))
        self._add(step, scalars, histograms)
        self._write()

    def end(self, scorer: Scorer, metrics: dict[str, Any]) -> None:
        """The final figures, and vectors of the most active nodes for the projector."""
        final = {
            f"{rows}_{name}": value
            for rows in ("validation", "test")
            for name, value in metrics.get(rows, {}).items()
            if name in CURVES
        }
        self._add(0, {"result": final}, [])
        self._write()
        files.write(self._folder.logs, projector.files(scorer.model, scorer.graph, self._corpus))

    def _add(self, step: int, scalars: dict[str, dict], summaries: list) -> None:
        for group, values in scalars.items():
            summaries += [scalar_pb(f"{group}/{name}", value) for name, value in values.items()]
        for summary in summaries:
            self._events.append(event := Event(wall_time=time.time(), step=step))
            event.summary.ParseFromString(summary.SerializeToString())

    def _write(self) -> None:
        """Each call makes a whole event file, so a kill cannot leave half a record."""
        writer = RecordWriter(stream := io.BytesIO())
        for event in (Event(wall_time=time.time(), file_version="brain.Event:2"), *self._events):
            writer.write(event.SerializeToString())
        logs = self._folder.logs
        files.make_folder(logs)
        files.write(logs, {f"events.out.tfevents.{time.time_ns()}": stream.getvalue()})
        self._events, self._written = [], time.monotonic()


def _schema() -> Any:
    """Every setting with its type or its choices, without which TensorBoard offers no filter."""
    fields = dataclasses.fields(Settings)
    choices: dict[str, Any] = {"preset": PRESETS, "split": SPLITS}
    choices |= {f.name: f.metadata["choices"] for f in fields if "choices" in f.metadata}
    choices |= {f.name: (False, True) for f in fields if f.type in (bool, bool | None)}
    declared = [hp.HParam(name, hp.Discrete(values)) for name, values in choices.items()]
    declared += [hp.HParam(field.name) for field in fields if field.name not in choices]
    summary = hp.hparams_config_pb(declared, list(map(hp.Metric, COMPARED)))
    plugin = summary.value[0].metadata.plugin_data
    content = plugin_data_pb2.HParamsPluginData.FromString(plugin.content)
    for info in content.experiment.hparam_infos[len(choices) :]:  # the API has no type alone
        text = info.name == "towers"
        info.type = api_pb2.DATA_TYPE_STRING if text else api_pb2.DATA_TYPE_FLOAT64
    plugin.content = content.SerializeToString()
    return summary
