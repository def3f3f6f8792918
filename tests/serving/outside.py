"""Answers requests from SavedModels, in a process where danser_tf cannot be imported.

Usage: outside.py REQUESTS.json ANSWERS.json, with {way: {folder: {name: [signature, inputs]}}}.
"""

import contextlib
import gc
import io
import json
import sys

sys.modules["danser_tf"] = None
gc.disable()

import cpp_loader  # noqa: E402
import numpy as np  # noqa: E402
import tensorflow as tf  # noqa: E402
from tensorflow.python.tools import saved_model_cli  # noqa: E402


def answers(requests, call):
    def answer(signature, inputs):
        try:
            outputs = {name: np.asarray(value) for name, value in call(signature, inputs).items()}
        except tf.errors.InvalidArgumentError as error:
            return error.message
        return {
            name: {"shape": a.shape, "values": a.ravel().tolist()} for name, a in outputs.items()
        }

    return {name: answer(*request) for name, request in requests.items()}


def through_load(folder, requests):
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    loaded = tf.saved_model.load(folder)

    def call(signature, inputs):
        function = loaded.signatures[signature]
        specs = function.structured_input_signature[1]
        return function(**{name: tf.constant(inputs[name], specs[name].dtype) for name in specs})

    return answers(requests, call)


def through_cpp(folder, requests):
    """The way TF Serving loads a model, and so with its graphs optimised."""
    return answers(requests, cpp_loader.load(folder, tf.compat.v1.ConfigProto()))


def through_cli(folder, requests):
    """What the `saved_model_cli` script prints for the request named "predict one"."""
    pair = ";".join(f"{name}={ids!r}" for name, ids in requests["predict one"][1].items())
    flags = ["--dir", folder, "--tag_set=serve", "--signature_def=serving_default"]
    sys.argv = ["saved_model_cli", "run", *flags, "--input_exprs", pair]
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        saved_model_cli.main()
    return printed.getvalue()


if __name__ == "__main__":
    source, target = sys.argv[1:]
    with open(source) as stream:
        work = json.load(stream)
    ways = {"load": through_load, "cpp": through_cpp, "cli": through_cli}
    results = {
        way: {folder: ways[way](folder, requests) for folder, requests in models.items()}
        for way, models in work.items()
    }
    with open(target, "w") as stream:
        json.dump(results, stream, default=bytes.decode)
