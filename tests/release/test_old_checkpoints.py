"""Checkpoints of earlier releases go on from their parameters, their history and their own columns."""

import json
import shutil

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from fmvi.trainers import MixtureModule, SubjectLoader, train
from helpers import FIXTURES, StopAt, quiet_trainer
from pinned_cases import CASES, model_and_data, repeated_outcome, with_network
from pins import PINNED, RELEASE, assert_as_pinned

import fmvi
from fmvi.data.data import altered

pytestmark = pytest.mark.filterwarnings("ignore:y also follows", "ignore::UserWarning:lightning")
CHECKPOINTS = {
    "release/regression.checkpoint": "regression",
    "release/elicited_in_blocks.checkpoint": "elicited in blocks",
    "release/zimp_by_svi.checkpoint": "zimp by svi",
    "version_3.checkpoint": "regression",
    "version_4_rounded.checkpoint": "rounded",
    "version_4_random.checkpoint": "random effect",
}


def resumed(model, data, file, folder, modules=None, **options):
    """Return the fit that goes on from a copy of a fixture, whose history it must extend."""
    path = shutil.copy(FIXTURES / file, folder)
    before = fmvi.load(path, modules=modules).history
    fit = model.fit(data, checkpoint=path, **options)
    pd.testing.assert_frame_equal(fit.history[: len(before)], before)
    assert len(fit.history) > len(before)
    return fit


@pytest.mark.parametrize(("file", "name"), CHECKPOINTS.items())
def test_a_checkpoint_goes_on_to_its_result(file, name, tmp_path):
    model, data = model_and_data(name)
    assert_as_pinned(name, resumed(model, data, file, tmp_path, **CASES[name][1]), data)


def test_its_first_step_is_at_its_own_parameters(tmp_path):
    model, data = model_and_data("regression")
    before = fmvi.load(FIXTURES / "version_3.checkpoint")
    fit = resumed(model, data, "version_3.checkpoint", tmp_path)
    assert fit.history["elbo"][len(before.history)] == pytest.approx(before.elbo, abs=1e-4)
    assert before.elbo > before.history["elbo"][0] + 0.01


@pytest.mark.parametrize("file", ["version_3.checkpoint", "version_4_random.checkpoint"])
def test_other_data_are_refused_and_leave_it_whole(file, tmp_path):
    model, data = model_and_data(CHECKPOINTS[file])
    with pytest.raises(fmvi.InputError, match="not a checkpoint of this fit"):
        resumed(model, altered(data, y=data.y + 0.01), file, tmp_path)
    assert (tmp_path / file).read_bytes() == (FIXTURES / file).read_bytes()


def test_dense_dummies_stay_dense(tmp_path, monkeypatch):
    for name in ("SCALAR_COLUMNS", "FULL_LEVELS"):  # its 20 levels stand for hundreds
        monkeypatch.setattr(f"fmvi.model.layout.{name}", 10)
    test_a_checkpoint_goes_on_to_its_result("version_4_random.checkpoint", "random effect", tmp_path)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_an_integral_across_a_hole_stays_so_however_often_it_is_resumed(tmp_path):
    then = json.loads((FIXTURES / "version_5_curves.json").read_text())
    data = fmvi.Data(then["y"], curves={"x": fmvi.Curves(then["x"], then["grid"])})
    resumed(fmvi.Mixture(), data, "version_4_hole.checkpoint", tmp_path, max_steps=1)
    fit = fmvi.Mixture().fit(data, checkpoint=tmp_path / "version_4_hole.checkpoint")
    assert fit.elbo == pytest.approx(then["old elbo"], abs=0.01)
    assert fmvi.Mixture().fit(data).elbo != pytest.approx(then["old elbo"], abs=0.05)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_an_outcome_that_was_counted_at_each_visit_goes_on_counted_once(tmp_path):
    model, data = repeated_outcome()
    fit, fresh = resumed(model, data, "version_5_repeated.checkpoint", tmp_path, batch_size=30), model.fit(data)
    assert fit.elbo == pytest.approx(fresh.elbo, abs=1e-3)
    assert fit.elbo > fit.history["elbo"][0] + 100  # each weight's density was paid for three times
    np.testing.assert_allclose(fit.summary(), fresh.summary(), atol=0.01)


def test_a_network_goes_on_from_its_weights(tmp_path, monkeypatch):
    monkeypatch.setattr("fmvi.trainers.networks.PATIENCE", 3)
    model, data = with_network()
    path = shutil.copy(FIXTURES / "version_5_network.checkpoint", tmp_path)
    before = fmvi.load(path, modules=model.modules)
    with pytest.raises(KeyboardInterrupt):
        model.fit(data, checkpoint=path, callbacks=[StopAt(len(before.history) + 1)])
    after = fmvi.load(path, modules=model.modules)
    first, then, now = (network.weight for network in (model.modules["x"], before.networks["x"], after.networks["x"]))
    assert 0 < (now - then).abs().max() < 0.021 < 0.1 < (then - first).abs().max()  # one step of Adam moves by its rate
    assert model.fit(data, checkpoint=path).converged


def test_a_lightning_checkpoint_with_only_parameters_resumes():
    model, data = model_and_data("regression")
    problem, path = model.prepare(data), RELEASE / "regression.ckpt"
    loaded = problem.to_fit(MixtureModule.load_from_checkpoint(path, problem=problem))
    assert loaded.elbo == pytest.approx(PINNED["regression"]["elbo"], abs=0.05)
    module = problem.lightning_module()
    quiet_trainer().fit(module, ckpt_path=path)
    fit = problem.to_fit(module)
    assert fit.history["elbo"][0] == pytest.approx(loaded.elbo, abs=1e-9)
    assert_as_pinned("regression", fit, data)
    with pytest.raises(fmvi.InputError, match="holds only parameters"):
        MixtureModule.load_from_checkpoint(path)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_lightning_checkpoint_goes_on_to_its_result(version):
    model, data = model_and_data("regression")
    problem, path = model.prepare(data), FIXTURES / f"version_{version}.ckpt"
    module = problem.lightning_module()
    quiet_trainer().fit(module, ckpt_path=path)
    fit = problem.to_fit(module)
    assert list(fit.history["elbo"][:3]) == torch.load(path)["fmvi"]["history"]["elbo"]
    assert_as_pinned("regression", fit, data)


def test_a_lightning_checkpoint_predicts_alone_as_it_does_with_its_problem():
    model, data = model_and_data("regression")
    modules = (
        MixtureModule.load_from_checkpoint(FIXTURES / "version_5.ckpt", problem=problem)
        for problem in (None, model.prepare(data))
    )
    torch.testing.assert_close(*(quiet_trainer().predict(module, SubjectLoader(data[:9])) for module in modules))


@pytest.mark.usefixtures("short_autograd")
def test_a_users_own_program_goes_on(tmp_path):
    def model(rows):
        with fmvi.subject_plate(rows):
            pyro.sample("y", dist.Normal(pyro.param("mean", torch.tensor(0.0)), 1.0), obs=rows.y)

    path = shutil.copy(FIXTURES / "version_5_program.ckpt", tmp_path)
    with pytest.warns(fmvi.FitWarning, match="after 25 steps"):
        trained = train(
            model, lambda rows: None, fmvi.Rows(torch.ones(8, 1), torch.arange(8.0)), checkpoint=path, max_steps=25
        )
    assert (np.diff(trained.history["elbo"]) > 0).all()
