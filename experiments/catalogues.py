"""Public logs whose items have attributes. docs/lists.md gives their credits."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from danser_tf.data.public import fetch, load_dataset
from danser_tf.data.registry import File
from danser_tf.data.synthetic import books
from danser_tf.errors import DanserError
from danser_tf.reading.tables import as_text

_HEATER = "Zziwei/Heater--Cold-Start-Recommendation/355b9b85352fc5bfe904280a591d05d7d507467c/data"
_TOPICS = "ericproffitt/TopicModelsVB.jl/a91ae62af7fac40d27eb4776be8c79c59bac96b7/datasets"
_TEACHING = "gagolews/teaching-data/0a4424b1215b4f979952c3ba9450baaa79471cd2"
_LBSN = "rahmanidashti/LBSNDatasets/b55cccad6ad49684705cabeed81472ce03ddb2df"
_CITEULIKE = [
    File(
        "train.csv",
        f"{_HEATER}/CiteULike/train.csv",
        "73d55a5b2781925ea31ce8ccb5c7d74891d3c25bf6747ec2e3d2d625e0e51d15",
    ),
    File(
        "test.csv",
        f"{_HEATER}/CiteULike/test.csv",
        "1bd729ca010d3e72da3e06e7a2622c1b8c3d5615d6c8cd72ccbbaaba31040c7f",
    ),
    File(
        "citeutitles.txt",
        f"{_TOPICS}/citeu/citeutitles.txt",
        "bd4a62711f732185595348c06e6a5baa470e1ee4f61b981f13b25e1822d1e7ed",
    ),
]
_POSTS = File(
    "Posts.csv.gz",
    f"{_TEACHING}/travel_stackexchange_com_2017/Posts.csv.gz",
    "107832d619e4b0d0a949126c7bdd54e0c6a2dad86a9f057b8e5ae28f31c41c2c",
)
_PLACES = File(
    "Gowalla_poi_coos.txt",
    f"{_LBSN}/Gowalla/Gowalla_3/Gowalla_poi_coos.txt",
    "3055ca48bbcac853aa7c50707f8e051c8d1f3bfa50c4a2514c48d10505b7b36d",
)
NO_LINKS = pd.DataFrame({"user": [], "friend": []}, dtype=object)


class Catalogue(NamedTuple):
    """Ids are text. The log has user, item and, unless there is a published `test`, timestamp."""

    log: pd.DataFrame
    items: pd.DataFrame | None
    links: pd.DataFrame = NO_LINKS
    test: pd.DataFrame | None = None


def load(name: str, data_dir: str | None) -> Catalogue:
    if own := {"citeulike": _citeulike, "travel": _travel, "retail": _retail}.get(name):
        return own(data_dir)
    data, items = load_dataset(name, data_dir, task="click"), books() if name == "demo" else None
    if name == "gowalla":
        (path,), _ = fetch(name, [_PLACES], data_dir)
        columns = ["item", "latitude", "longitude"]
        items = _with_text_ids(pd.read_csv(path, sep="\t", names=columns))
    return Catalogue(as_text(data.read.log)[["user", "item", "timestamp"]], items, data.links)


def noise(items: np.ndarray) -> pd.DataFrame:
    """Attributes that say nothing."""
    rng, count = np.random.default_rng(0), len(items)
    words = rng.zipf(1.3, (count, 6)) % 3000
    columns = {
        "item": items,
        "title": [" ".join(f"w{word}" for word in own) for own in words],
        "category": rng.choice([*"abcdefgh"], count),
        "price": rng.random(count),
        "image": list(rng.normal(size=(count, 16))),
    }
    return pd.DataFrame(columns)


def _citeulike(data_dir: str | None) -> Catalogue:
    (*halves, titles), _ = fetch("citeulike", _CITEULIKE, data_dir)
    train, test = (
        _with_text_ids(pd.read_csv(p).set_axis(["user", "item"], axis=1)) for p in halves
    )
    lines = titles.read_text("utf-8").split("\n")
    items = _with_text_ids(pd.DataFrame({"item": np.arange(len(lines)), "title": lines}))
    return Catalogue(train, items, test=test)


def _travel(data_dir: str | None) -> Catalogue:
    """To answer a question is to click it."""
    posts = pd.read_csv(fetch("travel", [_POSTS], data_dir)[0][0])
    answers = posts[(posts["PostTypeId"] == 2) & posts["OwnerUserId"].notna()]
    log = _log(answers["OwnerUserId"], answers["ParentId"].astype(int), answers["CreationDate"])
    items = posts.loc[posts["PostTypeId"] == 1, ["Id", "Title"]]
    return Catalogue(log, _with_text_ids(items.set_axis(["item", "title"], axis=1)))


def _retail(data_dir: str | None) -> Catalogue:
    path = Path(data_dir or ".", "retail", "online_retail.csv.xz")
    if not path.is_file():
        raise DanserError(f"Save the UCI repository's Online Retail table as {path}.")
    sales = pd.read_csv(path, dtype={"InvoiceNo": str})
    sales = sales[sales["CustomerID"].notna() & (sales["Quantity"] > 0)]
    return Catalogue(_log(sales["CustomerID"], sales["StockCode"], sales["InvoiceDate"]), None)


def _log(users: pd.Series, items: pd.Series, dates: pd.Series) -> pd.DataFrame:
    seconds = (pd.to_datetime(dates) - pd.Timestamp(0)).dt.total_seconds() // 1
    rows = pd.DataFrame({"user": users.astype(int), "item": items, "timestamp": seconds})
    return _with_text_ids(rows)


def _with_text_ids(table: pd.DataFrame) -> pd.DataFrame:
    ids = table.columns.intersection(["user", "item"])
    return table.assign(**{name: table[name].astype(str).astype(object) for name in ids})
