"""The layout: imports point one way, wherever in a file they stand."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import danser_tf
from danser_tf.cli import COMMANDS

# A file may import from its own line and from those below it.
LAYOUT = [
    ("__main__",),
    ("cli",),
    ("server",),
    ("comparing", "spark"),
    ("recommender",),
    ("training", "export"),
    ("runs",),
    ("evaluation",),
    ("answers",),
    ("explaining",),
    ("serving",),
    ("model", "optimizers", "parts", "registry", "layers"),
    ("features",),
    ("graph",),
    ("data",),
    ("features.attributes",),
    ("reading", "top_k"),
    ("config", "tasks", "model_settings", "setting", "errors", "files", "machine", "progress"),
]
# Where a file has another place than its folder.
EXCEPTIONS = {
    "config": ("graph.settings", "features.settings", "training.settings"),
    "features": tuple(
        f"features.attributes.{name}" for name in ("alike", "audience", "content", "newcomers")
    ),
}
LEVELS = {place: level for level, places in enumerate(LAYOUT) for place in places}
ROOT = Path(danser_tf.__file__).parent
# The package's own __init__.py only forwards names: using one counts as importing its home.
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.rglob("*.py"))
    if path != ROOT / "__init__.py"
}
FORWARDED = {f"danser_tf.{name}": f"danser_tf.{home}" for name, home in danser_tf._HOMES.items()}


def imports(source, package):
    """The dotted names that the source imports or takes from `danser_tf`."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                base = importlib.util.resolve_name("." * level + (module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Attribute(ast.Name("danser_tf"), name):
                yield f"danser_tf.{name}"
            case ast.Call(
                ast.Attribute(attr="import_module") | ast.Name("import_module"),
                [ast.Constant(name), *_],
            ):
                yield importlib.util.resolve_name(name, package)


def home(name):
    """The file of ours that holds this name, or else its top-level package."""
    name = FORWARDED.get(name, name)
    while name not in FILES and "." in name:
        name = name.rpartition(".")[0]
    return name


def place(module):
    name = module.removeprefix("danser_tf.")
    for other, names in EXCEPTIONS.items():
        if name in names:
            return other
    return max((key for key in LEVELS if f"{name}.".startswith(f"{key}.")), key=len)


def level(module):
    return LEVELS[place(module)]


@pytest.fixture(scope="module")
def uses():
    """What each file imports."""
    found = {}
    for module, path in FILES.items():
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        found[module] = set(map(home, imports(path.read_bytes(), package)))
    found["danser_tf.cli"] |= {f"danser_tf.cli.{command}" for command in COMMANDS}  # by name
    return found


@pytest.mark.parametrize(
    ("source", "module"),
    [
        ("def f():\n    from danser_tf.runs import store", "danser_tf.runs.store"),
        ("if TYPE_CHECKING:\n    from danser_tf.model import Danser", "danser_tf.model"),
        ("from ..layers import ItemHomophily", "danser_tf.layers"),
        ("from danser_tf import Recommender", "danser_tf.recommender"),
        ("danser_tf.Recommender.load(path)", "danser_tf.recommender"),
        ("importlib.import_module('danser_tf.model')", "danser_tf.model"),
        ("import keras.ops as ops", "keras"),
    ],
)
def test_every_way_of_importing_is_seen(source, module):
    assert set(map(home, imports(source, "danser_tf.data"))) == {module}


def test_every_file_has_a_place_in_the_layout():
    assert set(map(place, FILES)) == set(LEVELS)


def test_imports_point_down_the_layout(uses):
    upward = [
        f"{module} imports {used}"
        for module in FILES
        for used in sorted(uses[module])
        if used in ("experiments", "tests") or (used in FILES and level(used) < level(module))
    ]
    assert not upward


def test_no_files_import_each_other_in_a_circle(uses):
    graphlib.TopologicalSorter(uses).prepare()  # its CycleError names the files


def test_data_and_all_below_it_need_no_tensorflow(uses):
    heavy = {"tensorflow", "keras", "tensorboard"}
    assert not [m for m in FILES if level(m) >= LEVELS["data"] and uses[m] & heavy]
