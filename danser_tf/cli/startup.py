"""A quiet and quick import of TensorFlow and Keras, whenever a command comes to need them."""

import contextlib
import importlib.abc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from danser_tf import machine

# TensorFlow or Keras loads each of these if it is installed, for features that no command uses.
# What they declare as dependencies, such as h5py and requests, must stay off the list.
OPTIONAL = (
    "cv2",
    "googleapiclient",
    "huggingface_hub",
    "IPython",
    "jax",
    "matplotlib",
    "PIL",
    "pydot",
    "scipy.signal",
    "sklearn",
)

# Copies its input to standard error, less the C++ log's preamble and its lines of severity INFO.
_FILTER = r"""
import os, re, sys
notice = re.compile(rb"WARNING: All log messages before absl::|I\d{4} [\d:.]+ +\d+ \S+:\d+\] ")
for line in sys.stdin.buffer:
    if not notice.match(line):
        os.write(2, line)
"""


def silence_tensorflow() -> None:
    """Turn TensorFlow's C++ log off, unless TF_CPP_MIN_LOG_LEVEL asks for it.

    Failures still arrive as exceptions. While its libraries load, TensorFlow logs notices, such as
    oneDNN's on some processors, whatever that variable says; so those are filtered out.
    """
    level = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if level.isdecimal() and int(level) > 0:
        sys.meta_path.insert(0, _AroundImport(_without_notices))


def tune_kernels() -> None:
    """Give an op half the cores, as commands run two things at once, and leave oneDNN out.

    On tensors this small it is no faster, takes more memory, and rounds by the processor.
    """
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    for name in ("TF_NUM_INTRAOP_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, str(max(1, machine.cores() // 2)))


def tune_gpus() -> None:
    """Take GPU memory only as it is needed, and multiply in full float32, as a CPU does.

    TF32 would round products to three digits, for little gain on matrices this small.
    """
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    sys.meta_path.insert(0, _AroundImport(_then_without_tf32))


def skip_optional_imports() -> None:
    """Have TensorFlow and Keras load as if `OPTIONAL` were absent. Others can still import them."""
    sys.meta_path.insert(0, _AroundImport(_without_optional))


class _AroundImport(importlib.abc.MetaPathFinder):
    """Runs the first import of TensorFlow or Keras, each of which loads the other, in a context."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self._context = context

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in ("tensorflow", "keras"):
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(filter(None, (other.find_spec(name, path, target) for other in others)), None)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_in_context(module: ModuleType) -> None:
                sys.meta_path.remove(self)
                with self._context():
                    execute(module)

            spec.loader.exec_module = execute_in_context  # type: ignore[method-assign]
        return spec


@contextlib.contextmanager
def _without_notices() -> Iterator[None]:
    """The filter is a process of its own, so that the last words of a crash still get out."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # a noisy start is better than none
            original = os.dup(2)
            stack.callback(os.close, original)
            child = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _FILTER],
                stdin=subprocess.PIPE,
                start_new_session=True,  # out of Ctrl-C's reach; it ends when its input does
            )
            assert child.stdin
            stack.enter_context(child)
            stack.callback(os.dup2, original, 2)
            os.dup2(child.stdin.fileno(), 2)
        yield


@contextlib.contextmanager
def _then_without_tf32() -> Iterator[None]:
    yield
    sys.modules["tensorflow"].config.experimental.enable_tensor_float_32_execution(False)


@contextlib.contextmanager
def _without_optional() -> Iterator[None]:
    hidden = [name for name in OPTIONAL if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None fails an import
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
