"""Every command, in this process, against the Python API."""

import dataclasses
import io
import json
import os
import warnings
from types import SimpleNamespace

import pandas as pd
import pytest

from danser_tf import ReadOptions, Recommender, cli, preset
from danser_tf.config import choosable
from danser_tf.export import exports
from experiments import records


@pytest.fixture
def danser(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = cli.main(list(arguments))
        printed = capsys.readouterr()
        assert result == status, printed.err
        return printed

    return run


@pytest.fixture
def model(trained, tmp_path, monkeypatch):
    """The shared model, saved as ./run. Loading returns it, which spares tracing it again."""
    shared, load = trained(), Recommender.load
    shared.save(tmp_path / "run")
    monkeypatch.setattr(Recommender, "load", lambda path: shared if path == "run" else load(path))
    return shared


@pytest.fixture
def fit(monkeypatch):
    """Stands in for training, and keeps what it was asked."""
    stand_in = SimpleNamespace(metrics={"validation": {"rmse": 0.5}}, options={}, exports=[])
    stand_in.export = lambda path, **_: stand_in.exports.append(str(path))
    monkeypatch.setattr(Recommender, "fit", lambda **o: stand_in.options.update(o) or stand_in)
    return stand_in


def assert_holds(text, expected):
    rows = pd.read_csv(io.StringIO(text))
    assert len(rows)
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_help_lists_a_commands_own_flags(danser, command):
    assert command in danser("--help").out
    text = danser(command, "--help").out
    assert f"Usage: danser {command}" in text and "--flagfile" in text
    assert ("--epochs" in text) == (command == "train")
    assert ("--candidates" in text) == (command in ("recommend", "similar"))
    assert ("--[no]undirected" in text) == (command in ("train", "inspect", "update"))


def test_every_setting_and_read_option_is_a_flag_of_train(danser):
    fields = [*choosable(), *dataclasses.fields(ReadOptions)]
    assert {field.name for field in fields} <= set(cli.flags_of("train").values)
    widths = f"[paper: {preset('paper').dim}; tuned: {preset('tuned').dim} (lists: 4)]"
    text = danser("train", "--help").out
    everyday, research = text.split("\n\n")[2], text.split("Research settings")[1]
    assert f"embeddings. {widths}" in research
    assert "--task" in everyday and "--epochs" in everyday and everyday.count("\n  --") < 19


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "Start with one of train"),
        ("trian", "Did you mean train?"),
        ("train --dataset=demo", "Give --out=RUN"),
        ("train --out=r", "Give either --dataset"),
        ("train --out=r --dataset=demo --social=s", "Give either --dataset"),
        ("train --out=r --dataset=demo --epoch=3", "Did you mean --epochs?"),
        ("train --out=r --dataset=demo --epochs=many", "--epochs=many"),
        ("train --out=r --dataset=demo --epochs", "Missing value"),
        ("train --out=r --dataset=demo --dropout=1", "--dropout must be below 1"),
        ("train --out=r --dataset=demo --towers=8,x", "--towers must be a whole number"),
        ("train --out=r --dataset=demo --noxla=1", "does not take an argument"),
        ("train --out=r --dataset=demo --resume --overwrite", "not both"),
        ("train --out=r --dataset=demo --repeats --task=like", "--repeats needs --task=click"),
        ("train --out=r --dataset=demo --horizon=next --preset=paper", "needs the tuned preset"),
        ("train --out= --dataset=demo", "--out is empty"),
        ("train --flagfile=absent", "Unable to open flagfile"),
        ("inspect ratings.csv", "Unexpected argument 'ratings.csv'"),
        ("inspect --ratings=absent.csv", "absent.csv"),
        ("evaluate --model=absent --ratings=r", "not a run folder"),
        ("predict --model=m", "Give either --pairs"),
        ("predict --model=m --pairs=p --friends=a", "Give either --pairs"),
        ("recommend --model=m --k=0", "--k must be at least 1"),
        ("recommend --model=m --epochs=1", "no flag --epochs"),
        ("recommend --model=m --users=a,c --friends=b", "--users one id or none"),
        ("recommend --model=m --out=.", "Is a directory"),
        ("update --model=m --out=n", "Give --ratings"),
        ("update --model=m --out=./m/ --ratings=r --overwrite", "leaves --model as it is"),
    ],
)
def test_a_mistake_is_one_message(danser, tmp_path, line, words):
    printed = danser(*line.split(), status=2)
    assert words in printed.err and printed.err.count("\n") == 1
    assert not printed.out and not os.listdir(tmp_path)


def test_only_given_flags_override_the_preset(danser, fit, tmp_path):
    (tmp_path / "flags").write_text("# a comment\n--dim=3\n--towers=4,2\n--noxla\n--heads=9\n")
    flags = "--flagfile=flags", "--heads", "2", "--dropout=0", "--header=false"
    printed = danser("train", "--ratings=r.csv", "--out=run", *flags)
    settings = {"dim": 3, "towers": (4, 2), "xla": False, "heads": 2, "dropout": 0.0}
    rest = {"ratings": "r.csv", "out": "run", "read": ReadOptions(header=False), "progress": True}
    assert fit.options == settings | rest
    assert printed.out.split()[:3] == ["validation", "rmse", "0.5000"]


def test_the_literal_flagfile_gives_the_papers_values_whatever_the_preset_has(danser, fit):
    danser(
        "train",
        "--dataset=demo",
        "--out=run",
        f"--flagfile={records.ROOT}/experiments/literal.flags",
    )
    stated = {"batch_size": 64, "dropout": 0.5, "history": 30, "embedding_rate": 0.1}
    assert fit.options.items() >= (stated | {"preset": "paper", "offsets": False}).items()


@pytest.mark.parametrize(
    ("flag", "worker", "prints", "exports"),
    [
        ("--resume", 1, True, True),
        ("--noexport", 0, True, False),
        ("--strategy=multi_worker", 0, True, True),
        ("--strategy=multi_worker", 1, False, False),
    ],
)
def test_who_prints_and_exports(danser, fit, monkeypatch, flag, worker, prints, exports):
    place = {
        "cluster": {"worker": ["localhost:0"] * 2},
        "task": {"type": "worker", "index": worker},
    }
    monkeypatch.setenv("TF_CONFIG", json.dumps(place))
    assert bool(danser("train", "--dataset=demo", "--out=run", flag).out) == prints
    assert fit.exports == ["run/saved_model"] * exports


def test_inspect(danser, tmp_path):
    (tmp_path / "r").write_text("a;x;4,5\nb;x;2\na;x;1\n")
    (tmp_path / "s").write_text("user,friend\na,b\n")
    text = danser("inspect", "--ratings=r", "--social=s", "--undirected").out
    assert "by 2 users on 1 items" in text and "merged 1" in text and "added 1 reverse" in text


def test_predict_and_evaluate(danser, model, tmp_path):
    (tmp_path / "rows.csv").write_text("who,item,rating\nu1,new,4\n007,i2,2\n")
    read, flag = ReadOptions(columns="user=who"), "--columns=user=who"
    printed = danser("predict", "--model=run", "--pairs=rows.csv", flag)
    assert_holds(printed.out, model.predict("rows.csv", read=read))
    assert not danser("predict", "--model=run", "--pairs=rows.csv", flag, "--out=a/p.csv").out
    assert (tmp_path / "a/p.csv").read_text() == printed.out
    figures = json.loads(danser("evaluate", "--model=run", "--ratings=rows.csv", flag).out)
    assert figures == model.evaluate("rows.csv", read=read)


def test_recommend(danser, model):
    assert_holds(danser("recommend", "--model=run").out, model.recommend())
    flags = '--users=u1,"a,b"', "--k=2", "--candidates=i1,i2,i3,i4,x", "--exclude=i2"
    assert "looks like a file" in danser("recommend", "--model=run", "--users=a.csv", status=2).err
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        printed = danser("recommend", "--model=run", *flags, "--include_seen")
    options = {"candidates": ["i1", "i3", "i4"], "include_seen": True}
    assert_holds(printed.out, model.recommend(["u1", "a,b"], 2, **options))
    assert printed.err.splitlines()[1:] == [
        "danser: warning: 1 unknown candidate(s) were left out."
    ]


def test_visitors(danser, model):
    flags = "--model=run", '--rated=i1=5,"a,b=c=2",i3=1.5', "--friends=u2,u3"
    visitor = {"ratings": {"i1": 5, "a,b=c": 2, "i3": 1.5}, "friends": ["u2", "u3"]}
    assert_holds(danser("recommend", *flags).out, model.recommend_visitor(**visitor))
    printed = danser("predict", *flags, "--items=i7,i8")
    assert_holds(printed.out, model.predict_visitor(["i7", "i8"], **visitor))
    printed = danser("recommend", *flags, "--users=u5", "--only=again")
    assert_holds(printed.out, model.recommend_visitor(**visitor, user="u5", only="again"))
    printed = danser("predict", *flags, "--items=i7", "--user=u5")
    assert_holds(printed.out, model.predict_visitor(["i7"], **visitor, user="u5"))
    assert "dune=4.5" in danser("recommend", "--model=run", "--rated=5", status=2).err
    assert "off the model's scale" in danser("recommend", *flags, "--rated=i1=9", status=2).err


def test_a_visitors_clicks_need_no_value():
    flags = cli.flags_of("recommend").parse(["--model=m", "--rated=a,b=0,page?id=7,c=1,1"])
    clicks = {"a": 1, "b": 0, "page?id=7": 1, "c": 1, "1": 1}
    assert cli.visitor.describe(flags, "click") == {"ratings": clicks, "friends": ()}
    flags = cli.flags_of("recommend").parse(["--model=m", "--rated=a,b,a"])
    assert cli.visitor.describe(flags, "click", repeats=True)["ratings"] == [*"aba"]


def test_explain_chooses_its_format(danser, model, tmp_path):
    pair, expected = ("explain", "--model=run", "--user=u1", "--item=i2"), model.explain("u1", "i2")
    assert danser(*pair).out == f"{expected}\n"
    assert json.loads(danser(*pair, "--format=json").out) == expected.to_dict()
    for name, flags, start in [
        ("e.json", (), "{"),
        ("e.HTML", (), "<!doctype"),
        ("e.txt", (), "The predicted rating"),
        ("f.json", ("--format=html",), "<!doctype"),
    ]:
        danser(*pair, f"--out={name}", *flags)
        assert (tmp_path / name).read_text().startswith(start)


def test_update_writes_a_new_run_and_leaves_the_old(danser, model, tmp_path):
    (tmp_path / "r.csv").write_text("user,item,rating\nnew,i1,5\nnew,i2,1\n")
    (tmp_path / "s.csv").write_text("user,friend\nnew,u1\n")
    line = "update", "--model=run", "--ratings=r.csv", "--social=s.csv", "--out=next"
    before = contents(tmp_path / "run")
    danser(*line)
    assert "--overwrite" in danser(*line, status=2).err
    danser(*line, "--overwrite")
    assert contents(tmp_path / "run") == before
    text = danser("explain", "--model=next", "--user=new", "--item=i1", "--format=json").out
    friends = json.loads(text)["friends"]
    assert [friend["id"] for friend in friends] == ["new", "u1"] and friends[0]["rating"] == 5


def test_export_numbers_versions_and_replaces_only_if_asked(danser, model, monkeypatch):
    def write(scorer, corpus, folder):  # the real one is tested in serving/test_saved_model.py
        (folder / "saved_model.pb").touch()

    monkeypatch.setattr(exports, "write_saved_model", write)
    for number in (1, 2):
        assert danser("export", "--model=run", "--out=v", "--versioned").out == f"v/{number}\n"
    assert "--overwrite" in danser("export", "--model=run", "--out=v/1", status=2).err
    assert danser("export", "--model=run", "--out=v/1", "--overwrite").out == "v/1\n"


@pytest.mark.parametrize("out", ["p.zip", "link", "flags", "run/run.json", "run/weights.npz"])
def test_an_input_is_never_replaced(danser, model, tmp_path, out):
    pd.DataFrame({"user": ["u1"], "item": ["i1"]}).to_csv(tmp_path / "p.zip")
    (tmp_path / "link").symlink_to("p.zip")
    (tmp_path / "flags").write_text("--model=run\n--pairs=p.zip/p\n")
    before = contents(tmp_path)
    assert "inputs" in danser("predict", "--flagfile=flags", f"--out={out}", status=2).err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError("No space"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_fault_midway_keeps_the_old_file(danser, model, tmp_path, monkeypatch, fault, status):
    def batches(*_, **__):
        yield pd.DataFrame({"user": ["u1"]})
        raise fault

    monkeypatch.setattr(Recommender, "recommend_batches", batches)
    (tmp_path / "lists.csv").write_text("old")
    before = contents(tmp_path)
    message = danser("recommend", "--model=run", "--out=lists.csv", status=status).err
    assert ("lists.csv" in message) == (status == 2)
    assert contents(tmp_path) == before
    assert danser("recommend", "--model=run", status=status).out == "user\nu1\n"  # it streams


def test_a_bug_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(Recommender, "load", lambda path: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli.main(["recommend", "--model=run"])


def test_shortlists_reasons_and_similar_items_equal_python(danser, model):
    printed = danser("recommend", "--model=run", "--users=u1,u2", "--shortlist=20", "--reasons")
    expected = model.recommend(["u1", "u2"], shortlist=20, reasons=True)
    assert_holds(printed.out, expected.fillna(float("nan")))
    assert "--task=like" in printed.err and printed.err.count("\n") == 1
    assert_holds(
        danser("similar", "--model=run", "--items=i1", "--k=3").out, model.similar(["i1"], 3)
    )
    assert (
        "--shortlist must be" in danser("recommend", "--model=run", "--shortlist=0", status=2).err
    )


def test_train_prints_the_baselines_and_the_unknown_rows(danser, trained, request):
    metrics = trained("tuned", "click").metrics  # before `fit` stands in for training
    request.getfixturevalue("fit").metrics = metrics
    lines = danser("train", "--dataset=demo", "--out=run").out.splitlines()
    assert " ".join(lines[0].split()) == "validation test popularity recent popularity item kNN"
    ndcg = next(line.split() for line in lines if line.startswith("ndcg@10 "))
    assert ndcg[3] == f"{metrics['baselines']['popularity']['ndcg@10']:.4f}"
    each = metrics["test_rows"]["all"] / metrics["test"]["ranked_users"]
    assert "chosen by ndcg@100" in lines[-4] and "0 have an unknown user" in lines[-3]
    assert (
        "--shortlist=500" in lines[-2] and f"a test user has {each:.1f} items to find" in lines[-1]
    )


@pytest.mark.parametrize("place", ["new/lists.csv", "run/lists.csv", "-"])
def test_train_writes_the_lists_that_recommend_would(danser, model, monkeypatch, tmp_path, place):
    options = {}
    monkeypatch.setattr(Recommender, "fit", lambda **given: options.update(given) or model)
    asked = "--k=3", "--shortlist=20"
    flags = "--ratings=a.csv", "--out=run", "--noexport", "--nolists", f"--lists={place}"
    printed = danser("train", *flags, *asked).out
    written = printed if place == "-" else (tmp_path / place).read_text()
    assert written == danser("recommend", "--model=run", *asked).out
    assert options["read"].lists is False


@pytest.mark.parametrize(("flag", "value"), [("--lists", True), ("--lists=false", False)])
def test_the_switch_of_that_name_is_still_one_for_reading(danser, fit, tmp_path, flag, value):
    danser("train", "--ratings=a.csv", "--out=run", flag)
    assert fit.options["read"].lists is value and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--k=5", "--k is for the lists of --lists=FILE"),
        ("--lists=a.csv", "is one of this command's inputs"),
        ("--lists=a.csv/lists.csv", "is no writable folder"),
        ("--lists=run", "is a folder"),
        ("--lists=run/run.json", "is a name that the run needs"),
        ("--lists=b.csv --shortlist=0", "--shortlist must be at least 1"),
        ("--lists=no", "Non-boolean"),
        ("--lists=", "--lists is empty"),
    ],
)
def test_lists_that_could_not_be_written_are_refused_before_training(danser, fit, flags, cause):
    pd.DataFrame({"user": ["a"], "item": "b"}).to_csv("a.csv")
    assert cause in danser("train", "--ratings=a.csv", "--out=run", *flags.split(), status=2).err
    assert not fit.options
