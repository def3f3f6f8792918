"""danser evaluate --model=RUN --ratings=FILE [FLAGS]
danser evaluate --model=RUN --visits=FILE [--ratings=FILE] [FLAGS]"""

import json

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("ratings", "FILE", "Rows that the model has not been given.")
    flags.add(
        "visits",
        "FILE",
        "Visits whose lists are to find their last rows or, with --ratings, their rows in that.",
    )
    flags.add_reading(links=False)


def run(flags: Flags) -> None:
    if flags.ratings is None and flags.visits is None:
        raise DanserError("Give --ratings or --visits to measure on.")
    read = flags.reading()
    with output.working("Measuring"):
        model = danser_tf.Recommender.load(flags.model)
        figures = model.evaluate(flags.ratings, visits=flags.visits, read=read)
    print(json.dumps(figures, indent=2))
