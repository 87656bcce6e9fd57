"""Every command reads every layout, and `fmvi inspect` shows how."""

import io
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, without_rendering
from saving import LAYOUTS, STUDY, Text
from test_cli import run

import fmvi
from fmvi._utils import writing
from fmvi.cli.specs import split_file

COMMON = "--id id --y y --scalar 'a*' --scalar farm --folds 0"
FLAGS = {
    "joined": "lab --curve 'x=./curves:*' --curve-id 'Sample Name'",
    "columns": "lab --column-curve x=curves:nm",
    "a file each": "lab --long-curve 'x=sensor/export_*.csv:t:value' --recode Low=1",
    "template": "all --curves '{name}_{t}' --regress x",
    "stated grid": "all --curve 'x=ch_*' --grid x=10,20,30,50",
    "row of times": "all --curves '{name}_{t}' --grid 'row 2'",
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def predicted(line):
    return pd.read_csv(io.StringIO(run(f"predict {line}").stdout))["p_1"]


@pytest.mark.parametrize("layout", FLAGS)
def test_each_command_and_the_settings_read_a_layout(layout, tmp_path, monkeypatch):
    without_rendering(monkeypatch)
    Path("study").mkdir()
    monkeypatch.chdir("study")
    LAYOUTS[layout](STUDY, Path(), Text())
    run(f"fit {FLAGS[layout]} {COMMON}")
    expected, (table, *curves) = pd.read_csv("run/classes.csv")["p_1"], shlex.split(FLAGS[layout])
    np.testing.assert_allclose(predicted(f"run {table}"), expected)

    monkeypatch.chdir(tmp_path)
    Path("study").rename("moved")
    assert "4 points" in run("inspect --config moved/run/settings.toml").stdout
    run("report moved/run")
    assert str(tmp_path) not in Path("report.html").read_text(encoding="utf-8")
    assert "elpd" in run("compare moved/run --method loo").stdout
    LAYOUTS[layout](STUDY[::-3], Path(), Text())
    np.testing.assert_allclose(predicted(f"moved/run {table} {shlex.join(curves[:2])}"), expected[::-3])


def test_new_subjects_columns_keep_the_times_that_they_had_in_training():
    table = STUDY.rename(columns={"x_10": "x_30min", "x_20": "x_45min", "x_30": "x_1h", "x_50": "x_2h"})
    table.to_csv("a.csv", index=False)
    run(f"fit a.csv {COMMON} --curve 'x_*'")
    table.assign(x_30min=np.nan, x_45min=np.nan).to_csv("gaps.csv", index=False)
    table.drop(columns=["x_30min", "x_45min"]).iloc[:, ::-1].to_csv("hours.csv", index=False)
    assert "t from 60 to 120" in run("predict run hours.csv").stderr


def test_an_earlier_release_s_fit_reads_names_as_it_did_when_it_was_fitted():
    shutil.copytree(FIXTURES / "version_2_run", "old")
    table, fit = pd.read_csv("old/subjects.csv", dtype=str), fmvi.load("old/fit.fmvi")
    pattern = json.dumps(fit.settings["columns"]["layout"]["curves"])
    names = [name for name in table if re.fullmatch(r"x_[\d.]+", name)]
    assert names, pattern
    table.rename(columns={name: name + ("min", "h")[k % 2] for k, name in enumerate(names)}).to_csv(
        "b.csv", index=False
    )
    np.testing.assert_array_equal(predicted("old b.csv"), predicted("old old/subjects.csv"))


@pytest.mark.parametrize(
    ("layout", "file", "suggested"),
    [
        ("wide", "all", 'all --id id --y y --scalar age --scalar farm --curve "x=x_*"'),
        ("joined", "curves", 'SUBJECTS.csv --id "Sample Name" --y COLUMN --curve x=curves:10..50'),
        ("columns", "curves", "--column-curve x=curves:nm"),
        ("date and time", "curves", "--long-curve value=curves:Date+Time:value --time-origin first"),
    ],
)
def test_inspect_suggests_a_line(layout, file, suggested):
    LAYOUTS[layout](STUDY, Path(), Text(";", ",", title="Trial 7\n"))
    assert run(f"inspect {file}").stdout.rstrip().endswith(suggested)


def test_inspect_shows_what_fit_would_read_and_imports_no_torch():
    STUDY.assign(age=STUDY["age"].fillna(-999)).to_csv("a.csv", index=False)
    program = "import sys, fmvi.cli; fmvi.cli.main(standalone_mode=False); assert 'torch' not in sys.modules"
    line = shlex.split(f"inspect a.csv {COMMON} --curve 'x_*' --family zimp --out run")
    shown = subprocess.check_output([sys.executable, "-c", program, *line], text=True)
    assert "4 points, t from 10 to 50, 0.6% gaps" in shown
    assert f"s00: y = {STUDY['y'][0]:g}, age = {STUDY['age'][0]:g}" in shown
    assert f"x: {STUDY['x_10'][0]:g} at 10, " in shown
    assert "holds -999 at line 7 of a.csv" in shown
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_a_colon_in_a_name_is_no_file():
    assert split_file("hr_22:00..hr_01:00") == (None, "hr_22:00..hr_01:00")
    assert split_file(r"C:\lab\book.xlsx#one:hr_22:*") == (r"C:\lab\book.xlsx#one", "hr_22:*")


def test_what_a_killed_run_left_is_cleared_away_but_not_a_live_one_s():
    program = "from fmvi._utils.writing import partial_name; print(partial_name())"
    dead, live = subprocess.check_output([sys.executable, "-c", program], text=True).strip(), writing.partial_name()
    users = {".partial_results", ".partial-draft", ".partial notes", f".{'0' * 32}.partial"}
    for name in (dead, live, *users):
        Path("run", name, "new").mkdir(parents=True)
    # This one was killed while its results were moving in.
    Path("run", dead, "new/.files").write_text("report.html")
    Path("run", dead, "new/report.html").write_text("whole")
    STUDY.to_csv("a.csv", index=False)
    assert "already holds report.html" in run("fit a.csv --y y", 2).stderr
    assert {path.name for path in Path("run").iterdir()} == {live, *users, ".files", "report.html"}
    Path(dead).write_text("half a fit")
    with writing.atomically("fit", "the fit") as file:
        file.write(b"whole")
    assert not Path(dead).exists()


def test_saving_and_fitting_remove_nothing_of_the_users(fit):
    names = [".partial_results", ".partial-draft/notes", f".{'0' * 32}.partial"]
    users = [Path(folder, name) for folder in (".", "run") for name in names]
    for file in users:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("mine")
    STUDY.to_csv("a.csv", index=False)
    fit.save("fit")
    run("fit a.csv --y y --folds 0")
    assert {file.read_text() for file in users} == {"mine"}
    Path("run/.files").write_text("thesis.tex")
    assert "fmvi did not write" in run("fit a.csv --y y --overwrite", 2).stderr
    assert Path("run/.files").read_text() == "thesis.tex"
