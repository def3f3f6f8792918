"""Tiny sentence encoders, whose ONNX files are written by hand: each token's vector is a row."""

import json

import numpy as np

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "query", "passage", "red", "blue", "cup", "hat"]
FLOAT, INT32, INT64 = 1, 6, 7  # ONNX's types


def table(seed=0, width=4):
    return np.random.default_rng(seed).normal(size=(len(WORDS), width)).astype(np.float32)


def rows(text, seed=0):
    """The vectors of these tokens."""
    return table(seed)[[WORDS.index(word) for word in text.split()]]


def write(folder, vectors=None, *, pooled=False, external=None, id_type=INT64, files=None):
    """Write an encoder, and return its folder's name.

    With `pooled` its second output is `sentence_embedding`, the least of the tokens' vectors.
    `external` names a file for the weights, and `files` has the content of further JSON files.
    """
    vectors = table() if vectors is None else vectors
    (folder / "onnx").mkdir(parents=True, exist_ok=True)
    data = [(9, vectors.tobytes())]
    if external:
        (folder / "onnx" / external).write_bytes(vectors.tobytes())
        data = [(13, message((1, "location"), (2, external))), (14, 1)]
    weights = message(*[(1, size) for size in vectors.shape], (2, FLOAT), (8, "table"), *data)
    graph = [
        (1, message((1, "table"), (1, "input_ids"), (2, "states"), (4, "Gather"))),
        (2, "encoder"),
        (5, weights),
        (11, value("input_ids", id_type)),
        (11, value("attention_mask", id_type)),
        (12, value("states", FLOAT)),
    ]
    if pooled:
        axes, keep = (
            message((1, "axes"), (8, 1), (20, 7)),
            message((1, "keepdims"), (3, 0), (20, 2)),
        )
        least = (1, "states"), (2, "sentence_embedding"), (4, "ReduceMin"), (5, axes), (5, keep)
        graph += [(1, message(*least)), (12, value("sentence_embedding", FLOAT))]
    model = message((1, 8), (7, message(*graph)), (8, message((2, 13))))
    (folder / "onnx/model.onnx").write_bytes(model)
    for name, content in ({"tokenizer.json": TOKENIZER} | (files or {})).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(content))
    return str(folder)


def value(name, kind):
    return message((1, name), (2, message((1, message((1, kind))))))


def message(*fields):
    """A protobuf message from pairs of a field's number and a whole number, a text or bytes."""
    encoded = b""
    for number, content in fields:
        if isinstance(content, int):
            encoded += varint(number * 8) + varint(content)
        else:
            content = content.encode() if isinstance(content, str) else content
            encoded += varint(number * 8 + 2) + varint(len(content)) + content
    return encoded


def varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)


TOKENIZER = {
    "version": "1.0",
    "added_tokens": [],
    "normalizer": None,
    "pre_tokenizer": {"type": "BertPreTokenizer"},
    "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 2], "sep": ["[SEP]", 3]},
    "decoder": None,
    "model": {
        "type": "WordPiece",
        "unk_token": "[UNK]",
        "continuing_subword_prefix": "##",
        "max_input_chars_per_word": 100,
        "vocab": {word: number for number, word in enumerate(WORDS)},
    },
}
