"""A regression in the components is a linear predictor as the gate is, so it can take a curve and a learned prior."""

from dataclasses import replace

import numpy as np
import pytest
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.mean_field import MeanFieldGuide
from helpers import assert_hessian_equals_autograds, pyro_elbo, sample

import fmvi
from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.linear_response import linear_response
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.restarts import find_start
from fmvi.inference.optimisation.run import Run
from fmvi.model.assembly import assemble
from fmvi.model.program import MixtureModel


@pytest.fixture(scope="module")
def problem():
    """One curve moves y in both classes, and the other does nothing."""
    data, idle = sample(200, gap=8)[0], sample(200, seed=1)[0].curves["x"]
    x = data.curves["x"]
    data = fmvi.Data(data.y + 0.5 * x.values[:, 7], {"age": data.scalars["age"]}, {"x": x, "idle": idle})
    terms = dict.fromkeys(data.curves, fmvi.Linear(4))
    return assemble(fmvi.Mixture(regress=["x", "idle"], gate=["age"], terms=terms), data)[2:]


@pytest.fixture(scope="module")
def optimum(problem):
    optimum = Run.at(*problem, find_start(*problem, 1, 0).q, 1e-10).finish()
    assert optimum.converged
    return optimum.q


def test_its_prior_shrinks_an_idle_curve(optimum):
    active, idle = optimum["slope"].mean.view(2, 2, 4).norm(dim=2).T
    assert optimum["slope_shrinkage"].mean.numel()
    assert (idle < 0.25 * active).all()


def test_its_elbo_is_pyros(problem, optimum):
    model = MixtureModel(problem[0])
    estimate, error = pyro_elbo(model, MeanFieldGuide(model, optimum), problem[1], repeats=5)
    assert error < 0.2
    assert Elbo.at(problem[0], optimum, problem[1]).value == pytest.approx(estimate, abs=4 * error + 0.01)


def test_its_hessian_is_autograds(problem, optimum):
    assert_hessian_equals_autograds(problem[0], optimum, problem[1])


def test_its_intervals_are_the_same_when_the_gate_is_in_blocks(problem, optimum):
    specification, rows = problem
    # The gate's two columns are one block.
    beta = BlockFactor(optimum["beta"].mean, optimum["beta"].root.flatten(1), specification.gate.blocks)
    in_blocks = specification.with_predictors(replace(specification.gate, in_blocks=True))
    full = linear_response(Information(specification, optimum, rows))[0]
    blocks = linear_response(Information(in_blocks, optimum | {"beta": beta}, rows))[0]
    arguments = specification.predictors["mean"].role, np.eye(9), np.eye(2)
    np.testing.assert_allclose(*(each.marginals(*arguments).sd for each in (blocks, full)), rtol=0.005)
