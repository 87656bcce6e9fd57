"""Linear response, against autograd and exact answers."""

import numpy as np
import pytest
import torch
from helpers import assert_hessian_equals_autograds, sample
from scipy import special
from torch.autograd.functional import hessian

import fmvi
from fmvi.inference.covariance.information import Information
from fmvi.linalg.dense import double


@pytest.mark.parametrize(
    ("family", "prior", "n_classes"),
    [("normal", "adaptive", 2), ("normal", "normal", 3), ("zimp", "adaptive", 3), ("zimp", "cauchy", 2)],
)
def test_hessian_equals_autograds(family, prior, n_classes):
    data, _ = sample(80, family, n_classes, gap=6)
    fit = fmvi.Mixture(family, n_classes, prior=prior, terms={"x": fmvi.Linear(5)}).fit(data, "svi", tolerance=1e-10)
    assert_hessian_equals_autograds(
        fit.estimate.training.problem.specification, fit.estimate.posterior.q, fit.estimate.training.problem.rows
    )


@pytest.mark.parametrize("n", [3000, 200_000])
def test_sds_of_a_large_sample_are_those_of_maximum_likelihood(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    y = rng.normal(2.0 * (rng.random(n) < special.expit(z)))
    summary = fmvi.Mixture().fit(fmvi.Data(y, {"z": z})).summary()

    def log_likelihood(v):
        eta = v[3] + v[4] * double(z)
        densities = torch.distributions.Normal(v[:2, None], v[2]).log_prob(double(y))
        return (torch.nn.functional.logsigmoid(torch.stack([-eta, eta])) + densities).logsumexp(0).sum()

    covariance = torch.linalg.inv(-hessian(log_likelihood, torch.tensor(summary["mean"].to_numpy())))
    np.testing.assert_allclose(summary["sd"], covariance.diagonal().sqrt(), rtol=0.02)


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_cows_sds_are_near_the_exact_ones_and_the_mean_fields_are_not(method):
    fit = fmvi.Mixture("zimp").fit(fmvi.examples.cows(), method)
    np.testing.assert_allclose(fit.summary()["sd"].iloc[:2], [0.32, 0.63], atol=0.02)
    np.testing.assert_allclose(fit.mean_field().summary()["sd"].iloc[:2], [0.16, 0.50], atol=0.02)


@pytest.mark.filterwarnings("ignore:The chains have not converged", "ignore:The classes may be slices")
@pytest.mark.parametrize(("name", "family", "size"), [("cows", "zimp", 2), ("meats", "normal", 3)])
def test_three_engines_agree_within_half_a_posterior_sd(name, family, size):
    data, model = getattr(fmvi.examples, name)(), fmvi.Mixture(family)
    exact = model.fit(data, "gibbs", chains=12, warmup=50, draws=200).summary().iloc[:size]
    for method in ("cavi", "svi"):
        assert ((model.fit(data, method).summary().iloc[:size] - exact)["mean"].abs() < 0.5 * exact["sd"]).all()


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_bands_and_probability_intervals_are_nearer_gibbs_than_the_mean_fields_are():
    data = fmvi.simulate.study2(1000, integrals=True).data
    fit, exact = fmvi.Mixture().fit(data), fmvi.Mixture().fit(data, "gibbs", chains=4, warmup=100, draws=300)

    def widths(result):
        band, (lower, upper) = result.weight_function("x1"), result.probability_interval(data[:50])
        assert ((lower < result.predict_proba(data[:50])) & (result.predict_proba(data[:50]) < upper)).all()
        return np.array([(band["upper"] - band["lower"]).mean(), (upper - lower).mean()])

    band_ratio, probability_ratio = widths(fit) / widths(exact)
    assert probability_ratio == pytest.approx(1, abs=0.2)
    # Bands stay narrower than the exact ones, whose tails are heavy.
    assert widths(fit.mean_field())[0] / widths(exact)[0] + 0.05 < band_ratio < 1.1
    assert widths(fit.mean_field())[1] < 0.85 * widths(fit)[1]


def test_a_failed_correction_says_so_and_keeps_the_mean_field(data, monkeypatch):
    matrix = Information.matrix
    monkeypatch.setattr(Information, "matrix", lambda information: -matrix(information))
    with pytest.warns(fmvi.FitWarning, match="linear response failed"):
        fit = fmvi.Mixture().fit(data)
    assert fit.summary().equals(fit.mean_field().summary())


def test_a_failure_in_the_scales_alone_keeps_the_rest_of_the_correction(data, fit, monkeypatch):
    def spoiled(operator, matrix=Information.matrix):
        information = matrix(operator)
        information[-1, -1] = -1
        return information

    monkeypatch.setattr(Information, "matrix", spoiled)
    with pytest.warns(fmvi.FitWarning, match="leave out the uncertainty in the prior's learned scales"):
        partly = fmvi.Mixture().fit(data)
    np.testing.assert_allclose(partly.summary()["sd"].iloc[:3], fit.summary()["sd"].iloc[:3], rtol=0.01)
