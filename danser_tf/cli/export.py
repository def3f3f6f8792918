"""danser export --model=RUN --out=DIR [--versioned] [--overwrite]"""

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("out", "DIR", "The folder to write.", need=True)
    flags.add("versioned", bool, "Write the next of DIR/1, DIR/2, ..., for TF Serving.", False)
    flags.add("overwrite", bool, "Replace the SavedModel in --out.", False)


def run(flags: Flags) -> None:
    with output.working("Exporting"):
        model = danser_tf.Recommender.load(flags.model)
        path = model.export(flags.out, versioned=flags.versioned, overwrite=flags.overwrite)
    print(path)
