"""Each family's density, against SciPy's."""

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import special, stats
from variants import TRUTHS, WITH_ZEROS, simulate

import fmvi
from fmvi.linalg.dense import double


def y_given(problem, draws, classes):
    """Return the distribution of the Pyro model's site y, at values of the family's sites and of the classes."""
    model = poutine.condition(problem.model(), draws | {"class": classes})
    return poutine.trace(model).get_trace(problem.rows).nodes["y"]["fn"]


@pytest.mark.parametrize("family", sorted(TRUTHS.keys() - {"binomial"}))
def test_density_matches_scipys(family):
    _, means, _, spread, distribution = TRUTHS[family]
    first, counts = int(family in WITH_ZEROS), TRUTHS[family][0] == "rate"
    data, _, _ = simulate(50, family, extras=["exposure"] * counts)
    problem = fmvi.Mixture(family, 2 + first).prepare(data)
    ours, rows = problem.model().specification.family, problem.rows
    draws = {ours.ordered_site: double(means)}
    if ours.spread_site:
        draws[ours.spread_site] = double(spread**2 if ours.spread_site == "variance" else spread)
    scipys = distribution(np.outer(means, data.exposure if counts else np.ones(50)), spread)
    expected = scipys.logpmf(data.y) if counts else scipys.logpdf(data.y)
    expected = np.vstack([np.where(data.y == 0, 0, -np.inf), expected]) if first else expected
    found = ours.log_density({site: value[None] for site, value in draws.items()}, rows)[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    pyros = y_given(problem, draws, torch.arange(2 + first)[:, None]).log_prob(rows.y)
    np.testing.assert_allclose(pyros, expected, rtol=1e-9)


def test_a_binomials_density_matches_scipys():
    data, _, _ = simulate(50, "binomial")
    problem = fmvi.Mixture("binomial").prepare(data)
    specification, rows = problem.model().specification, problem.rows
    odds = double([0.2, 3.0])
    expected = stats.binom(data.exposure, (odds / (1 + odds)).numpy()[:, None]).logpmf(data.y)
    np.testing.assert_allclose(specification.family.log_density({"odds": odds[None]}, rows)[:, 0], expected, rtol=1e-9)
    pyros = y_given(problem, {"odds": odds}, torch.arange(2)[:, None]).log_prob(rows.y)
    np.testing.assert_allclose(pyros, expected, rtol=1e-9)


@pytest.mark.parametrize("family", ["normal", "student_t", "gamma", "lognormal", "zero_gamma"])
@pytest.mark.parametrize(("limits", "step"), [((1, 6), None), ((None, None), 2.0), ((1, 6), 0.5)])
def test_a_recorded_y_has_scipys_probability_and_its_derivatives(family, limits, step):
    recorded, first = {"limits": limits, "resolution": step}, int(family in WITH_ZEROS)
    data, _, _ = simulate(60, family, **recorded)
    data = data[data.y > 0] if first else data
    problem = fmvi.Mixture(family, 1 + first, **recorded).prepare(data)
    _, _, _, spread, distribution = TRUTHS[family]
    y, half, exact = data.y, (step or 0) / 2, distribution(3.0, spread)
    bottom = np.where((y == limits[0]) | (first * y == (step or -1)), -np.inf, y - half)
    top = np.where(y == limits[1], np.inf, y + half)
    inside = np.where(y < 3, exact.cdf(top) - exact.cdf(bottom), exact.sf(bottom) - exact.sf(top))
    expected = np.where(np.isin(y, limits), inside, inside / step if step else exact.pdf(y))

    def component(mean, spread):
        draws = dict(zip(problem.model().specification.priors, (mean, spread), strict=True))
        return y_given(problem, draws, torch.tensor(first))

    at = double([3.0]).requires_grad_(), double(spread).requires_grad_()
    np.testing.assert_allclose(component(*at).log_prob(double(y)).detach(), np.log(expected), rtol=1e-7, atol=1e-9)
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda *at: component(*at).log_prob(double(y)).sum(), at, eps=1e-5, rtol=1e-3)

    drawn = component(*at).sample((400,)).flatten().numpy()
    shares = (drawn == y[:, None]).mean(axis=1)
    np.testing.assert_allclose(shares, np.where(np.isin(y, limits) | bool(step), inside, 0), atol=0.015)


def test_a_rounded_y_far_out_in_a_tail_keeps_its_digits():
    problem = fmvi.Mixture(n_classes=1, resolution=1).prepare(fmvi.Data([-60.0, 0.0, 60.0]))
    found = y_given(problem, {"mu": double([0.0]), "sigma": double(1.0)}, torch.tensor(0)).log_prob(problem.rows.y)
    np.testing.assert_allclose(found[[0, 2]], special.log_ndtr(-59.5), rtol=1e-9)
