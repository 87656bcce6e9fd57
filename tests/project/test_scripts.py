"""The training, study and benchmark scripts."""

import importlib
import re
import runpy
import signal
import sys
from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, StopAt, assert_identical, exit_status
from lightning.pytorch import Trainer
from scipy import special, stats

import fmvi


def test_training_script_follows_its_flags_and_resumes_after_sigterm(tmp_path, monkeypatch):
    flags = "--family zimp --prior normal --batch-size 100 --simulate 500 --device cpu --n-basis 5"

    def train(folder, *more, stop_at=None):
        class Stopped(Trainer):
            def fit(self, *arguments, **options):
                self.callbacks.append(StopAt(stop_at, signal.SIGTERM))
                super().fit(*arguments, **options)

        monkeypatch.setattr("lightning.pytorch.Trainer", Stopped)
        monkeypatch.setattr(sys, "argv", ["train.py", *flags.split(), "--log-dir", str(tmp_path / folder), *more])
        runpy.run_path(str(ROOT / "scripts/train.py"), run_name="__main__")

    assert exit_status(partial(train, "broken", "--resume")) == 2
    assert exit_status(partial(train, "broken", stop_at=6)) == 143
    assert exit_status(partial(train, "broken")) == 2
    assert exit_status(partial(train, "whole")) == 0
    assert (tmp_path / "whole/last.ckpt").exists()
    assert [exit_status(partial(train, "whole", *flag)) for flag in ([], ["--overwrite"], ["--resume"])] == [2, 0, 0]
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert exit_status(partial(train, "broken", stop_at=2)) == 0  # it is past that step
    fit = fmvi.load(tmp_path / "broken/fit.fmvi")
    assert (fit.settings["family"], fit.settings["prior"]["name"]) == ("zimp", "normal")
    assert fit.history["batch_size"].iloc[0] == 100
    assert_identical(fit, fmvi.load(tmp_path / "whole/fit.fmvi"))


def test_training_script_streams_parquet_files(data, tmp_path, monkeypatch):
    pd.DataFrame({"score": data.y, "age": data.scalars["age"], "x": [*data.curves["x"].values]}).to_parquet(
        tmp_path / "a"
    )
    monkeypatch.chdir(tmp_path)
    flags = "--parquet a --validation a --y score --scalars age --curves x"
    monkeypatch.setattr(sys, "argv", ["train.py", *flags.split()])
    runpy.run_path(str(ROOT / "scripts/train.py"), run_name="__main__")
    expected = fmvi.Mixture(gate=["age", "x"]).fit(data).elbo
    assert fmvi.load("runs/train/fit.fmvi").elbo == pytest.approx(expected, abs=0.05)


@pytest.mark.usefixtures("loopback")
def test_the_scaling_script_writes_its_table_plot_and_logs(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts/benchmarks")
    scaling, rows = script("benchmarks/scaling.py"), []
    for devices in (1, 2):
        case = scaling["BASE"] | {"subjects": 30_000, "source": "disk", "devices": devices}
        (folder := tmp_path / str(devices)).mkdir()
        row = scaling["measure"](case, "cpu", 1, folder, strategy="ddp_fork")
        assert (row["found"], row["false"], row["converged"]) == (3, 0, True)
        assert row["rows_GB"] == row["model_rows_GB"]
        assert row["exchanged_kB"] == pytest.approx(row["model_exchanged_kB"], rel=0.01)
        rows.append({"sweep": "devices", "accelerator": "cpu", "hardware": scaling["hardware"]("cpu")} | case | row)
    scaling["write"](pd.DataFrame(rows), tmp_path)
    table = pd.read_csv(tmp_path / "scaling.csv")
    assert table.notna().all(axis=None)
    assert (table.filter(like="seconds") > 0).all(axis=None)
    assert (tmp_path / "scaling.png").exists()
    assert list(tmp_path.glob("cpu/events.out.tfevents.*"))


def test_the_scaling_script_goes_on_past_a_case_that_fails_or_hangs(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts/benchmarks")
    scaling = importlib.import_module("scaling")
    (tmp_path / "case.py").write_text(
        "import json, sys, time\n"
        "n = json.loads(sys.argv[-1])['subjects']\n"
        "time.sleep(60 * (n == 2))\n"
        "print(json.dumps({'inverse': 1 / (n - 1)}))"
    )
    monkeypatch.setattr(sys, "argv", [str(tmp_path / "case.py")])
    monkeypatch.setattr(scaling, "cases", lambda _: [("subjects", {"subjects": n}) for n in (1, 2, 3)])
    monkeypatch.setattr(scaling, "write", lambda table, out: table.to_csv(out / "scaling.csv"))
    assert scaling.run_cases(Namespace(seconds=6, out=tmp_path)) == 2
    assert re.search("ZeroDivisionError.*ran out of time", (tmp_path / "failures.txt").read_text(), re.S)
    assert pd.read_csv(tmp_path / "scaling.csv")["inverse"].tolist() == [0.5]


def test_the_race_scores_as_scipy_does_and_fmvi_arrives(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts/benchmarks")
    from race import prepare, runner, with_fmvi

    work, _ = prepare.prepare("study2")
    (low, high, sd), p = work.start.components, special.expit(work.x @ work.start.beta[0])
    densities = (1 - p) * stats.norm.pdf(work.y, low, sd) + p * stats.norm.pdf(work.y, high, sd)
    assert work.gap(work.start) == pytest.approx(work.optimum - np.log(densities).mean(), abs=1e-6)
    assert work.gap(work.start) > 0.1 > 1e-4 > runner.once(with_fmvi, work, {}, 0, np.inf).trace()[-1][1]


def script(name):
    """Return a script's functions, without running it."""
    return runpy.run_path(str(ROOT / "scripts" / name))


@pytest.mark.parametrize(("encoding", "separator"), [("utf-8", ","), ("utf-8-sig", ";"), ("utf-16", "\t")])
def test_engine_comparison_reads_a_csv_file(tmp_path, encoding, separator):
    text = "y, farm,age,m_10,m_2\n1.5, süd,3,1,2\n,,,,\n7,nord ,4,,4\n"
    (tmp_path / "a.csv").write_text(text.replace(",", separator), encoding)
    flags = Namespace(data=str(tmp_path / "a.csv"), family=None, y="y", scalar=["farm", "age"], curve=["m_"])
    load = script("studies/compare_engines.py")["load"]
    data, _ = load(flags)
    assert (list(data.y), list(data.scalars["farm"]), list(data.scalars["age"])) == ([1.5, 7], ["süd", "nord"], [3, 4])
    np.testing.assert_array_equal(data.curves["m_"].values, [[2, 1], [4, np.nan]])

    (tmp_path / "a.csv").write_text(text.replace(",3,", ",3x,").replace(",", separator), encoding)
    with pytest.raises(fmvi.InputError, match="column 'age', holds '3x'"):
        load(flags)


@pytest.mark.filterwarnings("ignore:y also follows")  # the weather moves the counts too
def test_real_examples_meet_their_references():
    examples = script("studies/real_examples.py")
    table = examples["biochemists"]()
    assert table.loc["log-likelihood", "mean"] > -1605.8
    assert table["gap / se"].abs().max() < 0.75
    with pytest.warns(fmvi.FitWarning, match="nearly empty|slices of one spread-out"):
        ranking = examples["cancellations"]()
    assert ranking.loc["zimp", "elpd"] < ranking.loc["zinb", "elpd"] - 2 * ranking.loc["zimp", "difference_se"]


def test_half_of_study_2s_points_can_be_lost():
    assert script("studies/model_studies.py")["gaps"](0)["half removed"] < 0.005


def test_study_scripts_score_a_few_data_sets():
    errors = script("studies/paper.py")["table"](2, "normal", 150, ["cavi"], 3)
    assert list(errors.index) == ["paper, Gibbs", "paper, VB", "cavi"]
    assert 0 < errors.loc["cavi", "MSE"] < 0.06
    coverage = script("studies/interval_coverage.py")["study"]("normal", "cavi", 8, 0)
    assert coverage.loc["all bands", "coverage"] > coverage.loc["all bands", "mean field's"] > 0.7
