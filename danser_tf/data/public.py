"""The named data sets: from a folder, else downloaded once to a cache and checked."""

import hashlib
import http.client
import os
import urllib.request
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from danser_tf import files
from danser_tf.data import published
from danser_tf.data.dataset import Dataset, read_dataset
from danser_tf.data.registry import PUBLIC, File
from danser_tf.data.synthetic import books, planted
from danser_tf.errors import DanserError
from danser_tf.progress import Progress
from danser_tf.reading.options import DETECT, ReadOptions
from danser_tf.reading.tables import Source, read_ratings

HOST = "https://raw.githubusercontent.com"
MAX_DOWNLOAD_BYTES = 64 << 20
DATASETS = (*PUBLIC, "demo")
# The options on links, and those that may be meant for a table of attributes.
_MAY_APPLY = {
    *("undirected", "negative_links"),
    *("item_columns", "item_header", "user_columns", "user_header"),
    *("delimiter", "encoding", "decimal", "date_order"),
}


def load_dataset(
    name: str,
    data_dir: str | os.PathLike[str] | None = None,
    options: ReadOptions = DETECT,
    task: str | None = None,
) -> Dataset:
    """Read one of DATASETS. With `data_dir`, from `data_dir/name/` and never from the network.

    The files' layout is known, so only the options on links apply.
    """
    if name not in DATASETS:
        raise DanserError(f"--dataset must be one of {', '.join(DATASETS)}; got {name!r}.")
    if unread := [f"--{flag}" for flag in options._given() if flag not in _MAY_APPLY]:
        warnings.warn(
            f"The layout of {name} is known, so it is read without {', '.join(unread)}.",
            stacklevel=2,
        )
    options = ReadOptions(undirected=options.undirected, negative_links=options.negative_links)
    if name == "demo":
        ratings, links, _ = planted()
        dataset = read_dataset(ratings, links, options, task)
        rated = books()[lambda table: table["item"].isin(ratings["item"])]
        dataset = dataset.with_features(None, rated, options)
        return replace(dataset, notes=("The demo data is synthetic.", *dataset.notes))
    public = PUBLIC[name]
    if task in ("rating", "like") and "rating" not in public.columns:
        raise DanserError(f"{name} has no ratings; use --task=click.")
    parts = [file for file in (public.ratings, public.social, public.test) if file]
    folder = name
    if data_dir and name == "lastfm_tags" and not Path(data_dir, name).expanduser().exists():
        folder = "lastfm"  # one archive holds both sets
    paths, differing = fetch(folder, parts, data_dir)
    notes = [f"Credit for {name}: {public.credit}."]
    notes += [f"{p} differs from the published file, so figures may differ too." for p in differing]
    options, test = replace(options, columns=public.columns), None
    tables: Sequence[Source] = public.prepare(paths[0], paths[1]) if public.prepare else paths
    if public.test:
        *tables, held = map(published.lists, paths, (file.sha256 for file in parts))
        test = read_ratings(held, options, "click")[0]
        notes.append(f"The published split has {len(test):,} test rows besides these.")
    dataset = read_dataset(tables[0], tables[1], options, task)
    return replace(dataset, notes=(*notes, *dataset.notes), test=test)


def fetch(
    name: str, parts: list[File], data_dir: str | os.PathLike[str] | None
) -> tuple[list[Path], list[Path]]:
    """Where a set's files are, and those in `data_dir` that are not as they were published."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "danser-tf"
    folder = Path(data_dir or cache).expanduser() / name
    wrong = [file for file in parts if not _intact(folder / file.name, file)]
    for file in wrong:
        if not data_dir:
            _download(file, folder, wrong)
        elif not os.path.isfile(folder / file.name):
            raise DanserError(f"{folder / file.name} is missing. {_by_hand(wrong, folder)}")
    return [folder / file.name for file in parts], [folder / f.name for f in wrong if data_dir]


def _intact(path: Path, file: File) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256
    except OSError:
        return False


def _by_hand(parts: list[File], folder: Path) -> str:
    steps = (f"\n  {HOST}/{file.remote}\n    as {folder / file.name}" for file in parts)
    return "Save" + "".join(steps)


def _download(file: File, folder: Path, wanted: list[File]) -> None:
    url = f"{HOST}/{file.remote}"
    Progress(True).say(f"Downloading {url}")
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            content = response.read(MAX_DOWNLOAD_BYTES)
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise OSError("what arrived has the wrong checksum")
        files.make_folder(folder)
        files.write(folder, {file.name: content})
    except (OSError, DanserError, http.client.HTTPException) as error:
        raise DanserError(
            f"Could not download {file.name}: {error}. {_by_hand(wanted, folder)}\n"
            f"or pass --data_dir=DIR, with the files in DIR/{folder.name}/."
        ) from None
