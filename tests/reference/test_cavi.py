"""CAVI against SVI's separate arithmetic, and against brute force."""

import gc
import itertools
import weakref
from dataclasses import replace

import numpy as np
import pytest
from helpers import FAMILIES, PRIORS, sample
from scipy import integrate, special, stats

import fmvi
from fmvi.inference.objective.elbo import Elbo
from fmvi.model.assembly import assemble
from fmvi.reference import cavi
from fmvi.reference.cavi import CoordinateAscent


@pytest.mark.parametrize(
    ("family", "prior", "n_classes"),
    [*itertools.product(FAMILIES, PRIORS, [None]), ("normal", "adaptive", 4), ("normal", "normal", 1)],
)
def test_optimum_equals_full_batch_svis(family, prior, n_classes):
    data, _ = sample(200, family, n_classes)
    model = fmvi.Mixture(family, n_classes, prior=prior)
    ours, theirs = model.fit(data, "cavi"), model.fit(data, "svi", batch_size=len(data))
    assert ours.elbo == pytest.approx(theirs.elbo, rel=1e-6)
    np.testing.assert_allclose(ours.predict_proba(data), theirs.predict_proba(data), atol=0.002)
    np.testing.assert_allclose(ours.summary()["sd"], theirs.summary()["sd"], rtol=0.01)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("family", FAMILIES)
def test_elbo_never_falls_on_nearly_separable_data(family, prior):
    _, _, specification, rows = assemble(
        fmvi.Mixture(family, prior=prior), fmvi.simulate.study2(100, family, seed=2).data
    )
    classes = np.random.default_rng(0).integers(specification.family.n_classes, size=100)
    run, bounds = cavi.CoordinateAscent.begin(specification, rows, classes, tolerance=-1), []
    for _ in range(30):
        run.step()
        bounds.append(Elbo.at(specification, run.q, rows).value)
    np.testing.assert_allclose(run.trace[1:], bounds, rtol=1e-10)
    assert (np.diff(run.trace) >= 0).all()
    assert bounds[-1] > bounds[0] + 5


def log_evidence(family, y, z):
    """Sum over every labelling of the subjects, and integrate each parameter on a grid or in closed form."""
    intercept, slope = np.linspace(-60, 60, 601)[:, None], np.linspace(-15, 15, 301)
    log_prior = stats.norm.logpdf(intercept, 0, 10) + stats.norm.logpdf(slope, 0, 2.5) + np.log(0.2 * 0.1)
    eta = intercept[..., None] + slope[:, None] * (z - z.mean()) / z.std()
    total = 0.0
    for labels in map(np.array, itertools.product([0, 1], repeat=len(y))):
        gate = np.exp(log_prior + special.log_expit(eta * (2 * labels - 1)).sum(axis=-1)).sum()
        total += gate * (normal_marginal if family == "normal" else zip_marginal)(y, labels)
    return np.log(total)


def normal_marginal(y, labels):
    log_variance = np.linspace(-14, 10, 500)
    covariance = np.ptp(y) ** 2 * (labels[:, None] == labels) + np.exp(log_variance)[:, None, None] * np.eye(len(y))
    squares = (np.linalg.inv(covariance) @ (y - y.mean())) @ (y - y.mean())
    log_likelihood = -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + squares)
    log_prior = stats.invgamma.logpdf(np.exp(log_variance), 0.25, scale=1e-6 * y.var()) + log_variance
    return integrate.trapezoid(np.exp(log_likelihood + log_prior), log_variance)


def zip_marginal(y, labels):
    if y[labels == 0].any():
        return 0.0
    prior = stats.gamma(0.5, scale=2 * y.max())
    return integrate.quad(lambda rate: prior.pdf(rate) * stats.poisson.pmf(y[labels == 1], rate).prod(), 0, 60)[0]


@pytest.mark.parametrize(("family", "y"), [("normal", [0.1, 5.2, -0.6, 0.4, 4.3, 5.0]), ("zimp", [0, 3, 0, 0, 5, 2])])
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_elbo_is_just_below_the_evidence(family, y):
    y, z = np.array(y, dtype=float), np.array([0.0, 1, 2, -1, 0.5, 3])
    elbo = fmvi.Mixture(family, 2, prior="normal").fit(fmvi.Data(y, {"z": z}), "cavi").elbo
    # The normal's evidence has two mirror-image modes, and a mean field covers one.
    evidence = log_evidence(family, y, z) - (np.log(2) if family == "normal" else 0)
    assert evidence - 1 < elbo < evidence


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_a_start_in_the_wrong_order_ends_at_the_ordered_optimum(monkeypatch, method):
    data, classes = sample(200, n_classes=3)
    model = fmvi.Mixture(n_classes=3)
    expected = model.fit(data, method)
    monkeypatch.setattr(
        "fmvi.inference.optimisation.restarts.initial_classes", lambda *_: [np.array([2, 0, 1])[classes]]
    )
    fit = model.fit(data, method)
    assert fit.elbo == pytest.approx(expected.elbo, abs=1e-3)
    np.testing.assert_allclose(fit.predict_proba(data), expected.predict_proba(data), atol=0.002)


def test_running_out_of_steps_is_not_convergence(data, monkeypatch):
    monkeypatch.setattr("fmvi.inference.optimisation.restarts.MAX_STEPS", 2)
    monkeypatch.setattr("fmvi.inference.direct.MAX_STEPS", 2)
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        assert not fmvi.Mixture().fit(data, "cavi").converged


def test_a_line_search_that_finds_no_way_up_is_not_convergence(data, monkeypatch):
    # The present ELBO is claimed to be far higher than any step can reach.
    advance = cavi.advance
    monkeypatch.setattr(cavi, "advance", lambda field, point, *rest: advance(field, point._replace(elbo=0.0), *rest))
    with pytest.warns(fmvi.FitWarning) as caught:
        assert not fmvi.Mixture().fit(data, "cavi").converged
    assert "not converged" in str(caught[0].message)


def test_auto_takes_cavi_for_small_data_and_svi_for_large_or_for_its_options(data):
    assert fmvi.Mixture().fit(data).settings["method"] == "cavi"
    assert fmvi.Mixture().fit(data, max_epochs=500).settings["method"] == "svi"
    assert fmvi.Mixture().fit(sample(30_000)[0]).settings["method"] == "svi"


def test_cavis_runs_with_the_same_components_but_other_gates_are_kept_apart(data):
    _, _, specification, rows = assemble(fmvi.Mixture(), data)
    q = fmvi.Mixture().fit(data).estimate.posterior.q
    flat = q | {"beta": replace(q["beta"], mean=0 * q["beta"].mean)}
    best, same, other = (CoordinateAscent.begin(specification, rows, start, 0.02) for start in (q, q, flat))
    assert (same.is_near(best, 0.01), other.is_near(best, 0.01)) == (True, False)


@pytest.mark.parametrize(
    "options",
    [
        {"n_classes": 1, "regress": ["x", "age"]},
        {"regress": ["x", "site"], "variance": "by_class"},
        {"regress": ["age"], "parameter_priors": {"mu:age": (0.1, 0.01)}, "link": "probit"},
    ],
)
def test_regression_optimum_equals_svis(options):
    data, _ = sample(200)
    data = fmvi.Data(data.y + 0.2 * data.curves["x"].values[:, 9], data.scalars, data.curves)
    ours, theirs = (fmvi.Mixture(**options).fit(data, method) for method in ("cavi", "svi"))
    assert ours.elbo == pytest.approx(theirs.elbo, abs=1e-3)
    np.testing.assert_allclose(ours.summary(), theirs.summary(), atol=0.005)
    assert (np.diff(ours.history["elbo"]) >= 0).all()


@pytest.mark.parametrize("model", [fmvi.Mixture(), fmvi.Mixture(regress=["month"], random=["intercept"])])
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_what_restarts_share_does_not_keep_their_rows_alive(model, data):
    fit = model.fit(fmvi.examples.depression() if model.random else data, "cavi", restarts=1)
    rows = weakref.ref(fit.estimate.training.problem.rows)
    del fit
    gc.collect()
    assert rows() is None
