"""TensorBoard logs. They are made in numpy from an eager pass, so they cost no tracing."""

import dataclasses
import io
import time
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.histogram.summary_v2 import histogram_pb
from tensorboard.plugins.hparams import api as hp
from tensorboard.plugins.scalar.summary_v2 import scalar_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from danser_tf.data.corpus import Corpus
from danser_tf.layers.dual import real
from danser_tf.layers.towers import INTERACTIONS
from danser_tf.model import Danser
from danser_tf.runs import files
from danser_tf.serving.queries import forward
from danser_tf.serving.scorer import Scorer
from danser_tf.training.plan import Job

PROBE_PAIRS = 256
PROJECTOR_ROWS = 5000
GATS = ("social_homophily", "social_influence", "item_homophily", "item_influence")
# The same for every run, because TensorBoard applies the first schema that it finds to all.
COMPARED = [
    f"final_{rows}/{name}"
    for rows in ("validation", "test")
    for name in ("rmse", "mae", "auc", "ndcg@10")
]


class Board:
    def __init__(self, folder: Path, job: Job, corpus: Corpus) -> None:
        self._folder, self._job, self._corpus = folder, job, corpus

    def begin(self) -> None:
        job = self._job
        chosen = {"preset": job.preset, "split": job.split} | dataclasses.asdict(job.settings)
        values = {name: str(v) if isinstance(v, tuple | None) else v for name, v in chosen.items()}
        metrics = [hp.Metric(tag) for tag in COMPARED]
        schema = hp.hparams_config_pb([hp.HParam(name) for name in values], metrics)
        run = self._folder.resolve().parent  # its name leads, as the table cuts long ids short
        self._write(0, {}, [schema, hp.hparams_pb(values, trial_id=f"{run.name} in {run.parent}")])

    def epoch(self, epoch: int, training: dict, validation: dict, scorer: Scorer) -> None:
        model, rows = scorer.model, self._job.validation
        probe = rows.iloc[:: -(-len(rows) // PROBE_PAIRS)]
        pairs = self._corpus.users(probe["user"]), self._corpus.items(probe["item"])
        batch, result = forward(model, scorer.tables(whole=False), *map(tf.constant, pairs))

        scalars = {"training": training, "validation": validation}
        if model.settings.fusion == "policy":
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
            histograms.append(histogram_pb(f"attention/{name}", shares))
        self._write(epoch, scalars, histograms)

    def end(self, model: Danser, metrics: dict[str, Any]) -> None:
        """The final figures, and the most active nodes' embeddings P and Q for the projector."""
        final = {f"final_{rows}": metrics.get(rows, {}) for rows in ("validation", "test")}
        self._write(metrics["best_epoch"], final, [])
        contents, config = {}, ""
        for name, domain, ids in (
            ("users", model.user_domain, self._corpus.user_ids),
            ("items", model.item_domain, self._corpus.item_ids),
        ):
            vectors = domain.embedding.table.numpy()[1 : 1 + PROJECTOR_ROWS]
            if len(vectors):
                labels = (
                    i if i.isprintable() and i.strip() else repr(i) for i in ids[: len(vectors)]
                )
                np.savetxt(text := io.BytesIO(), vectors, "%.5g", "\t")
                contents[f"{name}.tsv"] = text.getvalue()
                contents[f"{name}_ids.tsv"] = "".join(f"{label}\n" for label in labels).encode()
                config += (
                    f'embeddings {{ tensor_name: "{name}" tensor_path: "{name}.tsv" '
                    f'metadata_path: "{name}_ids.tsv" tensor_shape: {list(vectors.shape)} }}\n'
                )
        files.write(self._folder, contents | {"projector_config.pbtxt": config.encode()})

    def _write(self, step: int, scalars: dict[str, dict], summaries: list) -> None:
        """Each call makes a whole event file, so a kill cannot leave half a record."""
        for group, values in scalars.items():
            summaries += [scalar_pb(f"{group}/{name}", value) for name, value in values.items()]
        writer, now = RecordWriter(stream := io.BytesIO()), time.time()
        writer.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        for summary in summaries:
            event = Event(wall_time=now, step=step)
            event.summary.ParseFromString(summary.SerializeToString())
            writer.write(event.SerializeToString())
        with files.explained(self._folder):
            self._folder.mkdir(exist_ok=True)
        files.write(self._folder, {f"events.out.tfevents.{time.time_ns()}": stream.getvalue()})
