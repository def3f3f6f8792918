"""What the model knows at each stage of a run: in training, in the test, and when served."""

import dataclasses
import warnings
from typing import NamedTuple

import pandas as pd

from danser_tf import tasks
from danser_tf.data.corpus import Corpus
from danser_tf.features.costly import describe
from danser_tf.training.plan import Job

FEW_LINKS = 0.1


class Later(NamedTuple):
    """The stages after training. Where they know the same, they are one corpus."""

    test: Corpus  # with the validation rows too
    served: Corpus  # with every link, and the rows of a test that the user did not ask for


class Stages:
    """Holds the training rows alone, so that a large log is in memory once while it trains."""

    def __init__(self, job: Job) -> None:
        self._clicks = tasks.of(job.settings).reads_clicks
        self._held_out = job.validation_log, job.test, job.test_log
        kept = job.settings.repeats, job.settings.ordered_baskets
        first = Corpus.build(job.train, job.links, self._clicks, *kept)
        self._first = first.with_features(job.features).hiding(job.hidden)
        if job.settings.item_groups or job.settings.user_groups:  # worked out once for all stages
            self._first = dataclasses.replace(self._first, described=describe(self.later().served))
        self.training = self._first.as_of(job.validation_log)
        if len(self.training.links) < FEW_LINKS * len(self._first.links):
            warnings.warn(
                f"Only {len(self.training.links):,} of the {len(self._first.links):,} links were "
                "made before the training rows end, so the model learns little about friends. If "
                "their times are not when they were made, pass --social_columns=timestamp=_.",
                stacklevel=2,
            )

    def later(self) -> Later:
        """Return the corpus that the test is scored on, and the one that is served."""
        validation_log, test, test_log = self._held_out

        def extended(corpus: Corpus, rows: pd.DataFrame) -> Corpus:
            grown = corpus.extended(rows, None, self._clicks)
            return dataclasses.replace(grown, described=corpus.described)

        validated = extended(self._first, validation_log).lacking(test)
        served = validated if test_log is None else extended(validated, test_log)
        return Later(validated.as_of(test), served)
