import dataclasses
import json
from html.parser import HTMLParser

import pytest

from danser_tf import Explanation
from danser_tf.explaining import table
from danser_tf.layers.towers import INTERACTIONS

MARKUP = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "</title></svg>&amp;'"]
CONTROLS = ["\x1b[2J", "two\nlines\r", "\u202egnp.exe", "\x00\x9b", "\ud800"]


def entry(name, homophily, influence, rating=None, own=False):
    weights = {"homophily": homophily, "influence": influence}
    return {"id": name, "self": own, **weights, "rating": rating}


def explanation(friends=(), user="ann", item="dune", task="rating", fallback=False):
    policy = dict(zip(INTERACTIONS, [0.1, 0.2, 0.3, 0.4], strict=True))
    around = [entry(user, 0.5, 0.25, own=True), *friends]
    return Explanation(
        user, item, task, 0.875, fallback, policy, around, [entry(item, 1.0, 1.0, own=True)]
    )


class Page(HTMLParser):
    def __init__(self, explanation):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(explanation.to_html().encode().decode())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text.strip())

    def shape(self):
        return [(tag, list(attributes)) for tag, attributes in self.elements]

    def widths(self):
        return [float(at["stroke-width"]) for tag, at in self.elements if tag == "path"]


def test_the_table_gives_both_levels():
    lines = [line.split() for line in str(explanation([entry("bo", 0.5, 0.75, 4.5)])).splitlines()]
    assert ["predicted", "rating", "0.88"] in lines
    assert ["0.300", "social", "influence", "x", "item", "homophily"] in lines
    assert ["0.500", "0.250", "-", "-", "(the", "user)"] in lines
    assert ["0.500", "0.750", "-", "4.5", "bo"] in lines


@pytest.mark.parametrize("view", [str, Explanation.to_html])
def test_one_sentence_names_the_largest_reasons(view):
    effects = {"bo": 0.3, "cy": -0.5, "di": 0.1, "ed": 0.05}
    friends = [entry(name, 0.1, 0.1, 4) | {"effect": effect} for name, effect in effects.items()]
    assert (
        "The predicted rating, 0.88, is raised most by friend bo (rated 4, +0.30) and by friend "
        "di (rated 4, +0.10), and lowered most by friend cy (rated 4, -0.50)."
    ) in view(explanation(friends))


@pytest.mark.parametrize("view", [str, Explanation.to_html])
def test_views_word_clicks_zero_ratings_and_fallbacks(view):
    clicks = view(explanation([entry("bo", 0.5, 0.75, 1.0)], task="click", fallback=True))
    assert "chance of a click" in clicks and "clicked" in clicks and "fallback" in clicks
    zero, unrated = (view(explanation([entry("bo", 0.5, 0.75, rating)])) for rating in (0.0, None))
    assert zero != unrated and "fallback" not in zero


def test_the_page_draws_each_weight_and_opinion():
    page = Page(explanation([entry("bo", 0.4, 0.7, 4.5), entry("cy", 0.1, 0.05)]))
    shares = [text for text in page.texts if text.endswith("%")]
    assert shares[:4] == ["10.0%", "20.0%", "30.0%", "40.0%"]
    assert shares[4:10] == ["50.0%", "40.0%", "10.0%", "25.0%", "70.0%", "5.0%"]
    weights, widths = [0.5, 0.4, 0.1, 0.25, 0.7, 0.05], page.widths()[:6]
    assert sorted(range(6), key=widths.__getitem__) == sorted(range(6), key=weights.__getitem__)
    assert page.texts.count("4.5") == 2  # in the drawing and in its table
    assert any("no related items" in text for text in page.texts)


def test_a_crowd_is_summed_in_the_drawing_and_listed_in_full():
    crowd = [entry(f"friend{n}", 0.0, 0.001) for n in range(499)] + [entry("last", 0.5, 0.001)]
    page = Page(explanation(crowd))
    assert len(page.widths()) < 30
    assert "489 others" in page.texts and "48.9%" in page.texts
    assert page.texts.count("last") == 2  # listed, and drawn for its homophily alone
    assert {friend["id"] for friend in crowd} <= set(page.texts)


@pytest.mark.parametrize(
    "name", [*MARKUP, *CONTROLS, "w" * 5000], ids=lambda name: ascii(name)[:20]
)
def test_ids_stay_text(name):
    odd, plain = (explanation([entry(n, 0.5, 0.75, 3.0)], n, n) for n in (name, "bo"))
    assert Page(odd).shape() == Page(plain).shape()
    assert name in Page(odd).texts or name in CONTROLS
    for view in (str(odd), odd.to_html()):
        assert all(line.isprintable() for line in view.split("\n"))
    assert str(odd).count("\n") == str(plain).count("\n")
    assert json.loads(json.dumps(odd.to_dict()))["friends"][1]["id"] == name


def test_the_page_runs_and_fetches_nothing():
    shown = explanation([entry("bo", 0.5, 0.75, 3.0)])
    tags = {tag for tag, _ in Page(shown).elements}
    assert "svg" in tags and not tags & {"script", "link", "img", "iframe", "use"}
    assert not any(word in shown.to_html() for word in ("href", "src=", "url(", "@import", "://"))


@pytest.mark.parametrize(
    ("chance", "effect", "shown"),
    [
        (0.0431, 0.015, ("4.3%", "+35%")),
        (4.3e-5, -2.1e-5, ("1 in 23,000", "-49%")),
        (0.5, 1e-5, ("50.0%", "0")),
    ],
)
def test_chances_and_their_effects_are_rounded_for_a_reader(chance, effect, shown):
    why = {"task": "click", "prediction": chance}
    assert (table.outcome(why)[1], table.effect({"self": False, "effect": effect}, why)) == shown


@pytest.mark.parametrize("view", [str, Explanation.to_html])
def test_no_view_speaks_of_friends_where_there_are_none(view):
    assert "friend" in view(explanation([entry("bo", 0.5, 0.75)])).lower()
    assert not any(word in view(explanation()).lower() for word in ("friend", "social"))


def test_the_page_shows_long_titles_whole():
    titles = {"dune": "Set of three cake tins, pantry design " * 4 + "A", "tin": "茶" * 90}
    related = [entry("dune", 0.5, 0.5, own=True), entry("tin", 0.5, 0.5, 4.0)]
    why = dataclasses.replace(explanation(), related_items=related, titles=titles)
    assert Page(why).texts.count(titles["dune"]) == 1  # in the heading
    assert Page(why).texts.count(titles["tin"]) == 2  # in the drawing and in its table
    assert "…" not in why.to_html()


def test_a_row_with_a_large_effect_is_drawn_though_it_has_no_attention():
    crowd = [entry(f"friend{n}", 0.01, 0.01) for n in range(40)]
    page = Page(explanation([*crowd, entry("quiet", 0.0, 0.0, 5.0) | {"effect": 0.4}]))
    assert page.texts.count("quiet") == 2


def test_a_friend_who_did_nothing_with_the_item_is_no_reason():
    friends = [
        entry("idle", 0.2, 0.2) | {"effect": 0.9},
        entry("bo", 0.2, 0.2, 5) | {"effect": 0.1},
    ]
    why = explanation(friends).to_dict()
    assert table.main_reason(why) == "friend bo (rated 5, +0.10)"
    assert "idle" not in table.summary(why)
    assert table.main_reason(explanation(friends[:1]).to_dict()) == "overall taste and popularity"
