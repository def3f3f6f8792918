"""danser similar_users --model=RUN [--users=A,B] [--k=10] [--exclude_friends] [--out=FILE]"""

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("users", list, "The users to find others for; else everyone.")
    flags.add("k", int, "Users in each list.", 10)
    flags.add("exclude_friends", bool, "Leave out those whom the user has a link to.", False)
    output.define_table(flags)


def run(flags: Flags) -> None:
    flags.check_positive("k")
    with output.opened(flags) as stream:
        with output.working("Finding people"):
            model = danser_tf.Recommender.load(flags.model)
            people = model.similar_users(
                flags.users, flags.k, exclude_friends=flags.exclude_friends
            )
        output.write_table(flags, model, [people], stream)
