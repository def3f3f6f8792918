"""Text as vectors, by a sentence encoder that ONNX Runtime runs."""

import contextlib
import dataclasses
import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from danser_tf.errors import DanserError
from danser_tf.features.attributes import encoder_files, pooling
from danser_tf.progress import Progress

BATCH = 32
POOLED_OUTPUT = "sentence_embedding"
TOKEN_OUTPUTS = ("token_embeddings", "last_hidden_state")
# How far a text's vector may lie from its stored one, as a share of its length. Processors round
# differently, and a quantised model's vectors also vary with the other texts of a batch.
ROUNDING, QUANTISATION = 0.01, 0.2


class Version(NamedTuple):
    """Which encoder made a run's vectors."""

    fingerprint: str  # SHA-256 of its tokenizer, graph, weights, pooling and prompt
    revision: str | None  # its commit, if it came from Hugging Face


class Encoder:
    """A sentence encoder from the folder `name`, or the model of that name on Hugging Face.

    Args:
        download: whether to fetch what Hugging Face's cache on this machine lacks.
        revision: the commit to take if it can be had, in place of the latest.
        plain_mean: encode by the mean of the graph's first output, with no regard to the model's
            settings, as for stored vectors whose version is not known. It then has no `version`.
    """

    def __init__(
        self, name: str, download: bool, revision: str | None = None, plain_mean: bool = False
    ) -> None:
        self.name, self._plain_mean = name, plain_mean
        with self._blamed("cannot be opened"):
            found = encoder_files.find(
                name, download, revision, [] if plain_mean else pooling.SETTINGS
            )
            if absent := [file for file in found.weights() if not (found.folder / file).is_file()]:
                raise ValueError(f"its weights in {absent[0]} are missing")
            self._session = _session(found)
            outputs = [output.name for output in self._session.get_outputs()]
            self._output, self._pooling, self.version = outputs[0], pooling.Pooling(), None
            if not plain_mean:
                named = [name for name in (POOLED_OUTPUT, *TOKEN_OUTPUTS) if name in outputs]
                self._output = [*named, *outputs][0]
                self._pooling = pooling.Pooling.read(found.folder, self._output == POOLED_OUTPUT)
                # Stored runs hold this hash, so what goes into it is part of their format.
                facts = json.dumps([found.digests(), dataclasses.asdict(self._pooling)])
                self.version = Version(hashlib.sha256(facts.encode()).hexdigest(), found.revision)
            self._tokenizer = _tokenizer(found, self._pooling.most_tokens)

    def encode(self, texts: np.ndarray, progress: Progress) -> np.ndarray:
        """Return [texts, width]: a vector for each text, and NaN for an empty one."""
        distinct, places = np.unique(np.append(texts, ""), return_inverse=True)
        by_length = 1 + np.argsort([len(text) for text in distinct[1:]], kind="stable")
        vectors = np.full((len(distinct), self._run(["."]).shape[1]), np.nan, np.float32)
        masks = any(one.name == "attention_mask" for one in self._session.get_inputs())
        size = BATCH if masks else 1  # a graph without a mask would read the padding
        for at in range(0, len(by_length), size):
            progress.bar("Encoding text", at / len(by_length), f"{at:,} of {len(by_length):,}")
            batch = by_length[at : at + size]
            vectors[batch] = self._run(distinct[batch].tolist())
        progress.say(f"Encoded {len(by_length):,} text(s) with {self.name}.")
        return vectors[places[:-1]]

    def check_version(self, stored: Version) -> None:
        """Refuse to go on unless this is the encoder that made a run's vectors."""
        if self.version is None or self.version.fingerprint != stored.fingerprint:
            then = f" The run's is revision {stored.revision}." if stored.revision else ""
            raise self._changed("its tokenizer, weights, pooling or prompt differ", then)

    def check_vectors(self, texts: np.ndarray, stored: np.ndarray) -> None:
        """Refuse to go on unless this encoder gives these texts the vectors that a run stored."""
        vectors = self.encode(texts, Progress(False))
        if vectors.shape != stored.shape:
            widths = vectors.shape[1], stored.shape[1]
            raise self._changed("its vectors have {:,} numbers, not {:,}".format(*widths))
        lengths = np.maximum(np.linalg.norm(stored, axis=1), 1e-30)
        distance = np.nan_to_num(np.linalg.norm(vectors - stored, axis=1) / lengths).max(initial=0)
        if distance > QUANTISATION:
            raise self._changed("it gives the run's own texts other vectors")
        if distance > ROUNDING:
            warnings.warn(
                f"{self.name} gives the run's own texts vectors that differ by up to "
                f"{distance:.0%}. Unless it is quantised, it has changed: then train again.",
                stacklevel=2,
            )

    def _changed(self, sign: str, more: str = "") -> DanserError:
        return DanserError(
            f"The text encoder {self.name} is not the one that encoded the run's text: {sign}."
            f"{more} Give --text_encoder with the original, or train again with this one."
        )

    def _run(self, texts: list[str]) -> np.ndarray:
        """Return the vectors of one batch of texts."""
        with self._blamed("failed on a text"):
            tokens = self._tokens(texts)
            lengths = np.array([len(ids) for ids in tokens])
            mask = np.arange(max(lengths.max(), 1)) < lengths[:, None]
            ids = np.zeros(mask.shape, np.int64)
            ids[mask] = np.concatenate(tokens)
            vectors = self._session.run([self._output], self._inputs(ids, mask))[0]
            if vectors.ndim == 3 and vectors.shape[:2] == mask.shape:
                mask[:, : self._unpooled_tokens()] = False
                vectors = self._pooling.pool(vectors, mask)
            if vectors.ndim != 2 or len(vectors) != len(texts):
                raise ValueError(
                    f"its output {self._output} has the shape {vectors.shape}, which is neither a "
                    "vector for each text nor one for each token"
                )
            if not np.isfinite(vectors).all():
                raise ValueError("its vectors hold numbers that are not finite")
        if self._pooling.normalize:
            lengths = np.linalg.norm(vectors.astype(np.float32), axis=1, keepdims=True)
            return vectors / np.maximum(lengths, 1e-12)
        return vectors

    def _tokens(self, texts: list[str]) -> list[list[int]]:
        texts = [self._pooling.prompt + text for text in texts]
        if self._pooling.lower_case:
            texts = [text.lower() for text in texts]
        return [list(encoding.ids) for encoding in self._tokenizer.encode_batch(texts)]

    def _unpooled_tokens(self) -> int:
        """How many of a text's first tokens are its prompt, if that is left out of the pooling."""
        if self._pooling.include_prompt or not self._pooling.prompt:
            return 0
        alone, followed = self._tokens(["", "text"])
        has_closing_token = alone[-1:] == followed[-1:]
        return len(alone) - 1 if has_closing_token else len(alone)

    def _inputs(self, ids: np.ndarray, mask: np.ndarray) -> dict[str, np.ndarray]:
        """Return what the graph asks for. Any other input, such as token types, is all zeros."""
        known = {"input_ids": ids, "attention_mask": mask}
        if not self._plain_mean:
            known["position_ids"] = np.tile(np.arange(ids.shape[1]), (len(ids), 1))
        return {
            one.name: known.get(one.name, 0 * ids).astype(
                np.int32 if one.type == "tensor(int32)" else np.int64
            )
            for one in self._session.get_inputs()
        }

    @contextlib.contextmanager
    def _blamed(self, what: str) -> Iterator[None]:
        """Turn a failure into a message that names the encoder."""
        try:
            yield
        except (DanserError, MemoryError):
            raise
        except ImportError as error:
            raise DanserError(
                f"--text_encoder needs {error.name}. Install danser-tf with its `text` extra."
            ) from None
        except Exception as error:  # the libraries raise kinds of their own
            raise DanserError(f"--text_encoder={self.name} {what}: {error!s:.400}") from None


def _session(found: encoder_files.EncoderFiles) -> Any:
    # ONNX Runtime reports its use to Microsoft, unless this is set when it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised, and need not be logged too
    return onnxruntime.InferenceSession(found.graph, options, ["CPUExecutionProvider"])


def _tokenizer(found: encoder_files.EncoderFiles, most_tokens: int) -> Any:
    import tokenizers

    rules = json.loads((found.folder / encoder_files.TOKENIZER).read_bytes())
    cut = {"direction": "Right", "strategy": "LongestFirst", "stride": 0}
    rules |= {"padding": None, "truncation": cut | {"max_length": most_tokens}}
    tokenizer = tokenizers.Tokenizer.from_str(json.dumps(rules))
    # From version 1 of its library, a tokenizer must be compiled.
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
