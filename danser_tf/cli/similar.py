"""danser similar --model=RUN --items=A,B [--k=10] [--out=FILE]"""

import danser_tf
from danser_tf.cli import output, rules
from danser_tf.cli.flags import Flags


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("items", list, "The items to find others for.", need=True)
    flags.add("k", int, "Items in each list.", 10)
    rules.define(flags)
    output.define_table(flags)


def run(flags: Flags) -> None:
    flags.check_positive("k")
    options = rules.describe(flags)
    with output.opened(flags) as stream:
        with output.working("Finding similar items"):
            model = danser_tf.Recommender.load(flags.model)
            items = model.similar(flags.items, flags.k, **options)
        output.write_table(flags, model, [items], stream)
