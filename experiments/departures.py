"""What each choice of the paper preset is worth: the preset with one of them undone at a time."""

import sys

from danser_tf import cli
from experiments import records, runner


def literal() -> dict:
    """The settings of `literal.flags`, as a record holds them."""
    file = records.ROOT / "experiments" / "literal.flags"
    stated = cli.flags_of("train").parse([f"--flagfile={file}", "--out=unused"]).settings()
    return stated | {"towers": list(stated["towers"])}


VARIANTS: runner.Variants = {
    "danser": {},
    "dropout-0.5": {"dropout": 0.5},
    "F-and-Ct-30": {"neighbors": 30, "history": 30},
    "batch-64": {"batch_size": 64},
    "one-rate": {"embedding_rate": 0.1},
    "no-weight-decay": {"weight_decay": 0.0},
    "no-offsets": {"offsets": False},
    "all-related-items": {"max_related": 0},
    "starts-at-0": {"gat_bias": 0.0, "factor_start": 0.0},
    "sgd": {"optimizer": "sgd", "learning_rate": 0.1},
    "even-negatives": {"negative_power": 0.0},
    "literal": literal(),
}


def main(argv: list[str]) -> int:
    return runner.main(__doc__, argv, presets=["paper"], variants=VARIANTS)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
