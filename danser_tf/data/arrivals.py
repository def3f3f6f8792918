"""Rows and links that reach a trained model, read in the spelling of the ids that it knows."""

import numpy as np
import pandas as pd

from danser_tf.data import spelling
from danser_tf.data.corpus import Corpus
from danser_tf.reading import tables
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.repeats import merged
from danser_tf.reading.tables import Notes, Source


def ratings(
    corpus: Corpus, source: Source, options: ReadOptions, task: str, held_out: bool = False
) -> tuple[pd.DataFrame, Notes]:
    """The merged rows. Those `held_out` are expected to be about known users and items."""
    read, known = (
        tables.read_log(source, options, task),
        {"user": corpus.user_ids, "item": corpus.item_ids},
    )
    rows = merged(spelling.matched(read.rows, known), task == "click")
    pairs = pd.DataFrame({"user": corpus.users(rows["user"]), "item": corpus.items(rows["item"])})
    if held_out or not np.any(pairs):
        spelling.check_known(rows, known, "these rows")
    again = len(corpus.rows.merge(pairs))
    return rows, (*read.notes, f"Ratings: {again:,} of the {len(rows):,} pairs were known already.")


def links(corpus: Corpus, source: Source, options: ReadOptions) -> tuple[pd.DataFrame, Notes]:
    found, notes = tables.read_links(source, options)
    return spelling.matched_links(found, corpus.user_ids), notes
