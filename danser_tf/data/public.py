"""The named data sets: from a folder, else downloaded once to a cache and checked."""

import hashlib
import http.client
import os
import sys
import tempfile
import urllib.request
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from danser_tf.data.dataset import Dataset, read_dataset
from danser_tf.data.synthetic import planted
from danser_tf.errors import DanserError
from danser_tf.reading.options import DETECT, ReadOptions

HOST = "https://raw.githubusercontent.com"
MAX_DOWNLOAD_BYTES = 64 << 20
_GRAPHREC = "Wang-Shuo/GraphRec_PyTorch/5768c61f66b238dc057c09535b00eec687daac2c/datasets"
_CIAO = "vinhqdang/trust_predict_ciao_epinions/f5ec38fe24a1fa8e5c81d978393d4be04a7207b5/code"
_FILMTRUST = "Coder-Yu/QRec/a141bb37cb7706b2f53b2eed5843de3269f9f37f/dataset/FilmTrust"
_LASTFM = "Coder-Yu/QRec/734bcdb59796020fa0f0825ef8ae85703c774967/dataset/lastfm-2k"


class File(NamedTuple):
    name: str
    remote: str
    sha256: str


class Public(NamedTuple):
    ratings: File
    social: File
    columns: str
    credit: str


PUBLIC = {
    "epinions": Public(
        File(
            "ratings_data.txt",
            f"{_GRAPHREC}/Epinions/ratings_data.txt",
            "6da14f79369cf882911a271efd5f4575bc4292d0497ccf3190b6421a6d198e42",
        ),
        File(
            "trust_data.txt",
            f"{_GRAPHREC}/Epinions/trust_data.txt",
            "7562075fdcc27d04cd1d88d592e04f4fa57e5d7043246187789d0ccc3e1985f0",
        ),
        "user,item,rating",
        "Massa and Avesani, RecSys 2007",
    ),
    "ciao": Public(
        File(
            "rating_with_timestamp.mat",
            f"{_CIAO}/ciao_rating_with_timestamp.mat",
            "488e9aa5f60e6a52a972795b6402f922fc0d9d273152f4d124a5c5bdefb86a71",
        ),
        File(
            "trustnetwork.mat",
            f"{_GRAPHREC}/Ciao/trustnetwork.mat",
            "0a8963ed22e6b534ce8d14e478f54ce0af6f5a3440a67ed5a35e62486580ce3a",
        ),
        "user,item,_,rating,_,timestamp",
        "Tang, Gao and Liu, WSDM 2012",
    ),
    "filmtrust": Public(
        File(
            "ratings.txt",
            f"{_FILMTRUST}/ratings.txt",
            "241167424e24d588e8871d68641e94ead98d5b3a4f0db01ef3181a74ad35e7a1",
        ),
        File(
            "trust.txt",
            f"{_FILMTRUST}/trust.txt",
            "64573a033add72b988a0fb140fdbc0ad3464cb9821f940007aff6fda44b09603",
        ),
        "user,item,rating",
        "Guo, Zhang and Yorke-Smith, IJCAI 2013",
    ),
    "lastfm": Public(
        File(
            "user_artists.dat",
            f"{_LASTFM}/user_artists.dat",
            "254272fa721c3935e8be286d28c051b206844307128698ab4eaa41d483379416",
        ),
        File(
            "user_friends.dat",
            f"{_LASTFM}/user_friends.dat",
            "0360883a3557776e04fdebda851f2e5dd23e796cad7059b968acdebd528d13fa",
        ),
        "user,item,count",
        "Last.fm and HetRec 2011 (Cantador, Brusilovsky and Kuflik); non-commercial use only",
    ),
}
DATASETS = (*PUBLIC, "demo")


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
    options = ReadOptions(undirected=options.undirected, negative_links=options.negative_links)
    if name == "demo":
        ratings, links, _ = planted()
        dataset = read_dataset(ratings, links, options, task)
        return replace(dataset, notes=("The demo data is synthetic.", *dataset.notes))
    public = PUBLIC[name]
    if task in ("rating", "like") and "rating" not in public.columns:
        raise DanserError(f"{name} has no ratings; use --task=click.")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "danser-tf"
    folder = Path(data_dir or cache).expanduser() / name
    notes, files = [f"Credit for {name}: {public.credit}."], (public.ratings, public.social)
    wrong = [file for file in files if not _intact(folder / file.name, file)]
    for file in wrong:
        path = folder / file.name
        if not data_dir:
            _download(file, folder, wrong)
        elif os.path.isfile(path):
            notes.append(f"{path} differs from the published file, so figures may differ too.")
        else:
            raise DanserError(f"{path} is missing. {_by_hand(wrong, folder)}")
    options = replace(options, columns=public.columns)
    dataset = read_dataset(folder / files[0].name, folder / files[1].name, options, task)
    return replace(dataset, notes=(*notes, *dataset.notes))


def _intact(path: Path, file: File) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256
    except OSError:
        return False


def _by_hand(files: list[File], folder: Path) -> str:
    steps = (f"\n  {HOST}/{file.remote}\n    as {folder / file.name}" for file in files)
    return "Save" + "".join(steps)


def _download(file: File, folder: Path, wanted: list[File]) -> None:
    url = f"{HOST}/{file.remote}"
    print(f"Downloading {url}", file=sys.stderr)
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            content = response.read(MAX_DOWNLOAD_BYTES)
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise OSError("what arrived has the wrong checksum")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, file.name).write_bytes(content)
            Path(scratch, file.name).replace(folder / file.name)
    except (OSError, http.client.HTTPException) as error:
        raise DanserError(
            f"Could not download {file.name}: {error}. {_by_hand(wanted, folder)}\n"
            f"or pass --data_dir=DIR, with the files in DIR/{folder.name}/."
        ) from None
