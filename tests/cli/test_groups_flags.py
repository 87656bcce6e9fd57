"""Groups, sampling weights and random effects, from a file to the report."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from samples import herds

import fmvi
from fmvi.cli import main
from fmvi.data.data import altered
from fmvi.report.findings import findings
from fmvi.sklearn import MixtureEstimator

DATA = altered(herds(0, n_herds=30, size=12), curves={})
TABLE = pd.DataFrame({"y": DATA.y, **DATA.scalars, "herd": [f"H{k}" for k in DATA.groups], "w": 1.0 + (DATA.y > 2)})
SURVEY = altered(DATA, sampling_weights=TABLE["w"])
FIT = "fit cows.csv --y y --scalar age --scalar altitude"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("cows.csv", index=False)


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_the_command_fits_what_python_does_and_predicts_without_those_columns():
    said = run(f"{FIT} --groups herd --sampling-weights w").stdout
    assert "being in 30 groups" in said
    assert "of 360 subjects" in said
    assert "applied here" not in said
    np.testing.assert_allclose(fmvi.load("run/fit.fmvi").summary(), fmvi.Mixture().fit(SURVEY).summary(), atol=1e-6)
    TABLE[["age", "altitude"]].to_csv("new.csv", index=False)
    assert len(run("predict run new.csv").stdout.splitlines()) == 361
    assert "p_value" in run("summary run --table importance").stdout
    assert ",cv," in run("compare run run/fit.fmvi --folds 2").stdout


def test_a_random_effect_takes_new_levels_from_a_file():
    assert "The levels of herd differ" in run(f"{FIT} --term herd=random --folds 0").stdout
    pd.DataFrame({"age": 0, "altitude": 0, "herd": ["h3", "H3", "H99"]}).to_csv("new.csv", index=False)
    p = pd.read_csv(io.StringIO(run("predict run new.csv").stdout))["p_1"]
    assert p[0] == p[1] != p[2]


def test_a_repeated_id_names_groups_and_a_missing_group_names_its_line():
    with pytest.warns(fmvi.FitWarning, match="as an earlier row does.*groups='herd'"):
        fmvi.read_data("cows.csv", "y", id="herd")
    assert list(fmvi.read_data("cows.csv", "y", id="herd", groups="herd").groups) == list(TABLE["herd"])
    TABLE.assign(herd=TABLE["herd"].mask(TABLE.index == 4)).to_csv("cows.csv", index=False)
    assert "groups has no label at line 6" in run(f"{FIT} --groups herd", code=2).stderr


def test_the_estimator_takes_them_as_arguments_or_as_columns():
    expected, x = fmvi.Mixture().fit(SURVEY).summary(), TABLE[["age", "altitude"]]
    given = MixtureEstimator().fit(x, TABLE["y"], groups=TABLE["herd"], sampling_weights=TABLE["w"])
    named = MixtureEstimator(groups="herd", sampling_weights="w").fit(TABLE.drop(columns="y"), TABLE["y"])
    for estimator in (given, named):
        np.testing.assert_allclose(estimator.fit_.summary(), expected, atol=1e-6)
    np.testing.assert_allclose(named.predict_proba(x), given.predict_proba(x))


def test_the_report_says_what_frequency_weights_mean():
    data = altered(DATA, groups=None, weights=TABLE["w"])
    text = " ".join(findings(fmvi.report.Analysis(fmvi.Mixture().fit(data), data), {}))
    assert "taken as frequencies" in text
    assert "sampling_weights" in text


def test_with_three_classes_the_report_speaks_of_odds(tmp_path):
    data = herds(0, n_herds=20, size=15, means=(0.0, 5.0, 10.0))
    fit = fmvi.Mixture(n_classes=3, terms={"age": fmvi.Smooth(5), "barn": fmvi.Linear(4)}).fit(data)
    fmvi.report.write_report(fmvi.report.Analysis(fit, data, folds=0), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "likelier" not in page
    assert page.count("raise the odds of one class against another") == 2
    assert "Groups are taken to be independent" in page
