"""Fits give what earlier releases gave. Change a number in a fixture only to correct a wrong result."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import FIXTURES
from pinned_cases import CASES, fit_case, model_and_data, results
from pins import PINNED, RELEASE, SHARES, assert_as_pinned, assert_same_posterior, assert_same_results

import fmvi
from fmvi.cli import fit as fit_command
from fmvi.cli import main
from fmvi.cli.settings import read_settings

pytestmark = pytest.mark.filterwarnings("ignore:y also follows")  # as it does: the dose shifts y in every case
SAVED = json.loads((RELEASE / "saved.json").read_text())


IN_BLOCKS = "wide random effect in blocks"


@pytest.mark.parametrize("name", [name for name in CASES if name != IN_BLOCKS])
def test_a_fit_gives_what_the_release_gave(name):
    assert_as_pinned(name, *fit_case(name))


def test_blocks_give_what_they_gave_and_nearly_what_a_full_covariance_gave_under_a_looser_bound():
    now, full = results(*fit_case(IN_BLOCKS)), PINNED["wide random effect"]
    assert_same_results(now, PINNED[IN_BLOCKS], SHARES[IN_BLOCKS])
    assert_same_posterior(now, full, SHARES[IN_BLOCKS])
    assert 0 < full["elbo"] - now["elbo"] < 2


@pytest.mark.parametrize("file", SAVED)
def test_a_saved_fit_opens_whole_and_saves_again(file, tmp_path):
    fmvi.load(FIXTURES / file).save(tmp_path / "again")
    data = model_and_data("zimp regression" if "zimp" in file else "regression")[1]
    assert_same_results(results(fmvi.load(tmp_path / "again"), data), SAVED[file], 1e-5, 1e-5)


def test_a_fit_in_format_version_5_opens_whole():
    """It has an indexed random effect in both predictors, and a warning with a remedy."""
    fit, then = fmvi.load(FIXTURES / "version_5.fmvi"), json.loads((FIXTURES / "version_5.json").read_text())
    np.testing.assert_allclose(fit.summary(), then["summary"], rtol=1e-6)
    np.testing.assert_allclose(
        fit.log_likelihood(fmvi.Data(then["y"], then["scalars"])), then["log_likelihood"], atol=1e-3
    )
    assert [(warning.code, warning.remedy) for warning in fit.warnings] == [
        (fmvi.Code.CONSTANT_COVARIATE, fmvi.Remedy("gate"))
    ]


def test_a_fit_in_format_version_4_opens_whole():
    """It has groups, sampling weights, a resolution, a random effect, and a curve by category in both parts."""
    fit, then = fmvi.load(FIXTURES / "version_4.fmvi"), json.loads((FIXTURES / "version_4.json").read_text())
    assert fit.settings["n_groups"] == 30
    np.testing.assert_allclose(fit.summary(), then["summary"], rtol=1e-6)
    tables = [fit.importance(part=part).sort_index() for part in ("gate", "mean")]
    np.testing.assert_allclose(pd.concat(tables)["p_value"], then["p_value"], rtol=1e-6)
    band = fit.weight_function("barn", t=[0.2, 0.7])[["mean", "lower", "upper"]]
    np.testing.assert_allclose(band, then["band"], atol=0.05 * np.ptp(then["band"]))  # it is sampled afresh


def test_a_fit_with_no_score_tests_follows_its_adjusted_tails():
    table = fmvi.load(RELEASE / "regression.fmvi").importance()
    assert (table["p_value"] >= table["tail"]).all()
    assert table["p_value"].min() == pytest.approx(len(table) * table["tail"].min())
    assert list(table["verdict"] == "active") == list(table["p_value"] < 0.05)


def test_a_fit_of_records_in_format_version_5_opens_whole():
    fit, then = (
        fmvi.load(FIXTURES / "version_5_records.fmvi"),
        json.loads((FIXTURES / "version_5_records.json").read_text()),
    )
    np.testing.assert_allclose(fit.summary()["mean"][[*then["means"]]], [*then["means"].values()])
    np.testing.assert_allclose(fit.log_likelihood(fmvi.Data(**then["data"])), then["log_likelihood"], atol=0.05)


def test_a_fit_of_curves_in_format_version_5_opens_whole():
    """It has patterns, steps, a hole, aligned times, a period, an interaction, and an imputed scalar."""
    fit, then = (
        fmvi.load(FIXTURES / "version_5_curves.fmvi"),
        json.loads((FIXTURES / "version_5_curves.json").read_text()),
    )
    data = fmvi.Data(then["y"], then["scalars"], dict.fromkeys("xz", fmvi.Curves(then["x"], then["grid"])))
    np.testing.assert_allclose(fit.log_likelihood(data[:8]), then["log_likelihood"], atol=0.02)
    np.testing.assert_allclose(fit.distances(data[:8])["within"], then["within"], rtol=1e-6)
    np.testing.assert_allclose(fit.stretches("x")[["t_from", "t_to"]], then["stretches"])


def test_a_fit_in_format_version_6_opens_whole():
    """It has a time that its table repeats at each visit, and a word that marks its events."""
    saved = FIXTURES / "version_6_run"
    result = CliRunner().invoke(main, ["predict", str(saved), str(saved / "visits.csv")], catch_exceptions=False)
    then = pd.read_csv(saved / "classes.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.stdout)), then, atol=1e-3)
    assert read_settings(saved / "settings.toml", fit_command)["event"] == "vital=Dead"
