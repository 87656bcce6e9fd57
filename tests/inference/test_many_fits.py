"""The ELBO of several fits side by side, and of several responses."""

import numpy as np
import pandas as pd
import pytest
import torch
from fmvi.guides.factorisation import side_by_side
from helpers import evaluate, near_optimum, sample
from variants import VARIANTS, variant

import fmvi
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation import ascent
from fmvi.inference.optimisation.initialisation import factors_for_classes, initial_classes
from fmvi.inference.optimisation.secants import Point, Secants


@pytest.mark.parametrize("name", VARIANTS)
@torch.no_grad()
def test_each_entry_is_the_fit_of_its_own_parameters_and_weights(name, monkeypatch):
    problem, guide = near_optimum(*variant(name, 300)[:2])
    specification, rows, fits = guide.specification, problem.rows, [guide.factors()]
    fits += [evaluate(guide, rows).natural_step(size) for size in (0.3, 0.8)]
    weights = torch.from_numpy(np.random.default_rng(0).integers(3, size=(3, len(rows)))).double()
    monkeypatch.setattr("fmvi.inference.objective.sums.CHUNK_ROWS", 256)
    together = Elbo.at(specification, side_by_side(fits), rows, weights=weights)
    for k, q in enumerate(fits):
        repeated = rows[torch.arange(len(rows)).repeat_interleave(weights[k].long())]
        alone = Elbo.at(specification, q, repeated.replace(n_total=len(repeated)))
        assert together[k].value == pytest.approx(alone.value, abs=1e-8)
        for ours, theirs in zip(together.settled_targets(2).values(), alone.settled_targets(2).values(), strict=True):
            torch.testing.assert_close(ours.map(lambda tensor, k=k: tensor[k]).tensors(), theirs.tensors())


@torch.no_grad()
def test_runs_in_step_go_where_they_go_alone():
    problem = fmvi.Mixture(n_classes=3).prepare(sample(200, n_classes=3)[0])
    specification = problem.model().specification
    starts = initial_classes(specification, problem.rows, 4, np.random.default_rng(0))
    objective, settings = Objective(specification, problem.rows), ascent.Settings(0.01)

    def elbos_from(classes):
        state, trace = ascent.init(objective(factors_for_classes(specification, problem.rows, classes)), settings), []
        for _ in range(10):  # after which a refused step costs a fit its oldest secant only if others move
            state = ascent.step(state, objective, settings)
            trace.append(state.progress.elbo)
        return np.array(trace).T

    together = elbos_from(np.stack(starts))
    is_refused = np.diff(together) == 0
    assert (is_refused.any(axis=0) & ~is_refused.all(axis=0)).any()  # some fits stay while others move
    np.testing.assert_allclose(together, [elbos_from(start) for start in starts], atol=1e-5)


def test_the_secants_give_the_direction_of_the_textbook_bfgs_update(monkeypatch):
    monkeypatch.setattr("fmvi.inference.optimisation.secants.LENGTH", 4)
    rng = np.random.default_rng(0)
    hessian = np.diag([1, 2, 5, 0.3, -9.0, 1])
    plain = np.diag(rng.random(6) + 0.5)
    positions = rng.normal(size=(12, 6))
    points = [Point(*map(torch.from_numpy, (x, -hessian @ x, -plain @ hessian @ x))) for x in positions]
    secants = Secants.none(points[0].position)
    bends = [float(secants.add(old, new)) for old, new in zip(points, points[1:], strict=False)]
    assert min(bends[-4:]) < 0 < max(bends[-4:])

    inverse = plain
    for move in np.diff(positions, axis=0)[-4:]:
        drop = hessian @ move
        if move @ drop > 0:
            left = np.eye(6) - np.outer(move, drop) / (move @ drop)
            inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ drop)
    np.testing.assert_allclose(secants.direction(points[-1]), inverse @ points[-1].gradient.numpy())


def test_null_fits_side_by_side_give_the_verdicts_of_null_fits_one_by_one(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 5))
    y = rng.normal(4.0 * (rng.logistic(x[:, :3] @ [0.5, 0.5, 0.5]) > 0))
    x[:40, 1] = np.nan  # so that the null fits have different rows
    data = fmvi.Data(y, {f"x{k}": column for k, column in enumerate(x.T)})
    shapes, init = [], ascent.init
    monkeypatch.setattr(ascent, "init", lambda elbo, settings: shapes.append(elbo.shape) or init(elbo, settings))
    fit = fmvi.Mixture().fit(data)
    shapes.clear()
    together = fit.importance()
    assert max(map(np.prod, shapes)) > 1
    monkeypatch.setattr("fmvi.inference.evidence.null_fits.fits_at_once", lambda q: 1)
    pd.testing.assert_frame_equal(fmvi.Mixture().fit(data).importance(), together, rtol=0.1, atol=1e-4)
