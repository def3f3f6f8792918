"""The requests that TF Serving replays before it takes traffic, so that no first call stalls."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tensorflow as tf

FILE = Path("assets.extra", "tf_serving_warmup_requests")


def write(folder: Path, signatures: Mapping[str, Any], example: Mapping[str, Any]) -> None:
    """Write one warm-up request for each signature, with the `example` of each input."""
    (folder / FILE).parent.mkdir()
    with tf.io.TFRecordWriter(str(folder / FILE)) as writer:
        for name, function in signatures.items():
            specs = tf.nest.flatten(function.structured_input_signature)
            writer.write(_record(name, {s.name: (example[s.name], s.dtype) for s in specs}))


def _record(signature: str, inputs: Mapping[str, tuple]) -> bytes:
    """Return a `PredictionLog` message. Writing its few fields spares a dependency on gRPC."""
    request = _field(1, _field(3, signature.encode()))  # model_spec.signature_name
    for name, (value, dtype) in inputs.items():
        tensor = tf.make_tensor_proto(value, dtype).SerializeToString()
        request += _field(2, _field(1, name.encode()) + _field(2, tensor))  # inputs[name]
    return _field(6, _field(1, request))  # predict_log.request


def _field(number: int, content: bytes) -> bytes:
    """Return a length-delimited field of the protocol buffer format."""
    head, size = bytearray([number << 3 | 2]), len(content)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + content
