"""The ELBO of several fits side by side, and of several responses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from fmvi.guides.factorisation import expected_gate, side_by_side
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


@torch.no_grad()
def test_a_subjects_evidence_is_the_sum_over_its_responses():
    data = sample(80, "zimp")[0]
    (problem, first), (_, second) = (near_optimum(fmvi.Mixture(family, 2), data) for family in ("normal", "poisson"))
    both = replace(first.specification, responses=first.specification.responses + second.specification.responses)
    q, rows = second.factors() | first.factors(), problem.rows
    of_each = [family.expected_log_density(q, rows) for family, _ in both.responses]
    log_joint = expected_gate(both, q, rows.x).log_probabilities + of_each[0] + of_each[1]
    elbo, r = Elbo.at(both, q, rows), log_joint.softmax(0)
    kl = sum(q[site].kl(prior) for site, prior in both.priors.items()) - elbo.parts["minus_kl_gate"]
    assert elbo.value == pytest.approx(float(log_joint.logsumexp(0).sum() - kl))
    torch.testing.assert_close(elbo.targets["rate"].shape, both.priors["rate"].shape + r @ rows.y)
