"""Text as vectors, by a sentence encoder that ONNX Runtime runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from danser_tf.errors import DanserError
from danser_tf.progress import Progress

MOST_TOKENS = 256  # of a text; the rest is not read
BATCH = 32
_GRAPHS = ("onnx/model.onnx", "model.onnx")


def encode(texts: np.ndarray, name: str, download: bool, progress: Progress) -> np.ndarray:
    """[texts, width]: the mean of each text's token vectors, and NaN for an empty text.

    `name` is a folder, or a model on Hugging Face. Without `download`, that must be in the cache.
    """
    encoder = _Encoder(name, download)
    distinct, places = np.unique(np.append(texts, ""), return_inverse=True)
    by_length = 1 + np.argsort([len(text) for text in distinct[1:]], kind="stable")
    vectors = np.full((len(distinct), encoder.run(["."]).shape[1]), np.nan, np.float32)
    for at in range(0, len(by_length), BATCH):
        progress.bar("Encoding text", at / len(by_length), f"{at:,} of {len(by_length):,}")
        batch = by_length[at : at + BATCH]
        vectors[batch] = encoder.run(distinct[batch].tolist())
    progress.say(f"Encoded {len(by_length):,} text(s) with {name}.")
    return vectors[places[:-1]]


class _Encoder:
    def __init__(self, name: str, download: bool) -> None:
        try:
            import onnxruntime
            import tokenizers

            vocabulary, graph = _files(name, download)
        except ImportError as error:
            raise DanserError(
                f"--text_encoder needs {error.name}. Install danser-tf with its `text` extra."
            ) from None
        try:
            rules = json.loads(vocabulary.read_bytes())
            cut = {"direction": "Right", "strategy": "LongestFirst", "stride": 0}
            rules |= {"padding": None, "truncation": cut | {"max_length": MOST_TOKENS}}
            tokenizer = tokenizers.Tokenizer.from_str(json.dumps(rules))
            # From version 1 of its library, a tokenizer must be compiled.
            self._tokenizer: Any = (
                tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
            )
            self._session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        except Exception as error:  # both libraries raise kinds of their own
            raise DanserError(f"--text_encoder={name} cannot be opened: {error!s:.200}") from None

    def run(self, texts: list[str]) -> np.ndarray:
        tokens = [encoding.ids for encoding in self._tokenizer.encode_batch(texts)]
        lengths = np.array([len(ids) for ids in tokens])
        mask = np.arange(lengths.max()) < lengths[:, None]
        ids = np.zeros(mask.shape, np.int64)
        ids[mask] = np.concatenate(tokens)
        known = {"input_ids": ids, "attention_mask": mask.astype(np.int64)}
        inputs = {one.name: known.get(one.name, 0 * ids) for one in self._session.get_inputs()}
        states = self._session.run(None, inputs)[0]
        if states.ndim == 2:  # the graph has pooled them itself
            return states
        return (states * mask[..., None]).sum(axis=1) / np.maximum(lengths, 1)[:, None]


def _files(name: str, download: bool) -> tuple[Path, Path]:
    """The tokenizer's file and the graph's."""
    folder, wanted = Path(name).expanduser(), f"tokenizer.json and {' or '.join(_GRAPHS)}"
    if folder.is_dir():
        for graph in _GRAPHS:
            if (folder / graph).is_file() and (folder / "tokenizer.json").is_file():
                return folder / "tokenizer.json", folder / graph
        raise DanserError(f"--text_encoder={name} is a folder without {wanted}.")

    from huggingface_hub import hf_hub_download

    def fetch(file: str) -> Path:
        return Path(hf_hub_download(name, file, local_files_only=not download))

    cause = ""
    for graph in _GRAPHS:
        try:
            return fetch("tokenizer.json"), fetch(graph)
        except Exception as error:  # of the hub's client, or of the network
            cause = cause or str(error).strip().partition("\n")[0]
    if not download:
        raise DanserError(
            f"The run's text was encoded with {name}, which is not on this machine. Give "
            "--text_encoder with that name to download it, or with its folder."
        )
    raise DanserError(
        f"--text_encoder={name} is no folder, and no model on Hugging Face with {wanted}: {cause}"
    )
