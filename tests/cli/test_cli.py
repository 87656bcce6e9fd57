"""`fmvi fit`, `predict`, `summary`, `report` and `compare`."""

import base64
import errno
import io
import os
import re
import shlex
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import sample
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fmvi
from fmvi._utils import writing
from fmvi.cli import fit as fit_command
from fmvi.cli import folder, main
from fmvi.cli.modelling import model_of
from fmvi.cli.settings import read_settings

DATA = sample(160, t=np.arange(12) / 8)[0]
COLUMNS = "--id id --y y --scalar '$x^$' --scalar '=1+1' --curve '<script>=x_*'"


def table_of(data):
    sites = pd.Series(data.scalars["site"]).map({"a": "=1+1", "b": "<script>alert(1)</script>", "c": "$x^$ 牛"})
    table = pd.DataFrame(
        {"id": [f"{k:04}" for k in range(len(data))], "y": data.y, "$x^$": data.scalars["age"], "=1+1": sites}
    )
    curves = data.curves["x"]
    return table.join(pd.DataFrame(curves.values, columns=[f"x_{t:g}" for t in curves.grid]))


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def output_of(line, **options):
    return pd.read_csv(io.StringIO(run(line).stdout), dtype={"id": str}, **options)


def contents(root):
    return {
        path.relative_to(root): path.read_bytes()
        for path in root.rglob("*")
        if path.is_file() and "logs" not in path.parts
    }


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    table_of(DATA).to_csv(folder / "a.csv", index=False)
    return folder, run(f"fit {folder}/a.csv {COLUMNS} --out {folder}/run")


@pytest.fixture
def here(first_run, tmp_path, monkeypatch):
    """A copy of the first run's folder, as the working one."""
    shutil.copytree(first_run[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_fit_says_what_it_read_and_equals_python_s(first_run):
    folder, result = first_run
    assert re.search(
        r"160 subjects.*categories +'\$x.*curve +12 points, t from 0 to 1.375, 0.0% gaps", result.stderr, re.S
    )
    assert "The class is predicted by" in result.stdout
    saved, expected = fmvi.load(folder / "run/fit.fmvi"), fmvi.Mixture().fit(DATA)
    np.testing.assert_allclose(saved.summary().iloc[:3], expected.summary().iloc[:3], rtol=0.01, atol=0.01)
    classes = pd.read_csv(folder / "run/classes.csv")
    np.testing.assert_allclose(classes[["r_0", "r_1"]], expected.responsibilities(DATA), atol=0.05)
    logs = EventAccumulator(str(folder / "run/logs/version_0")).Reload().Scalars("ELBO_per_subject")
    assert logs[-1].value * len(DATA) == pytest.approx(saved.elbo, abs=0.01)


def test_settings_repeat_a_run_that_has_moved(here):
    run("fit --config run/settings.toml --out again")
    assert contents(here / "again") == contents(here / "run")


def test_predict_matches_columns_by_name_and_keeps_ids(here):
    new, classes = table_of(DATA)[:5], pd.read_csv("run/classes.csv", dtype={"id": str})[:5]
    new.loc[1, "y"] = np.nan
    new.iloc[:, ::-1].rename(columns=str.upper).to_csv("new.csv", sep=";", decimal=",", index=False)
    table = output_of("predict run/fit.fmvi new.csv --intervals")
    pd.testing.assert_frame_equal(table[classes.columns].drop(1), classes.drop(1), check_dtype=False)
    assert table.loc[1, ["r_0", "class_given_y"]].isna().all()
    assert (table["lower_1"] < table["p_1"]).all()
    new.drop(columns=["y", "id"]).to_csv("new.csv", index=False)
    run("predict run new.csv --out p.csv")
    pd.testing.assert_frame_equal(pd.read_csv("p.csv"), classes[["p_0", "p_1", "class"]])
    assert "p.csv exists already" in run("predict run new.csv --out p.csv", 2).stderr
    new.assign(**{"=1+1": "d"}).to_csv("new.csv", index=False)
    assert "Line 2 of new.csv, column '=1+1', holds 'd', but the fit knows only" in run("predict run new.csv", 2).stderr


def test_a_fit_from_python_predicts_and_reports(here, fit, data):
    fit.save("python.fmvi")
    table = pd.DataFrame({"y": data.y, **data.scalars})
    table.join(pd.DataFrame(data.curves["x"].values, columns=[f"x_{t}" for t in data.curves["x"].grid])).to_csv("b.csv")
    np.testing.assert_allclose(
        output_of("predict python.fmvi b.csv")[["p_0", "p_1"]], fit.predict_proba(data), atol=1e-6
    )
    assert "Name the table" in run("report python.fmvi", 2).stderr
    run("report python.fmvi b.csv --title Trial")
    assert re.search("<h1>Trial</h1>.*This was not checked", Path("report.html").read_text(encoding="utf-8"), re.S)


def test_summary_prints_the_fit_s_tables(here):
    fit = fmvi.load("run/fit.fmvi")
    table = output_of("summary run --level 0.8 --verbatim", index_col=0)
    pd.testing.assert_frame_equal(table, fit.summary(0.8), check_names=False)
    assert set(output_of("summary run --table importance")["covariate"]) == {"<script>", "$x^$", "'=1+1"}
    np.testing.assert_allclose(
        output_of("summary run --table weights")["mean"], fit.weight_function("<script>")["mean"]
    )
    assert re.search(r"mu\[1\] +[34]\.\d+ ", run("summary run --format table").stdout)


def test_compare_ranks_runs_with_other_columns(here):
    run("fit a.csv --y y --classes auto --max-classes 3 --folds 0 --out plain")
    assert fmvi.load("plain/fit.fmvi").n_classes == 2
    assert pd.read_csv("plain/tables/number_of_classes.csv").query("chosen")["n_classes"].item() == 2
    for flags in ("--method cv --folds 3", "--test a.csv"):
        assert list(output_of(f"compare plain run {flags}")["run"]) == ["run", "plain"]
    table_of(DATA)[:100].to_csv("a.csv", index=False)
    assert "no longer holds the subjects" in run("compare plain run", 2).stderr


def test_every_model_option_is_a_setting(here):
    Path("model.toml").write_text(
        """
        family = "y=student_t,random="
        classes = 3
        link = "probit"
        prior = "student_t,scale=1,df=3"
        term = ["*=surface,knots=0.5 1,n-basis-x=5,standardise,span=own", "age=smooth,n_basis=7"]
        variance = "by_class"
        regress = "age"
        common = "dose"
        gate = ["age", "x", "site"]
        missing = "mean"
        parameter-prior = ["site=b[1]=0,2"]
        probability_prior = ["age=60,site=a:0.5,0.25,0.25:4"]
        family-option = ["df=7"]
        limits = ",60"
        resolution = 0.5
        truncated = "-9,"
        random = ["intercept", "age"]
        random-covariance = "by_class"
        """
    )
    expected = fmvi.Mixture(
        *({"y": fmvi.Response("student_t", random=[])}, 3, "probit", fmvi.StudentTPrior(1, 3)),
        {"x": fmvi.Surface(n_basis_x=5, knots=[0.5, 1], standardise=True, span="own"), "age": fmvi.Smooth(7)},
        variance="by_class",
        regress=["age"],
        common=["dose"],
        gate=["age", "x", "site"],
        missing="mean",
        parameter_priors={"site=b[1]": (0, 2)},
        probability_priors=[fmvi.ProbabilityPrior({"age": 60, "site": "a"}, [0.5, 0.25, 0.25], 4)],
        family_options={"df": 7},
        limits=(None, 60),
        resolution=0.5,
        truncated=(-9, None),
        random=["intercept", "age"],
        random_covariance="by_class",
    )
    assert vars(model_of(read_settings(Path("model.toml"), fit_command), DATA)) == vars(expected)
    assert not [name for name, value in vars(fmvi.Mixture()).items() if value == vars(expected)[name]]


BAD = {
    "fit a.csv": "needs the response's column",
    "fit absent.csv --y y": "Cannot open absent.csv",
    "fit a.csv --y z": "a.csv has no column 'z'",
    "fit a.csv --y y --scalar Y": "both the response and a scalar",
    "fit a.csv --y '=1+1'": "pass --na",
    "fit a.csv --y y --family zimp": "at line . of a.csv.*--family normal",
    "fit a.csv --y y --classes 65": "--classes is 65, but at most 64",
    "fit a.csv --y y --classes two": "whole number",
    "fit a.csv --y y --curve x": "should look like",
    "fit a.csv --y y --curve 'x_*' --term x=linear,n_basis=1001": "at most 1,000",
    "fit a.csv --y y --curve 'x_*' --term x=linear,size=3": "unknown key 'size'",
    "fit a.csv --y y --long-curve m=a.csv:t:v": "--id cow",
    "fit a.csv --y y --prior normal,scale=wide": "above zero",
    "fit a.csv --y y --chains 2": "--method gibbs",
    "fit a.csv --y y --encoding klingon": "Unknown encoding",
    "fit a.csv --y y --test absent.csv": "Cannot open absent.csv",
    "fit a.csv --y y --test a.csv": "needs new subjects",
    "fit a.csv --y y --folds -1": "Invalid value for '--folds'",
    "fit --config a.csv": "is not TOML",
    "fit run/classes.csv --y p_0": "which is an input",
}


@pytest.mark.parametrize("line", BAD)
def test_bad_input_exits_with_2_and_leaves_the_earlier_run(line, here):
    before = contents(here)
    assert re.search(BAD[line], run(f"{line} --overwrite", 2).stderr)
    assert contents(here) == before


def test_a_run_is_replaced_only_if_asked_and_the_user_s_files_stay(here):
    Path("run/tables/mine.csv").write_text("mine")
    assert "--overwrite" in run("fit a.csv --y y", 2).stderr
    run("fit a.csv --y y --folds 0 --overwrite")
    assert fmvi.load("run/fit.fmvi").curve_names == []
    assert Path("run/tables/mine.csv").exists()
    assert not list(Path("run").glob("*/weight*"))


@pytest.mark.parametrize(("method", "name"), [("write_bytes", "settings.toml"), ("replace", "settings.toml")])
def test_a_disk_that_fills_leaves_the_earlier_run(method, name, here, monkeypatch):
    before, real = contents(here), getattr(Path, method)

    def failing(path, other):
        if path.name == name and path.parent.name == "new":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, other)

    monkeypatch.setattr(Path, method, failing)
    assert "No space left" in run("fit a.csv --y y --folds 0 --overwrite", 2).stderr
    assert contents(here) == before


def test_a_report_that_fails_leaves_the_new_fit_and_none_of_the_old_report(here, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("fmvi.report.page.Report.of", lambda *arguments: 1 / 0)
        result = CliRunner().invoke(main, shlex.split("fit a.csv --y y --folds 0 --overwrite"))
    assert "the fit is saved. To try again: fmvi report run" in result.stderr
    assert fmvi.load("run/fit.fmvi").curve_names == []
    assert not [*Path("run").glob("*.html"), *Path("run").rglob("*.csv")]
    run("report run --out run/report.html")


def test_a_folder_that_another_run_is_writing_to_is_refused(here):
    before = contents(here)
    with folder.new_results(Path("run"), True, []):
        assert "Another run is writing to run" in run("fit a.csv --y y --overwrite", 2).stderr
    assert contents(here) == before


def test_the_terms_of_scalars_and_imputation_have_flags(here):
    table = pd.read_csv("a.csv").rename(columns={"$x^$": "age"}).assign(arm=np.arange(160) % 2 + 1)
    table.assign(age=table["age"].mask(table.index % 9 == 0)).to_csv("b.csv", index=False)
    terms = "--term arm=categories,reference=2 --term age:arm=interaction --regress age:arm --missing impute"
    run(f"fit b.csv --y y --scalar age --curve 'x=x_*' {terms} --folds 0 --out b")
    assert [*output_of("summary b --table odds-ratios")["covariate"]] == ["age", "arm=1", "age:arm=1"]
    assert set(output_of("summary b --table tests")["covariate"]) == {"age", "arm", "x", "age:arm"}
    assert "t_from" in output_of("summary b --table stretches")
    assert np.isfinite(output_of("predict b b.csv")["p_1"]).all()


def test_an_unwritable_folder_is_found_before_anything_is_read(here, monkeypatch):
    assert "Not a directory" in run("fit a.csv --y y --out a.csv/run", 2).stderr

    def denied(**_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(writing.tempfile, "TemporaryFile", denied)
    assert run("fit a.csv --y y --out other", 2).stderr.startswith("Error: Cannot write the results")


def test_hostile_names_stay_text(first_run):
    folder = first_run[0] / "run"
    html = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in html
    assert "=1+1=&lt;script&gt;alert(1)&lt;/script&gt;[1]" in html
    pictures = [ElementTree.fromstring(base64.b64decode(svg)) for svg in re.findall(r'base64,([^"]+)"', html)]
    assert {"<script>", "$x^$", "=1+1"} <= {text.text for picture in pictures for text in picture.findall(".//{*}text")}
    cells = [
        cell for file in folder.rglob("*.csv") for cell in pd.read_csv(file, header=None, dtype=str).stack().dropna()
    ]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell[0] in "=+@"]


@pytest.mark.parametrize("width", [375, 1280])
def test_a_browser_shows_the_report_with_no_error_and_no_request(width, first_run):
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None and not os.environ.get("FMVI_NEEDS_BROWSER"):
        pytest.skip("Chromium is not on the PATH")
    quiet = ["background-networking", "component-update", "sync", "quic"]
    address, events = (first_run[0] / "run/report.html").as_uri(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[f"--disable-{part}" for part in quiet])
        page = browser.new_page(viewport={"width": width, "height": 800})
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(str(event)))
        page.on("request", lambda request: events.append(request.url))
        page.goto(address)
        drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
        assert len(drawn) > 15
        assert all(drawn)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("h2").first.inner_text() in ("What was found", "Read this first")
    assert [event for event in events if not event.startswith("data:")] == [address]
