from pathlib import Path

import pandas as pd
import pytest

from danser_tf import Recommender

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("name", ["format_1/paper", "format_1/tuned"])
def test_a_stored_run_predicts_what_it_did_when_it_was_made(name):
    expected = pd.read_csv(STORED / f"{name}.csv")
    assert expected["prediction"].nunique() > 10
    found = Recommender.load(STORED / name).predict(expected[["user", "item"]])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=0, atol=1e-4)
