"""Peak memory as a catalogue with attributes grows to half a million items."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks import attributes, harness

SIZES = (125_000, 500_000)
TOPICS = 200


def catalogue(size: int) -> dict[str, pd.DataFrame]:
    """Synthetic: each of 2,000 users takes 50 items of one topic, which every column shows."""
    rng, topic = np.random.default_rng(0), np.arange(size) % TOPICS
    words = 50 * topic[:, None] + rng.geometric(0.1, (size, 5))
    items = pd.DataFrame(
        {
            "item": np.arange(size),
            "title": [" ".join(f"w{word}" for word in own) for own in words.tolist()],
            "category": [f"c{n}" for n in topic % 40],
            "price": topic + 20 * rng.random(size),
            "image": list(
                (rng.normal(size=(TOPICS, 32))[topic] + rng.normal(size=(size, 32))).astype("f4")
            ),
        }
    )
    users = np.arange(2000).repeat(50)
    taken = TOPICS * rng.integers(size // TOPICS // 5, size=len(users)) + users % TOPICS
    return {"ratings": pd.DataFrame({"user": users, "item": taken}), "item_features": items}


def benchmark(data_dir: str | None) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (attributes.job(Path(scratch), catalogue(n))["peak_gb"] for n in SIZES)
    each = (large - small) * 1e6 / (SIZES[1] - SIZES[0])
    return {"small_gb": small, "large_gb": large, "growth": large / small, "kb_an_item": each}


if __name__ == "__main__":
    sys.exit(harness.main(__doc__, "catalogue", benchmark))
