"""`prepare`: a log and its links as Keras datasets, for those who run `fit` themselves."""

import functools
from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
import tensorflow as tf

from danser_tf import config
from danser_tf.errors import DanserError
from danser_tf.evaluation import measuring
from danser_tf.graph.placement import on_host
from danser_tf.graph.sides import Graph
from danser_tf.model import Danser
from danser_tf.parts import ENCODER, Parts
from danser_tf.progress import Progress
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Source, as_ids
from danser_tf.runs import store
from danser_tf.serving import encodings, forks
from danser_tf.serving.scorer import Scorer
from danser_tf.training import plan, preparation
from danser_tf.training.assembly import Design
from danser_tf.training.preparation import Preparation

_OF_A_RUN = ("out", "resume", "overwrite", "strategy", "callbacks")  # arguments of `fit` alone


class TrainingData:
    """The batches that `Recommender.fit` would train and validate on. Get one from `prepare`.

    One such object serves any number of networks.
    """

    def __init__(self, prepared: Preparation, design: Design) -> None:
        self._prepared, self._design = prepared, design

    @property
    def settings(self) -> config.Settings:
        """The settings, with those that follow from the data filled in, such as `epochs`."""
        return self._prepared.job.settings

    @functools.cached_property
    def train(self) -> tf.data.Dataset:
        """One epoch of (`Batch`, `Targets`), in a new order each time that it is read."""
        return self._prepared.pipeline.any_epoch()

    @functools.cached_property
    def validation(self) -> tf.data.Dataset:
        """The validation rows as (`Batch`, `Targets`), the same each time that they are read."""
        encoding = self._prepared.encoding
        encoder = encoding.encoder if encoding else None
        graph = encodings.with_everyone(self._graph, encoder, self.settings)
        return self._prepared.validation_batches(graph)

    def network(self, network: type[Danser] | None = None, parts: Parts | None = None) -> Danser:
        """Return a new, uncompiled model for these batches. Only a history encoder is trained.

        Args:
            network: a subclass of `Danser`; by default, the one that `prepare` was given.
            parts: classes that replace parts, in addition to those that `prepare` was given.
        """
        asked = Design.of(network or self._design.network, parts)
        design = asked._replace(parts={**self._design.parts, **asked.parts})
        if design.parts.get(ENCODER) is not self._design.parts.get(ENCODER):
            raise DanserError(
                "The history encoder is trained before the batches are made, so give that part to "
                "`prepare`."
            )
        return self._prepared.new_model(design)

    def indices(self, side: str, ids: Iterable[Any]) -> np.ndarray:
        """Return the node index of each raw "user" or "item" id; 0 if training does not know it."""
        if side not in ("user", "item"):
            raise DanserError(f'The side must be "user" or "item"; got {side!r}.')
        corpus = self._prepared.corpus
        return (corpus.users if side == "user" else corpus.items)(as_ids(ids))

    @functools.cached_property
    def _graph(self) -> Graph:
        return self._prepared.validation_graph()


def prepare(
    ratings: Source | None = None,
    social: Source | None = None,
    *,
    item_features: Source | None = None,
    user_features: Source | None = None,
    text_encoder: str | None = None,
    dataset: str | None = None,
    data_dir: str | PathLike[str] | None = None,
    test_ratings: Source | None = None,
    validation_ratings: Source | None = None,
    split: str | None = None,
    test_share: float | None = None,
    task: str | None = None,
    preset: str = config.DEFAULT_PRESET,
    network: type[Danser] | None = None,
    parts: Parts | None = None,
    progress: bool = False,
    read: ReadOptions = DETECT,
    **settings: Any,
) -> TrainingData:
    """Read and split a log as `Recommender.fit` does, whose arguments these are, and make batches.

    Nothing is trained but a history encoder, if there is to be one.

    >>> data = prepare("ratings.csv", "friends.csv", task="like")
    >>> net = data.network()
    >>> net.compile(optimizer="adam")
    >>> net.fit(data.train, validation_data=data.validation, epochs=3)
    >>> model = Recommender.from_network(net, data)
    """
    forks.check()
    if misplaced := [name for name in _OF_A_RUN if name in settings]:
        raise DanserError(
            f"`prepare` makes no run, so it takes no `{misplaced[0]}`. Use "
            "Recommender.fit for that, or Keras's own arguments and Recommender.save."
        )
    design = Design.of(network, parts)
    sources = plan.Sources(
        ratings,
        social,
        dataset,
        data_dir,
        test_ratings,
        read,
        validation_ratings,
        test_share,
        item_features,
        user_features,
        text_encoder,
    )
    job = plan.plan(sources, split, task, preset, design.implied() | settings, progress)
    return TrainingData(Preparation(job, design, Progress(progress)), design)


@on_host
def finished(network: Any, data: Any) -> store.Trained:
    """Validate and test a network that a user has trained on this data, and make a run of it."""
    if not (isinstance(network, Danser) and isinstance(data, TrainingData)):
        raise DanserError(
            "from_network takes a Danser and then the result of `prepare`; got "
            f"{type(network).__name__} and {type(data).__name__}."
        )
    prepared, job = data._prepared, data._prepared.job
    own, wanted = network._blueprint.get_config(), prepared.blueprint.get_config()
    if differing := [name for name in wanted if name != "parts" and own[name] != wanted[name]]:
        raise DanserError(
            f"This network was not made for this data: they differ in their {differing[0]}. Make "
            "it with `data.network()`."
        )
    design = Design.of(type(network), network._blueprint.replaced)
    prepared.reset_encoder(network)  # in case it has caught up on the validation rows before
    scorer = Scorer(network, data._graph)
    metrics = {"validation": measuring.validate(scorer, prepared.corpus, job.validation)}
    entries, report = prepared.validation_summary(scorer)
    entries |= prepared.encoder_metrics
    record = preparation.first_record(job, design, network.distribute_strategy.num_replicas_in_sync)
    record |= {"state": "finished", "model": network.get_config()}
    known, served = prepared.later()
    prepared.catch_up(network)
    trained = store.Trained(network, served, record, metrics | entries, report=report)
    preparation.test(job, trained, known)
    preparation.announce(job, trained, prepared.progress)
    return trained
