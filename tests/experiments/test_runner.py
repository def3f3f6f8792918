import importlib

import numpy as np
import pytest

from experiments import danser, protocols, records, report, search
from experiments.comparison import Results
from experiments.competitors import COMPETITORS


def run(name, folder, *flags):
    argv = [
        name,
        "--smoke",
        f"--results_dir={folder}",
        f"--data_dir={folder}",
        "--repeats=1",
        *flags,
    ]
    return importlib.import_module(f"experiments.{name}").main(argv)


def written_page(folder):
    page, sources = folder / "page.md", ("docs/reproduction.md", "experiments/results.md")
    page.write_bytes(b"".join((records.ROOT / name).read_bytes() for name in sources))
    assert report.main(["report", f"--results_dir={folder}", f"--page={page}"]) == 0
    return page.read_text(encoding="utf-8")


def test_finished_claimed_and_stale_runs(tmp_path, capsys):
    path = tmp_path / "synthetic" / "offsets.seed0.json"
    with records.claim(path):
        run("table2", tmp_path, "--models=offsets")
    assert not path.exists()
    run("table2", tmp_path, "--models=offsets")
    record = records.read(path)
    assert record["commit"] and record["seed"] == 0 and str(tmp_path) not in path.read_text()
    records.write(path, record | {"fit_seconds": -1})
    run("table2", tmp_path, "--models=offsets")
    assert records.read(path)["fit_seconds"] == -1
    records.write(path, record | {"fingerprint": "other"})
    run("table2", tmp_path, "--models=offsets")
    assert records.read(path)["fingerprint"] == record["fingerprint"]
    assert "differs in the data" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flag", ["--models=svd", "--datasets=x", "--presets=x", "--repeats=0", "x"]
)
def test_a_bad_flag_is_named(flag, tmp_path, capsys):
    assert run("table2", tmp_path, flag) == 2
    assert flag.split("=")[0] in capsys.readouterr().err


def test_smoke_of_the_competitors_and_a_report_without_danser(tmp_path, monkeypatch):
    monkeypatch.setattr(COMPETITORS["svdpp"], "ladders", {"penalty": (8, 24)})
    monkeypatch.setitem(search.START["rating"], "steps", 30)
    assert run("clicks", tmp_path, "--models=popularity,ease,trustpro", "--repeats=2") == 0
    assert run("table2", tmp_path, "--models=mean,svdpp", "--repeats=2") == 0
    results = Results(tmp_path)
    (mean,), svdpp = results.runs("synthetic", "mean"), results.runs("synthetic", "svdpp")
    assert svdpp[0]["settings"] == svdpp[1]["settings"] and svdpp[0]["test"] != svdpp[1]["test"]
    assert svdpp[0]["test"]["rmse"] < 0.9 * mean["test"]["rmse"]
    page = written_page(tmp_path)
    assert f"| global mean | 1 | {mean['test']['mae']:.4f} |" in page and "| SVD++ | 2 |" in page
    assert "| Both graphs help | not run |" in page and "| EASE | 1 |" in page


class Planted:
    """Stands in for DANSER: each change costs accuracy, but for one fusion that gains."""

    metrics = {"validation": {}, "epoch_seconds": []}  # noqa: RUF012

    def __init__(self, run, problem):
        self.error = 0.1 if run.changes == {"fusion": "max"} else 0.5 if run.changes else 0.3
        self.truth = problem.test["rating"].to_numpy()

    def predict(self, pairs):
        noise = np.random.default_rng(0).normal(0, self.error, len(pairs))
        return pairs.assign(prediction=self.truth + noise, median=self.truth)


def test_experiments_share_runs_and_verdicts_follow_the_records(tmp_path, monkeypatch):
    trained = []
    monkeypatch.setattr(danser, "fit", lambda r, p: trained.append(r.name) or Planted(r, p))
    monkeypatch.setattr(danser, "case_study", lambda *_: {})
    for name in ("table3", "sensitivity", "cold_start", "case_study", "extensions", "departures"):
        assert run(name, tmp_path, "--presets=paper") == 0
    assert len(trained) == len(set(trained)) and "paper,user_graph=none" in trained
    assert "paper,dim=2" in trained and "paper,dropout=0.0" not in trained
    (plain,) = Results(tmp_path).runs("synthetic", "paper", {"dim": 10})
    assert plain["test"]["mae_of_median"] == 0 < plain["test"]["mae"]
    users = protocols.load("synthetic", None).test["user"].nunique()
    assert sum(group[3] for group in plain["quartiles"]["friends"].values()) == users
    page = written_page(tmp_path)
    assert "| Both graphs help | holds |" in page
    assert "| Too small or too large a D hurts | holds |" in page
    assert "| Averaging neighbours helps | no gain that matters |" in page
    assert "| The policy beats the other four fusions | does not hold |" in page
    worth = report.departures_table(Results(tmp_path))
    assert f"| the preset | {plain['test']['rmse']:.4f} |" in worth and "| no-offsets |" in worth
    assert "sgd" not in worth  # ratings have it anyway
    if importlib.util.find_spec("matplotlib"):
        drawn = {path.name for path in (tmp_path / "figures").iterdir()}
        assert drawn == {"sensitivity.png", "cold_start.png"}


@pytest.mark.slow
def test_smoke_of_danser_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(danser, "EXPLAINED_PAIRS", 5)
    assert run("case_study", tmp_path, "--presets=paper") == 0
    (record,) = Results(tmp_path).runs("synthetic", "paper")
    assert len(record["epoch_seconds"]) == 1 and len(record["case"]["pairs"]) == 4
    for pair in record["case"]["pairs"]:
        assert sum(pair["friends"]["influence"]) == pytest.approx(1, abs=1e-3)
    assert "| Homophily weights stay the same across pairs | holds |" in written_page(tmp_path)
