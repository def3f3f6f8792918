"""danser explain --model=RUN --user=ID --item=ID [--out=FILE] [--format=table|json|html]"""

import json
from collections.abc import Callable
from pathlib import Path

import danser_tf
from danser_tf.cli import output
from danser_tf.cli.flags import Flags

_VIEWS: dict[str, Callable] = {
    "table": str,
    "json": lambda explanation: json.dumps(explanation.to_dict(), indent=2),
    "html": lambda explanation: explanation.to_html(),
}
_ENDINGS = {".json": "json", ".html": "html", ".htm": "html"}


def define(flags: Flags) -> None:
    flags.add_model()
    flags.add("user", "ID", "The user.", need=True)
    flags.add("item", "ID", "The item.", need=True)
    flags.add("out", "FILE", "The file to write; else standard output.")
    flags.add("format", tuple(_VIEWS), "By default, what --out ends in; else a table.")


def run(flags: Flags) -> None:
    view = _VIEWS[flags.format or _ENDINGS.get(Path(flags.out or "").suffix.lower(), "table")]
    with output.opened(flags) as stream:
        with output.working("Explaining"):
            why = danser_tf.Recommender.load(flags.model).explain(flags.user, flags.item)
        print(view(why), file=stream)
