import functools
import gc
import shutil

import pytest

import danser_tf
from danser_tf.cli import startup
from danser_tf.data.synthetic import planted


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # this process only hands tests to the workers
        return
    startup.silence_tensorflow()
    startup.tune_kernels()
    startup.skip_optional_imports()
    from tests import tiny_job

    tiny_job.set_up(cpus=2)  # the second stands in for a GPU


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file on one worker, and the files that share a model too, so that it is made once.

    A test that needs a shared model is slow. The tiny run of the quick tests is `reference`.
    """
    uses = {item.path: set() for item in items}
    for item in items:
        uses[item.path].update(item.fixturenames)
    for item in items:
        shared = [name for name in ("reference", "trained") if name in uses[item.path]]
        if {"trained", "shop"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
        item.add_marker(pytest.mark.xdist_group([*shared, item.path.stem][0]))


@pytest.fixture(autouse=True)
def sweep_only_new_objects():
    """Traced graphs leave millions of objects, which every later collection would walk."""
    yield
    gc.freeze()


@pytest.fixture(scope="session")
def tiny():
    """tiny(task) gives synthetic (ratings, links): users u0 to u119, items among i0 to i79."""
    return lambda task="rating": planted(120, 80, task=task)[:2]


@pytest.fixture(scope="session")
def trained(tiny):
    """trained(preset, task) gives a recommender that knows four fifths of `tiny(task)`.

    It is shared: only read.
    """

    from tests.tiny_job import optimized

    @functools.cache
    def fit(preset, task):
        quick = {"epochs": 2, "batch_size": 256, "xla": False, "split": "random", "folds": 3}
        if task != "rating":
            quick |= {
                "epochs": 3,
                "batch_size": 512,
                "regularization": 0.0,  # on so few rows it would leave no factors
                "taste_dim": 8 * (preset == "tuned"),
            }
        with optimized():
            return danser_tf.Recommender.fit(*tiny(task), preset=preset, task=task, **quick)

    return lambda preset="tuned", task="rating": fit(preset, task)


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The tiny job's uninterrupted run, as (folder, recommender). It is shared: only read."""
    from tests import tiny_job

    folder = tmp_path_factory.mktemp("reference") / "run"
    return folder, tiny_job.fit(folder)


@pytest.fixture
def run(reference, tmp_path):
    """A copy of the reference run's folder."""
    return shutil.copytree(reference[0], tmp_path / "run")
