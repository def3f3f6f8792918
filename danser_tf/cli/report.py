"""danser report --model=RUN [--out=FILE.html]"""

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("out", "FILE", "The page to write; else standard output.")


def run(flags: Flags) -> None:
    with output.opened(flags) as stream:
        with output.working("Writing the report"):
            page = danser_tf.Recommender.load(flags.model).report()
        print(page, file=stream)
