"""Suggested friends beside Adamic-Adar, with a tenth of the friendships hidden both ways."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from absl import flags

from danser_tf.config import preset
from danser_tf.data.corpus import Corpus
from danser_tf.data.public import load_dataset
from danser_tf.serving.people import People
from experiments import records, runner

HIDDEN, TOP = 0.1, 10


def recalls(rows: pd.DataFrame, links: pd.DataFrame, seed: int) -> dict[str, float]:
    """Recall@10 of each way, over the users who have a hidden friend."""
    pairs = pd.DataFrame(np.sort(links[["user", "friend"]].to_numpy(str))).drop_duplicates()
    held = np.random.default_rng(seed).random(len(pairs)) < HIDDEN
    known, hidden = (
        pd.DataFrame(
            np.concatenate([part, part[:, ::-1]]), columns=["user", "friend"], dtype=object
        )
        for part in (pairs[~held].to_numpy(), pairs[held].to_numpy())
    )
    corpus, ids = Corpus.build(rows, known), hidden["user"].unique().astype(object)
    ours = People(corpus, preset(task="click")).similar(ids[corpus.users(ids) > 0], TOP, True)
    lists = {
        "danser": ours[["user", "similar_user"]].set_axis(["user", "friend"], axis=1),
        "adamic_adar": adamic_adar(corpus, ids),
    }
    wanted = hidden["user"].value_counts()
    return {
        name: float((hidden.merge(found)["user"].value_counts() / wanted).fillna(0).mean())
        for name, found in lists.items()
    }


def adamic_adar(corpus: Corpus, ids: np.ndarray) -> pd.DataFrame:
    """Each common friend counts one over the logarithm of their friends."""
    size, links, pairs = len(corpus.user_ids) + 1, corpus.links, []
    friends = sp.csr_array((np.ones(len(links)), (links["user"], links["friend"])), (size, size))
    weighted = sp.diags_array(1 / np.log(np.maximum(friends.sum(axis=1), 2))) @ friends
    for name, user in zip(ids, corpus.users(ids), strict=True):
        own = friends[[user]]
        scores = (own @ weighted).toarray()[0]
        scores[[user, *own.indices]] = 0
        best = np.argpartition(-scores, TOP)[:TOP]
        pairs += [(name, corpus.user_ids[other - 1]) for other in best[scores[best] > 0]]
    return pd.DataFrame(pairs, columns=["user", "friend"], dtype=object)


def main(argv: list[str]) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "data_dir", None, "One folder a data set; else they are downloaded.", values
    )
    flags.DEFINE_string("results_dir", None, "For the record; else experiments/results.", values)
    flags.DEFINE_list("datasets", ["lastfm", "yelp"], "Named sets.", values)

    def act() -> None:
        record: dict = {"commit": records.commit()}
        for name in values.datasets:
            data = load_dataset(name, values.data_dir, task="click")
            record[name] = recalls(data.ratings, data.links, seed=0)
            print(name, record[name], flush=True)
        records.write(Path(values.results_dir or records.RESULTS, "people.json"), record)

    return runner.command(__doc__, values, argv, act)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
