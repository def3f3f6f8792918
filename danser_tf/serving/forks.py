"""TensorFlow's threads do not survive a fork, so a child that used them would wait for ever."""

import os

from danser_tf.errors import DanserError

_started_in: list[int] = []


def check() -> None:
    """Call before using TensorFlow. Refuses in a fork of a process that has used it."""
    _started_in[:] = _started_in or [os.getpid()]
    if _started_in[0] != os.getpid():
        raise DanserError(
            "This process was forked after a model was trained or loaded, and TensorFlow cannot "
            "run in such a fork. Load the model only after forking (in gunicorn, leave out "
            "--preload), or start processes with multiprocessing.get_context('spawn')."
        )
