"""Fits give what the release at 250333a gave. Change a number in the fixture only to correct a wrong result."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, evaluate, quiet_trainer
from pinned_cases import CASES, fit_case, model_and_data, results

import fmvi

RELEASE = FIXTURES / "release"
PINNED = json.loads((RELEASE / "results.json").read_text())
# The share of a posterior sd that an estimate may move by. A fit's tolerance leaves sqrt(2 × nats) of one, and a
# sampler, or any optimiser with noisy gradients, has its Monte Carlo error.
SHARES = dict.fromkeys(CASES, 0.02) | {"subsample and minibatches": 0.1, "many counts": 0.1, "many rows by cavi": 0.05}
SHARES |= {"adam": 0.1, "joint guide": 0.2, "gibbs": 0.3}


def assert_as_pinned(name, fit, data, share):
    # The release's bands were too narrow. A new fit with no sampled scales still gives them, as an old one must.
    fit = fmvi.Fit(replace(fit.estimate, known_evidence={})) if fit.estimate.training else fit
    now, then = results(fit, data), PINNED[name]
    for key in ("converged", "n_warnings", "rows"):
        assert now[key] == then[key]
    assert then["settings"].items() <= json.loads(json.dumps(now["settings"])).items()
    assert now["elbo"] == pytest.approx(then["elbo"], abs=max(share**2, 1e-8) * (1 if then["converged"] else 10))
    np.testing.assert_allclose(np.subtract(now["mean"], then["mean"]) / then["sd"], 0, atol=share)
    np.testing.assert_allclose(now["sd"], then["sd"], rtol=share)
    for key in then.keys() & {"predict_proba", "log_likelihood", "effect"}:
        np.testing.assert_allclose(now[key], then[key], atol=share / 5)
    if "band" in then:
        np.testing.assert_allclose(now["band"], then["band"], atol=share * np.ptp(then["band"], axis=1).max())


@pytest.mark.filterwarnings("ignore:The fit had not converged after 20 steps")
@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_what_the_release_gave(name):
    assert_as_pinned(name, *fit_case(name), SHARES[name])


@pytest.mark.parametrize("name", ["regression", "zimp regression"])
def test_a_fit_that_the_release_saved_opens_whole_and_saves_again(name, tmp_path):
    fmvi.load(RELEASE / f"{name.replace(' ', '_')}.fmvi").save(tmp_path / "again")
    assert_as_pinned(name, fmvi.load(tmp_path / "again"), model_and_data(name)[1], 1e-6)


@pytest.mark.parametrize("name", ["regression", "elicited in blocks", "zimp by svi"])
def test_a_checkpoint_of_the_release_goes_on_to_its_result(name, tmp_path):
    path = shutil.copy(RELEASE / f"{name.replace(' ', '_')}.checkpoint", tmp_path)
    (model, data), before = model_and_data(name), fmvi.load(path).history
    fit = model.fit(data, **CASES[name][1], checkpoint=path)
    pd.testing.assert_frame_equal(fit.history[: len(before)], before)
    assert len(fit.history) > len(before)
    assert_as_pinned(name, fit, data, SHARES[name])


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_a_lightning_checkpoint_of_the_release_loads_into_a_guide_and_resumes():
    model, data = model_and_data("regression")
    problem, saved = model.prepare(data), torch.load(RELEASE / "regression.ckpt")["state_dict"]
    guide, module = problem.guide(), problem.lightning_module()
    guide.load_state_dict({name.removeprefix("guide."): value for name, value in saved.items()})
    assert evaluate(guide, problem.rows).value == pytest.approx(PINNED["regression"]["elbo"], abs=0.05)
    quiet_trainer().fit(module, ckpt_path=RELEASE / "regression.ckpt")
    assert module.history[0]["elbo"] == pytest.approx(evaluate(guide, problem.rows).value, abs=1e-9)
    assert_as_pinned("regression", problem.to_fit(module), data, SHARES["regression"])


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_a_fit_and_checkpoints_in_format_version_3_open_whole(tmp_path):
    model, data = model_and_data("regression")
    assert_as_pinned("regression", fmvi.load(FIXTURES / "version_3.fmvi"), data, 1e-6)
    problem = model.prepare(data)
    module = problem.lightning_module()
    quiet_trainer().fit(module, ckpt_path=FIXTURES / "version_3.ckpt")
    resumed = model.fit(data, checkpoint=shutil.copy(FIXTURES / "version_3.checkpoint", tmp_path))
    for fit in (resumed, problem.to_fit(module)):
        pd.testing.assert_frame_equal(fit.history[:3], fmvi.load(FIXTURES / "version_3.checkpoint").history)
        assert_as_pinned("regression", fit, data, SHARES["regression"])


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
