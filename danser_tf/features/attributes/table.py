"""The attributes that a run keeps of its items, or of its users."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.features.attributes import sentences
from danser_tf.progress import Progress
from danser_tf.reading.attributes import AttributeRows
from danser_tf.reading.kinds import KINDS, TAG_MARK, WORDY, Column

CHECKED_TEXTS = 32  # of each column, where a run did not record its encoder's version


@dataclass(frozen=True, eq=False)
class Attributes:
    """The cells as they were read. Features are made from them anew whenever a graph is built.

    Rows lie in an order that follows from their content, so that of a file changes nothing.
    """

    ids: pd.Index
    columns: dict[str, Column]
    title: str | None = None  # the column that names a row for a reader
    weights: dict[str, float] = field(default_factory=dict)  # of the columns that the model reads
    encoder: str | None = None
    encoded: dict[str, Column] = field(default_factory=dict)  # its vectors, for each text column
    encoder_version: sentences.Version | None = None  # None if it is not known
    of_rows: tuple[str, ...] = ()  # see `AttributeRows`; only the weighing of columns reads it

    @classmethod
    def of(cls, rows: AttributeRows) -> "Attributes":
        return cls(rows.ids, rows.columns, rows.title, of_rows=rows.of_rows)._sorted()

    @property
    def kinds(self) -> dict[str, str]:
        return {name: column.kind for name, column in self.columns.items()}

    def of_ids(self, ids: pd.Index, kinds: tuple[str, ...] = KINDS) -> "Attributes":
        """A row for each of these ids, empty where it has none, in the columns of these kinds."""
        rows = self.ids.get_indexer(ids)
        columns, encoded = (
            {name: _take(column, rows) for name, column in part.items() if column.kind in kinds}
            for part in (self.columns, self.encoded)
        )
        return replace(self, ids=ids, columns=columns, encoded=encoded)

    def titles(self, ids: np.ndarray) -> np.ndarray:
        """The title of each id, or an empty text."""
        assert self.title
        rows = self.ids.get_indexer(pd.Index(ids, dtype=object))
        return _take(self.columns[self.title], rows).values

    def with_encoder(
        self, name: str, download: bool, progress: Progress, earlier: "Attributes | None" = None
    ) -> "Attributes":
        """Return the table with a vector for each text.

        If it is to follow an `earlier` table, its texts are encoded as that one's were, and any
        other encoder is refused.
        """
        texts = {label: c.values for label, c in self.columns.items() if c.kind == "text"}
        if not texts:
            return replace(self, encoder=name)
        encoder = earlier._reopen(name, download) if earlier else sentences.Encoder(name, download)
        encoded = {
            label: Column("vector", encoder.encode(values, progress))
            for label, values in texts.items()
        }
        return replace(self, encoder=name, encoded=encoded, encoder_version=encoder.version)

    def _reopen(self, name: str, download: bool) -> sentences.Encoder:
        """Open the encoder `name`, and make sure that it is the one that made this table's."""
        if self.encoder_version:
            revision = self.encoder_version.revision if name == self.encoder else None
            encoder = sentences.Encoder(name, download, revision)
            encoder.check_version(self.encoder_version)
            return encoder
        encoder = sentences.Encoder(name, download, plain_mean=True)
        for label, vectors in self.encoded.items():
            rows = np.flatnonzero(~vectors.missing())[:CHECKED_TEXTS]
            encoder.check_vectors(self.columns[label].values[rows], vectors.values[rows])
        return encoder

    def followed_by(self, later: "Attributes") -> "Attributes":
        """Both tables. The later one replaces an id's cells in the columns that it has."""
        both = self.of_ids(pd.Index([*self.ids, *later.ids[~later.ids.isin(self.ids)]], object))
        rows = both.ids.get_indexer(later.ids)
        for own, theirs in ((both.columns, later.columns), (both.encoded, later.encoded)):
            for name, column in theirs.items():
                _check_width(name, own[name], column)
                own[name].values[rows] = column.values
        return both._sorted()

    def without_values(
        self, name: str, unwanted: Callable[[np.ndarray], np.ndarray]
    ) -> "Attributes":
        """Return the table without some values or tags of one column.

        `unwanted` gets the column's values as text, and says which of them go.
        """
        kind, values = self.columns[name]
        if kind == "number":
            gone = unwanted(np.array([f"{number:.0f}" for number in values], object))
            values = np.where(gone, np.nan, values)
        elif kind in ("category", "tags"):
            terms = pd.Series(values, dtype=object).str.split(TAG_MARK).explode()
            kept = terms[~unwanted(terms.to_numpy(object))].groupby(level=0).agg(TAG_MARK.join)
            values = kept.reindex(range(len(values)), fill_value="").to_numpy(object)
        return replace(self, columns=self.columns | {name: Column(kind, values)})._sorted()

    def fingerprint(self) -> str:
        digest = hashlib.sha256(json.dumps([self.ids.tolist(), self.kinds, self.encoder]).encode())
        digest.update(self._hashes().tobytes())
        return digest.hexdigest()

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """Plain numeric arrays; the text travels as JSON bytes."""
        words = {n: c.values.tolist() for n, c in self.columns.items() if c.kind in WORDY}
        text = [self.ids.tolist(), self.kinds, words, self.title, self.weights, self.encoder]
        arrays = {f"{prefix}_text": np.frombuffer(json.dumps(text).encode(), np.uint8)}
        if self.encoder_version:
            version = json.dumps(self.encoder_version._asdict()).encode()
            arrays[f"{prefix}_encoder"] = np.frombuffer(version, np.uint8)
        for place, (name, column) in enumerate(self.columns.items()):
            if numbers := self.encoded.get(name) if name in words else column:
                arrays[f"{prefix}_{place}"] = numbers.values
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], prefix: str) -> "Attributes | None":
        if f"{prefix}_text" not in arrays:
            return None
        ids, kinds, words, title, weights, encoder = json.loads(arrays[f"{prefix}_text"].tobytes())
        columns, encoded = {}, {}
        for place, (name, kind) in enumerate(kinds.items()):
            key = f"{prefix}_{place}"
            values = np.array(words[name], object) if name in words else arrays[key]
            columns[name] = Column(kind, values)
            if name in words and key in arrays:
                encoded[name] = Column("vector", arrays[key])
        version = None
        if f"{prefix}_encoder" in arrays:
            version = sentences.Version(**json.loads(arrays[f"{prefix}_encoder"].tobytes()))
        return cls(pd.Index(ids, dtype=object), columns, title, weights, encoder, encoded, version)

    def _sorted(self) -> "Attributes":
        by_id = pd.util.hash_array(self.ids.to_numpy(object))
        return self.of_ids(self.ids[np.lexsort([by_id, self._hashes()])])

    def _hashes(self) -> np.ndarray:
        hashes = np.zeros(len(self.ids), np.uint64)
        for column in self.columns.values():
            values = column.values
            if values.ndim > 1:
                values = (values * np.arange(1, values.shape[1] + 1, dtype=np.float32)).sum(axis=1)
            hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(values)
        return hashes


def _take(column: Column, rows: np.ndarray) -> Column:
    """These rows, of which -1 is an empty one."""
    empty = "" if column.kind in WORDY else np.nan
    values = np.full((len(rows), *column.values.shape[1:]), empty, column.values.dtype)
    values[rows >= 0] = column.values[rows[rows >= 0]]
    return Column(column.kind, values)


def _check_width(name: str, known: Column, later: Column) -> None:
    if known.values.shape[1:] != later.values.shape[1:] and not later.missing().all():
        raise DanserError(
            f"The vectors of {name!r} have {later.values.shape[1]:,} numbers, and the model's have "
            f"{known.values.shape[1]:,}. To change them all, train again."
        )
