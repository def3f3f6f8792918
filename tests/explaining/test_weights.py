"""The table of attention and policy weights."""

import numpy as np
import pandas as pd
import pytest

from danser_tf.explaining import weights
from tests.explaining.models import scrambled

PAIRS = pd.DataFrame({"user": ["u3", "nobody", "u3"], "item": ["i1", "i2", "nothing"]}, [7, 5, 6])


@pytest.mark.parametrize("kind", ["paper", "next"])
def test_the_table_holds_the_weights_that_explain_shows(kind, monkeypatch):
    monkeypatch.setattr(weights, "BLOCK", 2)
    model = scrambled(kind)[0]
    table = model.attention(PAIRS)
    assert list(table.index.unique()) == [7, 5, 6]
    totals = table.groupby([table.index, "part"])["weight"].sum()
    np.testing.assert_allclose(totals, np.ones(3 * 5), rtol=1e-5)
    for place, (user, item) in PAIRS.iterrows():
        why = model.explain(user, item)
        expected = {("fusion", name): share for name, share in why.policy.items()}
        for domain, entries in (("social", why.friends), ("item", why.related_items)):
            for gat in ("homophily", "influence"):
                expected |= {(f"{domain}_{gat}", e["id"]): e[gat] for e in entries if e[gat]}
        found = table.loc[place].set_index(["part", "source"])["weight"].to_dict()
        assert found == pytest.approx(expected, abs=1e-5)


def test_no_pairs_give_an_empty_table():
    table = scrambled("next")[0].attention(PAIRS[:0])
    assert table.empty and list(table) == ["user", "item", "part", "source", "weight"]
