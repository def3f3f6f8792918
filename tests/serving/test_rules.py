"""Random rules: lists equal `predict`'s scores filtered by hand, in Python and the SavedModel."""

import dataclasses
import html
import operator
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import DanserError, Recommender, cli
from danser_tf.data.synthetic import planted
from danser_tf.runs import store
from danser_tf.serving import tables
from tests.worlds import World

ROWS, LINKS, _ = planted(30, 60, task="click")
RNG = np.random.default_rng(0)
ITEMS = pd.DataFrame(
    {
        "item": [f"i{n}" for n in range(64)],
        "title": [html.escape(f"<b>=SUM({n})</b> & more"[3 * (n % 2) :]) for n in range(64)],
        "brand": RNG.choice(["Acme", "Acme", "Acme", "Big Co", "Crux", None], 64),
        "tags": RNG.choice(["sale|new", "sale", "eco|new", None], 64),
        "price": np.where(RNG.random(64) < 0.1, np.nan, RNG.integers(1, 9, 64)),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(9, size=64), "D"),
    }
).set_index("item", drop=False)
USERS, HIDDEN, RETIRED = (
    ["u3", "nobody", "u10", "u3", "u4"],
    {"u3": ["i1", "i2", "i3"]},
    ["i5", "i6"],
)
SIGNS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "=": "eq", "!=": "ne"}
CONDITIONS = {
    **{f"price{s}4": getattr(operator, name)(ITEMS["price"], 4) for s, name in SIGNS.items()},
    "price = 2|3": ITEMS["price"].isin([2, 3]),
    "brand=acme|Big Co": ITEMS["brand"].isin(["Acme", "Big Co"]),
    "brand!=Acme": ITEMS["brand"] != "Acme",
    "tags=sale": ITEMS["tags"].isin(["sale|new", "sale"]),
    "tags!=new": ~ITEMS["tags"].isin(["sale|new", "eco|new"]),
    "day>=1704326400": ITEMS["day"] >= "2024-01-04",
}


@pytest.fixture(scope="module")
def model():
    world = World(ROWS, LINKS, "tuned", "click", views=1, taste_dim=4, shortlist_negatives=0.0)
    hidden = pd.DataFrame({"user": "u3", "item": HIDDEN["u3"]})
    record = {"model": world.scramble(0.3).model.get_config(), "state": "finished"}
    plain = Recommender(store.Trained(world.model, world.corpus.hiding(hidden), record, {}))
    with pytest.warns(UserWarning, match="trained without --item_features"):
        return plain.update(item_features=ITEMS.reset_index(drop=True), retire_items=RETIRED)


def random_rules(seed):
    rng = np.random.default_rng(seed)

    def some(share):
        return rng.choice(ITEMS.index, rng.binomial(64, share)).tolist()

    options = {
        "candidates": [None, some(0.9), {user: some(0.5) for user in USERS[:3]}],
        "exclude": [[], some(0.2), {user: some(0.4) for user in USERS[1:]}],
        "where": [[], *(rng.choice(list(CONDITIONS), n).tolist() for n in (1, 2))],
        "at_most": [None, "brand:2", "price:1"],
        "only": [None, None, "again"],
        "k": [3, 8],
    }
    return {name: values[rng.integers(len(values))] for name, values in options.items()}


def by_hand(scores, user, rules, taken):
    """`scores` is by item."""
    kept = pd.Series(ITEMS.index.isin(taken) == (rules.get("only") == "again"), ITEMS.index)
    candidates, exclude = (
        own.get(user, []) if isinstance(own, dict) else own
        for own in (rules["candidates"], rules["exclude"])
    )
    kept &= ITEMS.index.isin(ITEMS.index if candidates is None else candidates)
    kept &= ~ITEMS.index.isin([*exclude, *RETIRED, *HIDDEN.get(user, [])])
    for condition in rules["where"]:
        kept &= CONDITIONS[condition]
    ranked = scores[kept[scores.index]].sort_values(ascending=False)
    if rules["at_most"]:
        column, most = rules["at_most"].split(":")
        counts = Counter()
        for item, cell in ITEMS[column][ranked.index].dropna().items():
            if any(counts[value] == int(most) for value in str(cell).split("|")):
                ranked = ranked.drop(item)
            else:
                counts.update(str(cell).split("|"))
    return ranked[: rules["k"]]


def own_rows(user):
    return ROWS["item"][ROWS["user"] == user]


@pytest.mark.parametrize("columns", [10**6, 10], ids=["wide", "narrowed"])
def test_lists_equal_predictions_filtered_by_hand(model, columns, monkeypatch):
    monkeypatch.setattr(tables, "MOST_COLUMNS", columns)
    monkeypatch.setattr("danser_tf.serving.scorer.EAGER_CALLS", 10**9)
    pairs = pd.DataFrame({"user": np.unique(USERS)}).merge(ITEMS[["item"]], how="cross")
    scores = model.predict(pairs).set_index(["user", "item"])["prediction"]
    for seed in range(columns % 7, 24, 2):
        rules = random_rules(seed)
        wanted = [by_hand(scores[user], user, rules, own_rows(user)) for user in USERS]
        exact, short = (model.recommend(USERS, shortlist=n, **rules) for n in (None, 2))
        assert exact["user"].tolist() == np.repeat(USERS, [len(w) for w in wanted]).tolist(), rules
        np.testing.assert_allclose(exact["score"], np.concatenate(wanted), rtol=2e-4)
        assert short["user"].equals(exact["user"]), "a rule shortened a list that could be full"
        for user, listed in short.drop_duplicates(["user", "item"]).groupby("user")["item"]:
            assert len(by_hand(scores[user][listed], user, rules, own_rows(user))) == len(listed)


@pytest.mark.parametrize("at_most", ["tags:1", "tags:2"])
def test_a_cap_on_tags_holds_for_each_tag(model, at_most):
    pairs = pd.DataFrame({"user": np.unique(USERS)}).merge(ITEMS[["item"]], how="cross")
    scores = model.predict(pairs).set_index(["user", "item"])["prediction"]
    tagged = ITEMS.index[ITEMS["tags"].notna()].tolist()
    for candidates, k in ((None, 8), (None, 99), (tagged, 8), ([], 3)):
        rules = {"candidates": candidates, "exclude": [], "where": [], "at_most": at_most, "k": k}
        wanted = [by_hand(scores[user], user, rules, own_rows(user)) for user in USERS]
        exact = model.recommend(USERS, shortlist=None, **rules)
        np.testing.assert_allclose(exact["score"], np.concatenate(wanted), rtol=2e-4)
    short = model.recommend(["u3", "u4"], 8, shortlist=2, at_most=at_most)
    tags = short.assign(tag=ITEMS["tags"][short["item"]].str.split("|").to_numpy()).explode("tag")
    assert len(short) == 16 and tags.value_counts(["user", "tag"]).max() == int(at_most[-1])


def test_visitors_and_similar_items_follow_the_same_rules(model):
    visit = {"ratings": ["i9"], "user": "u3"}
    scores = model.predict_visitor(ITEMS.index, **visit).set_index("item")["prediction"]
    rises = model.similar(["i9"], 99).set_index("similar")["score"]
    for seed in range(6):
        rules = random_rules(seed)
        wanted = by_hand(scores, "u3", rules, [*own_rows("u3"), "i9"])
        np.testing.assert_allclose(model.recommend_visitor(**visit, **rules)["score"], wanted, 2e-4)
        rules = for_everyone(rules)
        wanted = by_hand(rises, None, rules, ["i9"])
        np.testing.assert_allclose(model.similar(["i9"], **rules)["score"], wanted, 1e-3, 1e-7)
    with pytest.raises(DanserError, match="by user need a user"):
        model.similar(["i9"], exclude={"u3": ["i1"]})


def for_everyone(rules):
    return {n: v["u10"] if isinstance(v, dict) else v for n, v in rules.items() if n != "only"}


@pytest.mark.slow
def test_the_saved_model_follows_the_same_rules(model, tmp_path, monkeypatch):
    monkeypatch.setattr("danser_tf.export.signatures.SIGNATURES", ("recommend", "predict", "lists"))
    served = tf.saved_model.load(model.export(tmp_path / "export")).signatures
    specs = served["lists"].structured_input_signature[1]

    def ask(rules, **inputs):
        inputs |= {"all_items": rules["candidates"] is None, "include_seen": False}
        inputs |= {name: rules.get(name) or "" for name in ("only", "at_most")}
        inputs |= {"k": rules["k"], "where": rules["where"]}
        for name, owners in (("candidates", "candidate_users"), ("exclude", "exclude_users")):
            inputs[name] = given = rules[name] or []
            if isinstance(given, dict):
                inputs[owners] = [user for user, items in given.items() for _ in items]
                inputs[name] = [item for items in given.values() for item in items]
        answer = served["lists"](
            **{n: tf.constant(inputs.get(n, []), specs[n].dtype) for n in specs}
        )
        return answer["score"].numpy()[answer["item"].numpy() != b""]

    for seed in range(12):
        rules, length = random_rules(seed), 5 * (seed % 2)
        wanted = model.recommend(USERS, shortlist=length or None, **rules)["score"]
        np.testing.assert_allclose(ask(rules, user=USERS, shortlist=length), wanted, atol=1e-5)
        if seed < 4:
            wanted = model.recommend_visitor(user="u3", ratings=["i9"], **rules)["score"]
            found = ask(rules, user=["u3"], rated_items=["i9"], ratings=[1], shortlist=0)
            np.testing.assert_allclose(found, wanted, atol=1e-5)
            wanted = model.similar(["i9", "i8"], **for_everyone(rules))["score"]
            found = ask(for_everyone(rules), similar_to=["i9", "i8"], shortlist=0)
            np.testing.assert_allclose(found, wanted, atol=1e-5)
    rules = {"candidates": None, "exclude": [], "where": [], "at_most": "tags:2", "k": 8}
    wanted = model.recommend(USERS, shortlist=None, **rules)["score"]
    np.testing.assert_allclose(ask(rules, user=USERS, shortlist=0), wanted, atol=1e-5)
    for condition in ("price<nan", "price!=inf", "day>1704326400000"):
        with pytest.raises(tf.errors.InvalidArgumentError, match="finite numbers"):
            ask(rules | {"where": [condition]}, user=USERS, shortlist=0)
    listed = served["recommend"](user=tf.constant(["u3"]), k=tf.constant(99))["item"].numpy()
    assert set(listed[0].astype(str)) - {""} == set(model.recommend(["u3"], 99)["item"])


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ({"where": "__import__('os').getcwd()"}, "takes conditions like"),
        ({"where": "price==3"}, "takes conditions like"),
        ({"where": "prize<3"}, "Did you mean 'price'"),
        ({"where": "price<cheap"}, "which is no number"),
        ({"where": "price<nan"}, "which is no number"),
        ({"where": "price<yes"}, "which is no number"),
        ({"where": "day>2024"}, "which is no date"),
        ({"where": "day>1704326400000"}, "which is no date"),
        ({"where": "brand<B"}, "takes only = and !="),
        ({"where": "title=x"}, "was read as text"),
        ({"at_most": "brand"}, "one column and a count"),
        ({"at_most": "brand:0"}, "one column and a count"),
        ({"at_most": "brand:2,price:1"}, "one column and a count"),
        ({"at_most": "title:2"}, "was read as text"),
    ],
)
def test_a_wrong_rule_is_refused_with_its_cause(model, rule, cause):
    with pytest.raises(DanserError, match=cause):
        model.recommend(["u3"], **rule)


def test_a_date_is_understood_and_an_unknown_value_is_pointed_out(model):
    dated = model.recommend(["u3"], 99, where="day>=2024-01-04, price<4")
    assert dated.equals(model.recommend(["u3"], 99, where=["day>=1704326400", "price<4"]))
    with pytest.warns(UserWarning, match="No item has brand=Acne. Did you mean 'acme'"):
        assert model.recommend(["u3"], where="brand=Acne").empty


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("item,\ni61,\ni62,\n", {"u3": {"i61", "i62"}, "u4": {"i61", "i62"}}),
        (
            "\ufeffi61\r\n\r\n'i62'\r\n".replace("'", '"'),
            {"u3": {"i61", "i62"}, "u4": {"i61", "i62"}},
        ),
        ("sku;title\ni61;Red mug\n", {"u3": {"i61"}, "u4": {"i61"}}),
        ("user,item,score\nu3,i61,1\nu4,i62,2\nu4,i63,3\n", {"u3": {"i61"}, "u4": {"i62", "i63"}}),
        ("u4 i61\nu4 i62\n", {"u4": {"i61", "i62"}}),
        ('{"user": "u4", "item": "i61"}\n', {"u4": {"i61"}}),
        ("user,item\n", {}),
        ("", {}),
    ],
)
def test_a_file_holds_items_for_everyone_or_by_user(model, content, wanted, tmp_path):
    (file := tmp_path / "chosen").write_text(content, encoding="utf-8", newline="")
    found = model.recommend(["u3", "u4"], candidates=file)
    assert found.groupby("user")["item"].agg(set).to_dict() == wanted
    rest = model.recommend(["u3", "u4"], candidates=["i61", "i62", "i63"], exclude=file)
    assert len(rest) + len(found) == 6 and rest.merge(found, on=["user", "item"]).empty


def test_the_command_takes_the_rules_and_titles_stay_text(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Recommender, "load", lambda path: model)
    pd.DataFrame({"user": "u4", "item": ["i60", "i61", "i62", "i63"]}).to_csv(
        "own.csv", index=False
    )
    (tmp_path / "out_of_stock").write_text("i62\n")
    words = [
        "--candidates_file=own.csv",
        "--exclude_file=out_of_stock",
        "--exclude=i63",
        "--titles",
    ]
    assert cli.main(["recommend", "--model=run", *words, "--where=price!=0", "--out=l.csv"]) == 0
    listed = pd.read_csv("l.csv").sort_values("item")
    assert listed["user"].tolist() == ["u4", "u4"]
    assert listed["title"].tolist() == ["<b>=SUM(60)</b> & more", "'=SUM(61)</b> & more"]


def test_markup_in_titles_and_ids_stays_text_in_the_pages(model, monkeypatch):
    monkeypatch.setattr("danser_tf.evaluation.sample.SHOWN_USERS", 2)
    odd = model.update(pd.DataFrame({"user": "<script>x", "item": ["i8", "<img src=x>"]}))
    metrics = {"test": {"ndcg@10": 0.5}, "baselines": {"popularity": {"ndcg@10": 0.25}}}
    odd = Recommender(dataclasses.replace(odd._trained, metrics=metrics))
    for page in (odd.report(), odd.explain("<script>x", "i60").to_html()):
        assert "&lt;script&gt;x" in page and "&lt;b&gt;=SUM(" in page
        assert not any(tag in page for tag in ("<script", "<img", "<b>=SUM"))
