"""Make the tiny synthetic runs in stored/, which stand for runs that users have on their disks.

    python tests/runs/make_stored_runs.py

A failure of test_stored_runs.py means that such runs no longer predict what they did. Once a format
is released, mend the loader or raise the format version; do not make its runs again.
"""

from pathlib import Path

import pandas as pd

from danser_tf import Recommender, config
from danser_tf.data.synthetic import planted
from danser_tf.runs import files, store

STORED = Path(__file__).parent / "stored" / f"format_{store.FORMAT}"


def main():
    ratings, links, _ = planted(24, 24)
    links = links.assign(messages=1.0 + links.index % 5)
    pairs = pd.DataFrame({"user": [f"u{n}" for n in range(25)]})  # u24 is unknown
    pairs["item"] = [f"i{7 * n % 26}" for n in range(25)]  # and so are i24 and i25
    for preset in config.PRESETS:
        model = Recommender.fit(ratings, links, preset=preset, epochs=8, batch_size=16, xla=False)
        model.save(STORED / preset, overwrite=True)
        (STORED / preset / files.LOCK).unlink()
        expected = model.predict(pairs)
        expected.to_csv(STORED / f"{preset}.csv", index=False, float_format="%.6f")


if __name__ == "__main__":
    main()
