"""Fits give what the release at 2758163 gave. Change a number in a fixture only to correct a wrong result."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from helpers import FIXTURES, evaluate, quiet_trainer
from pinned_cases import CASES, SMALL, fit_case, model_and_data, results

import fmvi
from fmvi.cli import fit as fit_command
from fmvi.cli import main
from fmvi.cli.settings import read_settings

pytestmark = pytest.mark.filterwarnings("ignore:y also follows")  # as it does: the dose shifts y in every case
RELEASE = FIXTURES / "release"
PINNED, SAVED = (json.loads((RELEASE / f"{name}.json").read_text()) for name in ("results", "saved"))
# The share of a posterior sd that an estimate may move by. A fit's tolerance leaves sqrt(2 × nats) of one, and a
# sampler has its Monte Carlo error.
SHARES = dict.fromkeys(CASES, 0.02) | {"subsample and minibatches": 0.1, "many counts": 0.1, "many rows by cavi": 0.05}
SHARES |= {"gibbs": 0.3, "wide random effect": 0.2}  # whose guide is now in blocks, with intervals from 128 draws
SAMPLED_SHARE = 0.1  # of a band's width, or of the largest effect: both come from draws of the prior's scales


def assert_same_results(now, then, share, sampled_share=SAMPLED_SHARE):
    for key in then.keys() & {"converged", "warns", "rows"}:
        assert now[key] == then[key]
    if "active" in then:  # two valid tests may put a p-value near 0.05 on either side of it
        assert (np.equal(now["active"], then["active"]) | now["is_borderline"]).all()
    assert now["elbo"] == pytest.approx(then["elbo"], abs=max(share**2, 1e-3))
    np.testing.assert_allclose(np.subtract(now["mean"], then["mean"]) / then["sd"], 0, atol=share)
    np.testing.assert_allclose(now["sd"], then["sd"], rtol=share)
    for key in ("predict_proba", "log_likelihood"):
        np.testing.assert_allclose(now[key], then[key], atol=share / 5)
    if "band" in then:
        np.testing.assert_allclose(now["band"], then["band"], atol=sampled_share * np.ptp(then["band"], axis=1).max())
        np.testing.assert_allclose(now["effect"], then["effect"], atol=sampled_share * max(then["effect"]))


def assert_as_pinned(name, fit, data):
    now, then = results(fit, data), PINNED[name]
    if name == "wide random effect":  # blocks give a looser bound
        assert 0 < then["elbo"] - now["elbo"] < 2
        now["elbo"] = then["elbo"]
    if name == "rounded":  # the release gave it another prior than an exact y has, so that model is the reference
        then = results(fmvi.Mixture(terms=SMALL).fit(data), data)
        assert now["elbo"] == pytest.approx(then["elbo"], abs=0.02)
        now["elbo"] = then["elbo"]
    assert_same_results(now, then, SHARES[name])


@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_what_the_release_gave(name):
    assert_as_pinned(name, *fit_case(name))


@pytest.mark.parametrize("file", SAVED)
def test_a_saved_fit_opens_whole_and_saves_again(file, tmp_path):
    fmvi.load(FIXTURES / file).save(tmp_path / "again")
    data = model_and_data("zimp regression" if "zimp" in file else "regression")[1]
    assert_same_results(results(fmvi.load(tmp_path / "again"), data), SAVED[file], 1e-5, 1e-5)


CHECKPOINTS = {
    "release/regression.checkpoint": "regression",
    "release/elicited_in_blocks.checkpoint": "elicited in blocks",
    "release/zimp_by_svi.checkpoint": "zimp by svi",
    "version_3.checkpoint": "regression",
    "version_4_rounded.checkpoint": "rounded",
    "version_4_random.checkpoint": "random effect",
}


@pytest.mark.parametrize(("file", "name"), CHECKPOINTS.items())
def test_a_checkpoint_goes_on_to_its_result(file, name, tmp_path):
    path = shutil.copy(FIXTURES / file, tmp_path)
    (model, data), before = model_and_data(name), fmvi.load(path).history
    fit = model.fit(data, **CASES[name][1], checkpoint=path)
    pd.testing.assert_frame_equal(fit.history[: len(before)], before)
    assert len(fit.history) > len(before)
    assert_as_pinned(name, fit, data)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_a_lightning_checkpoint_of_the_release_loads_into_a_guide_and_resumes():
    model, data = model_and_data("regression")
    problem, saved = model.prepare(data), torch.load(RELEASE / "regression.ckpt")["state_dict"]
    guide, module = problem.guide(), problem.lightning_module()
    guide.load_state_dict({name.removeprefix("guide."): value for name, value in saved.items()})
    assert evaluate(guide, problem.rows).value == pytest.approx(PINNED["regression"]["elbo"], abs=0.05)
    quiet_trainer().fit(module, ckpt_path=RELEASE / "regression.ckpt")
    assert module.history[0]["elbo"] == pytest.approx(evaluate(guide, problem.rows).value, abs=1e-9)
    assert_as_pinned("regression", problem.to_fit(module), data)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
@pytest.mark.parametrize("version", [3, 4])
def test_a_lightning_checkpoint_goes_on_to_its_result(version):
    model, data = model_and_data("regression")
    problem, path = model.prepare(data), FIXTURES / f"version_{version}.ckpt"
    quiet_trainer().fit(module := problem.lightning_module(), ckpt_path=path)
    fit = problem.to_fit(module)
    assert list(fit.history["elbo"][:3]) == torch.load(path)["fmvi"]["history"]["elbo"]
    assert_as_pinned("regression", fit, data)


def test_a_checkpoint_with_dense_dummies_goes_on_with_them(tmp_path, monkeypatch):
    for name in ("SCALAR_COLUMNS", "FULL_LEVELS"):  # its 20 levels stand for hundreds
        monkeypatch.setattr(f"fmvi.model.layout.{name}", 10)
    test_a_checkpoint_goes_on_to_its_result("version_4_random.checkpoint", "random effect", tmp_path)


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


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_a_checkpoint_of_the_release_goes_on_across_a_hole(tmp_path):
    then = json.loads((FIXTURES / "version_5_curves.json").read_text())
    data = fmvi.Data(then["y"], curves={"x": fmvi.Curves(then["x"], then["grid"])})
    (tmp_path / "own").write_bytes((FIXTURES / "version_4_hole.checkpoint").read_bytes())
    assert fmvi.Mixture().fit(data, checkpoint=tmp_path / "own").elbo == pytest.approx(then["old elbo"], abs=0.01)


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
