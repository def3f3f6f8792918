"""danser recommend --model=RUN [--users=A,B] [--k=10] [--out=FILE] [FLAGS]
danser recommend --model=RUN [--rated=A=5,B=3] [--friends=A,B] [FLAGS]"""

import danser_tf
from danser_tf.cli import output, visitor
from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError
from danser_tf.reading.writing import write_csv


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("users", list, 'Whom to list for; else everyone. Quote an id with a comma: "a,b".')
    flags.add("k", int, "Items in each list.", 10)
    flags.add("candidates", list, "Choose among these items only.")
    flags.add("exclude", list, "Never list these items.")
    flags.add("include_seen", bool, "Also list what the user has rated or clicked.", False)
    flags.add("out", "FILE", "The CSV file to write; else standard output.")
    visitor.define(flags)


def run(flags: Flags) -> None:
    if flags.k < 1:
        raise DanserError(f"--k must be at least 1; got {flags.k}.")
    if flags.users is not None and visitor.asked(flags):
        raise DanserError("--rated and --friends describe a visitor, so leave --users out.")
    options = flags.given(["k", "candidates", "exclude", "include_seen"])
    with output.opened(flags) as stream:
        model = danser_tf.Recommender.load(flags.model)
        if visitor.asked(flags):
            options |= visitor.describe(flags, model.settings.task)
            write_csv([model.recommend_visitor(**options)], stream)
        else:
            write_csv(model.recommend_batches(flags.users, **options), stream)
