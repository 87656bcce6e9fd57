"""A prior that gives a dense precision."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import sample
from pyro import poutine
from scipy import stats

import fmvi
from fmvi.extend import Prior

SIZE = 6
LAGS = np.abs(np.arange(SIZE) - np.arange(SIZE)[:, None])
COVARIANCE = 0.8**LAGS * np.outer(*[np.linspace(0.05, 0.3, SIZE)] * 2)
TERMS = {"x": fmvi.Linear(SIZE)}


def prior_with(precision, columns=None):
    @dataclass(frozen=True)
    class Dense(Prior):
        name = "dense"

        def cover_terms(self, design, tree):
            tree.cover(slice(1, None), 2.5**-2)
            if "x" in design.curves:
                tree.cover(columns or design.span_of(design.curves["x"]), precision)

    return Dense()


PRIOR = prior_with(np.linalg.inv(COVARIANCE))


@pytest.fixture(scope="module")
def curves():
    data = sample(150)[0]
    return fmvi.Data(data.y, curves=data.curves)


def test_the_pyro_model_has_that_normal_density(curves):
    problem = fmvi.Mixture(n_classes=3, prior=PRIOR, terms=TERMS).prepare(curves)
    beta = np.random.default_rng(0).normal(0, 0.2, (2, 1 + SIZE))
    trace = poutine.trace(poutine.condition(problem.model(), {"beta": torch.tensor(beta)})).get_trace(problem.rows)
    found = trace.log_prob_sum(lambda name, _: name in ("beta", "elicited"))
    expected = stats.multivariate_normal(cov=COVARIANCE).logpdf(beta[:, 1:]) + stats.norm(0, 10).logpdf(beta[:, 0])
    assert float(found) == pytest.approx(expected.sum(), abs=1e-9)


def test_a_diagonal_matrix_gives_the_fit_of_its_diagonal(curves):
    diagonal = 1 / COVARIANCE.diagonal()
    dense, plain = (fmvi.Mixture(prior=prior_with(p), terms=TERMS).fit(curves) for p in (np.diag(diagonal), diagonal))
    assert dense.elbo == pytest.approx(plain.elbo, abs=1e-4)
    np.testing.assert_allclose(dense.weight_function("x"), plain.weight_function("x"), atol=0.01)


@pytest.mark.parametrize("options", [{}, {"guide": "blocks"}, {"method": "cavi"}], ids=str)
def test_a_regression_has_the_posterior_of_gaussian_process_regression(curves, options):
    """With one class and a known sd, the slopes' posterior is normal, and linear algebra gives it."""
    y = curves.curves["x"].values[:, 5] + np.random.default_rng(1).normal(size=len(curves))
    data, known = fmvi.Data(y, curves=curves.curves), {"sigma": (1.0, 1e-3)}
    model = fmvi.Mixture(n_classes=1, prior=PRIOR, terms=TERMS, regress=["x"], parameter_priors=known)
    z, fit = model.prepare(data).rows.z.numpy(), model.fit(data, **options)
    covariance = np.linalg.inv(z.T @ z + np.linalg.inv(y.var() * COVARIANCE))  # slopes are in sds of y
    t, design = np.linspace(0, 1, 9), fit.estimate.encoder.designs["mean"]
    basis = design.function_contrasts(design.curves["x"], t[:, None])[:, 1:]
    sd = np.sqrt((basis @ covariance @ basis.T).diagonal())
    found = fit.weight_function("x", t=t, part="mean")
    np.testing.assert_allclose((found["mean"] - basis @ covariance @ z.T @ y) / sd, 0, atol=0.02)
    np.testing.assert_allclose(found["upper"] - found["lower"], 2 * 1.96 * sd, rtol=0.02)


def test_an_experts_prior_joins_it_and_the_curve_is_still_found(data):
    belief = {"parameter_priors": {"age": (0.08, 0.01)}}
    dense, diagonal = (
        fmvi.Mixture(prior=prior, terms=TERMS, **belief).fit(data)
        for prior in (PRIOR, prior_with(1 / COVARIANCE.diagonal()))
    )
    plain = fmvi.Mixture(prior=PRIOR, terms=TERMS).fit(data)
    moved, other = (
        np.abs(fit.weight_function("x") - dense.weight_function("x"))["mean"].max() for fit in (plain, diagonal)
    )
    assert moved < other / 5
    assert dense.summary().at["age[1]", "sd"] < 0.01 < plain.summary().at["age[1]", "sd"]
    assert dense.importance().at["x", "verdict"] == "active"


@pytest.mark.parametrize(
    ("precision", "columns", "message"),
    [
        (np.eye(3), None, "must have the shape"),
        (np.ones((SIZE, SIZE)) - np.eye(SIZE), None, "positive definite"),
        (np.tri(SIZE), None, "symmetric"),
        (np.eye(2), slice(0, 2), "intercept"),
    ],
)
def test_a_matrix_that_is_no_precision_is_refused(curves, precision, columns, message):
    with pytest.raises(fmvi.InputError, match=message):
        fmvi.Mixture(prior=prior_with(precision, columns), terms=TERMS).fit(curves)
