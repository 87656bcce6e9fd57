"""Newton's correction of the natural-gradient step."""

import numpy as np
import pytest
import torch
from helpers import evaluate, small_problem
from torch.autograd.functional import hessian

import fmvi
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation import ascent
from fmvi.inference.optimisation.newton import newton_correction
from fmvi.inference.optimisation.restarts import find_start
from fmvi.inference.optimisation.run import Run
from fmvi.linalg.dense import flatten, unflatten


def test_corrected_steps_invert_autograds_hessian():
    problem, guide = small_problem("normal", "normal", n=200)
    elbo = evaluate(guide, problem.rows)
    q, sites = elbo.q, ["mu", "variance", "beta"]
    locations = [q[site].coordinates()[0] for site in sites]

    def total(vector):
        parts = zip(sites, unflatten(vector, locations), strict=True)
        moved = {site: q[site].from_coordinates(part, q[site].coordinates()[1]) for site, part in parts}
        return Elbo.at(elbo.specification, q | moved, problem.rows).total

    plain, correction = torch.block_diag(*(q[site].location_covariance() for site in sites)), newton_correction(elbo)
    expected = torch.linalg.inv(-hessian(total, flatten(locations)))
    assert (expected.diagonal() / plain.diagonal()).max() > 1.15
    ratios = (plain + correction @ correction.T).diagonal() / expected.diagonal()
    assert 0.995 < ratios.min() <= ratios.max() < 1.07  # it lengthens steps, but shortens none


def test_overlapping_classes_reach_the_same_optimum_in_fewer_steps():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(16000, 12))
    classes = (x[:, :3] * [0, 1, 1] + rng.gumbel(size=(16000, 3))).argmax(axis=1)
    data = fmvi.Data(rng.normal(1.5 * classes, 1.0 + classes), {f"x{k}": column for k, column in enumerate(x.T)})
    problem, runs = fmvi.Mixture(n_classes=3, prior="normal", variance="by_class").prepare(data), []
    specification = problem.guide().specification
    objective, settings = Objective(specification, problem.rows), ascent.Settings(1e-3)
    first = objective(find_start(specification, problem.rows, None, 0).q)
    for newton in (False, True):
        runs.append(run := Run(objective, ascent.init(first, settings), settings, newton))
        while not run.finished:
            run.step()
    assert runs[1].elbo == pytest.approx(runs[0].elbo, abs=0.05)
    assert len(runs[1].trace) < 0.8 * len(runs[0].trace)
