"""How a sentence encoder turns a text into one vector, as sentence-transformers' files state it."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

MOST_TOKENS = 256  # of a text; the rest is not read
SETTINGS = [
    "modules.json",
    "*_Pooling/config.json",
    "config_sentence_transformers.json",
    "sentence_bert_config.json",
    "tokenizer_config.json",
]
# Each mode with its switch in older files, in the order in which their vectors are joined.
_SWITCHES = {
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}
_DOCUMENT_PROMPTS = ("document", "passage", "corpus")


@dataclass(frozen=True)
class Pooling:
    """What is done to a text before the network and to its tokens' vectors after it."""

    modes: tuple[str, ...] = ("mean",)
    prompt: str = ""  # put before each text
    include_prompt: bool = True  # whether the prompt's tokens are pooled too
    normalize: bool = False
    lower_case: bool = False
    most_tokens: int = MOST_TOKENS

    @classmethod
    def read(cls, folder: Path, pooled_by_graph: bool) -> "Pooling":
        """Return what a model's folder states. Raise ValueError if that cannot be followed."""
        modules = {
            module["type"].rpartition(".")[2]: module.get("path", "")
            for module in _json(folder, "modules.json", list)
        }
        unknown = sorted(modules.keys() - {"Transformer", "Pooling", "Normalize"})
        if unknown and not pooled_by_graph:
            warnings.warn(
                f"The text encoder's {' and '.join(unknown)} layer is not in its ONNX file, and is "
                "left out. To use it, export the model with a sentence_embedding output.",
                stacklevel=2,
            )
        file = f"{modules.get('Pooling', '1_Pooling')}/config.json"
        if "Pooling" in modules and not pooled_by_graph and not (folder / file).is_file():
            raise ValueError(f"modules.json names {file}, which is missing")
        pooling = _json(folder, file, dict)
        network = _json(folder, "sentence_bert_config.json", dict)
        tokenizer = _json(folder, "tokenizer_config.json", dict)
        limit = network.get("max_seq_length") or tokenizer.get("model_max_length") or MOST_TOKENS
        return cls(
            modes=_modes(pooling, file),
            prompt=_prompt(_json(folder, "config_sentence_transformers.json", dict)),
            include_prompt=bool(pooling.get("include_prompt", True)),
            normalize="Normalize" in modules,
            lower_case=bool(network.get("do_lower_case")),
            most_tokens=int(min(limit, MOST_TOKENS)),
        )

    def pool(self, states: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return [texts, width] from [texts, tokens, dim] and a mask of the tokens to be pooled."""
        return np.hstack([_pooled(mode, states, mask) for mode in self.modes])


def _pooled(mode: str, states: np.ndarray, mask: np.ndarray) -> np.ndarray:
    places = mask * np.arange(1, mask.shape[1] + 1)  # counted from 1, and 0 for what is not pooled
    if mode == "cls":
        return states[:, 0]
    if mode == "lasttoken":
        return states[np.arange(len(states)), places.argmax(axis=1)]
    if mode == "max":
        greatest = states.max(axis=1, where=mask[..., None], initial=-np.inf)
        return np.where(mask.any(axis=1, keepdims=True), greatest, 0)
    weights = places if mode == "weightedmean" else mask
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1)
    summed = (states * weights[..., None]).sum(axis=1)
    return summed / (np.sqrt(total) if mode == "mean_sqrt_len_tokens" else total)


def _modes(config: dict[str, Any], file: str) -> tuple[str, ...]:
    if not config:
        return ("mean",)
    modes = config.get("pooling_mode") or [m for m, key in _SWITCHES.items() if config.get(key)]
    modes = [modes] if isinstance(modes, str) else modes
    if not modes or not _SWITCHES.keys() >= set(modes):
        raise ValueError(f"{file} asks for the pooling {modes}; known are {', '.join(_SWITCHES)}")
    return tuple(modes)


def _prompt(config: dict[str, Any]) -> str:
    """Return the model's default prompt or, without one, its prompt for documents."""
    prompts, default = config.get("prompts") or {}, config.get("default_prompt_name")
    if default and default not in prompts:
        raise ValueError(f"config_sentence_transformers.json lacks its default prompt {default!r}")
    if default:
        return str(prompts[default] or "")
    return next((str(prompts[name]) for name in _DOCUMENT_PROMPTS if prompts.get(name)), "")


def _json(folder: Path, name: str, kind: type) -> Any:
    """Return the list or the dict that a file holds, or an empty one if there is no such file."""
    if not (folder / name).is_file():
        return kind()
    try:
        content = json.loads((folder / name).read_bytes())
    except ValueError as error:
        raise ValueError(f"{name} is not JSON ({error})") from None
    if not isinstance(content, kind):
        raise ValueError(f"{name} does not hold a JSON {'list' if kind is list else 'object'}")
    return content
