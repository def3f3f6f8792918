"""danser audience --model=RUN --items=A,B [--k=10] [--include_seen] [--out=FILE]"""

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("items", list, "The items to find users for.", need=True)
    flags.add("k", int, "Users in each list.", 10)
    flags.add("include_seen", bool, "Also list those who have rated or clicked the item.", False)
    output.define_table(flags)


def run(flags: Flags) -> None:
    flags.check_positive("k")
    with output.opened(flags) as stream:
        with output.working("Scoring the users"):
            model = danser_tf.Recommender.load(flags.model)
            users = model.audience(flags.items, flags.k, include_seen=flags.include_seen)
        output.write_table(flags, model, [users], stream)
