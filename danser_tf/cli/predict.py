"""danser predict --model=RUN --pairs=FILE [--out=FILE] [FLAGS]
danser predict --model=RUN --items=A,B [--user=A] [--rated=A=5,B=3] [--friends=A,B] [--out=FILE]"""

import danser_tf
from danser_tf.cli import output, visitor
from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("pairs", "FILE", "A table with a user and an item in each row.")
    output.define_table(flags)
    flags.add("items", list, "Items to score for a visitor, in place of --pairs.")
    flags.add("user", "ID", "A stored user, whose rows and friends the visitor has too.")
    visitor.define(flags)
    flags.add_reading(links=False)


def run(flags: Flags) -> None:
    if (flags.pairs is None) == (flags.items is None) or (
        flags.pairs and (visitor.asked(flags) or flags.user)
    ):
        raise DanserError("Give either --pairs=FILE or, for a visitor, --items=A,B.")
    read = flags.reading()
    with output.opened(flags) as stream:
        with output.working("Predicting"):
            model = danser_tf.Recommender.load(flags.model)
            if flags.pairs:
                rows = model.predict(flags.pairs, read=read)
            else:
                request = visitor.describe(flags, model.settings.task, model.settings.repeats)
                rows = model.predict_visitor(flags.items, user=flags.user, **request)
        output.write_table(flags, model, [rows], stream)
