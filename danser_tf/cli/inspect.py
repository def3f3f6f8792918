"""danser inspect (--dataset=NAME | --ratings=FILE [--social=FILE]) [FLAGS]
danser inspect --model=RUN"""

from pathlib import Path

from danser_tf.cli import output
from danser_tf.cli.flags import Flags
from danser_tf.data.dataset import read_dataset
from danser_tf.data.public import DATASETS, load_dataset
from danser_tf.errors import DanserError
from danser_tf.tasks import TASKS


def define(flags: Flags) -> None:
    define_files(flags)
    flags.add_features(encoder=False)
    define_named(flags)
    flags.add("model", "RUN", "A run folder, in place of data: say where it came from.")
    flags.add_reading(links=True)


def run(flags: Flags) -> None:
    if flags.model:
        _of_run(flags)
        return
    if not flags.given(flags.spellings):
        raise DanserError("Give --ratings=FILE, --dataset=NAME or --model=RUN. See --help.")
    check_sources(flags)
    features = flags.user_features, flags.item_features
    with output.working("Reading"):
        if flags.dataset:
            data = load_dataset(flags.dataset, flags.data_dir, flags.reading(), flags.task)
            data = data.with_features(*features, flags.reading())
        else:
            data = read_dataset(flags.ratings, flags.social, flags.reading(), flags.task, *features)
    print(data.describe())


def _of_run(flags: Flags) -> None:
    """Print a run's provenance. No model is made, so a user's own classes are not needed."""
    if others := [name for name in flags.given(flags.spellings) if name != "model"]:
        raise DanserError(f"--model reads no data, so it cannot go with --{others[0]}.")
    with output.working("Reading the run"):
        from danser_tf.runs import biography, store  # only now, as they load TensorFlow

        lines = biography.lines(*store.read_without_model(Path(flags.model)))
    print(biography.as_text(lines))


def define_files(flags: Flags) -> None:
    flags.add("ratings", "FILE", "Ratings or clicks: user, item, [rating], [timestamp].")
    flags.add("social", "FILE", "Links: user, friend, [edge features].")
    flags.add("task", TASKS, "What to predict; by default, what the data looks like.")


def define_named(flags: Flags) -> None:
    flags.add("dataset", DATASETS, "A named data set, in place of files. demo is synthetic.")
    flags.add("data_dir", "DIR", "Holds one folder a named data set; else it is downloaded.")


def check_sources(flags: Flags) -> None:
    files, named = flags.ratings or flags.social, flags.dataset or flags.data_dir
    if (files and named) or not (flags.ratings or flags.dataset):
        raise DanserError(
            "Give either --dataset=NAME [--data_dir=DIR] or --ratings=FILE [--social=FILE]."
        )
