"""A SavedModel through TensorFlow's C++ loader, the one under TF Serving, by way of its C API."""

import ctypes
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import numpy as np
import tensorflow as tf

FOLDER = Path(tf.__file__).parent
LIBRARY = ctypes.CDLL(str(next(FOLDER.glob("libtensorflow_cc.*"))))
TEXT_BYTES, INVALID_ARGUMENT = 24, 3


class End(ctypes.Structure):
    _fields_ = [("operation", c_void_p), ("index", c_int)]


class Buffer(ctypes.Structure):
    _fields_ = [("data", c_void_p), ("length", c_size_t)]


def c(name, *arguments, gives=c_void_p):
    """Call TF_`name`. Python's own integers are passed as pointers, or as wide as one."""
    function = getattr(LIBRARY, f"TF_{name}")
    function.restype = gives
    return function(*(c_void_p(a) if isinstance(a, int) else a for a in arguments))


def checked(name, *arguments):
    status = c("NewStatus")
    result = c(name, *arguments, status)
    if code := c("GetCode", status, gives=c_int):
        message = c("Message", status, gives=c_char_p).decode()
        assert code == INVALID_ARGUMENT, message
        raise tf.errors.InvalidArgumentError(None, None, message)
    return result


def tensor(value, dtype):
    text = dtype == tf.string
    array = np.array(value, object if text else dtype.as_numpy_dtype)
    size, shape = array.size * TEXT_BYTES if text else array.nbytes, array.shape
    made = c("AllocateTensor", dtype.as_datatype_enum, (c_int64 * 2)(*shape), len(shape), size)
    data = c("TensorData", made)
    for n, word in enumerate(array.ravel() if text else ()):
        word = word.encode() if isinstance(word, str) else word
        c("StringInit", data + n * TEXT_BYTES)
        c("StringCopy", data + n * TEXT_BYTES, word, len(word))
    if size and not text:
        ctypes.memmove(data, array.tobytes(), size)
    return made


def array(made):
    dtype, data = tf.as_dtype(c("TensorType", made, gives=c_int)), c("TensorData", made) or 0
    shape = [c("Dim", made, n, gives=c_int64) for n in range(c("NumDims", made, gives=c_int))]
    size = c("TensorByteSize", made, gives=c_size_t)
    if dtype != tf.string:
        return np.frombuffer(ctypes.string_at(data, size), dtype.as_numpy_dtype).reshape(shape)
    words = [
        ctypes.string_at(c("StringGetDataPointer", at), c("StringGetSize", at, gives=c_size_t))
        for at in range(data, data + size, TEXT_BYTES)
    ]
    return np.array(words, object).reshape(shape)


def load(folder, config):
    """A function from a signature's name and inputs to its outputs."""
    options, graph, meta = c("NewSessionOptions"), c("NewGraph"), c("NewBuffer")
    checked("SetConfig", options, config.SerializeToString(), config.ByteSize())
    tags = (c_char_p * 1)(b"serve")
    session = checked(
        "LoadSessionFromSavedModel", options, 0, folder.encode(), tags, 1, graph, meta
    )
    buffer = ctypes.cast(meta, POINTER(Buffer)).contents
    described = tf.compat.v1.MetaGraphDef.FromString(ctypes.string_at(buffer.data, buffer.length))

    def ends(infos):
        places = (info.name.split(":") for info in infos.values())
        found = [End(c("GraphOperationByName", graph, op.encode()), int(n)) for op, n in places]
        return (End * len(found))(*found)

    def call(name, inputs):
        signature = described.signature_def[name]
        wanted, given = dict(signature.inputs), dict(signature.outputs)
        fed = [tensor(inputs[key], tf.as_dtype(info.dtype)) for key, info in wanted.items()]
        results = (c_void_p * len(given))()
        feeds = ends(wanted), (c_void_p * len(fed))(*fed), len(fed)
        checked("SessionRun", session, 0, *feeds, ends(given), byref(results), len(given), 0, 0, 0)
        return dict(zip(given, map(array, results), strict=True))

    return call
