"""danser evaluate --model=RUN --ratings=FILE [FLAGS]"""

import json

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("ratings", "FILE", "Rows that the model has not been given.", need=True)
    flags.add_reading(links=False)


def run(flags: Flags) -> None:
    read = flags.reading()
    with output.working("Measuring"):
        figures = danser_tf.Recommender.load(flags.model).evaluate(flags.ratings, read=read)
    print(json.dumps(figures, indent=2))
