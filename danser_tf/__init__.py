"""DANSER, the dual graph attention social recommender, in TensorFlow 2 and Keras 3.

The names below and those of `danser_tf.layers` are public; every other module is private. They
load on first use, so that reading data does not start TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from danser_tf.comparing import compare
    from danser_tf.config import Settings, preset
    from danser_tf.data.scale import Scale
    from danser_tf.errors import DanserError
    from danser_tf.explaining.values import Explanation
    from danser_tf.graph.batch import Attended, Batch, Neighborhood, Opinions, Targets
    from danser_tf.model import Danser
    from danser_tf.parts import Sizes
    from danser_tf.reading.options import ReadOptions
    from danser_tf.recommender import Recommender
    from danser_tf.spark import recommend_on_spark
    from danser_tf.training.data import TrainingData, prepare

__version__ = "0.3.0"
__all__ = [
    "Attended",
    "Batch",
    "Danser",
    "DanserError",
    "Explanation",
    "Neighborhood",
    "Opinions",
    "ReadOptions",
    "Recommender",
    "Scale",
    "Settings",
    "Sizes",
    "Targets",
    "TrainingData",
    "compare",
    "prepare",
    "preset",
    "recommend_on_spark",
]
_HOMES = {
    **dict.fromkeys(["Attended", "Batch", "Neighborhood", "Opinions", "Targets"], "graph.batch"),
    **dict.fromkeys(["Settings", "preset"], "config"),
    **dict.fromkeys(["TrainingData", "prepare"], "training.data"),
    "compare": "comparing",
    "Danser": "model",
    "DanserError": "errors",
    "Explanation": "explaining.values",
    "ReadOptions": "reading.options",
    "Recommender": "recommender",
    "recommend_on_spark": "spark",
    "Scale": "data.scale",
    "Sizes": "parts",
}


def __getattr__(name: str) -> Any:
    if name == "layers":
        return importlib.import_module("danser_tf.layers")
    if name not in _HOMES:
        raise AttributeError(f"module 'danser_tf' has no attribute {name!r}")
    return getattr(importlib.import_module(f"danser_tf.{_HOMES[name]}"), name)
