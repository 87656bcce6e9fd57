"""Passes that need only the gradient reach the optimum of the ELBO itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from fmvi.trainers.mixture_module import MixtureModule
from helpers import sample

import fmvi
from fmvi.inference.objective.anchor import Anchor
from fmvi.inference.objective.elbo import Elbo

MODELS = {family: fmvi.Mixture(family, terms={"x": fmvi.Linear(5)}) for family in ("normal", "zimp")}


@pytest.fixture(scope="module", params=list(MODELS))
def fitted(request):
    data = sample(20_000, request.param, gap=3)[0]
    return MODELS[request.param], data, MODELS[request.param].fit(data, "svi")


def test_the_estimate_is_exact_at_the_anchor_and_close_near_it(fitted):
    _, _, specification, rows = fitted[2].estimate.training.problem
    q, dtype = fitted[2].estimate.training.q, torch.float64
    exact = Elbo.at(specification, q, rows, dtype)
    rough = Anchor.rough(Elbo.at(specification, q, rows[:500], dtype, first_order=True), None, 1.0)
    anchor = rough.moved_to(exact, rough.estimate(specification, q, rows, dtype))
    own = anchor.estimate(specification, q, rows, dtype)
    assert own.value == pytest.approx(exact.value, abs=1e-7)
    torch.testing.assert_close(own.sums["beta gradient"], exact.sums["beta gradient"])

    near = q | {"beta": replace(q["beta"], mean=q["beta"].mean + 3 * q["beta"].variance.sqrt())}
    exact, own = Elbo.at(specification, near, rows, dtype), anchor.estimate(specification, near, rows, dtype)
    assert exact.value < anchor.elbo - 4
    assert abs(own.value - exact.value) < anchor.error(own)


def test_a_fit_about_an_anchor_is_the_fit_without_one(fitted, monkeypatch):
    model, data, fit = fitted
    _, _, specification, rows = fit.estimate.training.problem
    assert fit.converged
    assert fit.elbo == pytest.approx(Elbo.at(specification, fit.estimate.training.q, rows).value, abs=0.02)
    monkeypatch.setattr("fmvi.inference.objective.anchor.FEWEST_ROWS", np.inf)
    plain = model.fit(data, "svi")
    assert fit.history["elbo"].tolist() != plain.history["elbo"].tolist()
    assert fit.elbo == pytest.approx(plain.elbo, abs=0.05)
    assert ((fit.summary() - plain.summary())["mean"].abs() < 0.2 * plain.summary()["sd"]).all()


@pytest.mark.filterwarnings("ignore:The fit had not converged")
def test_a_checkpoint_keeps_the_anchor(fitted, tmp_path):
    model, data, fit = fitted
    for steps in (2, len(fit.history) - 2):
        model.fit(data, checkpoint=tmp_path / "checkpoint", max_steps=steps)
    pd.testing.assert_frame_equal(
        model.fit(data, checkpoint=tmp_path / "checkpoint").summary(), fit.summary(), rtol=1e-4
    )


def test_classes_that_end_out_of_order_are_sorted_and_get_a_new_anchor(monkeypatch):
    model, data = MODELS["normal"], sample(20_000, gap=3)[0]
    expected, find_start, made = model.fit(data, "svi"), MixtureModule.find_start, []

    def swapped(module):
        start = find_start(module)
        mu, beta = start.q["mu"].select([1, 0]), replace(start.q["beta"], mean=-start.q["beta"].mean)
        return start._replace(q=start.q | {"mu": mu, "beta": beta})

    monkeypatch.setattr(MixtureModule, "find_start", swapped)
    monkeypatch.setattr(Anchor, "at", lambda *arguments, at=Anchor.at: made.append(at(*arguments)) or made[-1])
    fit = model.fit(data, "svi")
    assert (len(made), fit.converged) == (1, True)
    assert fit.elbo == pytest.approx(expected.elbo, abs=0.05)
