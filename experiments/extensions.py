"""What each extension contributes: the tuned preset with one setting changed at a time."""

import sys

from experiments import runner

# name: changes to the settings
VARIANTS: runner.Variants = {
    "danser": {},
    "no-social-graph": {"user_graph": "none"},
    "no-evidence-or-opinions": {"evidence": False, "opinions": False},
    "no-opinions": {"opinions": False},
    "no-followers": {"followers": False},
    "no-skip": {"skip": False},
    "no-distribution": {"distribution": False},
    "no-fused-loss": {"fused_loss": 0.0},
    "id-embeddings": {"id_embeddings": True},
    "id-embeddings-and-history-4": {"history": 4},
}


def main(argv: list[str]) -> int:
    return runner.main(__doc__, argv, presets=["tuned"], variants=VARIANTS)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
