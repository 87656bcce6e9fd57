"""The closed-form bound and its step, against Pyro and autograd."""

import itertools

import numpy as np
import pytest
import torch
from fmvi.guides.factors import GammaFactor, NormalFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from helpers import FAMILIES, PRIORS, evaluate, pyro_elbo, small_problem
from torch.autograd.functional import hessian
from torch.distributions import Gamma, MultivariateNormal, Normal, kl_divergence

from fmvi.inference.objective.elbo import Elbo

CASES = [*itertools.product(FAMILIES, PRIORS, [None]), ("normal", "adaptive", 1), ("zimp", "normal", 2)]


@pytest.mark.parametrize(("family", "prior", "n_classes"), CASES)
def test_elbo_equals_trace_enum_elbo(family, prior, n_classes):
    problem, guide = small_problem(family, prior, n_classes)
    estimate, error = pyro_elbo(problem.model(), guide, problem.rows)
    assert error < 0.06
    assert evaluate(guide, problem.rows).value == pytest.approx(estimate, abs=4 * error)


def test_elbo_of_five_classes_is_within_its_rule_of_trace_enum_elbo():
    problem, guide = small_problem("normal", "adaptive", 5, n=150)
    estimate, _ = pyro_elbo(problem.model(), guide, problem.rows, repeats=8)
    assert evaluate(guide, problem.rows).value == pytest.approx(estimate, abs=0.003 * 150)


@pytest.mark.parametrize("family", FAMILIES)
def test_minibatch_elbo_equals_trace_enum_elbo(family):
    problem, guide = small_problem(family, "adaptive")
    batch = problem.rows[torch.arange(5, 20)]
    estimate, error = pyro_elbo(problem.model(), guide, batch)
    assert evaluate(guide, batch).value == pytest.approx(estimate, abs=4 * error)


@pytest.mark.parametrize("family", FAMILIES)
def test_minibatch_elbo_and_statistics_are_unbiased(family):
    problem, guide = small_problem(family, "adaptive", n=9)
    whole = evaluate(guide, problem.rows)
    batches = [evaluate(guide, problem.rows[torch.tensor(rows)]) for rows in itertools.combinations(range(9), 3)]
    assert np.std([batch.value for batch in batches]) > 0.5
    assert np.mean([batch.value for batch in batches]) == pytest.approx(whole.value, rel=1e-12)
    means = batches[0].sums.map(lambda *values: torch.stack(values).mean(0), *(batch.sums for batch in batches[1:]))
    torch.testing.assert_close(means.tensors(), whole.sums.tensors())


def natural_parameters(factor):
    """Return a factor's natural parameters as one vector, and the maps back to a factor and to torch's own class."""
    if isinstance(factor, NormalFactor):

        def from_vector(vector):
            first, second = vector.view(2, -1)
            return NormalFactor(first / second, 1 / second)

        vector = torch.cat([factor.mean / factor.variance, 1 / factor.variance])
        return vector, from_vector, lambda f: Normal(f.mean, f.variance.sqrt())
    if isinstance(factor, GammaFactor):
        vector = torch.stack([factor.shape, factor.rate]).flatten()
        return vector, lambda v: type(factor)(*v.view(2, *factor.shape.shape)), lambda f: Gamma(f.shape, f.rate)
    gates, width = factor.mean.shape
    i, j = torch.tril_indices(width, width)

    def from_vector(vector):
        first, second = vector.view(gates, -1).split([width, len(i)], dim=1)
        lower = torch.zeros_like(factor.root)
        lower[:, i, j] = second
        precision = lower + lower.tril(-1).mT
        return GaussianFactor(torch.linalg.solve(precision, first[..., None])[..., 0], torch.linalg.cholesky(precision))

    precision = factor.root @ factor.root.mT
    vector = torch.cat([(precision @ factor.mean[..., None])[..., 0], precision[:, i, j]], dim=1).flatten()
    return vector, from_vector, lambda f: MultivariateNormal(f.mean, precision_matrix=f.root @ f.root.mT)


def differentiable_elbo(specification, q, rows):
    return sum(Elbo.at(specification, q, rows).parts.values())


@pytest.mark.parametrize(("family", "prior", "n_classes"), [*CASES[:8], ("normal", "normal", 4)])
def test_step_is_the_natural_gradient_found_by_autograd(family, prior, n_classes):
    problem, guide = small_problem(family, prior, n_classes)
    batch = problem.rows[:40]
    evaluation = evaluate(guide, batch)
    stepped = evaluation.natural_step(0.3)
    for site, factor in evaluation.q.items():
        if not factor.mean.numel():
            continue
        vector, from_vector, as_torch = natural_parameters(factor)
        free = vector.clone().requires_grad_()
        elbo = differentiable_elbo(guide.specification, evaluation.q | {site: from_vector(free)}, batch)
        (gradient,) = torch.autograd.grad(elbo, free)
        here = as_torch(factor)
        fisher = hessian(lambda v: kl_divergence(here, as_torch(from_vector(v))).sum(), vector)  # noqa: B023
        change = natural_parameters(stepped[site])[0] - vector
        assert change.abs().max() > 1e-4
        torch.testing.assert_close(change, 0.3 * torch.linalg.solve(fisher, gradient), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_in_coordinates_equals_autograd(family):
    problem, guide = small_problem(family, "adaptive")
    evaluation = evaluate(guide, problem.rows)
    for site, factor in evaluation.q.items():
        free = [tensor.clone().requires_grad_() for tensor in factor.coordinates()]
        q = evaluation.q | {site: factor.from_coordinates(*free)}
        expected = torch.autograd.grad(differentiable_elbo(guide.specification, q, problem.rows), free)
        torch.testing.assert_close(evaluation.gradients()[site], expected)
