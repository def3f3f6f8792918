"""The folder of a run that is training."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from danser_tf.data.corpus import Corpus
from danser_tf.runs import commits, store


class TrainingFolder:
    """Saves a run's progress. A model that the folder holds stays until the new run has one."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        """The caller claims `path`. When `stack` ends, a run that is still waiting is dropped."""
        self.path, self._stack = path, stack
        self._beginning: commits.Change | None = None
        self._saved = False

    @property
    def waiting(self) -> bool:
        """Whether the run has begun, but the folder still shows the one before it."""
        return self._beginning is not None

    @property
    def logs(self) -> Path:
        """Where this run's TensorBoard logs are written now."""
        return (self._beginning.staging if self._beginning else self.path) / store.TENSORBOARD

    def begin(self, corpus: Corpus, record: dict[str, Any]) -> None:
        """Write a new run's first files. They replace a model only with the first `save`."""
        self._beginning = self._stack.enter_context(commits.changing(self.path))
        self._beginning.add({store.CORPUS: corpus.to_arrays(), store.RECORD: record})
        if not self._holds_model():
            self.save({})

    def save(self, contents: Mapping[str, Any], removed: Iterable[str] = ()) -> None:
        """Write these files and remove those, all in one step."""
        if self._beginning is None:
            with commits.changing(self.path) as change:
                change.add(contents)
                change.commit(removed)
        else:
            self._beginning.add(contents)
            self._beginning.commit(store.REPLACED)
            self._beginning = None
        self._saved = True

    def after_a_stop(self) -> str:
        """Tell the user which model the folder holds now that training was stopped, if any."""
        if not self._holds_model():
            return ""
        if self._saved:
            return f"{self.path} holds a usable model. To go on, give --resume and no --overwrite."
        return f"{self.path} still holds its earlier model. To try again, repeat the command."

    def _holds_model(self) -> bool:
        with commits.opened(self.path, [store.WEIGHTS]) as streams:
            return store.WEIGHTS in streams
