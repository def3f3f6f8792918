"""What a path holds: a file, a part of one, or a folder of the parts of one table."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading.columns import Layout, known_roles
from danser_tf.reading.containers import CLUTTER, check_size, choose
from danser_tf.reading.formats import MAX_COLUMNS, MOST_ATTRIBUTES, read_file

_HIDDEN = re.compile(rf"(?i){CLUTTER.pattern}|(^|/)_|manifest$")
_SERIAL = re.compile(r"[0-9a-f]{8}[0-9a-f-]*|(?<=_)[0-9a-z]{5}(?=_)|\d+")


def read_path(path: Path, layout: Layout, load: Callable[[Path], bytes]) -> bytes | pd.DataFrame:
    """Return text or a typed table. `file/name` picks a member, a sheet or a MATLAB variable.

    `load` gives the bytes of each file that is read.
    """
    with explained(path):
        if path.is_dir():
            return _folder(path, layout, load)
        file = next((parent for parent in path.parents if parent.is_file()), path)
        part = "/".join(path.parts[len(file.parts) :])
        return read_file(file, load(file), part, most_keys(layout))


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading this path into an error that names it."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (DanserError, MemoryError):
        raise
    except ImportError as error:
        raise DanserError(f"{path} needs {error.name}: pip install pyarrow openpyxl.") from None
    except Exception as error:  # each format's library has its own exceptions for a damaged file
        cause = getattr(error, "strerror", None) or f"it seems damaged ({error})"
        raise DanserError(f"Cannot read {path}: {cause}.") from error


def most_keys(layout: Layout) -> int:
    """Return how many keys a JSON object may have if each is to become a column."""
    return MOST_ATTRIBUTES if layout.describes else MAX_COLUMNS


def _folder(folder: Path, layout: Layout, load: Callable[[Path], bytes]) -> bytes | pd.DataFrame:
    """Files whose names differ only in their numbers, joined. `day=7/` in a path is a column."""
    if (folder / "_delta_log").exists():
        raise DanserError(f"{folder} is a Delta table, which keeps deleted rows. Export it first.")
    files = {f.relative_to(folder).as_posix(): f for f in folder.rglob("*") if f.is_file()}
    files = {name: file for name, file in files.items() if not _HIDDEN.search(name)}
    if len({_SERIAL.sub("0", file.name) for file in files.values()}) != 1:
        choose(folder, dict(sorted(files.items())), "")
    texts, frames, shapes, size = [], [], set[tuple](), 0
    for name in sorted(files, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name)):
        content = read_file(files[name], load(files[name]), "", most_keys(layout))
        keys = {key: unquote(value) for key, value in re.findall(r"([^/=]+)=([^/]*)/", name)}
        if isinstance(content, pd.DataFrame):
            frames.append(content.assign(**keys))
            size += content.memory_usage().sum()
        elif content.strip():
            first, _, rest = content.partition(b"\n")
            names = tuple(re.findall(r"[\w ]+", first[:9999].decode(errors="replace")))
            if len(known_roles(list(names), layout)) > 1:
                content = rest if shapes else content
                shapes.add(names)
            if known_roles(list(keys), layout) - {"timestamp"}:
                raise DanserError(f"{files[name]}: a folder is a column only for Parquet and JSON.")
            texts.append(content + b"\n" * (content[-1:] not in b"\n"))
            size += len(content)
        check_size(folder, size)
    if len(shapes) > 1 or (texts and frames):
        raise DanserError(f"The parts in {folder} differ in their columns or their format.")
    return pd.concat(frames) if frames else b"".join(texts)
