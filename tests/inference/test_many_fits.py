"""The ELBO of several fits side by side, and of several responses."""

import numpy as np
import pytest
import torch
from fmvi.guides.factorisation import side_by_side
from helpers import evaluate, near_optimum, sample
from variants import VARIANTS, variant

import fmvi
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.initialisation import initial_classes
from fmvi.inference.optimisation.lbfgs import LBFGS


@pytest.mark.parametrize("name", VARIANTS)
@torch.no_grad()
def test_each_entry_is_the_fit_of_its_own_parameters_and_weights(name, monkeypatch):
    problem, guide = near_optimum(*variant(name, 300)[:2])
    specification, rows, fits = guide.specification, problem.rows, [guide.factors()]
    fits += [evaluate(guide, rows).natural_step(size) for size in (0.3, 0.8)]
    weights = torch.from_numpy(np.random.default_rng(0).integers(3, size=(3, len(rows)))).double()
    monkeypatch.setattr("fmvi.inference.objective.elbo.CHUNK_ROWS", 256)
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
    together, alone = ([LBFGS.begin(specification, problem.rows, start, 0.01) for start in starts] for _ in range(2))
    for _ in range(12):
        LBFGS.step_all(together)
        for run in alone:
            run.step()
    for ours, theirs in zip(together, alone, strict=True):
        np.testing.assert_allclose(ours.trace, theirs.trace, atol=1e-6)
