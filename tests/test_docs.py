"""The docs' examples. The guide runs whole; other pages share one model and the guide's export."""

import contextlib
import doctest
import functools
import inspect
import itertools
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
import tensorflow as tf

from danser_tf import Recommender, cli, prepare
from danser_tf.data.synthetic import books
from danser_tf.export import exports
from danser_tf.training import run, strategies
from tests.server.servers import Server

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
RUN_WHOLE = {ROOT / "docs/guide.md", ROOT / "docs/extending.md"}  # the latter in test_extending.py
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - RUN_WHOLE)]
QUICK = ["--epochs=1", "--noxla"]


def examples(page, programs=("danser",)):
    """Python blocks as text, and the shell commands of these programs as words, in order."""
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            yield code
        else:
            lines = re.sub(r"\\?\n +", " ", code).splitlines()
            yield from (shlex.split(x, comments=True) for x in lines if x.split(" ")[0] in programs)


def curl(server, words):
    """Send what this command line would, but to the test's port."""
    url = next(word for word in words if word.startswith("localhost:8000"))
    given = dict(itertools.pairwise(words))
    headers = dict([given["-H"].split(": ")]) if "-H" in given else {}
    method, path = given.get("-X", "POST" if "-d" in given else "GET"), url.partition("8000")[2]
    return path, server.ok(method, path, data=given.get("-d"), headers=headers)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The guide's folder and the names that its Python leaves behind, with curl's `answers`."""
    folder, names, server = tmp_path_factory.mktemp("shop"), {"answers": []}, None
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        for example in examples(ROOT / "docs/guide.md", ("danser", "curl", "ln")):
            match example:
                case str():
                    exec(example, names)
                case ["danser", "serve", *words, "&"]:  # in a thread, on a free port
                    asked = cli.flags_of("serve").parse(words)
                    server = Server(Path(asked.model), Path(asked.events), None, asked.shortlist)
                    stack.callback(server.close)
                case ["curl", *words]:
                    names["answers"].append(curl(server, words))
                case ["ln", "-sfn", target, link]:
                    Path(link).unlink(missing_ok=True)
                    Path(link).symlink_to(target)
                    if server:
                        server.reload()
                        assert Path(server.get("/health")["run"]["path"]).name == target
                case ["danser", command, *words]:
                    status = cli.main([command, *words, *QUICK * (command == "train")])
                    assert status in ((0, 3, 4) if command == "compare" else (0,)), example
                case _:
                    pytest.fail(f"The guide has a command that is not run: {example}")
    return folder, names


def test_the_guides_server_follows_a_purchase_and_a_deletion(shop):
    answers = dict(shop[1]["answers"])
    assert answers["/health"]["status"] == "ready" and answers["/events"]["stored"] == 2
    assert answers["/recommend?user=500&k=3"]["fallback"]
    after = answers["/recommend?user=500&k=3&only=new"]
    assert not after["fallback"] and all(int(row["item"][1:]) // 30 == 1 for row in after["items"])
    assert answers["/recommend?user=13&k=3"]["fallback"]
    assert not Recommender.load(shop[0] / "runs/fri").recommend(["500"])["fallback"].any()


def test_the_guide_leads_from_a_log_to_served_lists(shop):
    folder, names = shop
    lists = pd.read_csv(folder / "lists.csv")
    assert len(lists) == 10 * names["customers"]
    own_circle = lists["item"].str[1:].astype(int) // 30 == lists["user"] % 6
    assert own_circle[lists["rank"] == 1].mean() > 0.5  # a sixth by chance
    read = {n: pd.read_csv(folder / f"{n}.csv") for n in ("mailing", "offers", "again")}
    assert (read["mailing"]["user"] % 6 == 1).mean() > 0.5  # p181 is coffee, as p30 to p59 are
    offers = read["offers"].merge(names["products"], left_on="item", right_on="sku")
    assert (
        len(offers) == len(lists) + 10  # with the new customer's
        and offers["price"].max() < 20
        and "p31" not in set(offers["item"])
    )
    assert offers.value_counts(["user", "shelf"]).max() == 3
    returned = names["tables"]["events"].query("event == 'return'")
    returned = returned.rename(columns={"customer_id": "user", "sku": "item"})
    assert read["again"]["taken"].all() and read["again"].merge(returned).empty
    asked = {"user": tf.constant(["13"]), "k": tf.constant(1)}
    assert names["served"].signatures["recommend"](**asked)["fallback"][0]
    assert names["answer"]["item"].shape == (1, 3) and not names["answer"]["fallback"][0]


@pytest.fixture
def stand_ins(shop, trained, monkeypatch):
    """Training reads and plans, then gets the shared model; an export is a copy of the guide's."""

    def copy(scorer, corpus, folder):
        shutil.copytree(shop[0] / "models/1", folder, dirs_exist_ok=True)

    model = trained()
    monkeypatch.setattr("danser_tf.evaluation.sample.SHOWN_USERS", 1)
    monkeypatch.setattr(Recommender, "load", functools.wraps(Recommender.load)(lambda path: model))
    monkeypatch.setattr(exports, "write_saved_model", copy)
    monkeypatch.setattr("tensorflow.saved_model.load", lambda path: shop[1]["served"])
    monkeypatch.setattr(run, "train", lambda *_: model._trained)
    monkeypatch.setattr(strategies, "is_chief", lambda name: True)


@pytest.mark.filterwarnings("ignore:The model already knows")
def test_each_method_has_an_example_that_runs(stand_ins, trained, tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ratings, links = tiny()
    for name, table in {"ratings": ratings, "friends": links, "later": ratings[-50:]}.items():
        table.to_csv(f"{name}.csv", index=False)
    with pytest.warns(UserWarning, match="trained without --item_features"):
        model = trained().update(item_features=books(120, 80))
    data = prepare(ratings[:300], links, preset="paper")
    names = {"Recommender": Recommender, "pd": pd, "data": data, "net": data.network()}
    for name, method in vars(Recommender).items():
        names["model"] = model
        if name[0] != "_" and not isinstance(method, property):
            found = doctest.DocTestParser().get_examples(inspect.getdoc(getattr(Recommender, name)))
            assert f".{name}(" in found[0].source
            exec(found[0].source, names)


def test_the_other_pages_run(stand_ins, tiny, tmp_path, monkeypatch):
    """A public set is replaced by the demo. The README's Python is run in test_recommender.py."""
    tables = dict(zip(("--ratings", "--social"), tiny(), strict=True))
    for page in PAGES:
        names = {}
        for number, example in enumerate(examples(page)):
            (folder := tmp_path / f"{page.stem}{number}").mkdir()
            monkeypatch.chdir(folder)
            if isinstance(example, str):
                exec(example if page.parent != ROOT else "", names)
            else:
                for flag, _, file in (word.partition("=") for word in example):
                    if flag in (*tables, "--pairs"):
                        tables.get(flag, tiny()[0]).to_csv(file, index=False)
                words = [re.sub("^--dataset=.*", "--dataset=demo", word) for word in example[1:]]
                words = [word.replace("=/", "=") for word in words]  # write nothing outside
                assert cli.main(words) == 0, (page.name, example)


def test_every_link_leads_to_a_file_and_a_heading():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("experiments/*.md")):
        prose = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
        for link in re.findall(r"\]\((?!http)(.*?)\)", prose):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, link)
